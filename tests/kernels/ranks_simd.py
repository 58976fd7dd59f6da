"""Run on three ranks: the SIMD least-squares problem on a split loop is that of one rank."""

import numpy as np
from helpers import awkward, linearised, random_loop
from mpi4py import MPI

import rpo
from rpo.orbits.loop import Loop
from rpo.parallel import work
from rpo.solvers.levenberg.normal_operator import NormalOperator64
from rpo.solvers.levenberg.normal_operator32 import NormalOperator32, suits_simd
from rpo.solvers.levenberg.scalings import Scalings


def results(normal, system, tangent):
    """Vectors in the system's layout, and numbers, from each method of an operator."""
    step, start = normal.inward(0.1 * tangent / system.norm(tangent)), normal.inward(system.start)
    point, residual, cost = normal.trial(start, step)
    normal.linearise(point)
    expected = normal.model(residual, step)[1]
    normal.struct.set(damping=0.2)
    normal.deflate(step[None])
    vectors = [point, normal.descent(residual), normal.products(start[None])[0]]
    return list(map(normal.outward, vectors)), [cost, expected]


def points_of_a_product(system):
    normal = NormalOperator32(system, Scalings(system, 1.0))
    before = work.counts[work.POINTS]
    normal.products(normal.inward(system.start)[None])
    return work.counts[work.POINTS] - before


CASES = [("cgle", None), ("ks", "reflection"), ("convection", "flip"), ("kolmogorov", "glide")]
for name, discrete in [*CASES, (awkward, None)]:
    problem = rpo.Problem(name)
    # The shorter loop has fewer batches of times than there are ranks.
    for intervals in (8, 46):
        path = random_loop(problem, 1, nx=6, nt=8).path(intervals)
        loop = Loop.from_trajectory(problem.group, path, 1.0, problem.group.identity(discrete))
        with linearised(problem, loop.distributed(MPI.COMM_WORLD)) as system:
            assert system.layout.mesh.time == 3 and suits_simd(system)
            tangent = system.pack(system.tangents[-1], np.ones(system.borders))
            scalings = Scalings(system, 1.0)
            exact, exact_costs = results(NormalOperator64(system, scalings), system, tangent)
            single, costs = results(NormalOperator32(system, scalings), system, tangent)
        np.testing.assert_allclose(costs, exact_costs, 3e-6)
        for found, wanted in zip(single, exact):
            assert system.norm(found - wanted) < 3e-6 * system.norm(wanted), (name, intervals)

problem = rpo.Problem("kolmogorov")
loop = random_loop(problem, 1, nx=16, nt=64)
with linearised(problem, loop.distributed(MPI.COMM_WORLD)) as system:
    assert points_of_a_product(system) < 0.36 * points_of_a_product(linearised(problem, loop))
