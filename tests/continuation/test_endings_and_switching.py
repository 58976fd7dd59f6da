"""Where branches end, and which branch a switch takes."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from branch_tools import CASES, Followed, crossing, equilibrium, special
from helpers import command
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from sympy import cos, cosh, pi, tanh

import rpo
from rpo.continuation.reasons import BranchEnding

OLD_BRANCH = Path(__file__).parent.parent / "data" / "release_0_1_branch"


@pytest.mark.parametrize(("start", "end"), [(0.9, 0.25), (1.21, 1.5)])
def test_a_switch_takes_the_other_branch_whichever_it_came_on(start, end):
    options = {"problem": crossing, "max_step": 0.1}
    old = Followed(equilibrium(crossing, [start, start]), "p", 0.1, **options)
    assert old.located == special(1e-8, ("branch point", 0))
    new = Followed(old.bifurcations[0], "p", 0.5, switch=True, **options)
    assert new.last.state() == pytest.approx([end, end]) and not new.located


def test_a_branch_of_release_0_1_resumes_and_can_be_left(tmp_path):
    """The files are the first three steps along x = 1 + p, from p = -0.1 towards 1."""
    folder = shutil.copytree(OLD_BRANCH, tmp_path / "branch")
    stored = sorted(rpo.Catalogue(folder), key=lambda point: point.settings["index"])
    branch = Followed(stored[0], "p", 1, folder, problem=crossing, max_step=0.15)
    assert [point.file for point in branch.points[: len(stored)]] == [s.file for s in stored]
    assert branch.located == special(1e-6, ("branch point", 0))
    assert branch.last.state() == pytest.approx([2, 2])
    for to in (0.5, -0.5):
        new = Followed(
            branch.bifurcations[0], "p", to, switch=True, problem=crossing, max_step=0.15
        )
        assert new.last.state() == pytest.approx([(1 - to) ** 2] * 2)


def pitchfork(p=0.1, centre=0.0):
    """x = centre ± √p. The equation declares no symmetry."""
    x, y = rpo.real_fields("x y")
    return rpo.Equation({x: (p - y) * (x - centre), y: (x - centre) ** 2 - y})


@pytest.mark.slow
def test_a_pitchfork_ends_a_branch_only_if_its_symmetry_can_be_shown():
    options = {"problem": pitchfork, "max_step": 0.1, "max_points": 50}
    shown = Followed(equilibrium(pitchfork, [0.3, 0.1]), "p", -0.1, **options)
    assert (shown.ending, shown.reason, shown.located) == (
        "ended on a more symmetric branch at p=0",
        BranchEnding.SYMMETRIC,
        [],
    )
    start = equilibrium(rpo.Problem(pitchfork, centre=1), [1.3, 0.1])
    passed = Followed(start, "p", -0.1, **options)
    assert passed.located == special(1e-8, ("branch point", 0))
    assert passed.reason == BranchEnding.STOPPED and passed.last.state()[0] < 0.7
    parent = Followed(passed.bifurcations[0], "p", -0.1, switch=True, **options)
    assert parent.last.state() == pytest.approx([1, 0], abs=1e-9)


def test_a_target_next_to_a_hopf_point_is_reached_and_one_beyond_is_not():
    def hopf(p=0.05):
        x, y = rpo.real_fields("x y")
        growth = p - x**2 - y**2
        return rpo.Equation({x: growth * x - y, y: growth * y + x})

    start = rpo.solve(hopf, period=6.28, guess=[0.05**0.5, 0])
    near = Followed(start, "p", 1e-7, problem=hopf, max_step=0.2)
    assert np.sum(near.last.state() ** 2) == pytest.approx(1e-7, rel=1e-4)
    assert Followed(start, "p", 0, problem=hopf, max_step=0.2).ending == (
        "shrank to an equilibrium at p=0"
    )


def test_a_pattern_is_born_in_the_uniform_state_and_returns_to_it():
    """The mode k of u = 0 is neutral at r = k², and the pattern has u² ≈ 2(r - k²)/3 on average."""

    def allen_cahn(r=0.5):
        x = rpo.coordinates("x")
        u = rpo.real_fields("u", x)
        rates = {u: u.diff(x, 2) + r * u - u**3}
        return rpo.Equation(rates, domain={x: 2 * pi}, symmetries={"S": rpo.Translation(x)})

    options = {"problem": allen_cahn, "max_step": 0.1}
    uniform = Followed(equilibrium(allen_cahn, [0] * 16), "r", 5, **options)
    assert uniform.located == special(1e-7, ("branch point", 1), ("branch point", 4))
    pattern = Followed(uniform.bifurcations[1], "r", 4.05, switch=True, **options).last
    assert np.mean(pattern.state() ** 2) == pytest.approx(2 * 0.05 / 3, rel=1e-3)
    assert Followed(pattern, "r", 3, **options).ending == "ended on a more symmetric branch at r=4"


def test_a_conserved_total_is_held_along_a_branch_and_at_a_switch():
    """Of a population of 2, the susceptible number 1.05/β once that is fewer."""

    def epidemic(beta=0.5):
        S, I, R = rpo.real_fields("S I R")  # noqa: E741
        ill = beta * S * I
        return rpo.Equation({S: 0.05 * I + 0.15 * R - ill, I: ill - 1.05 * I, R: I - 0.15 * R})

    options = {"problem": epidemic, "max_step": 0.1}
    free = Followed(equilibrium(epidemic, [2, 0, 0]), "beta", 0.6, **options)
    assert free.located == special(1e-8, ("branch point", 0.525))
    endemic = Followed(free.bifurcations[0], "beta", 1, switch=True, **options).last.state()
    assert (endemic[0], endemic.sum()) == pytest.approx((1.05, 2))


def test_an_orbit_in_a_family_has_no_branch_of_its_own():
    start = rpo.solve(CASES / "lotka_volterra.py", period=7, guess=[2.0, 1])
    assert Followed(start, "a", 2).ending.startswith(
        "cannot go on beyond a=1: it is one of a family"
    )


@pytest.mark.slow
def test_a_parametric_resonance_doubles_the_period_of_rest():
    def swing(h=0.1):
        (q, p), t = rpo.real_fields("q p"), rpo.time()
        return rpo.Equation(
            {q: p, p: -0.1 * p - (1 + h * cos(2 * t)) * q - q**3}, forcing_period=pi
        )

    def doubling(h):
        def rates(t, flat):
            return (np.array([[0, 1], [-1 - h * np.cos(2 * t), -0.1]]) @ flat.reshape(2, 2)).ravel()

        end = solve_ivp(rates, (0, np.pi), [1, 0, 0, 1], "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
        return np.linalg.det(end.reshape(2, 2) + np.eye(2))

    onset, options = brentq(doubling, 0.1, 0.4), {"problem": swing, "max_step": 0.08}
    rest = Followed(rpo.solve(swing, period=np.pi, guess=[0.0, 0]), "h", 0.4, **options)
    assert rest.located == special(1e-8, ("period doubling", onset))
    swinging = Followed(rest.bifurcations[0], "h", 0.3, switch=True, **options).last
    assert Followed(swinging, "h", 0, **options).ending == (
        f"merged with a repeat of a shorter orbit, T=3.14159, at h={onset:.6g}"
    )


@pytest.mark.slow
def test_a_resonance_curve_folds_twice_in_the_forcing_frequency():
    """At a fold, the period map from SciPy has a multiplier 1."""

    def duffing(w=1.0):
        (q, p), t = rpo.real_fields("q p"), rpo.time()
        rates = {q: p, p: 0.3 * cos(w * t) - 0.1 * p - q - q**3}
        return rpo.Equation(rates, forcing_period=2 * pi / w)

    def rates(t, z, w):
        tangents = np.array([[0, 1], [-1 - 3 * z[0] ** 2, -0.1]]) @ z[2:].reshape(2, 2)
        return np.append([z[1], 0.3 * np.cos(w * t) - 0.1 * z[1] - z[0] - z[0] ** 3], tangents)

    start = rpo.solve(duffing, period=2 * np.pi, guess=[0.7, 0.1])
    branch = Followed(start, "w", 2, problem=duffing, max_step=0.08)
    assert [kind for kind, _ in branch.located] == ["fold", "fold"]
    assert branch.last.period == pytest.approx(np.pi)
    for fold, (_, w) in zip(branch.bifurcations, branch.located):
        first = np.append(fold.state(), np.eye(2))
        end = solve_ivp(rates, (0, 2 * np.pi / w), first, args=[w], rtol=1e-11, atol=1e-12).y[:, -1]
        assert end[:2] == pytest.approx(first[:2], abs=1e-8)
        assert np.linalg.eigvals(end[2:].reshape(2, 2)).real.max() == pytest.approx(1, abs=1e-6)


@pytest.mark.slow
def test_the_command_reports_what_crossed_and_fails_where_it_cannot_go_on(tmp_path):
    """The cycle of the Lorenz equations becomes homoclinic at 13.926557 (AUTO's demo: 13.9266)."""
    start = rpo.solve(rpo.Problem("lorenz", rho=24), tmp_path, guess=[8, 8, 23], kind="equilibrium")
    flags = "--parameter", "rho", "--json", "--max-step", 0.1, "-o"
    report = json.loads(command(["continue", start.file, "--to", 25, *flags, tmp_path / "a"]))
    [hopf] = report["bifurcations"]
    assert (hopf["crossing"], report["unresolved"]) == (2, [])
    assert abs(hopf["parameter"] - 470 / 19) < hopf["error"] < 1e-6
    words = ["continue", hopf["file"], "--switch", "--to", 10, *flags, tmp_path / "b"]
    report = json.loads(command(words, status=1))
    assert report["ending"].startswith("cannot go on beyond rho=13.9266: the period grows")
    assert report["bifurcations"] == []


@pytest.mark.slow
def test_the_cycles_of_morris_and_lecar_join_two_hopf_points():
    """At a fold of cycles in the plane, the divergence has mean zero."""

    def neuron(current=0.0):
        v, w = rpo.real_fields("v w")
        ions = 2 * (v + 60) + 8 * w * (v + 84) + 2.2 * (1 + tanh((v + 1.2) / 18)) * (v - 120)
        recovery = ((1 + tanh((v - 2) / 30)) / 2 - w) * cosh((v - 2) / 60)
        return rpo.Equation({v: (current - ions) / 20, w: 0.04 * recovery})

    def divergence(v, w):
        gate = np.tanh((v + 1.2) / 18)
        conductance = 2 + 8 * w + 2.2 * (1 + gate + (1 - gate**2) * (v - 120) / 18)
        return -conductance / 20 - 0.04 * np.cosh((v - 2) / 60)

    options = {"problem": neuron, "max_step": 0.08}
    steady = Followed(equilibrium(neuron, [-60, 0.015]), "current", 300, **options)
    assert [divergence(*b.state()) for b in steady.bifurcations] == pytest.approx([0, 0], abs=1e-8)
    cycles = Followed(steady.bifurcations[0], "current", 300, switch=True, **options)
    assert [kind for kind, _ in cycles.located] == ["fold", "fold"]
    for fold in cycles.bifurcations:
        states = fold.state(np.arange(2000) / 2000 * fold.period)
        assert divergence(*states.T).mean() == pytest.approx(0, abs=1e-7)
    assert cycles.ending == f"shrank to an equilibrium at current={steady.located[1][1]:.6g}"


@pytest.mark.slow
def test_a_cycle_becomes_a_relaxation_cycle_under_a_time_map():
    """The period at μ = 100 is from SciPy's integration."""
    problem = CASES / "van_der_pol.py"
    branch = Followed(rpo.solve(problem, period=6.66, guess=[2, 0]), "mu", 100, max_step=0.1)
    assert branch.last.period == pytest.approx(162.837071, abs=1e-5) and not branch.located
    assert not branch.last.load_loop().time_map.is_uniform and branch.last.resolution[0] < 2000


@pytest.mark.slow
def test_a_time_mapped_cycle_doubles_like_any_other():
    start = rpo.solve(rpo.Problem("rossler", c=2.8), period=5.77)
    [point] = Followed(start, "c", 2.9).bifurcations
    mapped = point.with_loop(point.load_loop().with_new_time_map())
    ends = [Followed(p, "c", 3.2, switch=True, max_step=0.06).last for p in (point, mapped)]
    assert not ends[1].load_loop().time_map.is_uniform and ends[1].parameters["c"] == 3.2
    assert ends[1].period == pytest.approx(ends[0].period, rel=1e-9) and ends[0].period > 11


@pytest.mark.slow
def test_a_period_that_diverges_at_a_saddle_node_stops_the_branch():
    """On the unit circle θ' = a - cos θ, so T = 2π/√(a² - 1)."""

    def circle(a=2.0):
        x, y = rpo.real_fields("x y")
        growth = 1 - x**2 - y**2
        return rpo.Equation({x: growth * x - (a - x) * y, y: growth * y + (a - x) * x})

    start = rpo.solve(circle, period=3.63, guess=[1.0, 0])
    branch = Followed(start, "a", 0.5, problem=circle, max_step=0.15)
    assert branch.ending.startswith("cannot go on beyond a=1: the period grows")
    assert not branch.located
    for point in branch.points:
        assert (2 * np.pi / point.period) ** 2 == pytest.approx(
            point.parameters["a"] ** 2 - 1, abs=1e-9
        )


@pytest.mark.slow
def test_an_orbit_that_a_shift_delays_by_half_a_cycle_gets_its_least_period():
    """The parent has two equal humps, and the critical mode swaps them."""
    humps = equilibrium(rpo.Problem("ks", L=17), 2 * np.sin(np.arange(32) * np.pi / 8))
    [hopf] = Followed(humps, "L", 17.5).bifurcations
    orbit = Followed(hopf, "L", 17.36, switch=True).last
    frequency = np.abs(hopf.spectrum.values[:3].imag).max()
    assert orbit.period == pytest.approx(np.pi / frequency, rel=0.1)
    assert abs(orbit.drift[0]) == pytest.approx(17.36 / 2)
    assert (orbit.spectrum.unstable_dimension, orbit.spectrum.undecided) == (0, 0)
