"""A Fourier series in time whose coefficients are states, distributed over a mesh of ranks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import TAU, Array, Shape
from rpo.core.resolution import Resolution
from rpo.parallel.layout import ONE_RANK, Layout, choose_layout
from rpo.parallel.partition import Partition, Sliceable
from rpo.symmetry.group import Group

if TYPE_CHECKING:
    from rpo.parallel.job import Comm


@dataclass(frozen=True, eq=False)
class Series:
    """β(s) = Σ_n b_n exp(2πins), where each b_n is a state (field, *modes).

    A series is stored by frequency, as its `layout` says. All ranks of the layout call each method
    together and get the same answer, except that an array called *local* is one rank's share.
    """

    group: Group
    local: Array
    """This rank's b_n, in ascending order of n: (frequency, field, *modes)."""
    layout: Layout = field(default=ONE_RANK, kw_only=True)
    remote_frequencies: int = field(default=0, kw_only=True)
    """How many of the b_n this rank does not hold."""

    @property
    def frequencies(self) -> int:
        """The number of modes in time."""
        return len(self.local) + self.remote_frequencies

    @property
    def is_steady(self) -> bool:
        return self.frequencies == 1

    @property
    def parts(self) -> int:
        """The number of images of its first part that the series is known to consist of."""
        return 1

    @property
    def shape(self) -> Shape:
        """The number of modes along each spatial axis."""
        return self.local.shape[2:]

    @property
    def whole_shape(self) -> Shape:
        """The shape of all the coefficients."""
        return (self.frequencies, *self.local.shape[1:])

    @property
    def size(self) -> int:
        """The number of all the coefficients."""
        return math.prod(self.whole_shape)

    @property
    def axes(self) -> Shape:
        """The axes of the coefficients, in the order of `resolution`."""
        return (*range(2, self.local.ndim), 0)

    @property
    def resolution(self) -> Resolution:
        """(Nx, ..., Nt) in the paper's sense."""
        return Resolution.of_modes(self.shape, self.frequencies)

    @cached_property
    def partition(self) -> Partition:
        """Which rank holds each frequency."""
        return self.layout.frequencies(self.frequencies)

    def distributed(self, comm: Comm | None) -> Self:
        """The same series on the ranks of `comm`, with the mesh that `choose_layout` gives.

        A series that is made from it stays on those ranks, with a mesh that suits its own size.
        """
        return self._moved_to(choose_layout(comm, self.whole_shape, self.parts))

    def distributed_like(self, other: Series) -> Self:
        """The same series on the ranks of another."""
        return self._moved_to(other.layout.chosen_for(self.whole_shape, self.parts))

    def agreed(self) -> Self:
        """The first rank's copy, if each rank has computed the whole series for itself."""
        return self.layout.agree(self)

    def gathered(self) -> Self:
        """The whole series on each rank, which may then use it alone."""
        return self._moved_to(ONE_RANK)

    def gather(self) -> Array:
        """All the coefficients, on every rank."""
        return self.partition.gather(self.local)

    def stream(self) -> Iterator[tuple[slice, Array]]:
        """All the coefficients in blocks of frequencies, each with its place along the first axis.

        No rank holds more than one block beyond its share. Every rank must exhaust the iterator.
        """
        return self.partition.stream(self.local)

    def with_local(self, local: Array) -> Self:
        """The same with other local coefficients."""
        return replace(self, local=local)

    def with_coefficients(self, whole: Sliceable) -> Self:
        """The same with other coefficients, of which each rank reads only its own."""
        return self._with_share_of(whole, self.layout.chosen_for(whole.shape, self.parts))

    def with_harmonics(self, harmonics: Mapping[int, Array]) -> Self:
        """The same with the given b_n, and zero at all other frequencies."""
        local = np.zeros(self.local.shape, complex)
        for number, state in harmonics.items():
            local[self.partition.numbers == number] = state
        return self.with_local(local)

    def constant(self, state: Array) -> Array:
        """The local coefficients of a series that stays at one state."""
        return self.with_harmonics({0: state}).local

    def resized(self, resolution: Shape) -> Self:
        """The series truncated, or padded with zeros, to (Nx, ..., Nt)."""
        resolution = Resolution(resolution)
        shape = (resolution.frequencies, self.local.shape[1], *resolution.shape)
        layout = self.layout.chosen_for(shape, self.parts)
        # Resizing on the finer of the two meshes keeps each rank's share small.
        if layout.mesh.time > self.layout.mesh.time:
            return self._moved_to(layout)._resized_locally(resolution)
        return self._resized_locally(resolution)._moved_to(layout)

    def derivative(self) -> Self:
        """The series of dβ/ds."""
        return self.with_local((self.local.T * (1j * TAU * self.partition.numbers)).T)

    def harmonic(self, number: int) -> Array:
        """The state b_n. It is zero beyond the resolution."""
        return self.partition.sum(self.local[self.partition.numbers == number].sum(axis=0))

    def mean_state(self) -> Array:
        """b_0, the mean of β. It is the state of a steady loop."""
        return self.harmonic(0)

    def norm(self) -> float:
        """The root mean square of ‖β‖."""
        return self.partition.norm(self.local)

    def dot(self, other: Series) -> float:
        """The mean real inner product with a series of the same resolution and layout."""
        return self.partition.sum(float(np.vdot(self.local, other.local).real))

    def field_powers(self) -> Array:
        """The mean of ‖β‖² in each field."""
        return self.partition.sum((np.abs(self.local) ** 2).sum(axis=self.axes))

    def max_modulus(self) -> float:
        """The largest modulus of any coefficient."""
        return self.partition.max(float(np.abs(self.local).max(initial=0)))

    def peaks(self, axis: int, units: Array | None = None) -> Array:
        """The largest modulus at each mode number along an axis, with the fields over `units`."""
        moduli = np.abs(self.local if units is None else self.local / units)
        others = tuple(other for other in range(moduli.ndim) if other != axis)
        peaks = moduli.max(axis=others, initial=0)
        return self.partition.max(peaks) if axis else self.partition.gather(peaks)

    @cached_property
    def envelopes(self) -> list[Array]:
        """How the spectrum falls along each axis, in the order of `resolution`."""
        *in_space, in_time = map(self.peaks, self.axes)
        return [*self.group.space.domain.envelopes(in_space), fourier.envelope(in_time, 0)]

    def map_frequencies(self, function: Callable[[Array], Array]) -> Array:
        """A few numbers for each frequency. `function` maps a batch of the b_n to (n, ...)."""
        return self.partition.gather(function(self.local))

    def at(self, fractions: Array) -> Array:
        """β at a few values of s: (*fractions, field, *modes)."""
        if self.layout.mesh.time == 1:  # consecutive frequencies allow a faster sum
            return fourier.evaluate(self.local, fractions)
        waves = np.exp(1j * TAU * np.multiply.outer(fractions, self.partition.numbers))
        return self.partition.sum(np.tensordot(waves, self.local, 1))

    def local_at(self, fractions: Array, times: Partition) -> Array:
        """β at this rank's share of many values of s, which are divided as `times`."""
        return self._to_times(fourier.evaluate(self._columns(), fractions), times)

    def sampled(self, times: Partition) -> Array:
        """β at this rank's share of even values of s, which are no fewer than the frequencies."""
        return self._to_times(fourier.synthesise(self._columns(), [len(times)], [0]), times)

    def through_samples(self, parts: Iterable[Array], times: Partition) -> Self:
        """The inverse of `sampled`. The samples come in parts, each divided as `times`."""
        state_shape = self.local.shape[1:]
        columns = np.concatenate([times.to_columns(part.reshape(len(part), -1)) for part in parts])
        columns = fourier.analyse(columns, [0])
        local = self.layout.frequencies(len(columns)).to_rows(columns, math.prod(state_shape))
        series = self._holding(local.reshape(len(local), *state_shape), len(columns), self.layout)
        return series.distributed_like(series)

    def _holding(self, local: Array, frequencies: int, layout: Layout) -> Self:
        remote = frequencies - len(local)
        return replace(self, local=local, layout=layout, remote_frequencies=remote)

    def _with_share_of(self, whole: Sliceable, layout: Layout) -> Self:
        frequencies = whole.shape[0]
        return self._holding(layout.frequencies(frequencies).take(whole), frequencies, layout)

    def _moved_to(self, layout: Layout) -> Self:
        if layout is self.layout:
            return self
        local = self.local
        if not layout.stores_like(self.layout):
            local = self.partition.redistribute(local, layout.frequencies(self.frequencies))
        return self._holding(local, self.frequencies, layout)

    def _resized_locally(self, resolution: Resolution) -> Self:
        # A rank's frequencies are symmetric about zero, so they are resized like a whole series.
        count = len(self.layout.frequencies(resolution.frequencies).local)
        local = self.group.space.resize(fourier.resize(self.local, [count], [0]), resolution.shape)
        return self._holding(local, resolution.frequencies, self.layout)

    def _columns(self) -> Array:
        """All frequencies of this rank's share of a flattened state."""
        width = math.prod(self.local.shape[1:])
        return self.partition.to_columns(self.local.reshape(len(self.local), width))

    def _to_times(self, columns: Array, times: Partition) -> Array:
        """Whole states at this rank's times, from its share of a flattened state at all times."""
        state_shape = self.local.shape[1:]
        states = times.to_rows(columns, math.prod(state_shape))
        return states.reshape(len(times.local), *state_shape)
