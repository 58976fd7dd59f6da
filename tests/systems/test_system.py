"""The moving-frame system against independent mathematics."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from helpers import awkward, linearised, product, random_loop
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import convolve

import rpo
from rpo.core.fourier import indices, resize
from rpo.equation.registry import registered
from rpo.orbits.loop import NO_CLOSING
from rpo.orbits.time_map import TimeMap
from rpo.symmetry.group import Element
from rpo.systems.arclength import ArclengthSystem
from rpo.systems.conserved import conserved_border
from rpo.systems.dense_block import DenseBlock
from rpo.systems.extended_state import ExtendedState, Metric
from rpo.systems.packing import by_frequency

problem_named = cache(rpo.Problem)
problems = st.sampled_from([*registered(), awkward]).map(problem_named)
# Only padding that is exact keeps a symmetry, and a residual, to round-off.
shipped = problems.filter(lambda problem: problem.definition.is_polynomial)
seeds, sizes = st.integers(0, 2**31), st.integers(2, 6).map(lambda half: 2 * half)


def mismatch(problem, loop):
    system = linearised(problem, loop)
    return by_frequency(system.coefficients(system.residual(system.start)), loop)


@pytest.mark.parametrize("nx, nt", [(8, 6), (10, 14), (6, 12)])
def test_cgle_residual_is_the_convolution_of_the_paper(nx, nt):
    problem = rpo.Problem("cgle")
    loop = random_loop(problem, 0, nx, nt)
    a, (phi, shift) = loop.local[:, 0], loop.drift
    n, m = np.meshgrid(indices(nt - 1), indices(nx - 1), indexing="ij")
    cubic = convolve(convolve(a, a, method="direct"), a[::-1, ::-1].conj(), method="direct")
    frame = 1j * (2 * np.pi * n - phi - m * shift) / loop.period
    expected = (frame - 16 + (1 - 7j) * m**2) * a + (1 + 5j) * resize(cubic, a.shape, (0, 1))
    np.testing.assert_allclose(mismatch(problem, loop)[:, 0], expected, atol=1e-12)


def test_ks_residual_is_a_convolution():
    problem = rpo.Problem("ks")
    loop = random_loop(problem, 0, 12, 10)
    a = loop.local[:, 0]
    n, k = np.meshgrid(indices(9), 2 * np.pi / 22 * indices(11), indexing="ij")
    square = resize(convolve(a, a, method="direct"), a.shape, (0, 1))
    frame = 1j * (2 * np.pi * n - k * loop.drift[0]) / loop.period
    np.testing.assert_allclose(
        mismatch(problem, loop)[:, 0], (frame - k**2 + k**4) * a + 0.5j * k * square, atol=1e-13
    )


def assert_jacobian_is_right(system):
    """Against a finite difference, and against the dense form. A phase condition has no value."""
    block, step = DenseBlock(system), np.zeros_like(system.start)
    coordinates = np.random.default_rng(2).normal(size=block.size) / np.sqrt(block.size)
    block.scatter(coordinates, step)
    image, matrix = product(system, step), block.matrix()
    np.testing.assert_allclose(matrix @ coordinates, block.gather(image), atol=1e-12)
    ahead, behind = (system.residual(system.start + h * step) for h in (1e-6, -1e-6))
    phases = system.size + np.arange(len(system.directions))
    difference = np.delete((ahead - behind) / 2e-6, phases)
    np.testing.assert_allclose(np.delete(image, phases), difference, atol=1e-7)


@pytest.mark.parametrize("name", [*registered(), awkward])
def test_the_jacobian_of_each_problem(name):
    problem = problem_named(name)
    loop = random_loop(problem, 1, nx=6 if name is awkward else 8, nt=4)
    assert_jacobian_is_right(linearised(problem, loop))


@pytest.mark.parametrize("name", ["lorenz", "complex-lorenz", "pendulum"])
def test_the_jacobian_under_a_time_map(name):
    problem = problem_named(name)
    loop = replace(random_loop(problem, 1), time_map=TimeMap(np.array([0.2j, 1, -0.2j])))
    assert_jacobian_is_right(linearised(problem, replace(loop, turns=1.0 * problem.space.is_angle)))


def test_the_jacobian_with_a_conserved_quantity_and_an_arclength_condition():
    problem = problem_named("ks")
    start, normal, forcing = (random_loop(problem, seed) for seed in range(3))
    predicted, normal = ExtendedState.of(start, 22.0), ExtendedState.of(normal, 0.5)
    metric, borders = Metric(np.ones((1, 1)), 2.0, 3.0), [conserved_border(forcing)]
    system = ArclengthSystem(problem, "L", predicted, normal, metric, borders=borders)
    system.linearise(system.start)
    assert_jacobian_is_right(system)

    point = system.pack(1.1 * system.beta, np.full(system.borders, 0.01))
    step = system.position(point).minus(predicted)
    assert system.residual(point)[-1] == pytest.approx(metric.dot(normal, step))


@pytest.mark.parametrize("name, discrete", [("ks", "reflection"), ("kolmogorov", "glide^2")])
def test_sampling_one_part_gives_the_residual_of_the_whole_loop(name, discrete):
    problem = problem_named(name)
    element = problem.group.identity(discrete)
    loop = random_loop(problem, 0, nx=10).piece(0.4, 6, element).projected()
    assert loop.parts > 1
    whole = mismatch(problem, replace(loop, closing=NO_CLOSING))
    np.testing.assert_allclose(mismatch(problem, loop), whole, atol=1e-11)


@given(problems, seeds, sizes, sizes)
def test_adjoint_identity(problem, seed, nx, nt):
    system = linearised(problem, random_loop(problem, seed, nx, nt))
    u, v = np.random.default_rng(seed).normal(size=(2, len(system.start)))
    assert u @ product(system, v) == pytest.approx(
        product(system, u, True) @ v, rel=1e-10, abs=1e-9
    )


@given(shipped, seeds, sizes, sizes)
def test_residual_is_equivariant(problem, seed, nx, nt):
    loop, group, rng = (
        random_loop(problem, seed, nx, nt),
        problem.group,
        np.random.default_rng(seed),
    )
    element = Element(rng.normal(size=len(group)), rng.choice([None, *group.discrete]))
    residual = replace(loop, local=mismatch(problem, loop))
    expected = residual.moved(element).delayed(0.3).local
    np.testing.assert_allclose(
        mismatch(problem, loop.moved(element).delayed(0.3)), expected, atol=1e-10
    )


@given(shipped, seeds, sizes, sizes)
def test_raising_the_resolution_changes_neither_the_curve_nor_the_residual(problem, seed, nx, nt):
    loop = random_loop(problem, seed, nx, nt)
    finer = loop.resized(tuple(points + 2 * (1 + seed % 3) for points in loop.resolution))
    np.testing.assert_array_equal(finer.resized(loop.resolution).local, loop.local)
    np.testing.assert_allclose(
        problem.space.resize(finer.states(0.37), loop.shape), loop.states(0.37), atol=1e-13
    )
    residual = replace(finer, local=mismatch(problem, finer)).resized(loop.resolution)
    np.testing.assert_allclose(residual.local, mismatch(problem, loop), atol=1e-11)


@pytest.mark.parametrize("phase", ["orthogonal", "arguments"])
def test_a_solution_has_three_null_vectors_and_the_phase_conditions_remove_them(orbit14, phase):
    loop = rpo.refine(orbit14, resolution=(20, 12)).load_loop()
    system = linearised(rpo.Problem("cgle"), loop, phase=phase)
    n, _, m = np.meshgrid(indices(11), [0], indices(19), indexing="ij")
    for factor in (1j, 1j * m, 1j * n):
        image = product(system, system.pack(factor * loop.local, np.zeros(3)))
        assert np.linalg.norm(image[:-3]) < 1e-7
    matrix = DenseBlock(system).matrix()
    assert (np.linalg.svd(matrix[:-3, :-3])[1] < 1e-7).sum() == 3
    assert np.linalg.svd(matrix)[1][-1] > 1e-3
