"""The SIMD kernels against those that use FFTW, on every kind of basis, term and closing."""

import os
import sys

import language
import numpy as np
import pytest
import scipy.linalg
from helpers import ROOT, awkward, launch, linearised, random_loop

import rpo
from rpo.core.arrays import flatten
from rpo.domains.discretisation import discretise
from rpo.kernels.simd.arrays import DOUBLE, SINGLE
from rpo.kernels.simd.linearised_stepper import LinearisedStepper
from rpo.orbits.loop import Loop
from rpo.solvers.levenberg.normal_operator import NormalOperator64
from rpo.solvers.levenberg.normal_operator32 import NormalOperator32, suits_simd
from rpo.solvers.levenberg.scalings import Scalings
from rpo.timestepping.etdrk4 import Etdrk4
from rpo.timestepping.vector_field import linearised_field

NAMES = ["real_cgle", "global_cgle", "chafee_infante", "nested", "box", "driven_diffusion"]
PROBLEMS = [*(getattr(language, name) for name in NAMES), awkward, "cgle", "ks", "convection"]


@pytest.fixture(params=PROBLEMS)
def problem(request):
    plain = rpo.Problem(request.param)
    return plain.scaled(4.0 ** np.arange(1, 1 + len(plain.space.fields)) / 8)


def assert_near(found, exact, tolerance):
    assert np.linalg.norm(found - exact) < tolerance * np.linalg.norm(exact)


def both_precisions(system):
    scalings = Scalings(system, 1.0)
    return NormalOperator64(system, scalings), NormalOperator32(system, scalings)


def assert_same_problem(system):
    tangent = system.pack(system.tangents[-1], np.ones(system.borders))
    step, results = 0.1 * tangent / np.linalg.norm(tangent), []
    for squares in both_precisions(system):
        own_step, vector = squares.inward(step), squares.inward(system.start)
        point, residual, cost = squares.trial(vector, own_step)
        squares.linearise(point)
        model, expected = squares.model(residual, own_step)
        squares.struct.set(damping=0.2)
        squares.deflate(own_step[None])
        vectors = [point, squares.descent(residual), squares.products(vector[None])[0]]
        norm = system.norm(residual)  # it decides convergence
        vectors = [squares.outward(each) for each in (*vectors, residual, model)]
        results.append([*vectors[:-1], vectors[-1][: system.size], cost, expected, norm])
    for exact, single in zip(*results):
        assert_near(single, exact, 3e-6)


def test_the_least_squares_problem(problem):
    system = linearised(problem, random_loop(problem, 1, nx=6, nt=12))
    assert suits_simd(system) != problem.space.forced
    if suits_simd(system):
        assert_same_problem(system)


@pytest.mark.parametrize("nt", [4, 6, 10, 14, 18, 22, 28, 34, 44, 54, 66, 86, 170, 268])
def test_every_length_of_transform(nt):
    problem = rpo.Problem("ks")
    assert_same_problem(linearised(problem, random_loop(problem, 2, nx=nt, nt=nt)))


def closed_loop(name, discrete):
    problem = rpo.Problem(name)
    path = random_loop(problem, 1, nx=10, nt=10).path(16)
    return problem, Loop.from_trajectory(problem.group, path, 1.0, problem.group.identity(discrete))


@pytest.mark.parametrize(
    ("name", "discrete"),
    [("ks", "reflection"), ("convection", "flip")]
    + [("kolmogorov", name) for name in ("rotation", "glide", "glide^2", "glide*rotation")],
)
def test_a_loop_of_several_parts(name, discrete):
    assert_same_problem(linearised(*closed_loop(name, discrete)))


@pytest.mark.parametrize(("discrete", "most"), [("glide^2", 1.3), ("glide", 2.4)])
def test_the_unknowns_do_not_grow_with_the_parts(discrete, most):
    systems = [linearised(*closed_loop("kolmogorov", name)) for name in (None, discrete)]
    one, several = (both_precisions(each)[1].size for each in systems)
    assert systems[1].size > 4 * systems[0].size and several < most * one


@pytest.mark.parametrize(
    ("size", "share", "serves"), [(1.0, 3e-5, True), (1.0, 1e-8, False), (1e15, 3e-5, False)]
)
def test_single_precision_is_refused_beyond_its_digits_or_its_range(size, share, serves):
    problem = rpo.Problem("cgle")
    loop = random_loop(problem, 1)
    system = linearised(problem, Loop(loop.group, size * loop.local, 1.0, loop.drift))
    tolerance = share * system.norm(system.residual(system.start))
    with np.errstate(all="ignore"):
        exact, single = both_precisions(system)
        assert single.agrees_with(exact, system.start, tolerance) == serves


@pytest.mark.parametrize(("precision", "tolerance"), [(DOUBLE, 1e-8), (SINGLE, 1e-6)])
def test_tangents_are_derivatives_of_the_flow(problem, precision, tolerance):
    space, rng, shape = problem.space, np.random.default_rng(0), problem.space.domain.cube(5)
    state, *tangents = (space.random(rng, shape) for _ in range(10))
    flow = Etdrk4(problem, shape, 4e-4, 1e-4, len(tangents), precision)
    differences = [
        flow.path(state + 1e-5 * each, 1)[1] - flow.path(state - 1e-5 * each, 1)[1]
        for each in tangents
    ]
    assert_near(flow.carry(state, np.array(tangents))[1], np.array(differences) / 2e-5, tolerance)


def test_the_linearised_stepper_gives_the_exponential_of_the_jacobian(problem):
    space, rng = problem.space, np.random.default_rng(0)
    shape = (3, 5, 3)[: len(space.axes)]
    state, start, forcing = (space.random(rng, shape) for _ in range(3))
    packing, basis = discretise(space, shape), space.basis(shape)
    matrix = flatten(basis) @ flatten(next(linearised_field(problem, state[None], basis))).T
    time = 0.1 / np.linalg.norm(matrix, 2)
    start_at, forcing_at = flatten(np.array([start, forcing])) @ flatten(basis).T
    bordered = np.block([[matrix, forcing_at[:, None]], [np.zeros(len(basis) + 1)]])
    exact = (scipy.linalg.expm(time * bordered) @ np.append(start_at, 1))[:-1]

    stepper = LinearisedStepper(problem, shape, problem.definition.degree)
    stepper.linearise(packing.pack(state[None]))
    stepper.set_step(time / 8, np.zeros(len(problem.group)))
    stepper.advance(packed := packing.pack(start), range(1), 8, packing.pack(forcing[None]))
    found = flatten(basis) @ flatten(packing.unpack(packed)[None])[0]
    assert_near(found - start_at, exact - start_at, 3e-4)


def test_the_least_squares_problem_divides_among_ranks():
    script, path = ROOT / "tests/kernels/ranks_simd.py", f"{ROOT}{os.pathsep}{ROOT / 'tests'}"
    launch([sys.executable, "-m", "mpi4py", script], 3, RPO_LARGE="1", PYTHONPATH=path)
