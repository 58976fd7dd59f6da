"""Angles, offsets and periodic forcing, against closed forms and SciPy."""

import language
import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

import rpo

ACCURATE = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-12}


def test_a_pendulum_with_torque_runs(tmp_path):
    [orbit] = rpo.search(language.pendulum, tmp_path, count=1)
    start, end = rpo.load(orbit.file).state([0, orbit.period])
    assert (orbit.period, *(end - start)) == pytest.approx((2.10719373, 2 * np.pi, 0), abs=1e-8)
    assert orbit.spectrum.exponents == pytest.approx([0, -0.5], abs=1e-8)
    assert rpo.verify(orbit, problem=language.pendulum)


def test_several_turns_of_a_running_orbit_are_one(tmp_path):
    orbit = rpo.solve(language.pendulum, tmp_path, period=2.107, guess=[0, 3])
    thrice = orbit.state(np.linspace(1, 1 + 3 * orbit.period, 100)) + [4 * np.pi, 0]
    assert rpo.solve(language.pendulum, tmp_path, period=6.32, guess=thrice).file == orbit.file
    wrapped = orbit.state(np.linspace(0, orbit.period, 40)) % [2 * np.pi, 100]
    assert rpo.solve(language.pendulum, tmp_path, period=2.1, guess=wrapped).file == orbit.file


def test_the_driven_pendulum_falls_a_turn_in_each_period(tmp_path):
    orbit = rpo.solve(language.driven_pendulum, period=9.42478, guess=[-0.05, 0.76])
    start, end = orbit.state([0, 3 * np.pi])
    assert orbit.period == pytest.approx(3 * np.pi, abs=1e-12)
    assert (*start, end[0] - start[0]) == pytest.approx((-0.048147, 0.762649, -2 * np.pi), abs=1e-6)
    expected = [0.017388 + 0.093171j, 0.017388 - 0.093171j]
    assert orbit.spectrum.multipliers == pytest.approx(expected, abs=1e-6)
    assert orbit.coefficients.shape == (orbit.resolution[0] - 1, 2)
    assert rpo.floquet(orbit, vectors=True, problem=language.driven_pendulum).vectors.shape == (
        2,
        2,
        2,
    )
    assert len(rpo.plot(orbit, "spacetime").lines) == 2
    rpo.export_table(orbit, tmp_path / "table.csv")
    [copy] = rpo.import_table(language.driven_pendulum, tmp_path / "table.csv", tmp_path / "copy")
    assert copy.state() == pytest.approx(start, abs=1e-8)


def test_a_blind_search_finds_the_driven_pendulums_attractor(tmp_path):
    found = rpo.search(language.driven_pendulum, tmp_path, period=(9, 10), count=2)
    stable = next(orbit for orbit in found if not orbit.spectrum.unstable_dimension)
    assert stable.spectrum.exponents == pytest.approx([-0.25, -0.25])


def test_lyapunov_exponents_of_a_forced_cycle_have_no_zero():
    result = rpo.lyapunov(language.driven_pendulum, time=300, trajectories=3)
    assert result.exponents == pytest.approx([-0.25, -0.25], abs=0.02)


def duffing_map(start, drive, periods):
    def rates(t, z):
        q, p, *tangents = z
        jacobian = np.array([[0, 1], [1 - 3 * q * q, -0.3]])
        force = drive * np.cos(1.2 * t) - 0.3 * p + q - q**3
        return [p, force, *(jacobian @ np.reshape(tangents, (2, 2))).ravel()]

    end = solve_ivp(rates, (0, periods * 2 * np.pi / 1.2), [*start, 1, 0, 0, 1], **ACCURATE).y[
        :, -1
    ]
    return end[:2], end[2:].reshape(2, 2)


@pytest.mark.slow
def test_duffings_cascade():
    orbit = rpo.solve(language.driven_duffing, period=5.236)
    for periods in (1, 2, 4):
        branch = rpo.follow(
            orbit, "drive", 0.3, switch=periods > 1, problem=language.driven_duffing
        )
        orbit = next(point for point in branch if point.bifurcation == "period doubling")

        def at_doubling(drive, near=orbit.state(), periods=periods):  # noqa: B008
            fixed = fsolve(lambda z: duffing_map(z, drive, periods)[0] - z, near, xtol=1e-11)
            return np.linalg.det(duffing_map(fixed, drive, periods)[1] + np.eye(2))

        drive = orbit.parameters["drive"]
        assert drive == pytest.approx(brentq(at_doubling, drive - 1e-4, drive + 1e-4), abs=1e-7)
        assert orbit.period == pytest.approx(periods * 2 * np.pi / 1.2)


def test_a_forced_pde_continues_in_its_forcing_period():
    start = rpo.solve(language.driven_diffusion, period=2, guess=np.zeros(8))
    end = list(rpo.follow(start, "P", 2.2, problem=language.driven_diffusion))[-1]
    grid = (np.arange(end.resolution[0]) + 0.5) * np.pi / end.resolution[0]
    response = np.exp(2j * np.pi * 0.3 / 2.2) / (2 + 2j * np.pi / 2.2)
    assert end.period == pytest.approx(2.2, abs=1e-10)
    np.testing.assert_allclose(end.state(0.3), response.real * np.sin(grid), atol=1e-9)
    assert end.spectrum.exponents[:3] == pytest.approx([-2, -5, -10], abs=1e-5)


def test_oscillators_slip_when_weakly_coupled_and_lock_when_strongly(tmp_path):
    [orbit] = rpo.search(language.kuramoto, tmp_path, count=1)
    period = 2 * np.pi / np.sqrt(1 - 0.5**2)  # Adler's equation
    assert orbit.period == pytest.approx(period, abs=1e-9)
    assert np.exp(1j * orbit.drift[0]) == pytest.approx(-np.exp(-1.5j * period), abs=1e-8)
    locked = rpo.solve(
        rpo.Problem(language.kuramoto, K=2), guess=[3, 3.4], kind="relative equilibrium"
    )
    assert (locked.kind, locked.drift[0]) == ("relative equilibrium", pytest.approx(-1.5))
    assert np.diff(locked.state(7.0)) % (2 * np.pi) == pytest.approx(np.pi / 6)
    assert locked.spectrum.exponents == pytest.approx([0, -np.sqrt(3)], abs=1e-9)


@pytest.mark.slow
def test_the_integral_form_has_the_same_orbit_and_a_drifting_mean(ks_orbit):
    orbit = rpo.solve(language.integral_ks, period=16.3148)
    assert orbit.period == pytest.approx(ks_orbit.period, rel=1e-7)
    assert orbit.drift[1] == pytest.approx(ks_orbit.averages["energy"] * orbit.period, rel=1e-6)
    assert orbit.spectrum.leading_exponent == pytest.approx(0.32791, abs=1e-3)
    assert rpo.verify(orbit, problem=language.integral_ks)


a, b = rpo.real_fields("a b")
t = rpo.time()


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: rpo.Equation({a: sympy.cos(t) - a}), "needs a `forcing_period`"),
        (lambda: rpo.Equation({a: sympy.cos(t) - a}, forcing_period=6), "do not repeat"),
        (lambda: rpo.Equation({a: sympy.cos(t) - a}, forcing_period=-1), "not positive"),
        (lambda: rpo.Equation({a: b, b: -a}, angles=[a]), "angle a.*gains 2π"),
        (lambda: rpo.Equation({a: 1}, angles=[b]), "`angles` names b"),
        (lambda: rpo.Equation({a: 1}, angles=a), "list of fields"),
        (lambda: rpo.Equation({a: b, b: -a}, symmetries={"c": rpo.Offset(a)}), "does not have it"),
    ],
)
def test_a_mistake_is_named(tmp_path, make, message):
    def equation():
        return make()

    with pytest.raises(rpo.InputError, match=message):
        rpo.search(equation, tmp_path)
