"""Textbook equations, whose solutions are alike in ways that could confuse the bookkeeping."""

import logging

import numpy as np
import pytest
from helpers import command

import rpo

x, y = rpo.real_fields("x y")


def fold(a=2):
    return rpo.Equation({x: a - x**2})


def van_der_pol(mu=1):
    return rpo.Equation({x: y, y: mu * (1 - x**2) * y - x})


def test_equilibria_of_one_norm_are_told_apart(tmp_path):
    def cubic():
        return rpo.Equation({x: x - x**3})

    for start in (0.01, 1.1, -1.1, 0.9):
        rpo.solve(cubic, tmp_path, guess=[start], kind="equilibrium")
    assert sorted(s.state()[0] for s in rpo.Catalogue(tmp_path)) == pytest.approx([-1, 0, 1])


def test_the_other_side_of_a_fold_is_not_the_start():
    start = rpo.solve(fold, guess=[1.4], kind="equilibrium")
    branch = rpo.follow(start, "a", -1, problem=fold, max_step=0.2, max_points=30)
    assert list(branch)[-1].state()[0] < -2 and branch.ending.startswith("stopped after 30 points")
    assert [point.parameters["a"] for point in branch.bifurcations] == pytest.approx([0], abs=1e-12)


def test_a_catalogue_of_an_edited_equation_is_refused(tmp_path):
    def edited(mu=1):
        return rpo.Equation({x: y, y: mu * (1 - x**2) * y - 4 * x})

    edited.__name__ = "van_der_pol"
    assert rpo.search(van_der_pol, tmp_path, count=1)[0].period == pytest.approx(
        6.6632869, abs=1e-7
    )
    with pytest.raises(rpo.InputError, match="another equation named van_der_pol"):
        rpo.search(edited, tmp_path, count=1)


def test_variables_that_must_stay_positive(tmp_path):
    def predators():
        eaten = x * y / (1 + x)
        return rpo.Equation({x: x * (1 - x / 4) - eaten, y: eaten - 0.4 * y})

    [cycle] = rpo.search(predators, tmp_path, count=1, minutes=1)
    assert cycle.spectrum.unstable_dimension == 0 and cycle.state(np.linspace(0, 30, 99)).min() > 0


def test_a_periodic_attractor_has_dimension_one():
    result = rpo.lyapunov(van_der_pol, time=200, trajectories=4)
    assert (result.dimension.value, result.total_instability.value) == (1, 0)


def test_a_guess_that_collapses_is_no_orbit():
    with pytest.raises(rpo.NotFound, match="not to an orbit"):
        rpo.solve(fold, period=1, guess=np.linspace(1.3, 1.5, 9))


def test_solve_gives_the_form_that_was_asked_for(tmp_path, lorenz_orbit):
    rpo.Catalogue(tmp_path).add(lorenz_orbit)
    half = rpo.solve("lorenz", tmp_path, period=0.7793, discrete="rotation")
    assert (half.discrete, half.period) == ("rotation", pytest.approx(lorenz_orbit.period / 2))
    assert [solution.discrete for solution in rpo.Catalogue(tmp_path)] == ["rotation"]


def test_a_branch_resumes_inside_its_own_catalogue(tmp_path, lorenz_orbit):
    rpo.Catalogue(tmp_path).add(lorenz_orbit)
    words = ("continue", tmp_path, "--parameter", "rho", "--to", 29, "-o", tmp_path, "--json")
    assert command(words) == command(words)


def test_the_time_limit_stops_a_solve(tmp_path, caplog):
    with caplog.at_level(logging.INFO, "rpo"), pytest.raises(rpo.NotFound, match="time is up"):
        rpo.search("cgle", tmp_path, period=(4, 4.2), minutes=0.02)
    assert "new orbit" not in caplog.text


def test_a_conserved_sum_of_means_is_reported():
    def exchange():
        s = rpo.coordinates("s")
        u, v = rpo.real_fields("u v", s)
        flux = u**2 * v - u
        return rpo.Equation({u: u.diff(s, 2) + flux, v: v.diff(s, 2) - flux}, {s: 10})

    assert [finding.subject for finding in rpo.check(exchange) if not finding.passed] == ["means"]


def test_a_travelling_wave_counts_as_rest_despite_the_time_steps_error(tmp_path):
    def dispersive_film():
        s = rpo.coordinates("s")
        u = rpo.real_fields("u", s)
        return rpo.Equation(
            {u: -u * u.diff(s) - u.diff(s, 2) - u.diff(s, 3) - u.diff(s, 4)},
            domain={s: 14},
            symmetries={"S": rpo.Translation(s)},
            zero_mean=[u],
        )

    with pytest.raises(rpo.NotFound, match="settle to"):
        rpo.search(dispersive_film, tmp_path, count=1, minutes=0.5)
