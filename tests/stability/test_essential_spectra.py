"""Spectra that accumulate at a finite real part, against dense Fourier collocation."""

import numpy as np
import pytest
import scipy.linalg
import sympy
from mpi4py import MPI
from scipy.integrate import solve_ivp

import rpo
from rpo.orbits.loop import Loop
from rpo.stability.floquet import floquet
from rpo.symmetry.group import Element


def ring(length, points):
    """The grid, and a function that gives the collocation matrix of a Fourier multiplier."""
    k = 2 * np.pi / length * np.fft.fftfreq(points, 1 / points)
    grid = np.arange(points) * length / points
    return grid, lambda symbol: scipy.linalg.circulant(np.fft.ifft(symbol(k)).real)


def settled(rates, start, time):
    def flat(_, z):
        return np.ravel(rates(*z.reshape(2, -1)))

    return solve_ivp(flat, (0, time), np.ravel(start), rtol=1e-6).y[:, -1].reshape(2, -1)


def assert_stable(spectrum, edge, isolated):
    """The leading values that are not marginal are `isolated`, and the others lie at the edge."""
    assert (spectrum.unstable_dimension, spectrum.undecided) == (0, 0)
    assert spectrum.edge == pytest.approx(edge, rel=1e-3)
    values = spectrum.values[~spectrum.marginal]
    assert values[: len(isolated)] == pytest.approx(isolated, abs=1e-6)


def test_a_cavity_soliton():
    def cavity(pump=2.4, detuning=5.0):
        x = rpo.coordinates("x")
        A = rpo.complex_fields("A", x)
        rate = pump - (1 + sympy.I * detuning) * A + sympy.I * (abs(A) ** 2 * A + A.diff(x, 2))
        return rpo.Equation({A: rate}, {x: 30}, {"S": rpo.Translation(x)})

    x, phase = ring(30, 256)[0], np.exp(1j * np.arccos(np.sqrt(40) / np.pi / 2.4))
    guess = 2.4 / (1 + 5j) + np.sqrt(10) * phase / np.cosh(np.sqrt(5) * (x - 15))
    spectrum = rpo.solve(cavity, kind="equilibrium", guess=guess).spectrum
    assert_stable(spectrum, -1, [-0.52694705 + 4.33375841j, -0.52694705 - 4.33375841j])
    assert spectrum.exponents[3:] == pytest.approx(-1, abs=1e-6)


def test_a_pulse_whose_recovery_does_not_diffuse():
    def excitable(eps=0.01):
        x = rpo.coordinates("x")
        u, v = rpo.real_fields("u v", x)
        rates = {u: u.diff(x, 2) + u * (1 - u) * (u - 0.1) - v, v: eps * (u - 2.5 * v)}
        return rpo.Equation(rates, {x: 150}, {"S": rpo.Translation(x)})

    x, multiplier = ring(150, 256)
    diffusion = multiplier(lambda k: -(k**2))
    guess = settled(
        lambda u, v: (diffusion @ u + u * (1 - u) * (u - 0.1) - v, 0.01 * (u - 2.5 * v)),
        (np.exp(-(((x - 75) / 6) ** 2)), 0.2 * np.exp(-(((x - 62) / 8) ** 2))),
        600,
    )
    spectrum = rpo.solve(excitable, kind="relative equilibrium", guess=guess).spectrum
    assert_stable(spectrum, -0.025, [])
    assert -0.025 <= spectrum.leading_exponent < -0.0249


@pytest.mark.parametrize("gain, unstable", [(2.5, 0), (6, 2)])
def test_waves_that_pass_through_a_patch_of_gain_feel_its_mean(gain, unstable):
    def laser(gain=1.0):
        x = rpo.coordinates("x")
        A = rpo.complex_fields("A", x)
        local = gain * sympy.exp(8 * (sympy.cos(sympy.pi * x / 3) - 1)) - 1.5
        return rpo.Equation({A: 2 * sympy.I * A.diff(x, 2) + (local - abs(A) ** 2) * A}, {x: 6})

    x, multiplier = ring(6, 127)
    local = gain * np.exp(8 * (np.cos(np.pi * x / 3) - 1)) - 1.5
    truth = np.linalg.eigvals(2j * multiplier(lambda k: -(k**2)) + np.diag(local))
    truth = np.sort(np.repeat(truth[np.abs(truth) < 3000].real, 2))[::-1]
    spectrum = rpo.solve(rpo.Problem(laser, gain=gain), kind="equilibrium", guess=0 * x).spectrum
    assert local.max() > 0 and (truth > 0).sum() == unstable
    assert (spectrum.unstable_dimension, spectrum.undecided) == (unstable, 0)
    assert spectrum.edge == pytest.approx(local.mean(), abs=1e-4)
    assert spectrum.exponents[:4] == pytest.approx(truth[:4], abs=1e-6)


def test_a_field_at_rest_with_a_band_of_damping_rates():
    def plants(rain=1.0):
        """Seeds s do not move, and die at a rate that depends on the place."""
        x = rpo.coordinates("x")
        u, s = rpo.real_fields("u s", x)
        death = 1 + sympy.cos(sympy.pi * x / 5) / 2
        return rpo.Equation({u: u.diff(x, 2) - 2 * u - u**2 + s, s: rain * u - death * s}, {x: 10})

    (x, multiplier), one = ring(10, 127), np.eye(127)
    death = np.diag(1 + np.cos(np.pi * x / 5) / 2)
    matrix = np.block([[multiplier(lambda k: -2 - k**2), one], [one, -death]])
    spectrum = rpo.solve(plants, kind="equilibrium", guess=np.zeros((2, 16))).spectrum
    assert_stable(spectrum, -0.5, np.linalg.eigvalsh(matrix)[::-1][:3])


@pytest.mark.parametrize("drive, unstable", [(0.5, 0), (3.0, 1)])
def test_an_orbit_of_a_string_whose_waves_are_all_damped_alike(drive, unstable):
    def shaken(drive=1.0):
        x, t = rpo.coordinates("x"), rpo.time()
        u, v = rpo.real_fields("u v", x)
        stiffness = 1 + drive * (1 + sympy.cos(x)) / 2 * sympy.cos(2 * t)
        rates = {u: v, v: u.diff(x, 2) - stiffness * u - u**3 - 0.4 * v}
        return rpo.Equation(rates, {x: 2 * sympy.pi}, forcing_period=sympy.pi)

    problem, none = rpo.Problem(shaken, drive=drive), np.zeros(0)
    rest = Loop(problem.group, np.zeros((15, 3, 7), complex), np.pi, none, turns=np.eye(3)[2])
    spectrum = floquet(problem, rest, np.pi, Element(none), MPI.COMM_SELF)
    x, multiplier = ring(2 * np.pi, 21)
    tension, profile = multiplier(lambda k: -1 - k**2), drive * (1 + np.cos(x))[:, None] / 2

    def rates(t, z):
        u, v = z.reshape(2, 21, -1)
        return np.append(v, tension @ u - profile * np.cos(2 * t) * u - 0.4 * v)

    end = solve_ivp(rates, (0, np.pi), np.eye(42).ravel(), "DOP853", rtol=1e-10, atol=1e-10).y
    truth = np.log(np.abs(np.linalg.eigvals(end[:, -1].reshape(42, 42)))) / np.pi
    assert (spectrum.unstable_dimension, spectrum.undecided) == ((truth > 0).sum(), 0)
    assert spectrum.unstable_dimension == unstable
    assert spectrum.edge == pytest.approx(-0.2, abs=1e-4)
    assert truth.max() - 1e-4 < spectrum.leading_exponent < truth.max() + 0.021


@pytest.mark.slow
def test_a_breather_is_isolated_above_its_dispersive_waves():
    def cavity(pump=3.0):
        x = rpo.coordinates("x")
        A = rpo.complex_fields("A", x)
        rate = pump - (1 + 5 * sympy.I) * A + sympy.I * (abs(A) ** 2 * A + A.diff(x, 2))
        return rpo.Equation({A: rate}, {x: 12}, {"S": rpo.Translation(x)})

    x, multiplier = ring(12, 80)
    dispersion = multiplier(lambda k: -(k**2))

    def rates(_, A):
        return 3 - (1 + 5j) * A + 1j * (abs(A) ** 2 * A + dispersion @ A)

    def peak(_, A):
        return (A.conj() * rates(_, A))[len(x) // 2].real

    peak.direction, phase = -1, np.exp(1j * np.arccos(np.sqrt(40) / np.pi / 3))
    start = 3 / (1 + 5j) + np.sqrt(10) * phase / np.cosh(np.sqrt(5) * (x - 6))
    times = 38 + np.linspace(0, 1.254, 65)
    run = solve_ivp(rates, (0, 40), start, "DOP853", times, events=peak, rtol=1e-9, atol=1e-9)
    orbit = rpo.solve(cavity, guess=run.y.T, period=1.254)
    # The heights of the peaks approach the orbit's as a geometric series.
    steps = np.diff(np.abs(run.y_events[0]).max(axis=1))
    assert (orbit.spectrum.unstable_dimension, orbit.spectrum.undecided) == (0, 0)
    assert orbit.spectrum.edge == pytest.approx(-1, abs=1e-6)
    assert orbit.spectrum.leading_exponent == pytest.approx(
        np.log(steps[-1] / steps[-2]) / orbit.period, abs=5e-3
    )
