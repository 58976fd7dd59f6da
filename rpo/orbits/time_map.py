"""A change of the time variable, which gives a spike as much of the loop as a long rest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import TAU, Array

# A cell is short enough when a polynomial of this degree fits the curve to this relative error.
CELL_DEGREE, CELL_ERROR = 8, 1e-5
# A variable that is near zero for a while is measured against this share of its range.
LEAST_SHARE_OF_RANGE = 1e-3
FIRST_CELLS, MAX_HALVINGS, MAX_CELLS = 16, 24, 4000
# Cells lengthen by at most this share of the distance from a short one.
GRADING = 0.5
# A Gaussian that is one cell wide leaves nothing above round-off beyond this many modes a cell.
MODES_PER_CELL = 1.4


@dataclass(frozen=True, eq=False)
class TimeMap:
    """t/T = τ(s) for a loop's own variable s. The *pace* w = dτ/ds is positive, with mean 1."""

    coefficients: Array
    """The Fourier coefficients of the pace, in centred order."""

    @classmethod
    def fitted(cls, curve: Callable[[Array], Array]) -> TimeMap:
        """A clock under which a closed curve changes about equally fast everywhere.

        `curve` maps fractions of the period to real samples (time, variable).
        """
        edges = _cells(curve)
        middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        # Sample each cell finely enough to follow the grading within it.
        times = np.append((edges[:-1, None] + np.outer(widths, np.arange(32) / 32)).ravel(), 1.0)
        density = np.zeros(len(times))
        for middle, width in zip(middles, widths):
            distance = np.abs((times - middle + 0.5) % 1 - 0.5)
            density = np.maximum(
                density, 1 / (width + GRADING * np.maximum(distance - width / 2, 0))
            )
        counted = np.append(0, np.cumsum(np.diff(times) * (density[1:] + density[:-1]) / 2))
        cells = counted[-1]
        even = np.linspace(0, cells, 16 * int(cells) + 1)
        # Smoothing τ itself, not the logarithm of the pace, leaves each spike where it is.
        pace = np.diff(np.interp(even, counted, times)) * (len(even) - 1)
        count = 2 * int(MODES_PER_CELL * cells) + 1
        numbers = fourier.indices(count)
        spectrum = fourier.resize(fourier.analyse(pace, [0]), [count], [0])
        centring = -1j * np.pi * numbers / len(pace)
        clock = cls(spectrum * np.exp(centring - (TAU * numbers / cells) ** 2 / 2))
        # Smoothing also moves τ(0) off zero, but keeps the mean of τ(s) - s. Start where τ is zero.
        lead = np.mean((np.interp(even, counted, times) - even / cells)[:-1])
        return clock.delayed(float(clock.inverse(np.array(-lead - clock._lead.sum().real))))

    @property
    def cells(self) -> int:
        """About how many pieces the curve that it was fitted to consists of."""
        return int(len(self.coefficients) / (2 * MODES_PER_CELL))

    def pace(self, fractions: Array) -> Array:
        return fourier.evaluate(self.coefficients, fractions).real

    def time(self, fractions: Array) -> Array:
        """τ(s) = s + Σ w_n (exp(2πins) - 1)/(2πin)."""
        return np.asarray(
            fractions + (fourier.evaluate(self._lead, fractions) - self._lead.sum()).real
        )

    def inverse(self, times: Array) -> Array:
        """The s with τ(s) = `times`, by Newton's method from a table."""
        turns, within = np.divmod(times, 1)
        fractions = np.interp(within, *self._table)
        for _ in range(3):
            fractions = fractions - (self.time(fractions) - within) / self.pace(fractions)
        return np.asarray(turns + fractions)

    def delayed(self, fraction: float) -> TimeMap:
        """The clock whose s=0 is this one's s=`fraction`."""
        numbers = fourier.indices(len(self.coefficients))
        return TimeMap(self.coefficients * np.exp(1j * TAU * fraction * numbers))

    @cached_property
    def _lead(self) -> Array:
        numbers = fourier.indices(len(self.coefficients))
        return self.coefficients * (numbers != 0) / (1j * TAU * np.where(numbers, numbers, 1))

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        fractions = np.linspace(0, 1, 8 * len(self.coefficients))
        return self.time(fractions), fractions


def _cells(curve: Callable[[Array], Array]) -> Array:
    """The edges of a mesh on [0, 1], found by halving each cell that no polynomial fits."""
    angles = np.pi * np.arange(CELL_DEGREE + 1) / CELL_DEGREE
    nodes = (1 - np.cos(angles)) / 2
    highest = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * nodes - 1, CELL_DEGREE))[-2:]
    starts, edges = np.arange(FIRST_CELLS) / FIRST_CELLS, [np.ones(1)]
    low, high = np.inf, -np.inf
    for halvings in range(MAX_HALVINGS):
        width = 0.5**halvings / FIRST_CELLS
        values = curve((starts[:, None] + width * nodes).ravel()).reshape(
            len(starts), len(nodes), -1
        )
        low, high = (
            np.minimum(low, values.min(axis=(0, 1))),
            np.maximum(high, values.max(axis=(0, 1))),
        )
        span = high - low
        size = np.clip(np.abs(values).max(axis=1), LEAST_SHARE_OF_RANGE * span, span)
        noise = 1e3 * np.finfo(float).eps * np.abs(values).max()
        rough = (np.abs(highest @ values).max(axis=1) > CELL_ERROR * size + noise).any(axis=1)
        edges.append(starts[~rough])
        starts = np.concatenate([starts[rough], starts[rough] + width / 2])
        if not 0 < len(starts) < MAX_CELLS:
            break
    return np.sort(np.concatenate([*edges, starts]))
