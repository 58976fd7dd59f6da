"""A symmetric steady state's Jacobian splits into sectors, and keeps its eigenvalues."""

import language
import numpy as np
import pytest
from mpi4py import MPI

import rpo
from rpo.core.arrays import flatten
from rpo.orbits.loop import Loop
from rpo.stability.blocks.marginal import marginal_directions
from rpo.stability.blocks.sectors import sectors_of
from rpo.stability.coordinates import Coordinates
from rpo.stability.estimate import paired
from rpo.stability.floquet import floquet
from rpo.symmetry.group import Element
from rpo.timestepping.vector_field import linearised_matrices

PROBLEM, SHAPE = rpo.Problem("kolmogorov"), (11, 13)


def split(names):
    """The Jacobian and its sectors at a random state with these symmetries about some axis."""
    group, state = PROBLEM.group, PROBLEM.space.random(np.random.default_rng(0), SHAPE)
    for name in names:
        state = sum(group.reflect(name, state, power) for power in range(group.order(name)))
    state, coordinates = group.flow(np.array([0.7]), 1.0, state), Coordinates(PROBLEM, SHAPE)
    whole, *parts = (
        each.jacobian(state, np.zeros(1))
        for each in (coordinates, *sectors_of(coordinates, state, np.zeros(1)))
    )
    return whole, parts


@pytest.mark.parametrize(
    ("names", "count"), [(["rotation"], 2), (["glide^4", "rotation"], 4), (["glide"], 5)]
)
def test_sectors_keep_the_eigenvalues(names, count):
    matrix, sectors = split(names)
    assert len(sectors) == count and sum(map(len, sectors)) == len(matrix)
    whole, parts = np.linalg.eigvals(matrix), np.concatenate([*map(np.linalg.eigvals, sectors)])
    assert paired(whole, parts)[1].max() < 1e-8


def test_a_state_with_no_symmetry_has_one():
    matrix, [sector] = split([])
    np.testing.assert_array_equal(sector, matrix)


@pytest.mark.parametrize("name", ["cgle", "ks", "convection", language.box, language.nested])
def test_sparse_coordinates_give_the_jacobian_of_the_plain_basis(name):
    problem, rng = rpo.Problem(name), np.random.default_rng(0)
    shape, velocity = (5, 7)[: len(problem.space.axes)], rng.normal(size=len(problem.group))
    state, basis = problem.space.random(rng, shape), problem.space.basis(shape)
    coordinates = Coordinates(problem, shape)
    change = coordinates.of(basis)
    np.testing.assert_allclose(change @ change.T, np.eye(len(coordinates)), atol=1e-14)
    np.testing.assert_allclose(coordinates.states(change), basis, atol=1e-14)
    frame = flatten(np.tensordot(velocity, problem.group.linear.tangents(basis), 1))
    expected = linearised_matrices(problem, state[None], basis)[0] + flatten(basis) @ frame.T
    found = change @ coordinates.jacobian(state, velocity) @ change.T
    np.testing.assert_allclose(found, expected, atol=1e-13 * np.abs(expected).max())


@pytest.mark.parametrize("noise", [1e-13, 1e-10])
def test_noise_along_stripes_is_no_marginal_direction(noise):
    space, x = PROBLEM.space, np.arange(16) * np.pi / 8
    laminar = space.from_values(-10 * np.cos(4 * x) * np.ones((1, 16, 1)))
    state = laminar + noise * 10 * space.random(np.random.default_rng(0), (15, 15))
    assert marginal_directions(PROBLEM, state[None], None).shape[1] == 0
    loop = Loop.steady(PROBLEM.group, state, np.zeros(1))
    spectrum = floquet(PROBLEM, loop, 1.0, Element(loop.drift), MPI.COMM_SELF)
    assert (spectrum.unstable_dimension, spectrum.undecided) == (38, 0)
    assert spectrum.leading_exponent == pytest.approx(2.353446, abs=1e-5)
