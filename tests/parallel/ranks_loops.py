"""Run by test_large_loops.py on several ranks with RPO_LARGE=1: shared loops against whole ones."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import sympy
from mpi4py import MPI
from rpo.systems.choice import system_for

import rpo
from rpo.convergence.initial.from_states import states_of
from rpo.io.trajectory.arrays import Arrays
from rpo.orbits import decay, least_period
from rpo.orbits.identity import coincide, invariants
from rpo.orbits.isotropy import symmetry_of
from rpo.orbits.loop import Loop
from rpo.parallel.job import job
from rpo.symmetry.group import Element
from rpo.systems.dense_block import DenseBlock

sys.path.insert(0, str(Path(__file__).parent.parent))
from helpers import random_loop  # noqa: E402


def chain():
    """A driven chain of pendulums: an angle that runs, and the hidden phase of a forcing."""
    x, t = rpo.coordinates("x"), rpo.time()
    q = rpo.real_fields("q", x)
    rate = q.diff(x, 2) - sympy.sin(q) + 2 + sympy.cos(t)
    return rpo.Equation({q: rate}, domain={x: 5}, angles=[q], forcing_period=2 * sympy.pi)


def assert_same(shared, whole):
    if isinstance(whole, Loop):
        assert shared.shared and len(shared.coefficients) < whole.frequencies
        assert_same(shared.drift, whole.drift)
        shared, whole = shared.among(None).coefficients, whole.coefficients
    np.testing.assert_allclose(shared, whole, rtol=1e-11, atol=1e-12)


def compare(problem, whole, discrete, world):
    element = Element(0.3 * np.ones(len(whole.group)), discrete)
    *space, times = whole.resolution
    for method in [
        lambda loop: loop.states(np.array([[0.0, 0.7], [1.9, -4.0]])),
        lambda loop: loop.frames(20),
        lambda loop: np.concatenate(loop.envelopes),
        lambda loop: loop.norm(),
        lambda loop: loop.resized((*(n + 4 for n in space), times + 6)),
        lambda loop: loop.resized((*(n - 2 for n in space), 4)),  # leaves the last rank no rows
        lambda loop: invariants(loop.resized((*space, 4)).moved(element).projected()),
        lambda loop: loop.moved(element).delayed(0.4).in_phase(),
        lambda loop: loop.velocity(),
        lambda loop: loop.piece(0.4 * loop.period, 22, element).projected(),
        lambda loop: decay.needed(loop, 1e-3),
        lambda loop: least_period.unsteadiness(loop, 0.0),
        invariants,
    ]:
        assert_same(method(whole.among(world)), method(whole))
    assert symmetry_of(whole.among(world), whole.drift) == symmetry_of(whole, whole.drift)
    folded = whole.piece(0.4 * whole.period, 22, element)
    found = []
    for loop, comm in ((folded.among(world), world), (folded, MPI.COMM_SELF)):
        with system_for(problem, loop, comm) as system:
            found.append(system.norm(system.residual(system.start)))
            system.linearise(system.start)
            block = DenseBlock(system, system.mean_jacobian().moduli().round(6), 12)
            found.append(block.matrix())
            if loop.shared:
                assert_same(system.loop(system.start), folded.projected())
    for pair in zip(found[:2], found[2:]):
        assert_same(*pair)


with job() as world:
    cases = {
        "cgle": "reflection",
        "ks": "reflection",
        "kolmogorov": "glide^2",
        "convection": "flip",
    }
    for name, discrete in [*cases.items(), (chain, None)]:
        problem = rpo.Problem(name)
        whole = random_loop(problem, 1, 8, 12)
        if problem.space.angles:
            whole = replace(whole, turns=np.array([2.0, 1.0]))
        compare(problem, whole, discrete, world)

    smooth = random_loop(rpo.Problem("cgle"), 2, 8, 6).resized((16, 24))
    other = random_loop(rpo.Problem("cgle"), 3, 8, 6).resized((16, 24))
    image = smooth.moved(Element(np.array([1.0, 2.0]), "reflection")).delayed(0.3)
    assert coincide(smooth.among(world), image.among(world))
    assert not coincide(smooth.among(world), other.among(world))
    thrice = smooth.piece(3 * smooth.period, 96, Element(3 * smooth.drift)).among(world)
    assert [repeat.turns for repeat in least_period.near_repeats(thrice, 1e-6)] == [3]

    # A guess whose angle is wrapped, at uneven times.
    times, x = np.linspace(0, 2.7, 40) ** 2, np.arange(8) / 8
    values = (2 * times[:, None] + 0.1 * np.sin(2 * np.pi * x)) % (2 * np.pi)
    guess = Arrays("the guess", {"t": times, "q": values}), 2 * np.pi
    (own, deal), every = states_of(problem, *guess, world), states_of(problem, *guess)[0]
    assert len(own) < len(every) / 2
    assert_same(own, every[deal.local[0] : deal.local[-1] + 2])
