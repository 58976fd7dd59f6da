"""Chaotic flows. SciPy must confirm each cycle of a blind search, and its exponents."""

from itertools import combinations

import numpy as np
import pytest
from judges import Ode
from sympy import sin

import rpo

pytestmark = pytest.mark.slow


def chen(a=35, b=3, c=28):
    x, y, z = rpo.real_fields("x y z")
    return rpo.Equation(
        {x: a * (y - x), y: (c - a) * x - x * z + c * y, z: x * y - b * z},
        symmetries={"turn": rpo.Discrete({x: -x, y: -y})},
    )


def shimizu_morioka(a=0.75, b=0.45):
    x, y, z = rpo.real_fields("x y z")
    return rpo.Equation(
        {x: y, y: x - a * y - x * z, z: x**2 - b * z},
        symmetries={"turn": rpo.Discrete({x: -x, y: -y})},
    )


def sprott_jerk(a=2.017):
    """Its attractor has a small basin."""
    x, v, w = rpo.real_fields("x v w")
    return rpo.Equation({x: v, v: w, w: -a * w + v**2 - x})


def thomas(b=0.18):
    """Its six symmetries need both generators."""
    x, y, z = rpo.real_fields("x y z")
    return rpo.Equation(
        {x: sin(y) - b * x, y: sin(z) - b * y, z: sin(x) - b * z},
        symmetries={
            "cycle": rpo.Discrete({x: y, y: z, z: x}),
            "minus": rpo.Discrete({x: -x, y: -y, z: -z}),
        },
    )


def hastings_powell(b=3):
    """A food chain, whose top predator is slow."""
    x, y, z = rpo.real_fields("x y z")
    grazed, hunted = 5 * x * y / (1 + b * x), 0.1 * y * z / (1 + 2 * y)
    return rpo.Equation(
        {x: x * (1 - x) - grazed, y: grazed - hunted - 0.4 * y, z: hunted - z / 100}
    )


def rikitake(mu=1, a=3.75):
    """Two coupled disc dynamos."""
    x, y, z = rpo.real_fields("x y z")
    return rpo.Equation(
        {x: z * y - mu * x, y: (z - a) * x - mu * y, z: 1 - x * y},
        symmetries={"reversal": rpo.Discrete({x: -x, y: -y})},
    )


def halvorsen(a=1.3):
    x, y, z = rpo.real_fields("x y z")
    turns = ((x, y, z), (y, z, x), (z, x, y))
    return rpo.Equation(
        {p: -a * p - 4 * q - 4 * r - q**2 for p, q, r in turns},
        symmetries={"cycle": rpo.Discrete({x: y, y: z, z: x})},
    )


FLOWS = [chen, shimizu_morioka, sprott_jerk, thomas, hastings_powell, rikitake, halvorsen]


@pytest.mark.parametrize("equation", FLOWS)
def test_the_cycles_of_a_blind_search_are_true_and_distinct(equation, tmp_path):
    judge, orbits = Ode(equation), rpo.search(equation, tmp_path, count=3)
    assert len(orbits) == 3
    for orbit in orbits:
        state = orbit.state(0.0).real
        assert judge.returns(state, 1.1 * orbit.period)[0] == pytest.approx(orbit.period, rel=1e-7)
        exponents, error = judge.exponents(state, orbit.period), 1e-5 / orbit.period
        np.testing.assert_allclose(orbit.spectrum.exponents, exponents, rtol=1e-5, atol=error)
        assert orbit.spectrum.unstable_dimension == (exponents > error).sum()
    assert all(abs(one.period - other.period) > 1e-8 for one, other in combinations(orbits, 2))
