"""Floquet exponents of stiff and of uniform orbits, against SciPy and closed forms."""

import json
from dataclasses import replace

import numpy as np
import pytest
import sympy
from helpers import ROOT, command, listing
from mpi4py import MPI
from scipy.integrate import solve_ivp

import rpo
from rpo.convergence.context import Context
from rpo.convergence.steps import refine_and_finish
from rpo.convergence.verification.closure import closure
from rpo.core.tolerances import TOLERANCES
from rpo.orbits.loop import Loop
from rpo.stability.floquet import floquet
from rpo.symmetry.group import Element
from rpo.timestepping.vector_field import ode_functions

CASES = ROOT / "tests" / "cases"
NO_DRIFT = Element(np.zeros(0))


def attracting_loop(problem, start, duration, level=0.0):
    """A trajectory's last turn, between two rises of the first field through `level`."""
    rates, jacobian = ode_functions(problem)

    def section(_, z):
        return z[0] - level

    section.direction = 1
    run = solve_ivp(
        lambda _, z: rates(z), (0, duration), start, "LSODA", dense_output=True, events=section,
        jac=lambda _, z: jacobian(z), rtol=1e-11, atol=1e-12,
    )  # fmt: skip
    first, last = run.t_events[0][-2:]
    return Loop.time_mapped(
        problem.group, lambda t: run.sol(first + t).T + 0j, last - first, NO_DRIFT
    )


def solved(problem, *arguments):
    return refine_and_finish(Context(problem), attracting_loop(problem, *arguments), None, {})


def spectrum_of(problem, loop):
    return floquet(problem, loop, loop.period, NO_DRIFT, MPI.COMM_SELF)


@pytest.mark.parametrize(
    "name, parameters, start, period, exponents, digits",
    [
        ("brusselator", {}, ([1, 1], 60, 2), 14.862937, [-7.588290], 1e-6),
        ("hindmarsh_rose", {}, ([1, 1, 4], 400), 10.769366, [-0.0156044, -5.483394], 1e-6),
        ("van_der_pol", {"mu": 100}, ([2, 0], 400), 162.837071, [-178.07977], 1e-5),
        (
            "hodgkin_huxley", {}, ([-65, 0.05, 0.6, 0.32], 100), 14.636210,
            [-0.177838, -1.843868, -8.155265], 1e-6,
        ),
    ],
)  # fmt: skip
def test_strongly_damped_exponents(name, parameters, start, period, exponents, digits):
    orbit = solved(rpo.Problem(CASES / f"{name}.py", **parameters), *start)
    spectrum = orbit.spectrum
    assert orbit.verified and orbit.period == pytest.approx(period, abs=1e-6)
    assert spectrum.exponents[~spectrum.marginal] == pytest.approx(exponents, abs=digits)
    assert spectrum.error < digits and not len(spectrum.bounds)


@pytest.mark.slow
def test_the_oregonator_closes_and_its_exponents_sum_to_the_mean_divergence():
    problem = rpo.Problem(CASES / "oregonator.py")
    loop = attracting_loop(problem, [1, 2, 3], 700, 100)
    s, q, w = problem.parameters.values()

    def with_divergence(_, z):
        x, y, z, _ = z
        rates = [s * (y + x * (1 - q * x - y)), (z - (1 + x) * y) / s, w * (x - z)]
        return [*rates, s * (1 - 2 * q * x - y) - (1 + x) / s - w]

    start, span = [*loop.states(0.0).real, 0], (0, loop.period)
    total = solve_ivp(with_divergence, span, start, "LSODA", rtol=1e-11, atol=1e-11).y[3, -1]
    spectrum = spectrum_of(problem, loop)
    assert len(spectrum.values) == 3 and spectrum.exponents[2] < -2e4
    assert spectrum.exponents.sum() == pytest.approx(total / loop.period, rel=1e-7)
    later = replace(loop, period=loop.period * (1 + 1e-5))
    right, wrong = (
        closure(Context(problem), each, each.period, spectrum.leading_exponent).gap
        for each in (loop, later)
    )
    assert right < TOLERANCES.closure < wrong


def filtered(mu=1, a=1e3, b=1e5, mix=0):
    """Van der Pol's oscillator drives two filters, whose exponents are -a and -b.

    With `mix`, the first variable is a sum, which hides that nothing acts back.
    """
    p, y, z, w = rpo.real_fields("p y z w")
    x = p + mix * (z + w)
    first, second = a * (x - z), b * (z - w)
    return rpo.Equation(
        {p: y - mix * (first + second), y: mu * (1 - x**2) * y - x, z: first, w: second}
    )


@pytest.mark.parametrize("mix", [0, 0.1])
def test_several_directions_too_stiff_to_follow(mix):
    problem = rpo.Problem(filtered, mix=mix)
    spectrum = solved(problem, [2, 0, 2, 2], 40).spectrum
    assert spectrum.exponents[1] == pytest.approx(-1.059377, abs=1e-6)
    assert (np.abs(spectrum.exponents[2:] - [-1e3, -1e5]) <= spectrum.errors[2:]).all()
    assert spectrum.error < 1e-3


@pytest.mark.slow
def test_directions_that_take_turns_are_right_or_bounded():
    plain = solved(rpo.Problem(filtered, mu=30, a=20, b=1e3), [2, 0, 2, 2], 130).spectrum
    assert plain.exponents[1:] == pytest.approx([-20, -52.484407, -1e3], abs=1e-6)
    # Round-off in the mixed equation moves the multipliers by a factor of 1e5.
    problem = rpo.Problem(filtered, mu=30, a=20, b=100, mix=0.1)
    mixed = spectrum_of(problem, attracting_loop(problem, [2, 0, 2, 2], 130))
    assert mixed.leading_is_bound and len(mixed.bounds) == 3
    assert -20 <= mixed.leading_exponent < -15


def test_a_term_with_corners():
    def relay(gain=2):
        """Its divergence is gain - 1 where |x| < 1, and -1 elsewhere."""
        x, y = rpo.real_fields("x y")
        return rpo.Equation({x: y - x + gain * (abs(x + 1) - abs(x - 1)) / 2, y: -x})

    problem = rpo.Problem(relay)
    crossings = solve_ivp(
        lambda _, z: [z[1] - z[0] + 2 * np.clip(z[0], -1, 1), -z[0]], (0, 60), [2, 0], "DOP853",
        events=lambda _, z: abs(z[0]) - 1, dense_output=True, rtol=1e-12, atol=1e-12, max_step=0.1,
    )  # fmt: skip
    times = crossings.t_events[0][-5:]
    period, inside = (
        times[-1] - times[0],
        np.abs(crossings.sol((times[1:] + times[:-1]) / 2)[0]) < 1,
    )
    path = crossings.sol(np.linspace(times[0], times[-1], 2049)).T + 0j
    spectrum = spectrum_of(problem, Loop.from_trajectory(problem.group, path, period, NO_DRIFT))
    exact = 2 * np.diff(times)[inside].sum() / period - 1
    assert abs(spectrum.exponents[1] - exact) < spectrum.errors[1] < 1e-4


@pytest.mark.slow
def test_a_uniform_oscillation_in_a_long_box():
    A, B, Du, Dv, length = 2, 5.2, 1, 8, 150
    problem = rpo.Problem(CASES / "brusselator_1d.py", A=A, B=B, Du=Du, Dv=Dv, L=length)
    cycle = solved(rpo.Problem(CASES / "brusselator.py", A=A, B=B), [1, 3], 150, 2)
    guess = np.multiply.outer(cycle.state(np.linspace(0, cycle.period, 65)), np.ones(8))
    spectrum = rpo.solve(problem, guess=guess, period=cycle.period).spectrum
    damping = np.multiply.outer((2 * np.pi / length * np.arange(-70, 71)) ** 2, np.diag([Du, Dv]))

    def rates(_, z):
        u, v = z[:2]
        matrix = np.array([[2 * u * v - B - 1, u**2], [B - 2 * u * v, -(u**2)]]) - damping
        own = [A - (B + 1) * u + u**2 * v, B * u - u**2 * v]
        return np.append(own, matrix @ z[2:].reshape(-1, 2, 2))

    start = np.append(cycle.state(), np.tile(np.eye(2), (len(damping), 1)))
    end = solve_ivp(rates, (0, cycle.period), start, "DOP853", rtol=1e-11, atol=1e-13).y[2:, -1]
    sizes = np.sort(np.abs(np.linalg.eigvals(end.reshape(-1, 2, 2))), axis=None)[::-1]
    truth = np.log(sizes[: len(spectrum.values)]) / cycle.period
    assert spectrum.unstable_dimension == (truth > 1e-6).sum() > 20
    sure = truth * cycle.period > -8  # SciPy's matrices have no digits of smaller multipliers
    assert (np.abs(spectrum.exponents - truth) < spectrum.errors + 1e-8)[sure].all()
    assert spectrum.error < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, exponents", [("brusselator", [-7.588290]), ("hindmarsh_rose", [-0.0156044, -5.483394])]
)
def test_a_search_and_the_floquet_command(tmp_path, name, exponents):
    command(["search", CASES / f"{name}.py", "--count", 1, "-o", tmp_path])
    for figures in (json.loads(command(["floquet", tmp_path, "--json"])), listing(tmp_path)[0]):
        assert figures["exponents"] == pytest.approx([0, *exponents], abs=1e-6)
        assert max(figures["exponent_errors"]) == figures["exponent_error"] < 1e-6


def test_parametric_resonance_of_short_waves_in_a_long_box():
    def shaken(drive=0.8):
        """A damped string whose stiffness is modulated. No frozen state of it is unstable."""
        x, t = rpo.coordinates("x"), rpo.time()
        u, v = rpo.real_fields("u v", x)
        pull = u.diff(x, 2) - (1 + drive * sympy.cos(4 * t)) * u - u**3
        rates = {u: v, v: pull - v / 10 + v.diff(x, 2) / 100}
        return rpo.Equation(rates, domain={x: 100}, forcing_period=sympy.pi / 2)

    problem, period = rpo.Problem(shaken), np.pi / 2
    coefficients = np.zeros((15, 3, 7), complex)
    rest = Loop(problem.group, coefficients, period, np.zeros(0), turns=np.array([0, 0, 1]))
    spectrum = floquet(problem, rest, period, NO_DRIFT, MPI.COMM_SELF)
    squares = (2 * np.pi / 100 * np.arange(-80, 81)) ** 2

    def rates(t, z):
        u, v = z.reshape(2, 2, -1)
        return np.append(v, -(squares + 1 + 0.8 * np.cos(4 * t)) * u - (0.1 + squares / 100) * v)

    start = np.multiply.outer(np.eye(2), np.ones(len(squares))).ravel()
    end = solve_ivp(rates, (0, period), start, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    sizes = np.abs(np.linalg.eigvals(np.moveaxis(end.reshape(2, 2, -1), 2, 0)))
    truth = np.log(np.sort(sizes, axis=None)[::-1]) / period
    assert spectrum.unstable_dimension == (truth > 0).sum() > 0 and not spectrum.marginal.any()
    assert spectrum.exponents == pytest.approx(truth[: len(spectrum.values)], abs=1e-6)


def test_exponents_are_unknown_where_the_rates_jump():
    def kicked(c=0.3):
        q, p = rpo.real_fields("q p")
        return rpo.Equation({q: p, p: -q - c * p + sympy.Piecewise((1, p > 0), (-1, True))})

    # Each half turn is a damped oscillation about q = 1 or q = -1.
    frequency = np.sqrt(1 - 0.15**2)
    half = np.pi / frequency
    times = np.linspace(0, half, 1025)
    reach = 2 / (1 - np.exp(-0.15 * half)) * np.exp(-0.15 * times)
    cosine, sine = np.cos(frequency * times), np.sin(frequency * times) / frequency
    first = np.column_stack([1 - reach * (cosine + 0.15 * sine), reach * sine])
    problem = rpo.Problem(kicked)
    path = np.concatenate([first[:-1], -first]) + 0j
    spectrum = spectrum_of(problem, Loop.from_trajectory(problem.group, path, 2 * half, NO_DRIFT))
    assert spectrum.leading_is_bound and spectrum.leading_exponent == np.inf
    assert (spectrum.unstable_dimension, spectrum.undecided) == (0, 1)
