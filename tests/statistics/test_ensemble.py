"""Lyapunov exponents whose errors include the time step, and never mix attractors."""

import itertools
import json

import numpy as np
import pytest
from helpers import ROOT, command

import rpo
from rpo.core.deadline import Deadline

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


@pytest.mark.slow
@pytest.mark.parametrize("digit", range(1, 10))
def test_rare_spikes_do_not_spoil_the_exponent(digit):
    result = rpo.lyapunov(rpo.Problem("rossler", c=5.7 + digit * 1e-7), time=2400)
    assert abs(result.exponents[0] - 0.0718) < 3 * np.hypot(result.errors[0], 3e-4) < 0.004
    assert [attractor.kind for attractor in result.attractors] == ["chaotic"]


def test_lorenz_exponents():
    result = rpo.lyapunov("lorenz", time=400)
    assert result.exponents.sum() == pytest.approx(-(10 + 1 + 8 / 3), abs=1e-3)
    assert abs(result.exponents[0] - 0.9056) < 4 * result.errors[0] < 0.02
    assert result.total_instability.value == pytest.approx(result.exponents[0])
    assert result.dimension.value == pytest.approx(2.062, abs=2e-3)
    assert result.averages["x^2"].value == pytest.approx(
        8 / 3 * result.averages["z"].value, rel=2e-3
    )


@pytest.mark.slow
def test_a_short_cgle_run_is_near_the_papers_values():
    result = rpo.lyapunov("cgle", time=20, trajectories=10)
    assert abs(result.exponents[0] - 5.36) < 3 * result.errors[0] < 1
    assert result.dimension.value == pytest.approx(11.52, abs=0.25)
    averages = {name: estimate.value for name, estimate in result.averages.items()}
    assert averages == pytest.approx({"E": -237.5, "L2-VF": 280.1, "L2-A": 6.315}, rel=0.03)


def test_coexisting_attractors_are_reported_apart():
    result = json.loads(command(["lyapunov", CASES / "lorenz84.py", "--time", 500, "--json"]))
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


@pytest.mark.slow
def test_a_gradient_flow_that_has_not_settled_is_a_transient(caplog):
    problem = rpo.Problem(CASES / "long_swift_hohenberg.py", r=0.2, L=900)
    result = rpo.lyapunov(problem, time=300, trajectories=2, count=4)
    assert {each.kind for each in result.attractors} == {"transient"}
    assert np.isnan(result.dimension.value) and "no trajectory has settled" in caplog.text


def test_fast_short_waves_are_found_on_a_uniform_cycle():
    """v decays by the Swift-Hohenberg operator, most slowly in a mode that no state holds."""

    def cycle_and_ripples():
        s = rpo.coordinates("s")
        a, v = rpo.complex_fields("a", s), rpo.real_fields("v", s)
        ripples = -0.1 * v - 100 * (v + 2 * v.diff(s, 2) / 40**2 + v.diff(s, 4) / 40**4)
        return rpo.Equation(
            {a: (1 + 1j) * a - abs(a) ** 2 * a + 5 * a.diff(s, 2), v: ripples}, {s: 2 * np.pi}
        )

    result = rpo.lyapunov(cycle_and_ripples, time=300, trajectories=2, count=2)
    assert result.kind == "oscillating" and abs(result.exponents[0]) < 1e-3
    assert result.exponents[1] == pytest.approx(-0.1, abs=1e-6)


@pytest.mark.parametrize(
    ("flag", "arguments"), [("--time", {"time": 1e12}), ("--trajectories", {"trajectories": 10**9})]
)
def test_a_size_beyond_its_limit_is_refused_by_name(flag, arguments):
    with pytest.raises(rpo.InputError, match=flag):
        rpo.lyapunov("lorenz", **arguments)


def test_the_trajectories_that_end_in_time_are_reported(monkeypatch, caplog):
    """The deadline passes once it has been consulted so often, which no clock decides."""
    problem = rpo.Problem("lorenz")
    rpo.lyapunov(problem, time=10, trajectories=2)  # its scales are kept
    looks = itertools.count()
    monkeypatch.setattr(Deadline, "passed", lambda *_: next(looks) > 5000)
    result = rpo.lyapunov(problem, time=100, trajectories=1000, minutes=1)
    assert 0 < result.trajectories < 100 and "time is up after" in caplog.text
    with pytest.raises(rpo.NotFound, match="--minutes"):
        rpo.lyapunov(problem, minutes=1)
