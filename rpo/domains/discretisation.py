"""The packed layout, in which the solvers and the kernels store states."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.core.tolerances import STRUCTURAL_ZERO
from rpo.domains.space import Space

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


@dataclass(frozen=True)
class Images:
    """A sparse map: entry `modes[i]` gains `factors[i]` times entry `sources[i]`.

    The source is conjugated first where `conjugated[i]` is set.
    """

    modes: Array
    sources: Array
    conjugated: Array
    factors: Array


class Discretisation:
    """A space at one shape, with only its independent modes stored.

    A *packed* state is an array (field, mode). If all fields are real it drops the modes -k, and
    between walls it drops the mirror images. Each coefficient is multiplied by the square root of
    the number of coefficients that it stands for, so packing preserves inner products.

    Get one from `discretise`, which keeps those that were used last.
    """

    dtype = np.dtype(np.complex128)
    """The precision of every packed array, which the kernels share."""

    def __init__(self, space: Space, shape: Shape) -> None:
        self.space, self.shape = space, shape
        domain = space.domain
        whole = domain.numbers(shape).reshape(len(shape), math.prod(shape))
        # Each mode of the whole spectrum comes from one stored mode, perhaps by conjugation.
        self._conjugated = all(space.real) & (domain.half_space(whole) < 0)
        self._unconjugated = np.where(self._conjugated, domain.conjugate_numbers(whole), whole)
        self._stored, self._sources, copies = np.unique(
            self._representatives(self._unconjugated), return_inverse=True, return_counts=True
        )
        self._weights = np.sqrt(copies)
        self.size = len(self._stored)
        """The number of stored modes."""
        self.is_whole = self.size == whole.shape[1]
        """Whether every mode is stored."""
        self.numbers = whole[:, self._stored]
        """The numbers of the stored modes: (axis, mode)."""
        self.modes = domain.modes(shape)[self._stored]
        """The stored modes, on which to build linear operators."""
        self.free = space.free(shape).reshape(len(space.fields), -1)[:, self._stored]
        """Whether each packed coefficient may differ from zero."""
        self.partners = self._locate(domain.conjugate_numbers(self.numbers))
        """Where the conjugate of each mode is stored, or -1 if it is not."""

    @cached_property
    def reality(self) -> Array:
        """The s with c[field, mode] = s conj(c[field, partner]), or 0 if there is no such tie."""
        signs = np.array(self.space.real) * (-1.0) ** self.space.odd.sum(axis=1)
        return np.outer(signs, self.partners >= 0)

    @cached_property
    def roughness(self) -> Array:
        """`Box.roughness` of each stored mode."""
        return self.space.domain.roughness(self.shape).ravel()[self._stored]

    def padded(self, degree: int) -> Shape:
        """The numbers of nodes on which a product of `degree` factors has no aliasing."""
        return self.space.domain.padded(self.shape, degree)

    # Packing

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
        """As `unpack`, for a Fourier series in time, whose frequencies conjugation reverses."""
        whole = self.unpack(packed)
        if self.is_whole:
            return whole
        return np.where(self._conjugated.reshape(self.shape), whole[::-1], whole)

    # Other resolutions

    def _locate(self, numbers: Array) -> Array:
        """Where modes (axis, count) that lie within this shape are stored; -1 if they are not."""
        flat = self._representatives(numbers)
        return np.where(self._conjugated[flat], -1, self._sources[flat])

    def places_in(self, other: Discretisation) -> Array:
        """Where another shape of the same space stores each of these modes; -1 if it lacks one."""
        places = np.full(self.size, -1)
        is_shared = np.ones(self.size, bool)
        for basis, row, count in zip(self.space.domain.bases, self.numbers, other.shape):
            is_shared &= np.isin(row, basis.numbers(count))
        places[is_shared] = other._locate(self.numbers[:, is_shared])
        return places

    def shape_around(self, chosen: Array) -> Shape:
        """The smallest shape that holds the stored modes that a mask chooses."""
        return self.space.domain.shape_up_to(np.abs(self.numbers[:, chosen]).max(axis=1, initial=0))

    # Sparse maps

    def images(self, real: bool, odd: Array) -> list[Images]:
        """The whole spectrum of a function with this reality and parity, from its packed one.

        It is the sum of the maps in the list, of which the first covers each mode once. Where both
        k and -k of a real function are stored, each contributes half. So the sum is real whatever
        the packed coefficients are.
        """
        everywhere, factors = np.arange(len(self._sources)), self._factors(odd)
        tied = real & (self.partners[self._sources] >= 0)
        first = Images(everywhere, self._sources, self._conjugated, factors / (1 + tied))
        if not tied.any():
            return [first]
        sources, halves = self.partners[self._sources[tied]], (-1.0) ** odd.sum() * factors / 2
        return [first, Images(everywhere[tied], sources, ~self._conjugated[tied], halves[tied])]

    def images_under(self, symmetry: Callable[[Array], Array]) -> Images:
        """A symmetry of states, as a sparse map of flattened packed states.

        A symmetry takes each mode to one other mode. So three probes for each field reveal all of
        it: 1 in every mode gives the factors, i in every mode tells which are conjugated, and a
        different integer in every mode tells the sources.
        """
        patterns = np.array([np.ones(self.size), np.full(self.size, 1j), 1 + np.arange(self.size)])
        probes = np.eye(len(self.free))[:, None, :, None] * patterns[:, None, :]
        responses = self.pack(symmetry(self.unpack(probes)))  # (source field, probe, field, mode)
        source_field, field, mode = np.nonzero(np.abs(responses[:, 0]) > STRUCTURAL_ZERO)
        of_one, of_i, of_label = responses[source_field, :, field, mode].T
        source_mode = np.abs(of_label / of_one).round().astype(int) - 1
        targets, sources = field * self.size + mode, source_field * self.size + source_mode
        return Images(targets, sources, (of_i / of_one).imag < 0, of_one)

    def matrix_of(self, symmetry: Callable[[Array], Array]) -> csr_matrix:
        """The real matrix of a symmetry, on packed states as `flatten` gives them."""
        from scipy.sparse import csr_matrix  # slow to import, and reading files needs none

        images = self.images_under(symmetry)
        real, imaginary = images.factors.real, images.factors.imag
        sign = np.where(images.conjugated, -1, 1)
        entries = np.array([real, -sign * imaginary, imaginary, sign * real])
        rows = 2 * images.modes + np.array([[0], [0], [1], [1]])
        columns = 2 * images.sources + np.array([[0], [1], [0], [1]])
        size = 2 * self.free.size
        return csr_matrix((entries.ravel(), (rows.ravel(), columns.ravel())), (size, size))

    @cached_property
    def real_basis(self) -> csr_matrix:
        """An orthonormal basis over the reals, whose rows are flattened packed states."""
        from scipy.sparse import csr_matrix, diags  # slow to import, and reading files needs none

        fields, modes = np.nonzero(self.free)
        signs = self.reality[fields, modes]
        partners = np.where(signs != 0, self.partners[modes], modes)
        # A tie c = s conj(c') joins the real parts with the sign s, and the imaginary ones with -s.
        own = 2 * (fields * self.size + modes)[:, None] + [0, 1]
        tied = 2 * (fields * self.size + partners)[:, None] + [0, 1]
        entries = np.append(np.ones(own.size), np.outer(signs, [1, -1]))
        places = np.tile(np.arange(own.size), 2), np.append(own, tied)
        rows = csr_matrix((entries, places), (own.size, 2 * self.free.size))
        norms = np.sqrt(np.ravel(rows.multiply(rows).sum(axis=1)))
        kept = np.flatnonzero((norms > 0) & np.repeat(partners >= modes, 2))
        return diags(1 / norms[kept]) @ rows[kept]

    @cached_property
    def _field_factors(self) -> Array:
        return np.array([self._factors(odd) for odd in self.space.odd])

    def _factors(self, odd: Array) -> Array:
        """What multiplies the stored coefficient to give each mode of the whole spectrum."""
        signs = np.sign(self._unconjugated[odd]).prod(axis=0)
        return np.asarray(signs / self._weights[self._sources])

    def _representatives(self, numbers: Array) -> Array:
        """`Box.representatives` of modes (axis, count), as places in a flattened state."""
        domain, flat = self.space.domain, np.zeros(numbers.shape[1], int)
        for index, count in zip(
            domain.index(domain.representatives(numbers), self.shape), self.shape
        ):
            flat = flat * count + index
        return flat


discretise = lru_cache(maxsize=64)(Discretisation)
