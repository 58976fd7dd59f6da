"""SHIM: see layout.py."""

from rpo.parallel.layout import BATCH_ENTRIES, least_split_size

LARGE = BATCH_ENTRIES


def is_large(coefficients: int) -> bool:
    return coefficients >= least_split_size()
