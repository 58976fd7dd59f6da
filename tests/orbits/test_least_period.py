"""Telling that a loop is steady, or that it repeats a shorter one."""

import numpy as np
import pytest
from helpers import random_loop
from hypothesis import given
from hypothesis import strategies as st

import rpo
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


@pytest.mark.parametrize("humps", [2, 3, 5, 7])
@pytest.mark.parametrize("size", [1e-2, 1e-4])
def test_a_small_wave_on_a_pattern_repeats_after_a_shift_by_one_hump(humps, size):
    """u = cos(qθ) + ε cos(θ - t) has u(θ + 2π/q, t + 2π/q) = u(θ, t), as after a Hopf point."""
    group, coefficients = rpo.Problem("ks").group, np.zeros((31, 1, 31), complex)
    coefficients[15, 0, [15 - humps, 15 + humps]] = 1
    coefficients[14, 0, 16] = coefficients[16, 0, 14] = size
    shortest = least_period(Loop(group, coefficients, 6.0, np.zeros(1)), 1e-6)
    assert shortest.period == pytest.approx(6 / humps)
    assert group.reduced(shortest.drift) == pytest.approx([22 / humps])


def test_a_relative_equilibrium_is_steady_in_any_frame(orbit14):
    loop = orbit14.load_loop()
    coefficients = np.zeros((21, 1, 9), complex)
    for m in range(-4, 5):  # the line n = 1 + 2m, as when S is off by 4π
        coefficients[10 + 1 + 2 * m, 0, 4 + m] = 1 / (1 + m * m) + 0.1j * m
    assert is_steady(Loop(loop.group, coefficients, 0.3, loop.drift), 1e-8)
    assert not is_steady(loop, 1e-2)
