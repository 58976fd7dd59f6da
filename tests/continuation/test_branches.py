import json

import numpy as np
import pytest
from branch_tools import Followed
from helpers import command

import rpo


def follow(*arguments, **options):
    branch = Followed(*arguments, **options)
    return branch, branch.points


def located(branch, parameter):
    return [(point.bifurcation, point.parameters[parameter]) for point in branch.bifurcations]


def radial(growth):
    """A cycle of period 2π on each circle where growth(r², p) vanishes."""

    def equation(p=0.0):
        x, y = rpo.real_fields("x y")
        rate = growth(x**2 + y**2, p)
        return rpo.Equation({x: rate * x - y, y: rate * y + x})

    return equation


def circle(problem, radius):
    angles = np.linspace(0, 2 * np.pi, 33)
    return rpo.solve(
        problem, period=6.28, guess=radius * np.column_stack([np.cos(angles), np.sin(angles)])
    )


@pytest.mark.slow
def test_rossler_doubles_and_the_doubled_cycle_leads_there_and_back(tmp_path):
    start = rpo.solve(rpo.Problem("rossler", c=2.5), tmp_path / "start", period=5.75)
    done = command(f"continue {start.file} --parameter c --to 3 -o {tmp_path / 'one'} --json")
    [doubling] = json.loads(done)["bifurcations"]
    assert (doubling["type"], doubling["parameter"], doubling["period"]) == (
        "period doubling",
        pytest.approx(2.832445, abs=1e-6),
        pytest.approx(5.769820, abs=1e-6),
    )
    end = follow(doubling["file"], "c", 5.7, switch=True)[1][-1]
    assert (end.parameters["c"], end.period) == (5.7, pytest.approx(11.7586260717, abs=1e-8))
    assert "merged with a repeat of a shorter orbit, T=5.7698" in follow(end, "c", 2)[0].ending


def test_the_hopf_point_of_lorenz_and_its_cycle():
    start = rpo.solve(rpo.Problem("lorenz", rho=20), guess=[7, 7, 19], kind="equilibrium")
    branch = follow(start, "rho", 28)[0]
    assert located(branch, "rho") == [("hopf", pytest.approx(470 / 19, abs=1e-7))]
    cycles = follow(branch.bifurcations[0], "rho", 22, switch=True)[1]
    assert cycles[0].period == pytest.approx(2 * np.pi / np.sqrt(8 / 3 * (10 + 470 / 19)), rel=1e-3)
    assert cycles[-1].parameters["rho"] == 22 and all(
        c.spectrum.unstable_dimension == 1 for c in cycles
    )
    assert follow(cycles[-1], "rho", 28)[0].ending.startswith(
        "shrank to an equilibrium at rho=24.73"
    )


@pytest.mark.slow
def test_from_a_plane_wave_to_an_orbit_with_no_search():
    wave = rpo.solve(
        rpo.Problem("cgle", R=0.5), guess=np.full(16, 0.7), kind="relative equilibrium"
    )
    branch = follow(wave, "R", 0.9)[0]
    sideband = -(1 + 7**2) / (2 * (1 - 7 * 5))
    assert located(branch, "R") == [("branch point", pytest.approx(sideband, abs=1e-8))]
    modulated, points = follow(branch.bifurcations[0], "R", 1, switch=True)
    assert points[-1].kind == "relative equilibrium" and points[-1].symmetry.stabiliser is None
    orbit = follow(modulated.bifurcations[0], "R", 0.921, switch=True)[1][-1]
    assert orbit.kind == "orbit" and orbit.parameters["R"] == 0.921 and rpo.verify(orbit)


def test_an_isola_has_two_folds_and_closes():
    equation = radial(lambda r2, p: 1 - (r2 - 2) ** 2 - p**2)
    branch, points = follow(circle(equation, 1.7), "p", 3, problem=equation, max_step=0.06)
    assert located(branch, "p") == [
        ("fold", pytest.approx(1, abs=1e-8)),
        ("fold", pytest.approx(-1, abs=1e-8)),
    ]
    assert branch.ending == "closed on itself"
    for point in points:
        assert (np.sum(point.state() ** 2) - 2) ** 2 + point.parameters["p"] ** 2 == pytest.approx(
            1
        )


def test_a_target_just_short_of_a_fold_is_reached_on_this_side():
    equation = radial(lambda r2, p: 1 - (r2 - 2) ** 2 - p**2)
    branch, points = follow(circle(equation, 1.7), "p", 0.99999, problem=equation)
    assert (branch.ending, branch.bifurcations) == ("reached the target", [])
    assert np.sum(points[-1].state() ** 2) == pytest.approx(2 + np.sqrt(1 - 0.99999**2))


@pytest.mark.slow
def test_a_torus_and_a_symmetry_breaking_on_a_cycle():
    def equation(p=0.0):
        x, y, u, v, w = rpo.real_fields("x y u v w")
        radius = 1 - x**2 - y**2
        rates = {
            x: radius * x - y,
            y: radius * y + x,
            u: (p - 1) * u - 0.3 * v,
            v: (p - 1) * v + 0.3 * u,
        }
        return rpo.Equation(
            {**rates, w: (p - 0.5) * w - w**3}, symmetries={"flip": rpo.Discrete({w: -w})}
        )

    start = rpo.solve(equation, period=6.28, guess=[1, 0, 0, 0, 0])
    branch = follow(start, "p", 1.5, problem=equation)[0]
    assert located(branch, "p") == [
        ("branch point", pytest.approx(0.5, abs=1e-7)),
        ("torus", pytest.approx(1, abs=1e-7)),
    ]
    broken = follow(branch.bifurcations[0], "p", 0.75, switch=True, problem=equation)[1][-1]
    assert abs(broken.state()[4]) == pytest.approx(0.5)
    assert follow(broken, "p", 0, problem=equation)[0].ending.startswith(
        "ended on a more symmetric branch at p=0.5"
    )


def test_the_domain_size_is_a_parameter_like_any_other(ks_preperiodic):
    there = follow(ks_preperiodic, "L", 22.2)[1][-1]
    assert there.discrete == "reflection" and there.load_loop().group.space.domain.lengths == (
        22.2,
    )
    assert abs(there.period - ks_preperiodic.period) > 1e-2 and rpo.verify(there)
    assert follow(there, "L", 22)[1][-1].period == pytest.approx(ks_preperiodic.period, abs=1e-7)


def test_a_branch_that_runs_out_says_so():
    equation = radial(lambda r2, p: (1 - p) ** 0.5 + 1 - r2)
    branch = follow(circle(equation, 1.4), "p", 2, problem=equation, max_step=0.2)[0]
    assert branch.ending.startswith(("cannot go on beyond p=0.99", "cannot go on beyond p=1:"))
