"""Run by test_large_loops.py on several ranks, with RPO_LARGE=1: slabs against whole grids."""

import sys
from pathlib import Path

import numpy as np
import sympy
from mpi4py import MPI
from rpo.systems.choice import system_for
from rpo.systems.slabs import SlabSystem

import rpo
from rpo.orbits.loop import Loop
from rpo.parallel.job import job
from rpo.stability.estimate import Request, paired
from rpo.stability.methods.dense import at_resolution
from rpo.systems.dense_block import DenseBlock
from rpo.timestepping.etdrk4 import Etdrk4, vector_field
from rpo.timestepping.sharing import field_at, flow_for
from rpo.timestepping.slabs import SlabFlow

sys.path.insert(0, str(Path(__file__).parent.parent))
from helpers import awkward, product  # noqa: E402


def nonlocal_flux():
    """An operator on a product needs two passes over the grid."""
    x, y = rpo.coordinates("x y")
    u = rpo.real_fields("u", x, y)
    rate = rpo.laplacian(u) + u * rpo.inverse_laplacian((u**2).diff(x)) + sympy.cos(y)
    return rpo.Equation({u: rate}, domain={x: 5, y: 2 * sympy.pi})


def assert_same(shared, whole):
    assert np.abs(whole).max() > 0
    np.testing.assert_allclose(shared, whole, rtol=0, atol=1e-11 * np.abs(whole).max())


def answers(problem, loop, direction, comm):
    with system_for(problem, loop, comm) as system:
        assert isinstance(system, SlabSystem) == (comm.size > 1)
        system.linearise(system.start)
        vector = system.pack(system.share(direction), np.ones(system.borders))
        images = [product(system, vector), product(system, vector, True)]
        parts = [system.unpack(each) for each in (system.residual(system.start), *images)]
        found = [np.append(system.whole(own), extras) for own, extras in parts]
        mean = system.mean_jacobian()(system.share(direction))
        block = DenseBlock(system)
        assert_same(block.matrix() @ block.gather(vector), block.gather(images[0]))
        return [*found, system.whole(mean)]


with job() as world:
    cases = {"kolmogorov": (11, 9), "convection": (9, 7), nonlocal_flux: (7, 9), awkward: (5, 3, 5)}
    for name, shape in cases.items():
        problem, rng = rpo.Problem(name), np.random.default_rng(0)
        state, tangent = (problem.space.random(rng, shape) for _ in range(2))
        assert_same(field_at(problem, state, world), vector_field(problem, state[None])[0])
        alone = [Etdrk4(problem, shape, 1e-3, 4e-4, count) for count in (0, 1)]
        with flow_for(problem, shape, 1e-3, 4e-4, world, 1) as flow:
            assert isinstance(flow, SlabFlow)
            assert_same(flow.path(state, 2), alone[0].path(state, 2))
            assert_same(*(each.carry(state, tangent[None])[1] for each in (flow, alone[1])))
        loop = Loop.steady(problem.group, state, rng.normal(size=len(problem.group)))
        for pair in zip(
            *(answers(problem, loop, tangent[None], c) for c in (world, MPI.COMM_SELF))
        ):
            assert_same(*pair)

    # Two sectors leave a rank idle, and five take the ranks two turns.
    problem = rpo.Problem("kolmogorov")
    for name in (None, "rotation", "glide"):
        group, state = problem.group, problem.space.random(np.random.default_rng(0), (21, 23))
        state = sum(group.reflect(name, state, power) for power in range(group.order(name)))
        loop = Loop.steady(group, state, np.zeros(1))
        request = Request(problem, loop, 1.0, group.identity(None), None, name == "glide", False)
        shared, alone = (at_resolution(request, loop.shape, c) for c in (world, MPI.COMM_SELF))
        assert len(shared.values) == 21 * 23 - 1 and shared.marginal.sum() == 1
        assert paired(shared.values, alone.values)[1].max() < 1e-9
        assert name != "glide" or shared.vectors.shape == alone.vectors.shape
