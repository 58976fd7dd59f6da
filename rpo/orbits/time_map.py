"""The map from a loop's own variable s to time: uniform, or a Sundman transformation.

A relaxation oscillation spends most of its period at rest, so a Fourier series in t needs very many
modes for its spikes. A series in s needs few if dt/ds is small within the spikes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import TAU, Array
from rpo.core.tolerances import EPS

# A map is fitted to an adaptive mesh on the curve. A cell of the mesh is short enough when a
# polynomial of this degree fits the curve there to this relative error.
CELL_DEGREE, CELL_ERROR = 8, 1e-5
# A variable that stays near zero for a while is measured against this share of its range.
LEAST_SHARE_OF_RANGE = 1e-3
# The curve comes from a time integration, whose round-off no halving of a cell removes.
CURVE_NOISE = 1e3 * EPS
# The mesh starts even, and its refinement is bounded in case the curve is not smooth.
FIRST_CELLS, MAX_HALVINGS, MAX_CELLS = 16, 24, 4000
# Cells lengthen by at most this share of the distance from a short one, which keeps dt/ds smooth.
GRADING = 0.5
# Quadrature points in each cell: enough to follow the grading, and then to sample dt/ds.
DENSITY_POINTS, MAP_POINTS = 32, 16
# A Gaussian that is one cell wide leaves nothing above round-off beyond this many modes a cell.
MODES_PER_CELL = 1.4
# From a table with this many points for each mode, so many Newton steps invert τ to round-off.
TABLE_POINTS, NEWTON_STEPS = 8, 3


@dataclass(frozen=True, eq=False)
class TimeMap:
    """t/T = τ(s), where w(s) = dτ/ds is a positive Fourier series with mean 1."""

    coefficients: Array
    """The coefficients w_n, in centred order."""

    is_uniform = False

    @classmethod
    def fitted(cls, curve: Callable[[Array], Array]) -> TimeMap:
        """A map under which a closed curve changes about equally fast everywhere.

        `curve` maps fractions of the period to real samples (time, variable).
        """
        times, cells_before = _graded_mesh(_adaptive_mesh(curve))
        cells = cells_before[-1]
        even = np.linspace(0, cells, MAP_POINTS * int(cells) + 1)
        tau = np.interp(even, cells_before, times)
        # Smoothing τ itself, and not the logarithm of its slope, leaves each spike where it is.
        slopes = np.diff(tau) * (len(even) - 1)
        count = 2 * int(MODES_PER_CELL * cells) + 1
        numbers = fourier.indices(count)
        spectrum = fourier.resize(fourier.analyse(slopes, [0]), [count], [0])
        to_midpoints = -1j * np.pi * numbers / len(slopes)
        smooth = cls(spectrum * np.exp(to_midpoints - (TAU * numbers / cells) ** 2 / 2))
        # Smoothing moves τ(0) off zero, but keeps the mean of τ(s) - s. Start where τ is zero.
        mean_lead = np.mean((tau - even / cells)[:-1])
        start = smooth.inverse(np.array(-mean_lead - smooth._antiderivative.sum().real))
        return smooth.delayed(float(start))

    @property
    def cells(self) -> int:
        """About how many cells the mesh had that it was fitted to."""
        return int(len(self.coefficients) / (2 * MODES_PER_CELL))

    def dt_ds(self, fractions: Array) -> Array:
        """w(s), which is dt/ds over the period."""
        return fourier.evaluate(self.coefficients, fractions).real

    def time(self, fractions: Array) -> Array:
        """τ(s) = s + Σ w_n (exp(2πins) - 1)/(2πin)."""
        periodic = fourier.evaluate(self._antiderivative, fractions) - self._antiderivative.sum()
        return np.asarray(fractions + periodic.real)

    def inverse(self, times: Array) -> Array:
        """The s with τ(s) = `times`."""
        periods, within = np.divmod(times, 1)
        fractions = np.interp(within, *self._table)
        for _ in range(NEWTON_STEPS):
            fractions = fractions - (self.time(fractions) - within) / self.dt_ds(fractions)
        return np.asarray(periods + fractions)

    def delayed(self, fraction: float) -> TimeMap:
        """The map whose s=0 is this one's s=`fraction`."""
        numbers = fourier.indices(len(self.coefficients))
        return type(self)(self.coefficients * np.exp(1j * TAU * fraction * numbers))

    def repeated(self, count: int) -> TimeMap:
        """The map of a loop that traverses this one's `count` times."""
        coefficients = np.zeros(count * (len(self.coefficients) - 1) + 1, complex)
        coefficients[::count] = self.coefficients
        return type(self)(coefficients)

    @cached_property
    def _antiderivative(self) -> Array:
        """The coefficients w_n/(2πin), with zero for n=0."""
        numbers = fourier.indices(len(self.coefficients))
        return self.coefficients * (numbers != 0) / (1j * TAU * np.where(numbers, numbers, 1))

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        fractions = np.linspace(0, 1, TABLE_POINTS * len(self.coefficients))
        return self.time(fractions), fractions


class UniformTime(TimeMap):
    """The map t/T = s, which needs no series to be summed."""

    is_uniform = True

    def dt_ds(self, fractions: Array) -> Array:
        return np.ones(np.shape(fractions))

    def time(self, fractions: Array) -> Array:
        return fractions

    def inverse(self, times: Array) -> Array:
        return times


UNIFORM_TIME = UniformTime(np.ones(1))


def _adaptive_mesh(curve: Callable[[Array], Array]) -> Array:
    """The edges of a mesh on [0, 1], found by halving each cell that no polynomial fits."""
    nodes = (1 - np.cos(np.pi * np.arange(CELL_DEGREE + 1) / CELL_DEGREE)) / 2
    vandermonde = np.polynomial.chebyshev.chebvander(2 * nodes - 1, CELL_DEGREE)
    to_last_coefficients = np.linalg.inv(vandermonde)[-2:]
    starts, edges = np.arange(FIRST_CELLS) / FIRST_CELLS, [np.ones(1)]
    low, high = np.inf, -np.inf
    for halvings in range(MAX_HALVINGS):
        width = 0.5**halvings / FIRST_CELLS
        points = starts[:, None] + width * nodes
        values = curve(points.ravel()).reshape(*points.shape, -1)
        low = np.minimum(low, values.min(axis=(0, 1)))
        high = np.maximum(high, values.max(axis=(0, 1)))
        size = np.clip(np.abs(values).max(axis=1), LEAST_SHARE_OF_RANGE * (high - low), high - low)
        allowed = CELL_ERROR * size + CURVE_NOISE * np.abs(values).max()
        too_long = (np.abs(to_last_coefficients @ values).max(axis=1) > allowed).any(axis=1)
        edges.append(starts[~too_long])
        starts = np.concatenate([starts[too_long], starts[too_long] + width / 2])
        if not 0 < len(starts) < MAX_CELLS:
            break
    return np.sort(np.concatenate([*edges, starts]))


def _graded_mesh(edges: Array) -> tuple[Array, Array]:
    """Times in [0, 1], and how many cells lie before each once the lengths vary gradually."""
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    within_cell = np.arange(DENSITY_POINTS) / DENSITY_POINTS
    times = np.append((edges[:-1, None] + np.outer(widths, within_cell)).ravel(), 1.0)
    density = np.zeros(len(times))
    for middle, width in zip(middles, widths):
        distance = np.abs((times - middle + 0.5) % 1 - 0.5)
        longest = width + GRADING * np.maximum(distance - width / 2, 0)
        density = np.maximum(density, 1 / longest)
    return times, np.append(0, np.cumsum(np.diff(times) * (density[1:] + density[:-1]) / 2))
