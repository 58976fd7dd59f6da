"""Lyapunov exponents whose errors include the time step, and never mix attractors."""

import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, run
from rpo.statistics.trajectory_averages import Typical

import rpo
from rpo.statistics.benettin import Accuracy

CASES = ROOT / "tests" / "cases"
x, y = rpo.real_fields("x y")


def ring():
    """A cycle of radius 1 with the exponent -3/2. From beyond the radius 2, trajectories escape."""
    growth = (1 - x**2 - y**2) * (1 - (x**2 + y**2) / 4)
    return rpo.Equation(
        {x: growth * x - y, y: growth * y + x},
        observables={"x^2": x**2},
        scales=rpo.Scales(amplitude=2),
    )


@pytest.mark.parametrize(
    "digit", [1, *(pytest.param(digit, marks=pytest.mark.slow) for digit in range(2, 10))]
)
def test_rare_spikes_do_not_spoil_the_exponent(digit):
    result = rpo.lyapunov(rpo.Problem("rossler", c=5.7 + digit * 1e-7), time=2400)
    assert abs(result.exponents[0] - 0.0718) < 3 * np.hypot(result.errors[0], 3e-4) < 0.004
    assert [attractor.kind for attractor in result.attractors] == ["chaotic"]


def test_the_measured_error_of_a_long_step_is_the_true_one():
    """The exponents of the Lorenz equations sum to the divergence, which is constant."""
    typical, rng = Typical(rpo.Problem("lorenz")), np.random.default_rng(0)
    coarse = typical.attempt(typical.example, rng, 400, 3, Accuracy((), 0.05), 0.5)
    miss = abs(coarse.stretching.mean(axis=0).sum() + 10 + 1 + 8 / 3)
    assert 1e-3 < miss < 2 * coarse.bias[0].sum() < 20 * miss


def test_a_long_step_is_refined():
    typical = Typical(rpo.Problem("lorenz"))
    typical.accuracy = replace(typical.accuracy, step=0.05)
    exponents = typical.calibrate(100, 3).stretching.mean(axis=0)
    assert exponents.sum() == pytest.approx(-(10 + 1 + 8 / 3), abs=1e-3)


def test_coexisting_attractors_are_reported_apart():
    result = json.loads(run("lyapunov", CASES / "lorenz84.py", "--time", 500, "--json").stdout)
    *cycles, rest = result["attractors"]
    assert rest["kind"] == "steady" and rest["dimension"] == 0
    assert rest["exponents"][0] == pytest.approx(-0.627358, abs=1e-5)
    assert cycles
    for cycle in cycles:
        assert cycle["kind"] == "oscillating" and cycle["dimension"] == 1
        assert abs(cycle["exponents"][0]) < 1e-3
    assert {key: result[key] for key in cycles[0]} == cycles[0]
    assert sum(each["trajectories"] for each in result["attractors"]) + result["unsettled"] == 16


def test_equilibria_with_equal_exponents_are_told_apart():
    def wells():
        return rpo.Equation({x: x - x**3}, observables={"x": x})

    found = rpo.lyapunov(wells, time=20).attractors
    assert sorted(each.averages["x"].value for each in found) == pytest.approx([-1, 1], abs=1e-4)


def test_runaways_are_left_out_and_counted():
    result = rpo.lyapunov(ring, time=100)
    assert result.runaways > 0 and (len(result.attractors), result.trajectories) == (1, 16)
    assert (np.abs(result.exponents - [0, -1.5]) < 4 * result.errors).all()
    mean = result.averages["x^2"]
    assert abs(mean.value - 0.5) < 4 * mean.error < 0.01 and result.errors.max() < 0.01


@pytest.mark.slow
def test_a_strongly_damped_exponent():
    result = rpo.lyapunov(CASES / "brusselator.py", time=300, trajectories=6)
    assert abs(result.exponents[1] + 7.588290) < 4 * result.errors[1] < 0.4
    assert result.exponents[1] == pytest.approx(-7.588290, abs=0.01)


@pytest.mark.slow
def test_a_stiff_cycle():
    result = rpo.lyapunov(rpo.Problem(CASES / "van_der_pol.py", mu=100), trajectories=4)
    assert result.exponents == pytest.approx([0, -178.07977], abs=0.05)
    assert abs(result.exponents[1] + 178.07977) < 4 * result.errors[1]
