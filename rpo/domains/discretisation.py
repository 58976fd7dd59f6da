"""How states are stored while they are computed with."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.domains.space import Space

if TYPE_CHECKING:
    from rpo.parallel.job import Comm

# Without timing, FFTW picks plans for these that are slower than for the next size up.
SLOW_SIZES = {24, 50, 192, 384}


@dataclass(frozen=True)
class Images:
    """Modes of the whole spectrum as multiples of stored coefficients, or of their conjugates."""

    modes: Array
    sources: Array
    conjugated: Array
    factors: Array


class Discretisation:
    """The basis, storage, precision, scales and distribution of a space at one resolution.

    A *packed* state is an array (field, mode) of the independent modes alone. If all fields are
    real it drops the modes -k, and between walls it drops the mirror images. Each coefficient is
    weighted by the root of the number that it stands for, so packing keeps inner products.
    """

    dtype = np.dtype(np.complex128)
    """The precision of every packed array, which the kernels share."""

    def __init__(self, space: Space, shape: Shape) -> None:
        self.space, self.shape, self._walls = space, shape, list(space.walls)
        centre = np.array(shape, int)[:, None] // 2
        whole = np.indices(shape).reshape(len(shape), math.prod(shape)) - centre
        self._conjugated = all(space.real) & (space.side(shape).ravel() < 0)
        self._images = np.where(self._conjugated, -whole, whole)
        self._stored, self._sources, copies = np.unique(
            self._flat(self._folded(self._images)), return_inverse=True, return_counts=True
        )
        self._weights = np.sqrt(copies)
        self.size = len(self._stored)
        """The number of stored modes."""
        self.numbers = whole[:, self._stored]
        """Their mode numbers: (dimension, mode)."""
        self.whole_wavenumbers = space.wavenumbers(shape).reshape(whole.shape)
        self.wavenumbers = self.whole_wavenumbers[:, self._stored]
        self.free = space.free(shape).reshape(len(space.fields), -1)[:, self._stored]
        self.partners = self.locate(-self.numbers)
        """The stored mode at -k, whose coefficient in a real field is tied to this one; or -1."""
        self.is_whole = self.size == whole.shape[1]

    @cached_property
    def reality(self) -> Array:
        """The s with c[field, mode] = s conj(c[field, partner]), or 0 if there is no such tie."""
        signs = np.array(self.space.real) * (-1.0) ** self.space.odd.sum(axis=1)
        return np.outer(signs, self.partners >= 0)

    def locate(self, numbers: Array) -> Array:
        """Where modes (dimension, count) of this resolution are stored; -1 if they are not."""
        flat = self._flat(self._folded(numbers))
        return np.where(self._conjugated[flat], -1, self._sources[flat])

    def pack(self, states: Array) -> Array:
        """(..., field, mode) from states (..., field, *shape) that lie in the space."""
        flat = states.reshape(*states.shape[: states.ndim - len(self.shape)], len(self._sources))
        if self.is_whole:
            return np.array(flat, self.dtype, order="C")
        return np.ascontiguousarray(flat.take(self._stored, -1) * self._weights, self.dtype)

    def unpack(self, packed: Array) -> Array:
        """The inverse of `pack`."""
        if not self.is_whole:
            packed = packed.take(self._sources, -1) * self._field_factors
            np.conjugate(packed, out=packed, where=self._conjugated)
        return packed.reshape(*packed.shape[:-1], *self.shape)

    def unpack_loop(self, packed: Array) -> Array:
        """As `unpack`, for space-time coefficients. Conjugation reverses frequencies."""
        whole = self.unpack(packed)
        return (
            whole
            if self.is_whole
            else np.where(self._conjugated.reshape(self.shape), whole[::-1], whole)
        )

    def images(self, real: bool, odd: Array) -> list[Images]:
        """The whole spectrum of a function with this reality and parity, as a sum of images.

        The first images cover each mode once. Where both k and -k of a real function are stored,
        each contributes half, so that the sum is real whatever the packed coefficients are.
        """
        everywhere, factors = np.arange(len(self._sources)), self._factors(odd)
        tied = real & (self.partners[self._sources] >= 0)
        first = Images(everywhere, self._sources, self._conjugated, factors / (1 + tied))
        if not tied.any():
            return [first]
        sources, halves = self.partners[self._sources[tied]], (-1.0) ** odd.sum() * factors / 2
        return [first, Images(everywhere[tied], sources, ~self._conjugated[tied], halves[tied])]

    def padded(self, degree: int) -> Shape:
        """The grid on which a product of `degree` factors has no aliasing."""
        return tuple(padded_size(count, degree) for count in self.shape)

    def share(self, comm: Comm) -> slice:
        """The stored modes that this rank holds of a loop that `comm` shares."""
        if comm.size == 1:
            return slice(0, self.size)
        from mpi4py import MPI
        from mpi4py_fft.pencil import Pencil

        pencil = Pencil([MPI.COMM_SELF, comm], (comm.size, self.size), 0)
        return slice(pencil.substart[1], pencil.substart[1] + pencil.subshape[1])

    @cached_property
    def _field_factors(self) -> Array:
        return np.array([self._factors(odd) for odd in self.space.odd])

    def _factors(self, odd: Array) -> Array:
        """What multiplies the stored coefficient to give each mode of the whole spectrum."""
        signs = np.sign(self._images[odd]).prod(axis=0)
        return np.asarray(signs / self._weights[self._sources])

    def _folded(self, numbers: Array) -> Array:
        folded = numbers.copy()
        folded[self._walls] = np.abs(folded[self._walls])
        return folded

    def _flat(self, numbers: Array) -> Array:
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        return np.asarray(np.array(strides, int) @ numbers + math.prod(self.shape) // 2)


discretise = lru_cache(maxsize=64)(Discretisation)


def padded_size(count: int, degree: int, multiple: int = 1) -> int:
    """The fewest points, with small prime factors, that dealias a product of `degree` factors."""
    if count == 1:
        return 1
    needed = -(-max((degree + 1) * (count // 2) + 1, count + 1) // multiple)
    octaves = range(needed.bit_length() + 1)
    sizes = {multiple * (odd << k) for odd in (1, 3, 5, 25) for k in octaves} - SLOW_SIZES
    return min(size for size in sizes if size >= multiple * needed)
