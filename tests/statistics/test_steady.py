"""At rest, the exponents are those of the dispersion relation, whatever grid the state needs."""

import numpy as np
import pytest
from helpers import ROOT

import rpo

SWIFT_HOHENBERG = ROOT / "tests" / "cases" / "long_swift_hohenberg.py"
a, b = rpo.real_fields("a b")


def exponents_at_rest(problem, **arguments):
    result = rpo.lyapunov(problem, **arguments)
    assert [each.kind for each in result.attractors] == ["steady"]
    assert result.trajectories == arguments.get("trajectories", 16)
    assert result.dimension.value == 0 and result.errors.max() < 1e-4
    return result.exponents


def test_the_least_damped_wave_of_a_long_box():
    k = 2 * np.pi * 32 / 200
    found = exponents_at_rest(SWIFT_HOHENBERG, time=300, trajectories=2, count=2)
    assert found == pytest.approx([-0.1 - (1 - k**2) ** 2] * 2, abs=1e-8)


def test_a_field_that_does_not_diffuse_gives_the_limit_of_short_waves():
    def excitable():
        x = rpo.coordinates("x")
        u, v = rpo.real_fields("u v", x)
        rates = {u: u.diff(x, 2) + u * (1 - u) * (u - 0.1) - v, v: 0.01 * (u - 2.5 * v)}
        return rpo.Equation(rates, {x: 40}, {"S": rpo.Translation(x)})

    found = exponents_at_rest(excitable, time=1000, trajectories=2, count=4)
    assert found == pytest.approx([-0.025] * 4, abs=1e-5)


def test_linear_decay():
    assert exponents_at_rest(lambda: rpo.Equation({a: -a, b: -b})) == pytest.approx([-1, -1])


def test_a_box_that_is_too_short_for_any_wave_to_grow():
    k = 2 * np.pi / 5
    found = exponents_at_rest(rpo.Problem("ks", L=5), trajectories=2)
    assert found[:3] == pytest.approx([k**2 - k**4] * 2 + [4 * k**2 - 16 * k**4])


def test_rolls_that_have_all_but_settled():
    """Their slowest perturbation is phase diffusion, at about -4(2π/L)² near the threshold."""
    problem = rpo.Problem(SWIFT_HOHENBERG, r=0.2, L=300)
    for each in rpo.lyapunov(problem, time=300, trajectories=2, count=4).attractors:
        assert each.kind in ("steady", "transient")
        if each.kind == "steady":
            assert each.exponents[1] == pytest.approx(-4 * (2 * np.pi / 300) ** 2, rel=0.2)
