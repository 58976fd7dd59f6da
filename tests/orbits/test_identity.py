"""Recognising a solution in any position along its group, and at any resolution."""

import numpy as np
import pytest
from helpers import ROOT, random_loop
from hypothesis import given
from hypothesis import strategies as st

import rpo
from rpo.core.tolerances import TOLERANCES
from rpo.orbits.identity import OrbitDistance, coincide, invariants
from rpo.symmetry.group import Element
from rpo.systems.system import residual_norm

problems = st.sampled_from(["cgle", "ks", "two-modes", "lorenz", "vector-cgle"]).map(rpo.Problem)
seeds = st.integers(0, 2**31)
DATA = ROOT / "tests" / "data"


@given(problems, seeds)
def test_identity_survives_the_group_time_and_resolution(problem, seed):
    loop, group, rng = random_loop(problem, seed), problem.group, np.random.default_rng(seed)
    element = Element(3 * rng.normal(size=len(group)), rng.choice([None, *group.discrete]))
    copy = (
        loop.moved(element)
        .delayed(rng.uniform(0, 3))
        .resized(tuple(n + 4 for n in loop.resolution))
    )
    assert np.abs(invariants(copy) - invariants(loop)).max() < 1e-12
    assert (
        np.abs(invariants(random_loop(problem, seed + 1)) - invariants(loop)).max()
        > TOLERANCES.same_solution
    )


@pytest.mark.parametrize(
    "file", sorted(DATA.glob("release_2/catalogue/*.h5")), ids=lambda f: f.stem
)
def test_a_stored_solution_has_its_stored_invariants_and_is_its_own_image(file):
    solution = rpo.load(file)
    loop = solution.load_loop()
    np.testing.assert_allclose(invariants(loop), solution.invariants, atol=1e-10)
    for name in (None, *loop.group.elements):
        assert coincide(loop, loop.moved(Element(np.full(len(loop.group), 0.7), name)).delayed(0.4))


def test_the_distance_to_an_orbit_is_that_of_a_normal_displacement():
    loop = rpo.load(DATA / "format1.h5").load_loop()
    group, state = loop.group, loop.states(1.234)
    normal = np.zeros_like(state)
    normal[0, [0, -1]] = 0.5**0.5  # the shortest wave, of which the orbit has next to nothing
    moved = group.act(Element(np.array([5.0])), state + 1e-3 * np.linalg.norm(state) * normal)
    distance = OrbitDistance(loop)
    assert distance(moved, 1.001e-3) == pytest.approx(1e-3, rel=1e-3)
    assert distance(moved, 0.99e-3) == np.inf


@pytest.fixture(scope="module")
def non_abelian():
    """An orbit whose overlap with its own images has several maxima of nearly equal height."""
    orbit = rpo.load(DATA / "vector_cgle.h5")
    assert orbit.period == pytest.approx(0.7967349, abs=1e-7)
    return orbit


def test_every_image_of_a_state_lies_on_its_non_abelian_orbit(non_abelian):
    loop, rng = non_abelian.load_loop(), np.random.default_rng(1)
    distance = OrbitDistance(loop)
    for state in loop.at(rng.random(200)):
        assert distance(loop.group.act(Element(rng.uniform(-3, 3, 5)), state), 1e-6) < 1e-6


def test_a_non_abelian_orbit_stays_itself_under_the_group(tmp_path, non_abelian):
    problem, (orbit, _) = rpo.Problem("vector-cgle"), rpo.Catalogue(tmp_path).add(non_abelian)
    element = Element(np.random.default_rng(1).uniform(-3, 3, 5), "reflection")
    moved = orbit.load_loop().moved(element)
    assert residual_norm(problem, moved) < 1e-9
    assert np.abs(invariants(moved) - orbit.invariants).max() < TOLERANCES.same_solution
    guess = problem.space.values(moved.path(64))
    assert rpo.solve(problem, tmp_path, period=orbit.period, guess=guess).file == orbit.file
