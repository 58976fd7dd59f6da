"""Run by test_large_loops.py on two ranks: store, read and send a loop of over 4 GiB.

It is zero but for a few marks, so that most of its memory is never touched.
"""

import sys
from dataclasses import replace

import numpy as np
from rpo.convergence.arguments import Output

import rpo
from rpo.io.solution import Held
from rpo.parallel.job import job, on_leader
from rpo.parallel.partition import Partition

FREQUENCIES, MODES = 8195, 32_767

with job() as world:
    small, deal = rpo.load(sys.argv[1]), Partition.of_frequencies(world, FREQUENCIES)
    rows = np.zeros((len(deal.local), 1, MODES), complex)
    marked = np.arange(len(rows) - 1, 0, -1000)
    rows[marked, 0, -1] = 1 + deal.local[marked]
    loop = replace(small.load_loop(), coefficients=rows, ranks=world, shared=deal)
    assert 16 * loop.size > 2**32 and rows.nbytes > 2**31

    large = replace(small, resolution=loop.resolution, load_loop=Held(loop))
    stored = Output(sys.argv[2], world).add(large)
    assert stored.file.stat().st_size > 2**32 and stored.resolution == (MODES + 1, FREQUENCIES + 1)
    read = stored.loop_among(world)
    assert all(np.array_equal(ours, theirs) for ours, theirs in zip(rows, read.coefficients))
    assert read.coefficients.shape == rows.shape and read.period == loop.period
    del read

    marks = world.bcast(rows[:, 0, -1].copy())
    message = on_leader(world, lambda: Held(replace(loop, ranks=None, shared=None)))().coefficients
    assert message.nbytes > 2**31 and np.array_equal(message[:, 0, -1], marks) and marks.any()
