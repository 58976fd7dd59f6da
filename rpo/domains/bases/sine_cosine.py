"""Sine and cosine series, on an axis between two walls."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import TAU, Array
from rpo.domains.bases.fourier import Fourier


@dataclass(frozen=True)
class SineCosine(Fourier):
    """A field that vanishes at the walls is a sine series. Any other is a cosine series.

    Both are held as the Fourier series of the field's odd or even extension to [-L, L), whose
    coefficients obey c[-m] = ∓c[m]. So derivatives and products are those of `Fourier`.
    """

    sine_fields: tuple[int, ...] = ()
    """The fields that vanish at the walls."""

    is_periodic: ClassVar[bool] = False

    @property
    def period(self) -> float:
        return 2 * self.length

    def grid(self, points: int) -> Array:
        """The midpoints of equal cells."""
        return (np.arange(points) + 0.5) * self.length / points

    def synthesise(self, coefficients: Array, points: int, axis: int) -> Array:
        shifted = coefficients * _half_cell_shift(coefficients.shape[axis], points, axis)
        return self.to_nodes(shifted, 2 * points, axis).take(np.arange(points), axis)

    def analyse(self, values: Array, axis: int, field_axis: int) -> Array:
        points = values.shape[axis]
        count = self.count_up_to((points - 1) // 2)
        extended = np.concatenate([values, self._mirror_image(values, axis, field_axis)], axis)
        shifted = fourier.resize(self.from_nodes(extended, axis), [count], [axis])
        return shifted / _half_cell_shift(count, points, axis)

    def from_closed_grid(self, values: Array, axis: int) -> Array:
        return (np.delete(values, 0, axis) + np.delete(values, -1, axis)) / 2

    def nodes(self, points: int) -> Array:
        """Evenly spaced over [-L, L), in the order of a Fourier transform."""
        nodes = super().nodes(points)
        nodes[(points + 1) // 2 :] -= self.period
        return nodes

    def quadrature(self, points: int) -> Array:
        """The Fourier series of 1 + sign(x), which is 1 + Σ 4 sin(πmx/L)/(πm) over odd m."""
        numbers = np.arange(1, (points + 1) // 2, 2)
        sines = np.sin(TAU * np.outer(np.arange(points) / points, numbers))
        return 1 + sines @ (4 / (np.pi * numbers))

    def constrain(self, states: Array, axis: int, field_axis: int) -> Array:
        return (states + self._mirror_image(states, axis, field_axis)) / 2

    def odd(self, fields: int) -> Array:
        return np.array([field in self.sine_fields for field in range(fields)])

    def representatives(self, numbers: Array) -> Array:
        return np.abs(numbers)

    def half_space(self, numbers: Array) -> Array:
        return np.zeros_like(numbers)

    def description(self, position: int) -> dict[str, list]:
        return {"walls": [position], "dirichlet": [[field, position] for field in self.sine_fields]}

    def _mirror_image(self, fields: Array, axis: int, field_axis: int) -> Array:
        """Coefficients or values in reverse order, with the sign of each sine series changed."""
        odd = self.odd(fields.shape[field_axis]).reshape(-1, *[1] * (-field_axis - 1))
        reversed_fields = np.flip(fields, axis)
        return np.where(odd, -reversed_fields, reversed_fields)


def _half_cell_shift(count: int, points: int, axis: int) -> Array:
    """The phases that shift a series by L/(2 points), shaped to broadcast along `axis`."""
    return np.exp(1j * TAU * fourier.indices(count) / (4 * points)).reshape(-1, *[1] * (-axis - 1))
