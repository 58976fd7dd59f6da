"""Fifteen pattern-forming PDEs, each written once for both rpo and `collocation.py`.

In each, a uniform state attracts at the first of three values of the parameter `p`, and a steady
pattern exists at the other two. The operators come from `d`, and `d.i` is the imaginary unit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import pi

import sympy

import rpo

MODELS = {}


@dataclass(frozen=True)
class Model:
    rates: Callable
    lengths: tuple[float, ...]
    uniform: tuple[complex, ...]
    """The uniform state, roughly. A complex entry makes the fields complex."""
    values: tuple[float, float, float]
    points: int
    """The size of a collocation grid that resolves the pattern."""
    conserves_mean: bool = False
    spread: float | None = None
    """For fields that must stay positive, how far random states may lie from the uniform one."""

    @property
    def is_complex(self):
        return isinstance(self.uniform[0], complex)

    def equation(self):
        """The function that rpo takes as a problem."""

        def pattern(p=self.values[0]):
            axes = [rpo.coordinates(name) for name in "xy"[: len(self.lengths)]]
            declare = rpo.complex_fields if self.is_complex else rpo.real_fields
            fields = [declare(name, *axes) for name in "uvw"[: len(self.uniform)]]
            rates = self.rates(Symbolic(axes), p, *fields)
            return rpo.Equation(
                dict(zip(fields, rates)),
                domain=dict(zip(axes, self.lengths)),
                symmetries={f"S{axis}": rpo.Translation(axis) for axis in axes},
                zero_mean=fields if self.conserves_mean else [],
                scales=rpo.Scales(centre=self.uniform, amplitude=self.spread)
                if self.spread
                else rpo.Scales(),
            )

        return pattern


class Symbolic:
    i, exp, log, conj = sympy.I, sympy.exp, sympy.log, sympy.conjugate

    def __init__(self, axes):
        self.axes = axes

    def diff(self, u, axis=0):
        return u.diff(self.axes[axis])

    def lap(self, u):
        return rpo.laplacian(u)

    def smooth(self, symbol, u):
        """`symbol` is a function of |k|²."""
        if len(self.axes) == 1:
            return rpo.multiplier(lambda k: symbol(k**2), u)
        return rpo.multiplier(lambda kx, ky: symbol(kx**2 + ky**2), u)

    def integral(self, u):
        return rpo.integral(u)


def model(*arguments, **options):
    def register(rates):
        MODELS[rates.__name__] = Model(rates, *arguments, **options)

    return register


# Optics


@model((2 * pi,), (0j,), (0.7, 1.05, 1.15), 65)
def parametric_schroedinger(d, p, a):
    return [-(1 - 1.1 * d.i) * a + p * d.conj(a) + d.i * d.lap(a) - d.i * abs(a) ** 2 * a]


@model((2 * pi,), (0.8 + 0.1j,), (4.5, 5.82, 5.9), 65)
def saturable_absorber(d, p, a):
    return [p - (1 - d.i + 8.8 / (1 + abs(a) ** 2)) * a + d.i * d.lap(a)]


@model((8.5, 9.3), (0j,), (0.7, 1.15, 1.2), 15)
def parametric_oscillator(d, p, a):
    return [(d.i - 1) * a + p * d.conj(a) + (0.1 + d.i) * d.lap(a) - abs(a) ** 2 * a]


# Excitable media


@model((2 * pi,), (0.0,), (0.4, 1.5, 2.0), 65)
def global_inhibition(d, p, u):
    return [d.lap(u) + p * u + 0.3 * u**2 - u**3 - 0.5 * d.integral(u)]


@model((5.0,), (0.0, 0.0, 0.0), (0.8, 1.55, 1.7), 49)
def gas_discharge(d, p, u, v, w):
    """The first inhibitor does not diffuse."""
    return [0.2 * d.lap(u) + p * u - u**3 - v - 0.5 * w, 3 * (u - v), 10 * (4 * d.lap(w) + u - w)]


@model((15.0,), (0.5, 0.5), (0.8, 1.8, 2.2), 65, spread=0.1)
def barkley(d, p, u, v):
    return [d.lap(u) + p * u * (1 - u) * (u - 1.5 * v + 0.25), 20 * d.lap(v) + 2 * (u - v)]


# Thin films, whose thickness is 1 + u


@model((2 * pi,), (0.0,), (0.3, 0.9, 1.0), 81, conserves_mean=True, spread=0.03)
def dewetting(d, p, u):
    pressure = d.lap(u) + p * (0.3 / (1 + u) ** 6 - 1 / (1 + u) ** 3)
    return [-d.diff((1 + u) ** 3 * d.diff(pressure))]


@model((2 * pi,), (0.0,), (0.8, 1.55, 1.6), 65, spread=0.03)
def condensing_film(d, p, u):
    return [
        -d.diff((1 + u) ** 3 * d.diff(d.lap(u) + p * u)) + (1 / (1 + u) ** 6 - 1) / 12 - 2 * u**3
    ]


@model((10.0, 11.0), (0.0,), (0.8, 1.46, 1.5), 19)
def marangoni(d, p, u):
    slopes = [d.diff(u, axis) for axis in (0, 1)]
    square = slopes[0] ** 2 + slopes[1] ** 2
    flux = sum(d.diff(square * slope, axis) for axis, slope in enumerate(slopes))
    return [flux - d.lap(d.lap(u) + p * u) - 0.5 * u]


# Phase separation


@model((10.0, 11.0), (0.0,), (0.8, 1.48, 1.52), 19)
def ohta_kawasaki(d, p, u):
    return [d.lap((u + 0.05) ** 3 - p * u - d.lap(u)) - 0.5 * u]


@model((2 * pi,), (0.0,), (1.0, 1.65, 1.8), 49, conserves_mean=True, spread=0.1)
def flory_huggins(d, p, u):
    return [d.lap((d.log(1.1 + u) - d.log(0.9 - u)) / 2 - p * u - 0.5 * d.lap(u))]


@model((6.5,), (0.0,), (-0.2, 0.25, 0.4), 25, conserves_mean=True)
def phase_field_crystal(d, p, u):
    return [d.lap((1 - p) * u + 2 * d.lap(u) + d.lap(d.lap(u)) + (u - 0.2) ** 3)]


# Populations


@model((3.0,), (5.0, 10.0), (2.0, 5.2, 5.6), 65, spread=0.3)
def mimura_murray(d, p, u, v):
    prey = 0.25 * d.lap(u) + ((35 + 16 * u - u**2) / 9 - v) * u
    return [prey, p * d.lap(v) + (u - 1 - 0.4 * v) * v]


@model((5.2, 5.6), (1.0,), (0.15, 0.33, 0.35), 19, spread=0.1)
def nonlocal_competition(d, p, u):
    crowding = d.smooth(lambda k2: (1 - k2) * d.exp(-k2 / 2), u)
    return [0.05 * d.lap(u) + p * u * (1 - crowding) - (u - 1) ** 3]


@model((2.0,), (1.625, 0.125), (1.0, 3.2, 3.6), 65, spread=0.02)
def cross_diffusion(d, p, u, v):
    return [
        d.lap((0.03 + p * v) * u) + (5 - 3 * u - v) * u,
        0.03 * d.lap(v) + (2 - u - 3 * v) * v,
    ]
