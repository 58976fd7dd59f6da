"""The lane kernels against those that use FFTW, on every kind of basis, term and closing."""

import language
import numpy as np
import pytest
import scipy.linalg
from helpers import awkward, linearised, random_loop

import rpo
from rpo.flow.integrator import Flow, frame_weights, linearised_field
from rpo.kernels.frozen import Frozen
from rpo.kernels.lanes import DOUBLE, SINGLE
from rpo.kernels.series import Series
from rpo.orbit.loop import Loop
from rpo.solvers.normal import Exact, Scaling, Single, fastest
from rpo.space.discretisation import discretise
from rpo.space.group import flatten
from rpo.space.linear import exponentials

NAMES = ["real_cgle", "global_cgle", "chafee_infante", "nested", "box", "driven_diffusion"]
PROBLEMS = [*(getattr(language, name) for name in NAMES), awkward, "cgle", "ks", "convection"]


@pytest.fixture(params=PROBLEMS)
def problem(request):
    plain = rpo.Problem(request.param)
    return plain.scaled(4.0 ** np.arange(1, 1 + len(plain.space.fields)) / 8)


def assert_near(found, exact, tolerance):
    assert np.linalg.norm(found - exact) < tolerance * np.linalg.norm(exact)


def scalings(system):
    unscale, squared = system.mean_jacobian().powers(1.0, -0.25, -0.5)
    border = np.linspace(1, 2, system.borders)
    return Scaling(system, unscale, border), Scaling(system, squared, 0 * border)


def assert_same_normal_matrix(system):
    exact, single = (kind(system, *scalings(system)) for kind in (Exact, Single))
    vector = system.pack(system.beta, np.full(system.borders, 0.3))
    other = system.pack(system.tangents[-1], np.ones(system.borders))
    for normal in (exact, single):
        normal.struct.set(damping=0.2)
        normal.deflate(normal.inward(other / np.linalg.norm(other))[None])
    image = single.outward(single.products(single.inward(vector)[None])[0])
    assert_near(image, exact.products(vector[None])[0], 3e-6)
    assert_near(single.outward(single.descent(1e-60 * vector)), exact.descent(1e-60 * vector), 3e-6)


def test_the_normal_matrix(problem):
    assert_same_normal_matrix(linearised(problem, random_loop(problem, 1, nx=6, nt=12)))


@pytest.mark.parametrize("nt", [4, 6, 10, 14, 18, 22, 28, 34, 44, 54, 66, 86, 170, 268])
def test_every_length_of_transform(nt):
    problem = rpo.Problem("ks")
    assert_same_normal_matrix(linearised(problem, random_loop(problem, 2, nx=nt, nt=nt)))


def closed_loop(name, discrete):
    problem = rpo.Problem(name)
    path = random_loop(problem, 1, nx=10, nt=10).path(16)
    return problem, Loop.through(problem.group, path, 1.0, problem.group.identity(discrete))


@pytest.mark.parametrize(
    ("name", "discrete"),
    [("ks", "reflection"), ("convection", "flip")]
    + [("kolmogorov", name) for name in ("rotation", "glide", "glide^2", "glide*rotation")],
)
def test_a_loop_of_several_parts(name, discrete):
    assert_same_normal_matrix(linearised(*closed_loop(name, discrete)))


@pytest.mark.parametrize(("discrete", "most"), [("glide^2", 1.3), ("glide", 2.4)])
def test_the_unknowns_do_not_grow_with_the_parts(discrete, most):
    systems = [linearised(*closed_loop("kolmogorov", name)) for name in (None, discrete)]
    one, several = (len(Series(each.sampler, each.free, False).kept) for each in systems)
    assert systems[1].size > 4 * systems[0].size and several < most * one


@pytest.mark.parametrize(("size", "kind"), [(1.0, Single), (1e25, Exact)])
def test_numbers_beyond_single_precision_fall_back_on_double(size, kind):
    problem = rpo.Problem("cgle")
    loop = random_loop(problem, 1)
    system = linearised(problem, Loop(loop.group, size * loop.coefficients, 1.0, loop.drift))
    with np.errstate(all="ignore"):
        assert type(fastest(system, *scalings(system), system.start)) is kind


@pytest.mark.parametrize(("precision", "tolerance"), [(DOUBLE, 1e-8), (SINGLE, 1e-6)])
def test_tangents_are_derivatives_of_the_flow(problem, precision, tolerance):
    space, rng, shape = problem.space, np.random.default_rng(0), (5,) * problem.space.dimension
    state, *tangents = (space.random(rng, shape) for _ in range(10))
    flow = Flow(problem, shape, 4e-4, 1e-4, len(tangents), precision)
    differences = [
        flow.path(state + 1e-5 * each, 1)[1] - flow.path(state - 1e-5 * each, 1)[1]
        for each in tangents
    ]
    assert_near(flow.carry(state, np.array(tangents))[1], np.array(differences) / 2e-5, tolerance)


def test_frozen_slopes_give_the_exponential_of_the_jacobian(problem):
    space, rng, shape = (
        problem.space,
        np.random.default_rng(0),
        (3, 5, 3)[: problem.space.dimension],
    )
    state, start, forcing = (space.random(rng, shape) for _ in range(3))
    layout, basis = discretise(space, shape), space.basis(shape)
    matrix = flatten(basis) @ flatten(next(linearised_field(problem, state[None], basis))).T
    time = 0.1 / np.linalg.norm(matrix, 2)
    start_at, forcing_at = flatten(np.array([start, forcing])) @ flatten(basis).T
    bordered = np.block([[matrix, forcing_at[:, None]], [np.zeros(len(basis) + 1)]])
    exact = (scipy.linalg.expm(time * bordered) @ np.append(start_at, 1))[:-1]

    frozen, packed = Frozen(problem, shape, problem.definition.degree), layout.pack(start)
    frozen.freeze(layout.pack(state[None]))
    frozen.weigh(frame_weights(problem, shape, np.zeros(len(problem.group)), time / 8))
    frozen.carry(packed, 0, 1, 8, layout.pack(forcing[None]))
    found = flatten(basis) @ flatten(layout.unpack(packed)[None])[0]
    assert_near(found - start_at, exact - start_at, 3e-4)


def test_exponentials_of_stiff_and_of_small_matrices():
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(4, 3, 3)) * np.array([1e-9, 0.3, 4, 1])[:, None, None] + 0j
    matrices[3, 0, 0] = -1e7
    expected = np.array([scipy.linalg.expm(matrix) for matrix in matrices[:3]])
    np.testing.assert_allclose(exponentials(matrices)[:3], expected, rtol=1e-12, atol=1e-15)
    # The stiff variable is slaved to the others, to first order in its short time.
    slow = matrices[3, 1:, 1:] + np.outer(matrices[3, 1:, 0], matrices[3, 0, 1:]) / 1e7
    np.testing.assert_allclose(exponentials(matrices)[3, 1:, 1:], scipy.linalg.expm(slow), 1e-12)
