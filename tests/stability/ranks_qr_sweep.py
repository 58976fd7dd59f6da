"""Run under mpirun with RPO_LARGE=1: one pass on all ranks equals one on each rank alone.

It prints the share of one rank's transforms that the busiest rank makes.
"""

import numpy as np
from mpi4py import MPI

import rpo
from rpo.core.arrays import flatten
from rpo.core.deadline import NEVER
from rpo.kernels.simd.arrays import SINGLE
from rpo.orbits.loop import Loop
from rpo.parallel import work
from rpo.parallel.job import job
from rpo.stability.methods.iterative.qr_sweep import QrSweep
from rpo.stability.options import SpectrumOptions
from rpo.stability.request import SpectrumRequest

PROBLEM, SHAPE, COUNT, PERIOD = rpo.Problem("kolmogorov"), (31, 31), 24, 0.04


def one_pass(comm):
    rng, group = np.random.default_rng(0), PROBLEM.group
    state, *vectors = (PROBLEM.space.random(rng, SHAPE) for _ in range(COUNT))
    loop = Loop.steady(group, state, np.zeros(1))
    request = SpectrumRequest(
        PROBLEM, loop, PERIOD, group.identity(), comm, SpectrumOptions(), NEVER, rate=1.0
    )
    sweep = QrSweep(request, SHAPE, 2, COUNT)
    start = np.linalg.qr(np.concatenate([sweep.marginal, flatten(np.array(vectors))]).T)[0].T
    before = work.counts[work.POINTS]
    result = sweep.around(sweep.flow(COUNT, PERIOD / 2, SINGLE), start, COUNT)
    return result.growth, work.counts[work.POINTS] - before


with job() as world:
    (alone, whole), (shared, own) = one_pass(MPI.COMM_SELF), one_pass(world)
    np.testing.assert_allclose(shared, alone, atol=1e-5)
    busiest = max(world.allgather(own))
    if world.rank == 0:
        print(busiest / whole)
