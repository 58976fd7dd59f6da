"""The size from which a loop is shared among ranks, and is written piece by piece."""

import os

from rpo.core.errors import InputError

# The number of coefficients, 1.6 MB. Below it the messages cost more than the repeated work, and
# the copies take little memory beside Python's own.
LARGE = 100_000
VARIABLE = "RPO_LARGE"


def threshold() -> int:
    """LARGE, unless the environment sets another number."""
    if not (text := os.environ.get(VARIABLE, "")):
        return LARGE
    if not (text.isascii() and text.isdigit()):
        raise InputError(f"{VARIABLE} must be a whole number of coefficients, not {text!r}")
    return int(text)


def is_large(coefficients: int) -> bool:
    return coefficients >= threshold()
