"""Least periods and steadiness, on equations whose cycles are known exactly."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from sympy import cos

import rpo
from rpo.convergence.context import Context
from rpo.convergence.reduction import reduce_fine
from rpo.convergence.resolution import resolve
from rpo.core.errors import NotFound
from rpo.orbits.loop import Loop

CASES = Path(__file__).parent.parent / "cases"
TAU = 2 * np.pi


def twisted(excess=1e-4):
    """The unit circle, with a band about it that makes half a turn in each period 2π.

    With w = a exp(it/2), a' = excess a - |a|² a for real a: a cycle of period 4π and |w|² = excess.
    """
    z, w = rpo.complex_fields("z w")
    across = (z * w.conjugate() - w) / 2
    return rpo.Equation(
        {
            z: (1 + 1j - abs(z) ** 2) * z,
            w: (excess + 0.5j - abs(w) ** 2) * w + across,
        }
    )


def lopsided(excess=1e-4):
    """The unit circle closes after the flip at a = 0, and loses that symmetry at a² = excess."""
    x, y, a = rpo.real_fields("x y a")
    growth = 1 - x**2 - y**2
    return rpo.Equation(
        {x: growth * x - y, y: growth * y + x, a: excess * a - a**3},
        symmetries={"flip": rpo.Discrete({x: -x, y: -y, a: -a})},
    )


def raised(mean=1e4, growth=1):
    """A cycle of period 2π and radius √growth about the origin, beside a field at rest."""
    x, y, level = rpo.real_fields("x y level")
    radial = growth - x**2 - y**2
    return rpo.Equation({x: radial * x - y, y: radial * y + x, level: mean - level})


def circle(radius, third, period=TAU):
    angles = np.linspace(0, period, 65)
    return np.stack([radius * np.cos(angles), radius * np.sin(angles), third + 0 * angles], axis=1)


def trajectory(rate, start, period, transient, points):
    times = np.linspace(transient, transient + period, points + 1)
    run = solve_ivp(
        lambda _, z: rate(*z), (0, times[-1]), start, "DOP853", times, rtol=1e-10, atol=1e-12
    )
    return run.y.T


def band(size):
    times = np.linspace(0, 2 * TAU, 129)
    return np.stack([np.exp(1j * times), size * np.exp(0.5j * times)], axis=1)


@pytest.mark.parametrize(
    ("rho", "period"), [(218, 1.976906), pytest.param(215.8, 3.975141, marks=pytest.mark.slow)]
)
def test_a_doubled_lorenz_cycle_is_kept(rho, period):
    def lorenz(x, y, z):
        return [10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z]

    guess = trajectory(lorenz, [1, 1, 200], period, 100, 1600)
    orbit = rpo.solve(rpo.Problem("lorenz", rho=rho), guess=guess, period=period)
    assert orbit.period == pytest.approx(period, abs=1e-6)
    assert orbit.spectrum.unstable_dimension == 0


@pytest.mark.parametrize("turns", [17, 19, pytest.param(46, marks=pytest.mark.slow)])
def test_any_number_of_turns_is_reduced(turns):
    period = 6.66328686
    guess = trajectory(lambda x, y: [y, (1 - x**2) * y - x], [2, 0], turns * period, 50, turns * 64)
    orbit = rpo.solve(CASES / "van_der_pol.py", guess=guess, period=round(turns * period, 3))
    assert orbit.period == pytest.approx(period, abs=1e-8)


@pytest.mark.parametrize("excess", [1e-3, 1e-5, 1e-7])
def test_a_cycle_just_past_a_doubling_is_kept(excess):
    problem = rpo.Problem(twisted, excess=excess)
    orbit = rpo.solve(problem, guess=band(1.1 * np.sqrt(excess)), period=2 * TAU)
    assert orbit.period == pytest.approx(2 * TAU, abs=1e-9)
    assert abs(orbit.state(0.0)[1]) == pytest.approx(np.sqrt(excess), rel=0.02)


@pytest.mark.parametrize("excess", [-1e-3, -1e-7, 0])
def test_two_turns_just_before_a_doubling_are_reduced(excess):
    orbit = rpo.solve(rpo.Problem(twisted, excess=excess), guess=band(1e-3), period=2 * TAU)
    assert orbit.period == pytest.approx(TAU, abs=1e-9)


@pytest.mark.parametrize(("mean", "growth"), [(1e3, 1), (1e6, 1), (1, 1e-7)])
def test_a_small_oscillation_on_a_large_mean_is_an_orbit(mean, growth):
    problem = rpo.Problem(raised, mean=mean, growth=growth)
    orbit = rpo.solve(problem, guess=circle(1.2 * np.sqrt(growth), mean), period=6.2)
    assert orbit.period == pytest.approx(TAU, abs=1e-7)
    assert np.linalg.norm(orbit.state(0.0)[:2]) == pytest.approx(np.sqrt(growth), rel=0.02)


@pytest.mark.parametrize("growth", [-1, -1e-6])
def test_a_damped_oscillation_is_no_orbit(growth):
    with pytest.raises(NotFound, match="equilibrium"):
        rpo.solve(rpo.Problem(raised, mean=1, growth=growth), guess=circle(1e-3, 1), period=TAU)


def test_both_sides_of_a_symmetry_breaking_are_kept(tmp_path):
    problem = rpo.Problem(lopsided, excess=1e-7)
    broken = rpo.solve(problem, tmp_path, guess=circle(1, 3.5e-4), period=TAU)
    whole = rpo.solve(problem, guess=circle(1, 3.5e-4, np.pi), period=np.pi, discrete="flip")
    assert broken.state(0.0)[2] == pytest.approx(np.sqrt(1e-7), rel=0.02)
    assert (broken.symmetry.closes_after, whole.symmetry.closes_after) == ((), ("flip",))
    assert abs(whole.state(0.0)[2]) < 1e-6


@pytest.mark.slow
def test_a_blind_search_keeps_a_cycle_just_past_a_doubling(tmp_path):
    problem = rpo.Problem(twisted, excess=1e-5)
    orbits = rpo.search(problem, tmp_path, period=(5, 14), count=2, minutes=2)
    assert [orbit.period for orbit in orbits] == pytest.approx([TAU, 2 * TAU], abs=1e-9)


def test_verify_tells_a_doubled_cycle_from_two_turns():
    problem = rpo.Problem(twisted, excess=1e-9)
    doubled = rpo.solve(problem, guess=band(np.sqrt(1e-9)), period=2 * TAU)
    assert doubled.period == pytest.approx(2 * TAU)
    assert rpo.verify(doubled, problem=problem)
    loop = doubled.load_loop()
    twice = doubled.with_loop(loop.with_local(loop.local * [1, 0]))
    assert "repeats a shorter orbit 2 times" in rpo.verify(twice, problem=problem).faults[0]


def spot(mean=1000):
    """A = a(x) exp(it) oscillates near x = 0 alone, and heats a field with a large mean."""
    x = rpo.coordinates("x")
    A, u = rpo.complex_fields("A", x), rpo.real_fields("u", x)
    rates = {
        A: (cos(x) - 0.4 + 1j - abs(A) ** 2) * A + 0.02 * A.diff(x, 2),
        u: u.diff(x, 2) + mean - u + abs(A) ** 2,
    }
    return rpo.Equation(rates, domain={x: TAU})


def test_a_localised_oscillation_is_an_orbit():
    x, t = np.meshgrid(TAU * np.arange(48) / 48, np.linspace(0, TAU, 33))
    guess = np.stack([0.6 * np.exp(1j * t + 3 * (np.cos(x) - 1)), 1000 + 0 * x], axis=1)
    assert rpo.solve(spot, guess=guess, period=6.3).period == pytest.approx(TAU, abs=1e-8)


@pytest.mark.parametrize("turns", [1, 2, pytest.param(5, marks=pytest.mark.slow)])
def test_turns_of_a_relaxation_cycle_are_reduced_under_a_time_map(turns):
    period, problem = 50.54368648, rpo.Problem(CASES / "van_der_pol.py", mu=30)

    def rate(_, z):
        return [z[1], 30 * (1 - z[0] ** 2) * z[1] - z[0]]

    span = (0, (turns + 2) * period)
    run = solve_ivp(rate, span, [2, 0], "LSODA", dense_output=True, rtol=1e-10, atol=1e-12)

    def curve(times):
        return run.sol(times + 1.2 * period).T.astype(complex)

    context = Context(problem)
    guess = Loop.time_mapped(problem.group, curve, turns * period, problem.group.identity())
    loop = reduce_fine(context, resolve(context, guess))
    assert resolve(context, loop).period == pytest.approx(period, abs=1e-7)
