"""A box with any number of axes, each with its own basis. An ODE's box has no axis."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from rpo.core.arrays import TAU, Array, Shape
from rpo.domains.bases.basis import Basis
from rpo.domains.modes import Modes
from rpo.domains.regime import Regime


@dataclass(frozen=True)
class Box:
    """The tensor product of some bases.

    A `shape` is the number of modes along each axis. The methods act on the last axes of an array,
    one for each basis. Those that apply boundary conditions expect the fields just before them.
    """

    bases: tuple[Basis, ...] = ()

    @property
    def coordinates(self) -> tuple[str, ...]:
        return tuple(basis.coordinate for basis in self.bases)

    @property
    def lengths(self) -> tuple[float, ...]:
        return tuple(basis.length for basis in self.bases)

    @property
    def periods(self) -> tuple[float, ...]:
        """Along each axis, the shortest shift that leaves every state unchanged."""
        return tuple(basis.period for basis in self.bases)

    @cached_property
    def axes(self) -> Shape:
        """The spatial axes of an array, counted from the end."""
        return tuple(range(-len(self.bases), 0))

    @property
    def regime(self) -> Regime:
        return (Regime.ODE, Regime.PDE_1D, Regime.PDE_ND)[min(len(self.bases), 2)]

    @property
    def is_periodic(self) -> bool:
        """Whether no axis has ends."""
        return all(basis.is_periodic for basis in self.bases)

    @property
    def has_plane_waves(self) -> bool:
        """Whether there is an axis, and every mode is a wave exp(ik · x)."""
        return bool(self.bases) and all(basis.has_plane_waves for basis in self.bases)

    # Shapes

    def shape_of(self, array: Array) -> Shape:
        return array.shape[array.ndim - len(self.bases) :]

    def cube(self, count: int) -> Shape:
        """The same count along every axis."""
        return (count,) * len(self.bases)

    @property
    def uniform_shape(self) -> Shape:
        """The shape that holds the constant mode alone."""
        return self.cube(1)

    def shape_up_to(self, degrees: Iterable[int]) -> Shape:
        """The shape with all modes up to these degrees."""
        return tuple(basis.count_up_to(int(degree)) for basis, degree in zip(self.bases, degrees))

    def shape_holding(self, count: float) -> Shape:
        """The smallest cube with at least `count` modes in all."""
        return tuple(math.ceil(count ** (1 / len(self.bases))) for _ in self.bases)

    def next_shape(self, at_least: Iterable[float]) -> Shape:
        """The next shape that transforms quickly, with at least these numbers of modes."""
        return tuple(basis.next_count(count) for basis, count in zip(self.bases, at_least))

    def refined(self, shape: Shape, factor: float) -> Shape:
        """The next shape whose resolution is at least `factor` times that of `shape`."""
        return self.next_shape(factor * (count + 1) - 1 for count in shape)

    def padded(self, shape: Shape, degree: int) -> Shape:
        """The numbers of nodes on which a product of `degree` factors has no aliasing."""
        return tuple(basis.padded(count, degree) for basis, count in zip(self.bases, shape))

    def filled(self, at_least: Iterable[float], degree: int) -> Shape:
        """The largest shape that needs no more `padded` nodes than these numbers of modes do."""
        return tuple(basis.filled(count, degree) for basis, count in zip(self.bases, at_least))

    # Modes

    def numbers(self, shape: Shape) -> Array:
        """The number of every mode along each axis: (axis, *shape)."""
        return _table([basis.numbers(count) for basis, count in zip(self.bases, shape)], int)

    def index(self, numbers: Iterable[Array | int], shape: Shape) -> tuple[Array | int, ...]:
        """Where the modes with these numbers along each axis lie in an array of this shape."""
        return tuple(
            basis.index(number, count) for basis, number, count in zip(self.bases, numbers, shape)
        )

    def representatives(self, numbers: Array) -> Array:
        """For modes (axis, ...), those whose coefficients determine theirs in every field."""
        rows = [basis.representatives(row) for basis, row in zip(self.bases, numbers)]
        return np.array(rows, int).reshape(numbers.shape)

    def conjugate_numbers(self, numbers: Array) -> Array:
        """The complex conjugates of modes (axis, ...)."""
        rows = [basis.conjugate_numbers(row) for basis, row in zip(self.bases, numbers)]
        return np.array(rows, int).reshape(numbers.shape)

    def half_space(self, numbers: Array) -> Array:
        """+1 for each mode that is stored for a real field, -1 for its conjugate, 0 if neither.

        The first axis that tells a mode from its conjugate decides.
        """
        side = np.zeros(numbers.shape[1:], int)
        for basis, row in zip(self.bases, numbers):
            side = np.where(side == 0, basis.half_space(row), side)
        return side

    def mirror_classes(self, shape: Shape) -> Array:
        """A label for each of the flattened modes, shared by those that reflections exchange."""
        degrees = np.abs(self.numbers(shape)).reshape(len(shape), math.prod(shape))
        return np.unique(np.ravel_multi_index(tuple(degrees), shape), return_inverse=True)[1]

    def modes(self, shape: Shape) -> Modes:
        """All the modes of a shape, in the order of a flattened array."""
        return _modes(self, tuple(shape))

    def wavenumbers(self, shape: Shape) -> Array:
        """The wave vector of every mode, as a read-only array (axis, *shape)."""
        return self.modes(shape).wavenumbers.reshape(len(self.bases), *shape)

    def roughness(self, shape: Shape) -> Array:
        """|k|² for every mode (*shape), relative to that of the longest wave."""
        longest_wave = TAU / max(self.periods, default=1.0)
        return np.asarray((self.wavenumbers(shape) ** 2).sum(axis=0) / longest_wave**2)

    # Decay of the coefficients

    def peaks(self, coefficients: Array) -> list[Array]:
        """For each axis, the largest modulus at each of its modes."""
        moduli, everything = np.abs(coefficients), range(-coefficients.ndim, 0)
        return [
            moduli.max(axis=tuple(other for other in everything if other != axis), initial=0)
            for axis in self.axes
        ]

    def envelopes(self, peaks: Sequence[Array]) -> list[Array]:
        """For each axis, the `peaks` by degree, relative to the largest."""
        return [
            basis.by_degree(line) / (line.max() or 1.0) for basis, line in zip(self.bases, peaks)
        ]

    def supports(self, peaks: Sequence[Array], floor: float) -> list[Array]:
        """For each axis, the mode numbers whose `peaks` exceed `floor` times the largest."""
        return [
            basis.numbers(len(line))[line > floor * line.max()]
            for basis, line in zip(self.bases, peaks)
        ]

    def shape_above(self, coefficients: Array, floor: float, least: int = 0) -> Shape:
        """The smallest shape with every coefficient that exceeds `floor` times the largest.

        It reaches the degree `least` along each axis, if the coefficients' own shape does.
        """
        envelopes = self.envelopes(self.peaks(coefficients))
        degrees = (np.flatnonzero(envelope > floor).max(initial=least) for envelope in envelopes)
        return tuple(map(min, self.shape_up_to(degrees), self.shape_of(coefficients)))

    # Maps of coefficients

    def resize(self, coefficients: Array, shape: Shape) -> Array:
        """A copy that is truncated, or padded with zeros, to this shape."""
        common = [
            basis.common_modes(old, new)
            for basis, old, new in zip(self.bases, self.shape_of(coefficients), shape)
        ]
        batch = coefficients.shape[: coefficients.ndim - len(self.bases)]
        resized = np.zeros((*batch, *shape), complex)
        resized[(..., *(new for _, new in common))] = coefficients[
            (..., *(old for old, _ in common))
        ]
        return resized

    def conjugate(self, coefficients: Array) -> Array:
        """The coefficients of the complex conjugate function."""
        return coefficients[(..., *(basis.conjugate_order() for basis in self.bases))].conj()

    def substitute(self, coefficients: Array, rotation: Array, offset: Array) -> Array:
        """The coefficients of u(rotation x + offset), for a signed permutation of the axes."""
        if offset.any():
            shape = self.shape_of(coefficients)
            coefficients = coefficients * np.exp(self.modes(shape).translation(offset)).reshape(
                shape
            )
        for (basis, axis), row in zip(self._bases_and_axes(), rotation):
            if row.sum() < 0:
                coefficients = basis.reflect(coefficients, axis)
        targets = [self.axes[np.abs(row).argmax()] for row in rotation]
        return np.moveaxis(coefficients, self.axes, targets)

    def constrain(self, states: Array) -> Array:
        """The orthogonal projection of states onto those that obey the boundary conditions."""
        for basis, axis in self._bases_and_axes():
            states = basis.constrain(states, axis, self._field_axis)
        return states

    def odd(self, fields: int) -> Array:
        """Whether each field is odd about the ends of each axis: (field, axis)."""
        rows = [basis.odd(fields) for basis in self.bases]
        return np.array(rows, bool).reshape(len(self.bases), fields).T

    # The user's grid

    def grid(self, points: Shape) -> list[Array]:
        """The coordinates along each axis."""
        return [basis.grid(count) for basis, count in zip(self.bases, points)]

    def synthesise(self, coefficients: Array, points: Shape) -> Array:
        """The values on the `grid`."""
        for (basis, axis), count in zip(self._bases_and_axes(), points):
            coefficients = basis.synthesise(coefficients, count, axis)
        return coefficients

    def analyse(self, values: Array) -> Array:
        """The coefficients of fields with these values on the `grid`."""
        for basis, axis in self._bases_and_axes():
            values = basis.analyse(values, axis, self._field_axis)
        return values.astype(complex)

    def from_closed_grid(self, values: Array) -> Array:
        """Values on the `grid`, from those on an even grid that includes both ends of each axis."""
        for basis, axis in self._bases_and_axes():
            values = basis.from_closed_grid(values, axis)
        return values

    # The nodes at which nonlinear terms are evaluated

    def nodes(self, points: Shape) -> list[Array]:
        """Their coordinates along each axis."""
        return [basis.nodes(count) for basis, count in zip(self.bases, points)]

    def quadrature(self, points: Shape) -> list[Array]:
        """Weights along each axis, with which the mean over the nodes is the mean over the box."""
        return [basis.quadrature(count) for basis, count in zip(self.bases, points)]

    def to_nodes(self, coefficients: Array, points: Shape) -> Array:
        """The values at the nodes."""
        for (basis, axis), count in zip(self._bases_and_axes(), points):
            coefficients = basis.to_nodes(coefficients, count, axis)
        return coefficients

    def from_nodes(self, values: Array) -> Array:
        """The inverse of `to_nodes`."""
        for basis, axis in self._bases_and_axes():
            values = basis.from_nodes(values, axis)
        return values

    @property
    def _field_axis(self) -> int:
        return -len(self.bases) - 1

    def _bases_and_axes(self) -> Iterator[tuple[Basis, int]]:
        return zip(self.bases, self.axes)


def _table(lines: list[Array], dtype: type) -> Array:
    """The tensor product of one line of values for each axis: (axis, *lengths of the lines)."""
    table: Array = np.array(np.meshgrid(*lines, indexing="ij"), dtype)
    return table.reshape(len(lines), *map(len, lines))


@lru_cache(maxsize=32)
def _modes(box: Box, shape: Shape) -> Modes:
    lines = [basis.wavenumbers(count) for basis, count in zip(box.bases, shape)]
    wavenumbers = _table(lines, float).reshape(len(shape), math.prod(shape))
    wavenumbers.flags.writeable = False
    return Modes(wavenumbers)
