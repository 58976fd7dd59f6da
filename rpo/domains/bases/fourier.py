"""Fourier series, on a periodic axis."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import TAU, Array
from rpo.domains.bases.basis import Basis

# Without timing them, FFTW picks plans for these sizes that are slower than for the next size up.
SLOW_SIZES = {24, 50, 192, 384}


@dataclass(frozen=True)
class Fourier(Basis):
    """The modes exp(2πimx/period) for m = -M, ..., M in that order, so that the count is odd."""

    is_periodic: ClassVar[bool] = True
    has_plane_waves: ClassVar[bool] = True

    @property
    def period(self) -> float:
        return self.length

    def numbers(self, count: int) -> Array:
        return fourier.indices(count)

    def index(self, numbers: Array | int, count: int) -> Array | int:
        return numbers + count // 2

    def wavenumbers(self, count: int) -> Array:
        return TAU / self.period * self.numbers(count)

    def common_modes(self, old: int, new: int) -> tuple[slice, slice]:
        shared = min(old, new)
        return (
            slice((old - shared) // 2, (old + shared) // 2),
            slice((new - shared) // 2, (new + shared) // 2),
        )

    def by_degree(self, values: Array) -> Array:
        return np.maximum(values, values[::-1])[len(values) // 2 :]

    def count_up_to(self, degree: int) -> int:
        return 2 * degree + 1

    def next_count(self, at_least: float) -> int:
        return fourier.ladder(at_least + 1) - 1

    def padded(self, count: int, degree: int) -> int:
        return padded_size(count, degree)

    def filled(self, at_least: float, degree: int) -> int:
        return filled_count(at_least, degree)

    def conjugate_numbers(self, numbers: Array) -> Array:
        return -numbers

    def conjugate_order(self) -> slice:
        return slice(None, None, -1)

    def reflect(self, coefficients: Array, axis: int) -> Array:
        return np.flip(coefficients, axis)

    def grid(self, points: int) -> Array:
        return np.arange(points) * self.length / points

    def synthesise(self, coefficients: Array, points: int, axis: int) -> Array:
        return self.to_nodes(coefficients, points, axis)

    def analyse(self, values: Array, axis: int, field_axis: int) -> Array:
        return self.from_nodes(values, axis)

    def from_closed_grid(self, values: Array, axis: int) -> Array:
        return np.delete(values, -1, axis)

    def nodes(self, points: int) -> Array:
        return np.arange(points) * self.period / points

    def quadrature(self, points: int) -> Array:
        return np.ones(points)

    def to_nodes(self, coefficients: Array, points: int, axis: int) -> Array:
        return fourier.synthesise(coefficients, [points], [axis])

    def from_nodes(self, values: Array, axis: int) -> Array:
        return fourier.analyse(values, [axis])

    def half_space(self, numbers: Array) -> Array:
        return np.sign(numbers)


def padded_size(count: int, degree: int, multiple: int = 1) -> int:
    """The fewest points that dealias a product of `degree` factors with `count` modes each.

    With the highest mode number M, that takes (degree + 1) M + 1 points. The result is rounded up
    to `multiple` times a size that FFTW transforms quickly.
    """
    if count == 1:
        return 1
    needed = math.ceil(max((degree + 1) * (count // 2) + 1, count + 1) / multiple)
    octaves = range(needed.bit_length() + 1)
    sizes = {multiple * (odd << k) for odd in (1, 3, 5, 25) for k in octaves} - SLOW_SIZES
    return min(size for size in sizes if size >= multiple * needed)


def filled_count(at_least: float, degree: int) -> int:
    """The most modes that the `padded_size` of `at_least` modes still dealiases."""
    points = padded_size(math.ceil(at_least) | 1, degree)
    return 2 * ((points - 1) // (degree + 1)) + 1
