"""Perturbations resolve the equation's coefficients, and errors cover every symmetry block."""

import numpy as np
import pytest
import scipy.sparse as sparse
import sympy
from scipy.sparse.linalg import eigs

import rpo
from rpo.stability.estimate import paired
from rpo.stability.methods.tangent_resolution import TangentResolution


def patch(gain=60.0, width=0.03, wind=0.0):
    x = rpo.coordinates("x")
    u = rpo.real_fields("u", x)
    local = gain * sympy.exp(-(((x - 37) / width) ** 2)) - 1
    return rpo.Equation({u: u.diff(x, 2) + wind * u.diff(x) + local * u - u**3}, {x: 100})


def by_finite_differences(gain, width, wind, points):
    x, h = np.arange(points) * 100 / points, 100 / points
    ahead = sparse.eye(points, k=1) + sparse.eye(points, k=1 - points)
    local = sparse.diags(gain * np.exp(-(((x - 37) / width) ** 2)) - 1 - 2 / h**2)
    matrix = (ahead + ahead.T) / h**2 + wind * (ahead - ahead.T) / (2 * h) + local
    return eigs(matrix.tocsc(), 1, sigma=3, v0=np.ones(points))[0][0].real


@pytest.mark.parametrize(
    "gain, width, wind", [pytest.param(60, 0.03, 0, marks=pytest.mark.slow), (30, 0.06, 0.1)]
)
def test_a_narrow_patch_of_gain(gain, width, wind):
    problem = rpo.Problem(patch, gain=gain, width=width, wind=wind)
    spectrum = rpo.solve(problem, kind="equilibrium", guess=np.zeros(64)).spectrum
    coarse, fine = (by_finite_differences(gain, width, wind, n) for n in (40_000, 80_000))
    assert (spectrum.unstable_dimension, spectrum.undecided) == (1, 0)
    assert spectrum.leading_exponent == pytest.approx(fine + (fine - coarse) / 3, abs=1e-6)


@pytest.mark.parametrize("humps, p", [(4, 0.102065), (7, -6.0)])
def test_errors_are_true_in_every_block_of_a_pattern(humps, p):
    def pinned(p=1.0):
        x = rpo.coordinates("x")
        u = rpo.real_fields("u", x)
        rate = -(1 + p) * u - 2 * u.diff(x, 2) - u.diff(x, 4) + 2 * u**3 - u**5
        return rpo.Equation({u: rate}, {x: rpo.Walls(12, dirichlet=[u])})

    x, k = (np.arange(400) + 0.5) * 12 / 400, np.pi / 12 * np.arange(1, 121)
    sines, linear = np.sqrt(2) * np.sin(np.outer(x, k)), -p - (1 - k**2) ** 2
    state = (0.2 if p > 0 else 1.0) * np.eye(len(k))[humps - 1]
    for _ in range(30):  # Newton's method on a sine series
        u = sines @ state
        matrix = np.diag(linear) + sines.T * (6 * u**2 - 5 * u**4) @ sines / len(x)
        state -= np.linalg.solve(matrix, linear * state + (2 * u**3 - u**5) @ sines / len(x))
    spectrum = rpo.solve(rpo.Problem(pinned, p=p), kind="equilibrium", guess=sines @ state).spectrum
    assert np.abs(state).max() > 0.1
    gaps = paired(spectrum.values, np.linalg.eigvalsh(matrix) + 0j)[1]
    assert (gaps < spectrum.errors + 1e-9).all() and spectrum.error < 1e-4


def stirred(speed=1.0, gain=0.0):
    x, z = rpo.coordinates("x z")
    c = rpo.real_fields("c", x, z)
    stream = speed * sympy.sin(sympy.pi * x) * sympy.sin(sympy.pi * z) / sympy.pi
    rate = rpo.laplacian(c) - stream.diff(z) * c.diff(x) + stream.diff(x) * c.diff(z) - c**3
    rate += gain * sympy.cos(sympy.pi * x) * c
    return rpo.Equation({c: rate}, {x: rpo.Walls(1), z: rpo.Walls(1, dirichlet=[c])})


@pytest.mark.parametrize("speed", [30, 60, 100, 200])
def test_advection_between_walls_is_no_accumulation(speed):
    problem = rpo.Problem(stirred, speed=speed)
    resolution = TangentResolution.about(problem, np.zeros((1, 1, 7, 7), complex), (7, 7), 18)
    assert resolution.edge == -np.inf and resolution.tail_bound < 0


@pytest.mark.parametrize("speed, gain", [(500, 0), (2000, 0), (100, 4000)])
def test_advection_between_walls_neither_feigns_nor_hides_growth(speed, gain):
    problem = rpo.Problem(stirred, speed=speed, gain=gain)
    resolution = TangentResolution.about(problem, np.zeros((1, 1, 7, 7), complex), (7, 7), 18)
    # The wave m grows at gain - (πm)² at most, and the shear, π · speed, blurs that.
    degrees = np.array(resolution.waves.shape_for(0)) // 2
    assert (degrees >= 0.9 * np.sqrt(gain) / np.pi).all()
    assert (degrees <= np.sqrt(gain + 3 * np.pi * speed) / np.pi + 1).all()
