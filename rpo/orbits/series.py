"""A Fourier series in time of states, whose frequencies may be shared among ranks."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import TAU, Array, Shape
from rpo.core.resolution import Resolution
from rpo.parallel.partition import Partition, splits
from rpo.symmetry.group import Group

if TYPE_CHECKING:
    from rpo.parallel.job import Comm


@dataclass(frozen=True, eq=False)
class Series:
    """β(s) = Σ_n b_n exp(2πins), with the coefficients (Nt - 1, field, Nx - 1, ...).

    A series that was placed `among` some ranks is shared by them whenever it is large, and so is
    any that is made from it. `coefficients` then holds only this rank's frequencies, each as a
    whole state, and all those ranks must call each method together.
    """

    group: Group
    coefficients: Array
    ranks: Comm | None = field(default=None, kw_only=True)
    shared: Partition | None = field(default=None, kw_only=True)
    """Who holds each frequency, unless all are here."""

    @property
    def deal(self) -> Partition:
        return self.shared or Partition.of_frequencies(None, len(self.coefficients))

    @property
    def frequencies(self) -> int:
        """The number of modes in time."""
        return len(self.coefficients if self.shared is None else self.shared)

    @property
    def is_steady(self) -> bool:
        return self.frequencies == 1

    @property
    def shape(self) -> Shape:
        """The number of modes along each spatial axis."""
        return self.coefficients.shape[2:]

    @property
    def whole_shape(self) -> Shape:
        """The shape of all the coefficients."""
        return (self.frequencies, *self.coefficients.shape[1:])

    @property
    def size(self) -> int:
        """The number of all the coefficients."""
        return math.prod(self.whole_shape)

    @property
    def axes(self) -> Shape:
        """The axes of `coefficients`, in the order of `resolution`."""
        return (*range(2, self.coefficients.ndim), 0)

    @property
    def resolution(self) -> Resolution:
        """(Nx, ..., Nt) in the paper's sense."""
        return Resolution.of_modes(self.shape, self.frequencies)

    def among(self, comm: Comm | None) -> Self:
        """The same series, shared by these ranks from now on whenever it is large.

        With None it is whole, and stays so.
        """
        comm, wanted = comm if comm and comm.size > 1 else None, splits(comm, self.whole_shape)
        if comm is self.ranks and wanted == bool(self.shared):
            return self
        coefficients = self.deal.joined(self.coefficients)
        if not wanted:
            return replace(self, coefficients=coefficients, ranks=comm, shared=None)
        deal = Partition.of_frequencies(comm, self.frequencies)
        return replace(self, coefficients=coefficients[deal.local], ranks=comm, shared=deal)

    def resized(self, resolution: Shape) -> Self:
        counts = [points - 1 for points in resolution]
        shape = (counts[-1], self.coefficients.shape[1], *counts[:-1])
        if not (self.shared or splits(self.ranks, shape)):
            return replace(self, coefficients=fourier.resize(self.coefficients, counts, self.axes))
        deal = Partition.of_frequencies(self.ranks, counts[-1])
        rows = np.zeros((len(deal.local), *shape[1:]), complex)
        for old, new in zip(*np.intersect1d(self.deal.numbers, deal.numbers, True, True)[1:]):
            rows[new] = self.group.space.resize(self.coefficients[old], shape[2:])
        return replace(self, coefficients=rows, shared=deal).among(self.ranks)

    def norm(self) -> float:
        """The root mean square of ‖β‖."""
        return self.deal.norm(self.coefficients)

    def peaks(self, axis: int, units: Array | None = None) -> Array:
        """The largest modulus at each mode number along an axis, with the fields over `units`."""
        moduli = np.abs(self.coefficients if units is None else self.coefficients / units)
        own = moduli.max(axis=tuple(a for a in range(moduli.ndim) if a != axis), initial=0)
        return self.deal.largest(own) if axis else self.deal.joined(own)

    @cached_property
    def envelopes(self) -> list[Array]:
        """How the spectrum falls along each axis, in the order of `resolution`."""
        return [fourier.envelope(self.peaks(axis), 0) for axis in self.axes]

    def at(self, fractions: Array) -> Array:
        """β at a few values of s, on every rank."""
        if not self.shared:
            return fourier.evaluate(self.coefficients, fractions)
        waves = np.exp(1j * TAU * np.multiply.outer(fractions, self.shared.numbers))
        return self.shared.total(np.tensordot(waves, self.coefficients, 1))

    def constant(self, state: Array) -> Array:
        """Coefficients that are laid out as these, of a series that stays at one state."""
        coefficients = np.zeros_like(self.coefficients)
        coefficients[self.deal.numbers == 0] = state
        return coefficients

    def derivative(self) -> Self:
        """The series of dβ/ds."""
        return replace(self, coefficients=(self.coefficients.T * (1j * TAU * self.deal.numbers)).T)

    def times_of(self, count: int) -> Partition:
        """Who takes which of so many times: one rank all, unless the series is shared."""
        return Partition.of_times(self.deal.comm, count)

    def sampled(self, times: Partition) -> Array:
        """β at this rank's `times`, which are even and no fewer than the frequencies."""
        if not self.shared:
            return fourier.synthesise(self.coefficients, [len(times)], [0])
        return self._from_columns(times, fourier.synthesise(self._columns(), [len(times)], [0]))

    def at_own(self, fractions: Array, times: Partition) -> Array:
        """β at this rank's share of many values of s. The series is shared."""
        return self._from_columns(times, fourier.evaluate(self._columns(), fractions))

    def analysed(self, parts: Iterable[Array], times: Partition) -> Self:
        """The series through even samples, which come in parts that are each dealt as `times`."""
        if times.comm is None:
            coefficients = fourier.analyse(np.concatenate(list(parts)), [0])
            return replace(self, coefficients=coefficients, shared=None).among(self.ranks)
        state = self.coefficients.shape[1:]
        columns = np.concatenate([times.to_columns(p.reshape(len(p), -1)) for p in parts])
        columns = fourier.analyse(columns, [0])
        deal = Partition.of_frequencies(times.comm, len(columns))
        rows = deal.to_rows(columns, math.prod(state)).reshape(len(deal.local), *state)
        return replace(self, coefficients=rows, ranks=times.comm, shared=deal).among(times.comm)

    def _columns(self) -> Array:
        width = math.prod(self.coefficients.shape[1:])
        return self.deal.to_columns(self.coefficients.reshape(len(self.coefficients), width))

    def _from_columns(self, times: Partition, columns: Array) -> Array:
        state = self.coefficients.shape[1:]
        return times.to_rows(columns, math.prod(state)).reshape(len(times.local), *state)
