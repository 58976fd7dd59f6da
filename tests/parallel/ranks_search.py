"""Run by test_large_loops.py on two ranks with RPO_LARGE=1, given a folder."""

import sys

import rpo
from rpo.convergence.pipeline import Pipeline

shares, describe = [], Pipeline.analyse


def described(pipeline, loop, *rest):
    if not loop.is_steady:
        shares.append(len(loop.coefficients) / loop.frequencies)
    return describe(pipeline, loop, *rest)


Pipeline.analyse = described
rpo.search("ks", sys.argv[1], period=(14, 35), count=3, group_size=2)
assert len(shares) >= 3 and max(shares) < 0.6, shares
