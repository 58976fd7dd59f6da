"""The state space: some fields on a box of any dimension, zero included."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from rpo.core import fourier
from rpo.core.arrays import TAU, Array, Shape
from rpo.domains.regime import Regime


@dataclass(frozen=True)
class Space:
    """A state is a complex array (field, *modes), and a batch of states has leading axes.

    It holds the whole Fourier spectrum of each field over its scale. Between walls, that is the
    spectrum of the field's odd or even extension to twice the length. Computations store only the
    independent modes: see `Discretisation`.
    """

    fields: tuple[str, ...]
    real: tuple[bool, ...]
    zero_mean: tuple[bool, ...]
    coordinates: tuple[str, ...]
    lengths: tuple[float, ...]
    walls: tuple[int, ...] = ()
    """The axes that end in walls. The others are periodic."""
    dirichlet: tuple[tuple[int, int], ...] = ()
    """The pairs (field, axis) of each field that vanishes at the walls of that axis."""
    scales: tuple[float, ...] = ()
    """The unit of each field. Empty means the user's own units."""
    angles: tuple[int, ...] = ()
    """The fields that count modulo 2π. States hold them unwrapped, as they grow along a path."""
    forced: bool = False
    """Whether the last field is the phase of a periodic forcing, which is hidden from users."""

    @property
    def declared(self) -> Space:
        """The space of the user's own fields."""
        if not self.forced:
            return self
        members = ("fields", "real", "zero_mean", "scales", "angles")
        return replace(self, forced=False, **{name: getattr(self, name)[:-1] for name in members})

    @cached_property
    def periods(self) -> tuple[float, ...]:
        """The length after which the Fourier series repeats, along each axis."""
        return tuple(L * (1 + (axis in self.walls)) for axis, L in enumerate(self.lengths))

    @property
    def units(self) -> Array:
        """The scale of each field, shaped to broadcast against states."""
        return self.per_field(np.array(self.scales or np.ones(len(self.fields))))

    @property
    def odd(self) -> Array:
        """Whether each field is a sine series along each axis: (field, axis)."""
        odd = np.zeros((len(self.fields), self.dimension), bool)
        for pair in self.dirichlet:
            odd[pair] = True
        return odd

    @property
    def dimension(self) -> int:
        return len(self.lengths)

    @property
    def regime(self) -> Regime:
        """Which row of each table of default options suits this space."""
        return (Regime.ODE, Regime.PDE_1D, Regime.PDE_ND)[min(self.dimension, 2)]

    @property
    def axes(self) -> Shape:
        """The spatial axes of a state, counted from the end."""
        return tuple(range(-self.dimension, 0))

    @property
    def state_axes(self) -> Shape:
        return (-self.dimension - 1, *self.axes)

    def shape_of(self, states: Array) -> Shape:
        """The number of modes along each spatial axis."""
        return states.shape[states.ndim - self.dimension :]

    def wavenumbers(self, shape: Shape) -> Array:
        """The wave vector of every mode, as a read-only array (dimension, *shape)."""
        return _wavenumbers(self.periods, tuple(shape))

    def per_field(self, values: tuple[bool, ...] | Array) -> Array:
        """One value for each field, shaped to broadcast against states."""
        return np.reshape(values, (-1,) + (1,) * self.dimension)

    def free(self, shape: Shape) -> Array:
        """Whether each coefficient (field, *shape) may differ from zero."""
        constant = self.wavenumbers(shape) == 0
        held = self.per_field(self.zero_mean) & constant.all(axis=0)
        for field, axis in self.dirichlet:
            held[field] |= constant[axis]
        if self.forced:
            held[-1] = ~constant.all(axis=0)
        return ~held

    def conjugate(self, states: Array) -> Array:
        """The coefficients of the complex conjugate of the fields."""
        return np.flip(states, self.axes).conj()

    def project(self, states: Array) -> Array:
        """The nearest states whose real fields are real and whose held means are zero."""
        if any(self.real):
            real_part = (states + self.conjugate(states)) / 2
            states = np.where(self.per_field(self.real), real_part, states)
        states = self.reflected_in_walls(states)
        return (
            states * self.free(self.shape_of(states))
            if any(self.zero_mean) or self.forced
            else states
        )

    def reflected_in_walls(self, states: Array) -> Array:
        """The part of each field that is odd or even about the walls, as it should be."""
        for axis in self.walls:
            mirrored = np.flip(states, self.axes[axis])
            states = (states + np.where(self.per_field(self.odd[:, axis]), -mirrored, mirrored)) / 2
        return states

    def means(self, states: Array) -> Array:
        """The real mean of each field: (..., field)."""
        return states[self._mean_mode(states)].real

    def whole_turns(self, states: Array) -> Array:
        """The uniform states that hold the multiple of 2π nearest to each angle's mean."""
        turns, place = np.zeros_like(states), self._mean_mode(states, list(self.angles))
        turns[place] = TAU * np.round(states[place].real / TAU)
        return turns

    def wrapped(self, states: Array) -> Array:
        """The same states, with each angle's mean between -π and π."""
        return states - self.whole_turns(states) if self.angles else states

    def embedded(self, states: Array) -> Array:
        """States with exp(iθ) for each angle's mean θ, so distances ignore whole turns."""
        if self.angles:
            states, place = states.astype(complex), self._mean_mode(states, list(self.angles))
            states[place] = np.exp(1j * states[place].real)
        return states

    def _mean_mode(self, states: Array, fields: slice | list[int] = slice(None)) -> tuple:
        return (..., fields, *(count // 2 for count in self.shape_of(states)))

    def resize(self, states: Array, shape: Shape) -> Array:
        return fourier.resize(states, shape, self.axes)

    def grid(self, points: Shape) -> list[Array]:
        """The coordinates along each axis: x_j = jL/N, or (j + 1/2)L/N between walls."""
        return [
            (np.arange(count) + (axis in self.walls) / 2) * length / count
            for axis, (count, length) in enumerate(zip(points, self.lengths))
        ]

    def values(self, states: Array, points: Shape | None = None) -> Array:
        """The fields in the user's units on the `grid`, by default of their own resolution."""
        points = points or tuple(count + 1 for count in self.shape_of(states))
        values = states * self.units if self.scales else states
        for axis, (place, count) in enumerate(zip(self.axes, points)):
            if axis in self.walls:
                values = fourier.synthesise_between_walls(values, count, place)
            else:
                values = fourier.synthesise(values, [count], [place])
        return values

    def from_values(self, values: Array) -> Array:
        """The states with these values on the `grid`: the inverse of `values`."""
        for axis, place in enumerate(self.axes):
            if axis in self.walls:
                signs = self.per_field(1 - 2 * self.odd[:, axis])
                values = fourier.analyse_between_walls(values, signs, place)
            else:
                values = fourier.analyse(values, [place])
        return self.project(values.astype(complex) / self.units)

    def dot(self, first: Array, second: Array) -> Array:
        """The real inner product: the mean over the box of Re(conj(first) second)."""
        return (first.conj() * second).real.sum(axis=self.state_axes)

    def norm(self, states: Array) -> Array:
        return np.sqrt(self.dot(states, states))

    def random(self, rng: np.random.Generator, shape: Shape, width: float = 3.0) -> Array:
        """A state of unit norm, with most of its energy in mode numbers up to `width`."""
        numbers = self.wavenumbers(shape) * self.per_field(np.array(self.periods)) / TAU
        size = (len(self.fields), *shape)
        noise = rng.normal(size=size) + 1j * rng.normal(size=size)
        state = self.project(noise * np.exp(-(numbers**2).sum(axis=0) / width**2))
        return state / self.norm(state)

    def uniform(self, values: ArrayLike, shape: Shape) -> Array:
        """The state in which each field has a constant value, given in the user's units."""
        if self.forced and np.size(values) == len(self.fields) - 1:
            values = np.append(values, 0.0)
        constants = self.per_field(np.broadcast_to(values, len(self.fields)))
        return self.project(self.resize(constants / self.units, shape))

    def degrees_of_freedom(self, shape: Shape) -> int:
        """The real dimension of the truncated state space."""
        return int((self._independent(shape) * (2 - self.per_field(self.real))).sum())

    def basis(self, shape: Shape, count: int | None = None) -> Array:
        """An orthonormal basis over the reals, long waves first, or its first `count` members."""
        size, wavenumbers = int(np.prod(shape)), self.wavenumbers(shape)
        order = np.argsort((wavenumbers**2).sum(axis=0), axis=None, kind="stable")
        # A real field's mode -k repeats the mode k, and where the two are one mode its coefficient
        # is real, or imaginary if the field is odd along an odd number of axes.
        side = self.side(shape).ravel()
        real, imaginary = np.array(self.real)[:, None], self.odd.sum(axis=1)[:, None] % 2 == 1
        wanted = [~real | (side > 0) | ((side == 0) & (imaginary == part)) for part in (0, 1)]
        chosen = np.array(wanted) & self._independent(shape).reshape(-1, size)
        rank, field, part = np.argwhere(chosen.T[order])[:count].T
        basis = np.zeros((len(rank), len(self.fields), size), complex)
        basis[np.arange(len(rank)), field, order[rank]] = 1j**part
        basis = self.project(basis.reshape(-1, len(self.fields), *shape))
        return basis / np.expand_dims(self.norm(basis), self.state_axes)

    def side(self, shape: Shape) -> Array:
        """The sign of each mode's first wavenumber along a periodic axis that is not zero."""
        side = np.zeros(shape)
        for axis, wavenumber in enumerate(self.wavenumbers(shape)):
            if axis not in self.walls:
                side = np.where(side == 0, np.sign(wavenumber), side)
        return side

    def _independent(self, shape: Shape) -> Array:
        """The free coefficients, less those that mirror another one in a wall."""
        return self.free(shape) & (self.wavenumbers(shape)[list(self.walls)] >= 0).all(axis=0)


@lru_cache(maxsize=32)
def _wavenumbers(periods: tuple[float, ...], shape: Shape) -> Array:
    lines = [TAU / length * fourier.indices(count) for length, count in zip(periods, shape)]
    table = np.array(np.meshgrid(*lines, indexing="ij")).reshape(len(periods), *shape)
    table.flags.writeable = False
    return table
