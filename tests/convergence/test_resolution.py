"""The resolution follows the solution, the equation's coefficients and its steep terms."""

from dataclasses import replace

import numpy as np
import pytest
from sympy import exp

import rpo
from rpo.convergence.failures import ConvergenceFailure
from rpo.convergence.resolution import until_verified


def well(gain=6.0, w=0.3, L=100):
    """A decaying medium with a small patch of gain."""
    x = rpo.coordinates("x")
    u = rpo.real_fields("u", x)
    growth = gain * exp(-(((x - 0.37 * L) / w) ** 2)) - 1
    return rpo.Equation({u: u.diff(x, 2) + growth * u - u**3}, {x: L})


@pytest.mark.parametrize(
    "gain, width, exponent, digits",
    [(6, 0.3, 0.50576419, 1e-7), pytest.param(60, 0.03, 1.366622, 2e-6, marks=pytest.mark.slow)],
)
def test_a_narrow_coefficient_is_seen_from_a_coarse_guess(gain, width, exponent, digits):
    """The exponents come from finite differences, extrapolated to a zero step."""
    problem = rpo.Problem(well, gain=gain, w=width)
    state = rpo.solve(problem, guess=np.zeros(64), kind="equilibrium")
    assert state.spectrum.unstable_dimension == 1
    assert state.spectrum.leading_exponent == pytest.approx(exponent, abs=digits)


def neural_field(g=0.2, beta=20, h=0.3, tau=2):
    """Amari's equation with adaptation: a steep firing rate under a smoothing kernel."""
    x = rpo.coordinates("x")
    u, a = rpo.real_fields("u a", x)
    firing = 1 / (1 + exp(-beta * (u - h)))
    drive = rpo.multiplier(lambda k: 3 * exp(-(k**2) / 4) - 2.8 * exp(-(k**2)), firing)
    return rpo.Equation(
        {u: drive - u - g * a, a: (u - a) / tau}, {x: 20}, {"S": rpo.Translation(x)}
    )


def test_a_steep_term_under_a_smoothing_kernel_is_resolved():
    x, k = 20 * np.arange(1024) / 1024, np.pi / 10 * np.fft.fftfreq(1024, 1 / 1024)
    kernel, u = 3 * np.exp(-(k**2) / 4) - 2.8 * np.exp(-(k**2)), np.exp(-((x - 10) ** 2))
    for _ in range(300):  # the steady equation as a fixed point, by collocation
        u = np.fft.ifft(kernel * np.fft.fft(1 / (1 + np.exp(6 - 20 * u)))).real / 1.2
    assert u.max() == pytest.approx(0.87749061, abs=1e-8)
    bump = rpo.solve(neural_field, guess=[u[::16], u[::16]], kind="equilibrium")
    exact = np.abs(np.fft.fft(u, norm="forward")[:20])
    assert np.abs(np.fft.fft(bump.state()[0], norm="forward")[:20]) == pytest.approx(
        exact, abs=1e-8
    )
    assert bump.spectrum.values[:2] == pytest.approx([0, -0.3], abs=1e-6)
    assert bump.spectrum.exponents[2] == pytest.approx(-0.438028, abs=1e-6)


def pinned(p=1.0):
    """The Swift-Hohenberg equation between walls."""
    x = rpo.coordinates("x")
    u = rpo.real_fields("u", x)
    rate = -(1 + p) * u - 2 * u.diff(x, 2) - u.diff(x, 4) + 2 * u**3 - u**5
    return rpo.Equation({u: rate}, {x: rpo.Walls(12, dirichlet=[u])})


def test_the_zero_state_is_verified_at_its_very_bifurcation():
    problem = rpo.Problem(pinned, p=-((1 - (np.pi / 3) ** 2) ** 2))
    state = rpo.solve(problem, guess=np.zeros(16), kind="equilibrium")
    assert state.verified and state.spectrum.exponents[0] == pytest.approx(0, abs=1e-12)


def test_refinement_ends_if_only_the_residual_fails(lorenz_orbit):
    def doubled(loop, _):
        return loop.resized((2 * loop.resolution.time,))

    unverified = replace(lorenz_orbit, verified=False, residual=1e-7)
    loop = lorenz_orbit.load_loop()
    failure = until_verified(loop, 1e-11, doubled, lambda *_: unverified, loop_of=lambda loop: loop)
    assert failure.reason is ConvergenceFailure.LARGE_RESIDUAL
