"""Kolmogorov flow against published figures, and the solvers that it needs."""

import re

import numpy as np
import pytest
from helpers import ROOT, listing, run

import rpo
from rpo.io.tables.compare import nearest_orbit
from rpo.io.tables.rows import read_rows
from rpo.orbits.loop import Loop
from rpo.orbits.target import Target
from rpo.searching.closings import closing_sought, with_closing
from rpo.solvers.preconditioners.select import TIME_STEPPING_FROM, non_dominant_modes
from rpo.solvers.preconditioners.time_stepping import TimeSteppingPC
from rpo.systems.packing import by_mode
from rpo.systems.system import System
from rpo.timestepping.etdrk4 import Etdrk4

X, Y = np.meshgrid(*[2 * np.pi * np.arange(32) / 32] * 2, indexing="ij")


def laminar(Re=40):
    guess = -Re / 4 * np.cos(4 * Y)
    return rpo.solve(rpo.Problem("kolmogorov", Re=Re), guess=guess, kind="equilibrium")


def test_the_laminar_state():
    state = laminar()
    assert state.averages == pytest.approx({"D": 1.25, "E": 1.5625, "I": 1.25})
    assert state.spectrum.unstable_dimension == 38
    assert state.spectrum.leading_exponent == pytest.approx(2.353446, abs=1e-6)


def test_it_is_stable_below_the_critical_reynolds_number():
    assert [laminar(Re).spectrum.unstable_dimension for Re in (9.9669, 9.9670)] == [0, 2]


@pytest.mark.parametrize("n", [1, 3, 4])
def test_the_symmetries_follow_the_forcing(n):
    problem = rpo.Problem("kolmogorov", n=n)
    assert all(finding.passed for finding in rpo.check(problem))
    assert len(problem.group.elements) + 1 == 4 * n


@pytest.mark.slow
def test_one_of_farazmands_equilibria_with_and_without_a_matrix():
    state = rpo.solve("kolmogorov", guess=2 * np.sin(2 * Y) - np.sin(X), kind="equilibrium")
    assert state.averages == pytest.approx({"D": 0.08433, "E": 0.57317, "I": 0.08433}, abs=1e-5)
    dense, free = state.spectrum, rpo.floquet(state, count=12, solver="krylov")
    gaps = np.abs(free.values - dense.values[: len(free.values)])
    assert (gaps <= free.errors + dense.errors[: len(gaps)]).all()
    assert dense.errors[~dense.marginal][:4].max() < 1e-4 and free.error < 5e-3


def test_which_closings_a_search_seeks():
    flow, chain = (rpo.Problem(name) for name in ("kolmogorov", "ks"))
    assert [closing_sought(flow, name) for name in (None, "none", "glide^2")] == [
        (None, True),
        (None, False),
        ("glide^2", False),
    ]
    assert [closing_sought(chain, name) for name in (None, "any")] == [(None, False), (None, True)]
    assert closing_sought(rpo.Problem("cgle-2d"), None) == (None, False)


def test_any_closing_is_found_and_stored_with_its_element(tmp_path):
    found = rpo.search("lorenz", tmp_path, period=(0.5, 2.4), count=4, discrete="any")
    assert {orbit.discrete for orbit in found} == {None, "rotation"}
    shortest = min(found, key=lambda orbit: orbit.period)
    assert shortest.period == pytest.approx(1.5586522107162 / 2, abs=1e-9)
    assert all(rpo.verify(orbit) for orbit in found)


def piece_of_turbulence(discrete, points=24):
    """A loop along a trajectory, which solves nothing but has a typical Jacobian."""
    problem = rpo.Problem("kolmogorov")
    start = 3 * problem.space.random(np.random.default_rng(0), (points - 1,) * 2)
    path = Etdrk4(problem, start.shape[1:], 0.25, 0.05).path(start, 112)[100:]
    return problem, Loop.from_trajectory(problem.group, path, 3.0, problem.group.identity(discrete))


@pytest.mark.parametrize("discrete", [None, "rotation", "glide^2", "glide^3"])
def test_the_soonest_closing_is_recognised(discrete):
    problem, loop = piece_of_turbulence(discrete)
    bare = Loop(problem.group, loop.local, loop.period, loop.drift)
    closed, name = with_closing(bare)
    assert name == discrete
    assert closed.parts == problem.group.order(discrete)


@pytest.mark.parametrize("discrete", [None, "rotation", "glide^3"])
def test_damped_time_stepping_inverts_the_shifted_jacobian(discrete):
    problem, loop = piece_of_turbulence(discrete)
    loop = loop.resized((*loop.resolution[:-1], 4 * loop.resolution[-1]))
    system, shift = System(problem, loop, hold=True), 2.0
    system.linearise(system.start)
    wanted = loop.resized((8, 8, loop.resolution[-1] // 8)).resized(loop.resolution).projected()
    vector = system.pack(by_mode(wanted), np.zeros(0))
    system.product(vector, forcing := np.empty_like(vector))
    stepping = TimeSteppingPC(system, 1.0, shift, warm_up=4.0)
    stepping.apply(forcing + shift * vector, result := forcing.copy())
    assert np.linalg.norm(result - vector) < 0.02 * np.linalg.norm(vector)


def test_only_strong_advection_calls_for_time_stepping(orbit14):
    counts = []
    for problem, loop in (piece_of_turbulence(None), (rpo.Problem("cgle"), orbit14.load_loop())):
        system = System(problem, loop)
        system.linearise(system.start)
        counts.append(non_dominant_modes(system))
    assert counts[0] > 2 * TIME_STEPPING_FROM and counts[1] < TIME_STEPPING_FROM / 4


@pytest.mark.parametrize("ranks", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_time_stepping_serves_any_equation(tmp_path, ks_preperiodic, ranks):
    flags = "--resolution", 96, 128, "-o", tmp_path, "-pc_march", "-ksp_converged_reason"
    text = run("refine", ks_preperiodic.file, *flags, ranks=ranks).stdout
    assert 0 < max(map(int, re.findall(r"iterations (\d+)", text))) < 30
    assert listing(tmp_path)[0]["period"] == pytest.approx(ks_preperiodic.period, abs=1e-8)


def test_a_negative_option_of_time_stepping_is_refused(tmp_path, ks_preperiodic):
    flags = "--resolution", 96, 128, "-o", tmp_path, "-pc_march", "-pc_march_shift", "-1"
    assert "-pc_march_shift needs" in run("refine", ks_preperiodic.file, *flags, status=2).stderr


@pytest.mark.slow
def test_the_shipped_travelling_wave_is_farazmands_first():
    rows = read_rows(ROOT / "runs" / "kolmogorov.csv", ["period"])
    row = next(row for row in rows if abs(row.number("mean_D") - 0.08873) < 1e-5)
    wave = rpo.published("kolmogorov", row.count("id"))
    assert abs(wave.drift[0]) == pytest.approx(0.01978, abs=1e-5)
    assert wave.spectrum.values[0] == pytest.approx(0.06815 + 0.35451j, abs=1e-4)
    assert wave.verified and wave.spectrum.unstable_dimension == 4


@pytest.mark.slow
def test_a_shipped_orbit_matches_the_row_of_its_mirror_image():
    rows = read_rows(ROOT / "runs" / "kolmogorov.csv", ["period"])
    row = next(row for row in rows if row.text("period", "").startswith("1.458671"))
    orbit = rpo.published("kolmogorov", row.count("id"))
    assert orbit.verified and orbit.discrete == "glide^4*rotation"
    assert orbit.spectrum.unstable_dimension == row.count("unstable_dimension")
    # A glide turns that element into the first of these, and no symmetry into the second.
    targets = [
        Target(1.458671, np.zeros(1), name) for name in ("glide^6*rotation", "glide*rotation")
    ]
    assert [nearest_orbit([orbit], target) for target in targets] == [orbit, None]
