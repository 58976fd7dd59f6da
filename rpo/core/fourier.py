"""Arrays of Fourier coefficients in centred order.

An axis of resolution N, in the paper's sense, holds the N - 1 modes -N/2+1 ... N/2-1.
There is no Nyquist mode, so shifts and reflections act exactly.
"""

import math
from collections.abc import Sequence

import numpy as np

from rpo.core.arrays import TAU, Array


def indices(count: int) -> Array:
    """The mode numbers along an axis of `count` modes."""
    return np.arange(count) - count // 2


def resize(coefficients: Array, counts: Sequence[int], axes: Sequence[int]) -> Array:
    """A copy that is truncated, or padded with zeros, to `counts` modes along `axes`."""
    shape = list(coefficients.shape)
    source = [slice(None)] * coefficients.ndim
    target = source.copy()
    for axis, count in zip(axes, counts):
        old, shared = shape[axis], min(shape[axis], count)
        source[axis] = slice((old - shared) // 2, (old + shared) // 2)
        target[axis] = slice((count - shared) // 2, (count + shared) // 2)
        shape[axis] = count
    resized = np.zeros(shape, complex)
    resized[tuple(target)] = coefficients[tuple(source)]
    return resized


def synthesise(coefficients: Array, points: Sequence[int], axes: Sequence[int]) -> Array:
    """Values on a uniform periodic grid, which is at least as fine as the modes."""
    for axis, count in zip(axes, points):
        spectrum = np.moveaxis(coefficients, axis, -1)
        padded = np.zeros((*spectrum.shape[:-1], count), complex)
        padded[..., indices(spectrum.shape[-1])] = spectrum
        coefficients = np.moveaxis(np.fft.ifft(padded, norm="forward"), -1, axis)
    return coefficients


def analyse(values: Array, axes: Sequence[int]) -> Array:
    """The coefficients of values on a uniform periodic grid: the inverse of `synthesise`."""
    for axis in axes:
        count = (values.shape[axis] - 1) // 2 * 2 + 1
        values = np.fft.fft(values, axis=axis, norm="forward").take(indices(count), axis)
    return values.astype(complex)


def evaluate(coefficients: Array, fractions: Array) -> Array:
    """Σ_n coefficients[n] exp(2πin s) at any fractions s of the period: (*fractions, ...)."""
    count, fractions = len(coefficients), np.asarray(fractions)
    if coefficients[0].size > math.isqrt(count):
        waves = np.exp(1j * TAU * np.multiply.outer(fractions, indices(count)))
        return np.tensordot(waves, coefficients, 1)
    # A long series of few numbers is bound by its exponentials. With n = a + b, where a is a
    # multiple of about √count and b is less than that, each s needs only 2√count of them.
    side, angles = math.isqrt(count) + 1, 1j * TAU * fractions.reshape(-1, 1)
    square = np.zeros((side * side, coefficients[0].size), complex)
    square[:count] = coefficients.reshape(count, -1)
    inner = np.exp(angles * np.arange(side)) @ square.reshape(side, side, -1).swapaxes(
        0, 1
    ).reshape(side, -1)
    outer = np.exp(angles * (side * np.arange(side) - count // 2))
    values = outer[:, None] @ inner.reshape(len(angles), side, coefficients[0].size)
    return values.reshape((*fractions.shape, *coefficients.shape[1:]))


def ladder(at_least: float) -> int:
    """The next resolution among 8, 10, 12, 16, 20, 24, 32, ..., which transform quickly."""
    octave = 2
    while True:
        for step in (4, 5, 6):
            if step * octave >= at_least:
                return step * octave
        octave *= 2


def envelope(coefficients: Array, axis: int) -> Array:
    """The largest modulus at each |mode number| along `axis`, relative to the largest of all."""
    others = tuple(other for other in range(coefficients.ndim) if other != axis % coefficients.ndim)
    largest = np.abs(coefficients).max(axis=others)
    folded = np.maximum(largest, largest[::-1])[largest.size // 2 :]
    return folded / (folded.max() or 1.0)


def tail(envelope: Array) -> float:
    """How far an `envelope` has fallen at its end. A symmetry may zero the very last mode."""
    return float(envelope[-2:].max(initial=0))
