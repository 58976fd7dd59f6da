"""Searches with no scales and no flags. The periods and exponents are SciPy's or closed forms."""

import logging
import math

import language
import numpy as np
import pytest
import sympy
from helpers import ROOT
from scipy.optimize import brentq

import rpo
from rpo.survey.estimates import Cause
from rpo.survey.scales import estimate_scales
from rpo.survey.trajectories import Trajectories

CASES = ROOT / "tests" / "cases"
x, y = rpo.real_fields("x y")
slow = pytest.mark.slow


def case(name, **parameters):
    return rpo.Problem(CASES / f"{name}.py", **parameters)


def island(centre=0, radius=1, unit=1):
    """A cycle of period 2π. From twice its radius on, trajectories escape."""
    u, v = (x - centre) / radius, (y / unit - centre) / radius
    growth = (1 - u**2 - v**2) * (1 - (u**2 + v**2) / 4)
    return rpo.Equation({x: radius * (growth * u - v), y: unit * radius * (growth * v + u)})


def logarithms():
    """The same cycle in the logarithms of two positive quantities."""
    u, v = sympy.log(x), sympy.log(y)
    growth = 1 - u**2 - v**2
    return rpo.Equation({x: x * (growth * u - v), y: y * (growth * v + u)})


@pytest.mark.parametrize(
    "name, parameters, period, digits, exponents",
    [
        ("van_der_pol", {"mu": 30}, 50.54368648, 8, [-52.484407]),
        ("repressilator", {}, 3.787412, 6, [-0.041452, -2.958548]),
        ("hodgkin_huxley", {}, 14.636210, 6, [-0.177838, -1.843868, -8.155265]),
        pytest.param("van_der_pol", {"mu": 100}, 162.837071, 6, [-178.07977], marks=slow),
        pytest.param("oregonator", {}, 302.85804, 5, [], marks=slow),
        pytest.param("wave", {}, 6.380676, 6, [-0.308697], marks=slow),
    ],
)
def test_the_attracting_cycle_is_found(tmp_path, name, parameters, period, digits, exponents):
    [orbit] = rpo.search(case(name, **parameters), tmp_path, count=1)
    assert orbit.period == pytest.approx(period, abs=10.0**-digits)
    spectrum = orbit.spectrum
    assert spectrum.unstable_dimension == 0 and rpo.verify(orbit)
    found = spectrum.exponents[~spectrum.marginal][: len(exponents)]
    assert found == pytest.approx(exponents, rel=1e-6, abs=1e-6)


def test_the_search_of_a_lone_cycle_ends_and_says_why(tmp_path, caplog):
    rpo.search(case("brusselator"), tmp_path)
    assert "the search ended early: its trajectories show no chaos" in caplog.text
    periods = [each.period for each in rpo.Catalogue(tmp_path) if each.kind == "orbit"]
    assert periods == pytest.approx([14.862937], abs=1e-6)


@slow
def test_the_search_of_a_periodic_field_ends(tmp_path, caplog):
    with caplog.at_level(logging.INFO, "rpo"):
        found = rpo.search(case("wave"), tmp_path)
    assert "its trajectories show no chaos" in caplog.text
    assert any(abs(orbit.period - 6.380676) < 1e-6 for orbit in found)


@pytest.mark.parametrize(
    "problem",
    [
        rpo.Problem(island, radius=1e-3),
        rpo.Problem(island, centre=500),
        rpo.Problem(island, centre=3, unit=1e-6),
        rpo.Problem(logarithms),
    ],
    ids=["small basin", "far away", "unlike units", "logarithms"],
)
def test_a_cycle_that_plain_random_states_miss(tmp_path, problem):
    [orbit] = rpo.search(problem, tmp_path, count=1)
    assert orbit.period == pytest.approx(2 * math.pi, rel=1e-9)


def test_transient_chaos_is_searched(tmp_path):
    """Below ρ=24.06 every trajectory comes to rest, but unstable cycles exist from 13.93 on."""
    orbits = rpo.search(rpo.Problem("lorenz", rho=20), tmp_path, count=3)
    assert [orbit.spectrum.unstable_dimension for orbit in orbits] == [1, 1, 1]


@pytest.mark.parametrize(
    "period", [3.130890, *(pytest.param(T, marks=slow) for T in (1.627081, 4.609897, 4.748271))]
)
def test_a_term_with_corners_gives_a_stated_accuracy(period):
    orbit = rpo.solve(case("chua"), period=period)
    assert orbit.period == pytest.approx(period, abs=1e-6)
    assert 0 < orbit.settings["period_error"] < 1e-6


@slow
def test_a_search_keeps_the_cycles_of_a_term_with_corners(tmp_path):
    assert len(rpo.search(case("chua"), tmp_path, count=4)) == 4


@slow
def test_a_field_that_comes_to_rest_gives_that_as_the_reason(tmp_path):
    """An independent pseudo-spectral integration is steady to 1e-13 from t=150 on."""
    with pytest.raises(rpo.NotFound, match="settle to an equilibrium"):
        rpo.search(case("ks2d"), tmp_path)


def test_chemotaxis_does_not_blow_up():
    """Finite volumes keep u between 0.03 and 5.1 up to t=200."""
    problem = case("keller_segel")
    trajectories = Trajectories(problem, estimate_scales(problem))
    path = trajectories.path(trajectories.on_attractor(np.random.default_rng(0)), 1.0, 150)
    density = problem.space.values(path)[:, 0].real
    assert density.min() > -0.2 and 3 < density.max() < 6


@slow
def test_a_true_blow_up_is_reported():
    def ignition():
        s = rpo.coordinates("s")
        u = rpo.real_fields("u", s)
        return rpo.Equation({u: u.diff(s, 2) + 1 + u**2}, {s: 5})

    assert estimate_scales(rpo.Problem(ignition)).reason is Cause.BLOW_UP


@pytest.mark.parametrize("name", ["lorenz", "cgle-2d"])
def test_the_time_limit_holds_in_the_survey(tmp_path, name):
    with pytest.raises(rpo.NotFound, match="not yet estimated") as failure:
        rpo.search(name, tmp_path, minutes=1e-9)
    assert failure.value.reason is Cause.OUT_OF_TIME


def test_a_population_that_all_but_dies_out_keeps_its_period(tmp_path):
    """The period is SciPy's. Newton's method alone misses it by 2e-7 of itself."""

    def enriched():
        eaten = x * y / (1 + x)
        return rpo.Equation({x: x * (1 - x / 12) - eaten, y: 0.5 * eaten - 0.2 * y})

    [orbit] = rpo.search(enriched, tmp_path, count=1)
    assert rpo.verify(orbit, problem=enriched)
    finer = rpo.refine(orbit, resolution=[orbit.resolution[0] * 5 // 4], problem=enriched)
    assert [orbit.period, finer.period] == pytest.approx([74.59949851] * 2, abs=1e-7)


def test_a_table_gives_back_a_relaxation_cycle(tmp_path):
    problem = case("van_der_pol", mu=30)
    orbit = rpo.solve(problem, period=50.5437, guess=[2, 0])
    rpo.export_table(orbit, tmp_path / "table.csv")
    [copy] = rpo.import_table(problem, tmp_path / "table.csv", tmp_path / "copy")
    assert copy.period == pytest.approx(50.54368648, abs=1e-8)


@pytest.mark.parametrize(
    "flags, message",
    [
        ({"period": (3, 6)}, "multiple of the forcing period"),
        ({"kind": "equilibrium"}, "no steady"),
    ],
)
def test_what_a_forcing_rules_out_is_refused(tmp_path, flags, message):
    with pytest.raises(rpo.InputError, match=message):
        rpo.search(language.driven_pendulum, tmp_path, **flags)


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_an_equilibrium_of_fields_in_unlike_units(unit):
    def reactor():
        burnt = 0.05 * (1 - unit * x) * sympy.exp(y)
        return rpo.Equation({x: burnt / unit - x, y: 14 * burnt - 3 * y})

    state = rpo.solve(reactor, guess=[0.06 / unit, 0.27], kind="equilibrium").state()
    share = brentq(lambda c: 0.05 * (1 - c) * math.exp(14 * c / 3) - c, 0, 0.1, xtol=1e-14)
    assert state * [unit, 1] == pytest.approx([share, 14 * share / 3], rel=1e-6)
