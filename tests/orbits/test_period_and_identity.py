import numpy as np
import pytest
from helpers import random_loop
from hypothesis import given
from hypothesis import strategies as st

import rpo
from rpo.orbits.identity import SAME, invariants
from rpo.orbits.least_period import is_steady, least_period
from rpo.orbits.loop import Loop
from rpo.symmetry.group import Element

problems = st.sampled_from(["cgle", "ks", "two-modes", "lorenz", "vector-cgle"]).map(rpo.Problem)


seeds = st.integers(0, 2**31)


def repeated(loop, times):
    path = loop.states(np.linspace(0, times * loop.period, 4 * times * loop.resolution[-1] + 1))
    return Loop.from_trajectory(loop.group, path, times * loop.period, Element(times * loop.drift))


def test_a_doubled_orbit_reduces_to_its_least_period(orbit14):
    loop = orbit14.load_loop()
    shortest = least_period(repeated(loop, 2), 1e-6)
    assert shortest.period == pytest.approx(loop.period, rel=1e-14)
    np.testing.assert_allclose(loop.group.wrapped(shortest.drift - loop.drift), 0, atol=1e-7)
    assert least_period(loop, 2e-2) is loop


@given(problems, seeds, st.sampled_from([1, 2, 3, 4, 5, 6]))
def test_least_period_of_any_repeat(problem, seed, times):
    loop = random_loop(problem, seed)
    assert least_period(repeated(loop, times), 1e-5).period == pytest.approx(loop.period)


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
    assert np.abs(invariants(random_loop(problem, seed + 1)) - invariants(loop)).max() > SAME


def test_a_relative_equilibrium_is_steady_in_any_frame(orbit14):
    loop = orbit14.load_loop()
    coefficients = np.zeros((21, 1, 9), complex)
    for m in range(-4, 5):  # the line n = 1 + 2m, as when S is off by 4π
        coefficients[10 + 1 + 2 * m, 0, 4 + m] = 1 / (1 + m * m) + 0.1j * m
    assert is_steady(Loop(loop.group, coefficients, 0.3, loop.drift), 1e-8)
    assert not is_steady(loop, 1e-2)


def test_the_mirror_point_is_where_the_state_is_even(cgle_catalogue):
    orbit = next(orbit for orbit in cgle_catalogue if orbit.symmetry.labels == ["even"])
    state, x = orbit.load_loop().states(0.02)[0], orbit.symmetry.even_about + np.array([0.7, -0.7])
    left, right = np.exp(1j * np.outer(x, np.arange(len(state)) - len(state) // 2)) @ state
    assert left == pytest.approx(right, abs=1e-5)
