"""Eigenvalues of steady states, against dispersion relations and matrices written out by hand."""

import numpy as np
import pytest
import scipy.linalg
import sympy
from helpers import ROOT
from mpi4py import MPI

import rpo
from rpo.orbits.loop import Loop
from rpo.stability.floquet import floquet
from rpo.stability.options import SpectrumOptions
from rpo.symmetry.group import Element

CASES = ROOT / "tests" / "cases"


def assert_leading(spectrum, truth, within):
    """The exponents are the leading ones of `truth`, within their errors, which are `within`."""
    truth = np.sort(np.ravel(truth).real)[::-1]
    assert spectrum.unstable_dimension == (truth > 1e-9).sum()
    assert len(spectrum.values) > spectrum.unstable_dimension
    assert (
        np.abs(spectrum.exponents - truth[: len(spectrum.values)]) < spectrum.errors + 1e-11
    ).all()
    assert spectrum.error == spectrum.errors.max() < within


def turing_values(squares, A=4.5, B=7.5, Du=2, Dv=16):
    matrices = np.array([[B - 1, A**2], [-B, -(A**2)]]) - np.multiply.outer(
        squares, np.diag([Du, Dv])
    )
    return np.linalg.eigvals(matrices)


def squares(*lengths, modes=400):
    lines = [(2 * np.pi / length * np.arange(-modes, modes + 1)) ** 2 for length in lengths]
    return sum(np.meshgrid(*lines))


@pytest.mark.parametrize("length", [200, 2000])
def test_a_uniform_state_in_a_long_box_has_its_turing_band(length):
    problem = rpo.Problem(CASES / "brusselator_1d.py", L=length)
    flat = rpo.solve(problem, kind="equilibrium", guess=np.outer([4.5, 7.5 / 4.5], np.ones(32)))
    assert_leading(flat.spectrum, turing_values(squares(length, modes=length)), 1e-9)
    if length == 200:
        assert flat.spectrum.unstable_dimension == 40
        assert flat.spectrum.leading_exponent == pytest.approx(0.36232426, abs=1e-8)


def test_the_zero_state_of_swift_hohenberg_and_its_vectors():
    zero = rpo.solve(CASES / "swift_hohenberg.py", kind="equilibrium", guess=np.zeros(32))
    assert_leading(zero.spectrum, 0.2 - (1 - squares(200)) ** 2, 1e-10)
    assert zero.spectrum.unstable_dimension == 30
    assert zero.spectrum.leading_exponent == pytest.approx(0.19988663, abs=1e-8)
    few = rpo.floquet(zero, 4, vectors=True)
    waves = np.abs(np.fft.rfft(few.vectors[:, 0, 0].real)).argmax(axis=1)
    assert waves.tolist() == [32, 32, 31, 31] and np.linalg.matrix_rank(few.vectors[:, 0, 0]) == 4
    # A list that stops among the unstable values says that more may follow.
    assert few.undecided == 1 and np.isnan(few.dimension)


@pytest.mark.slow
def test_a_uniform_state_in_a_wide_plane():
    def plane(A=4.5, B=7.5):
        x, y = rpo.coordinates("x y")
        u, v = rpo.real_fields("u v", x, y)
        rates = {
            u: 2 * rpo.laplacian(u) + A - (B + 1) * u + u**2 * v,
            v: 16 * rpo.laplacian(v) + B * u - u**2 * v,
        }
        return rpo.Equation(rates, domain={x: 100, y: 70})

    guess = np.multiply.outer([4.5, 7.5 / 4.5], np.ones((8, 8)))
    spectrum = rpo.solve(plane, kind="equilibrium", guess=guess).spectrum
    assert_leading(spectrum, turing_values(squares(100, 70, modes=60)), 1e-9)
    assert spectrum.unstable_dimension > 500


def test_short_waves_that_crowd_towards_a_limit_give_a_bound():
    def excitable(eps=0.1):
        x = rpo.coordinates("x")
        u, v = rpo.real_fields("u v", x)
        return rpo.Equation({u: u.diff(x, 2) - u - u**3 - v, v: eps * (u - v)}, domain={x: 30})

    # The slow eigenvalue rises towards -eps as waves shorten, and no wave is the leading one.
    spectrum = rpo.solve(excitable, kind="equilibrium", guess=np.zeros((2, 16))).spectrum
    assert spectrum.leading_is_bound and not len(spectrum.values)
    assert -0.1 <= spectrum.leading_exponent < -0.0999
    assert spectrum.unstable_dimension == spectrum.undecided == 0


def test_a_varying_coefficient_in_a_long_box():
    def ramp(r=0.1):
        x = rpo.coordinates("x")
        u = rpo.real_fields("u", x)
        local = r + 0.2 * sympy.cos(2 * sympy.pi * x / 150)
        rate = (local - 1) * u - 2 * u.diff(x, 2) - u.diff(x, 4) - u**3
        return rpo.Equation({u: rate}, domain={x: 150})

    spectrum = rpo.solve(ramp, kind="equilibrium", guess=np.zeros(8)).spectrum
    diagonal = 0.1 - (1 - squares(150, modes=150)) ** 2
    assert_leading(spectrum, scipy.linalg.eigvalsh_tridiagonal(diagonal, np.full(300, 0.1)), 1e-7)


@pytest.mark.parametrize("solver, within", [("auto", 1e-7), ("krylov", 1e-3)])
def test_a_long_wave_is_unstable_to_a_band_that_it_does_not_resolve(solver, within):
    def mixed(gain=1.0):
        """A travelling wave in A, and far beyond its modes a band of growth in u."""
        x = rpo.coordinates("x")
        A, u = rpo.complex_fields("A", x), rpo.real_fields("u", x)
        rates = {
            A: A + (1 + 2 * sympy.I) * A.diff(x, 2) - A * abs(A) ** 2,
            u: (gain * abs(A) ** 2 - 16) * u - 8 * u.diff(x, 2) - u.diff(x, 4),
        }
        symmetries = {"phi": rpo.Rotation({A: sympy.I * A}), "S": rpo.Translation(x)}
        return rpo.Equation(rates, domain={x: 12 * sympy.pi}, symmetries=symmetries)

    q = 1 / 6
    guess = np.outer([1, 0], np.exp(2j * np.pi * np.arange(8) / 8))
    wave = rpo.solve(mixed, kind="relative equilibrium", guess=guess)
    k, power = np.arange(-60, 61) / 6, 1 - q**2
    ahead, behind = (-(1 + 2j * s) * (k**2 + 2 * s * q * k) - power for s in (1, -1))
    sidebands = np.linalg.eigvals(
        np.moveaxis([[ahead, 0 * k - power], [0 * k - power, behind]], 2, 0)
    )
    truth = np.append(sidebands, power - (4 - k**2) ** 2)
    assert_leading(rpo.floquet(wave, solver=solver, problem=mixed), truth, within)


def test_a_hump_between_walls():
    def hump(gain=5):
        x = rpo.coordinates("x")
        u = rpo.real_fields("u", x)
        walls = rpo.Walls(sympy.pi, dirichlet=[u])
        return rpo.Equation({u: u.diff(x, 2) + gain * u - u**3}, domain={x: walls})

    profile = np.sin(np.pi * (np.arange(16) + 0.5) / 16)
    spectrum = rpo.solve(hump, kind="equilibrium", guess=2.2 * profile).spectrum
    assert spectrum.leading_exponent == pytest.approx(-7.081476, abs=1e-6)
    zero = rpo.solve(rpo.Problem(hump, gain=2000), kind="equilibrium", guess=0 * profile)
    assert_leading(zero.spectrum, 2000 - np.arange(1, 300) ** 2.0, 1e-7)


def test_purely_dispersive_waves_come_longest_first_and_in_pairs():
    def cavity(detuning=0.5):
        x = rpo.coordinates("x")
        A = rpo.complex_fields("A", x)
        rate = -(1 + sympy.I * detuning) * A + sympy.I * (A.diff(x, 2) + abs(A) ** 2 * A)
        return rpo.Equation({A: rate}, domain={x: 2 * sympy.pi})

    values = rpo.solve(cavity, kind="equilibrium", guess=np.zeros(8)).spectrum.values
    frequencies = 0.5 + np.arange(-4, 5) ** 2
    np.testing.assert_allclose(values.real, -1, atol=1e-9)
    np.testing.assert_allclose(np.sort(values.imag), np.sort([*frequencies, *-frequencies]))


def test_a_normal_form_at_its_bifurcation_keeps_its_value_and_vector():
    def pitchfork(p=1e-20):
        x = rpo.real_fields("x")
        return rpo.Equation({x: p * x - x**3})

    zero = rpo.solve(pitchfork, kind="equilibrium", guess=[0])
    spectrum = rpo.floquet(zero, vectors=True, problem=pitchfork)
    assert spectrum.exponents == pytest.approx([0], abs=1e-15) and len(spectrum.vectors) == 1
    assert (spectrum.family, len(spectrum.bounds)) == (0, 0)


def test_a_jordan_block_at_zero_is_undecided_and_not_unstable():
    def takens(a=1):
        """The Takens-Bogdanov point, in axes that hide its triangular form."""
        p, q = rpo.real_fields("p q")
        x, y = 0.6 * p + 0.8 * q, -0.8 * p + 0.6 * q
        push = a * x**2 + x * y
        return rpo.Equation({p: 0.6 * y - 0.8 * push, q: 0.8 * y + 0.6 * push})

    spectrum = rpo.solve(takens, kind="equilibrium", guess=np.zeros(2)).spectrum
    assert (spectrum.unstable_dimension, spectrum.undecided, spectrum.family) == (0, 2, 0)


def test_a_value_whose_terms_cancel_is_undecided():
    problem = rpo.Problem("ks", L=2 * np.pi * (1 + 1e-15))
    spectrum = rpo.solve(problem, kind="equilibrium", guess=np.zeros(16)).spectrum
    assert (spectrum.unstable_dimension, spectrum.undecided) == (0, 2)


@pytest.mark.slow
@pytest.mark.parametrize("count", [None, 6])  # in single precision, and in double
def test_arnoldis_method_on_a_separable_problem(count):
    def cells(gain=1.0):
        x, y = rpo.coordinates("x y")
        u = rpo.real_fields("u", x, y)
        local = gain * (sympy.cos(x) + sympy.cos(2 * y / 3)) - 1.7
        rate = rpo.laplacian(u) / 100 + local * u - u**3
        return rpo.Equation(
            {u: rate}, {x: 2 * sympy.pi, y: 3 * sympy.pi}, scales=rpo.Scales(rate=1)
        )

    problem, none = rpo.Problem(cells), np.zeros(0)
    zero = Loop.steady(problem.group, np.zeros((1, 7, 7)), none)
    options = SpectrumOptions(count, solver="krylov")
    spectrum = floquet(problem, zero, 1.0, Element(none), MPI.COMM_SELF, options)
    along_x, along_y = (
        scipy.linalg.eigvalsh_tridiagonal(-squares(length, modes=60) / 100, np.full(120, 0.5))
        for length in (2 * np.pi, 3 * np.pi)
    )
    truth = np.sort(np.add.outer(along_x, along_y) - 1.7, axis=None)[::-1]
    assert (np.abs(spectrum.exponents[:6] - truth[:6]) < spectrum.errors[:6]).all()
    assert spectrum.errors[:6].max() < 2e-3
