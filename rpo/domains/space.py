"""The state space: some fields on a domain."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from rpo.core.arrays import TAU, Array, Shape
from rpo.domains.box import Box
from rpo.domains.regime import Regime


@dataclass(frozen=True)
class Space:
    """The fields of an equation, and the constraints that they obey.

    A *state* is a complex array (field, *shape) of the coefficients of each field, divided by the
    field's scale. A batch of states has more axes in front. Some coefficients are redundant, such
    as half of a real field's; the solvers store only the others, as `Discretisation` describes.
    """

    fields: tuple[str, ...]
    real: tuple[bool, ...]
    zero_mean: tuple[bool, ...]
    domain: Box = Box()
    scales: tuple[float, ...] = ()
    """The unit of each field. Empty means the user's own units."""
    angles: tuple[int, ...] = ()
    """The fields that count modulo 2π. States hold them unwrapped, so they may grow without end."""
    forced: bool = False
    """Whether the last field is the phase of a periodic forcing, an angle that users never see."""

    @property
    def regime(self) -> Regime:
        """Which row of each table of default options suits this space."""
        return self.domain.regime

    def is_like(self, other: Space) -> bool:
        """Whether states of the other space can be read as states of this one."""
        return self.real == other.real and self.axes == other.axes

    # The axes of a state

    @property
    def axes(self) -> Shape:
        """The spatial axes of a state, counted from the end."""
        return self.domain.axes

    @cached_property
    def state_axes(self) -> Shape:
        """The axis of the fields, and then the spatial axes."""
        return (-len(self.axes) - 1, *self.axes)

    def shape_of(self, states: Array) -> Shape:
        """The number of modes along each spatial axis."""
        return self.domain.shape_of(states)

    def per_field(self, values: ArrayLike) -> Array:
        """One value for each field, shaped to broadcast against states."""
        return np.reshape(values, (-1, *self.domain.uniform_shape))

    @property
    def units(self) -> Array:
        """The scale of each field, shaped to broadcast against states."""
        return self.per_field(self.scales or np.ones(len(self.fields)))

    # Constraints

    @cached_property
    def odd(self) -> Array:
        """Whether each field is odd about the ends of each axis: (field, axis)."""
        return self.domain.odd(len(self.fields))

    @cached_property
    def admits_mean(self) -> Array:
        """Whether the boundary conditions allow each field to be a constant other than zero."""
        return ~self.odd.any(axis=1)

    def free(self, shape: Shape) -> Array:
        """Whether each coefficient may differ from zero, as a read-only array (field, *shape)."""
        return _free(self, tuple(shape))

    def conjugate(self, states: Array) -> Array:
        """The coefficients of the complex conjugate of the fields."""
        return self.domain.conjugate(states)

    def constrained(self, states: Array) -> Array:
        """The nearest states that obey the boundary conditions and have only `free` modes."""
        return self.domain.constrain(states) * self.free(self.shape_of(states))

    def project(self, states: Array) -> Array:
        """The nearest states that are `constrained`, and whose real fields are real."""
        return self.constrained(self._real_where_due(states, states))

    def project_series(self, coefficients: Array) -> Array:
        """`project` at all times, for a Fourier series in time (frequency, field, *shape)."""
        return self.constrained(self._real_where_due(coefficients, coefficients[::-1]))

    def _real_where_due(self, coefficients: Array, partners: Array) -> Array:
        """The coefficients, with those of real fields tied to the conjugates of `partners`."""
        if not any(self.real):
            return coefficients
        real_part = (coefficients + self.conjugate(partners)) / 2
        return np.where(self.per_field(self.real), real_part, coefficients)

    # Norms and means

    def dot(self, first: Array, second: Array) -> Array:
        """The real inner product: the mean over the domain of Re(conj(first) second)."""
        return (first.conj() * second).real.sum(axis=self.state_axes)

    def norm(self, states: Array) -> Array:
        return np.sqrt(self.dot(states, states))

    def power(self, states: Array) -> Array:
        """The mean square of each field over the domain: (..., field)."""
        return (np.abs(states) ** 2).sum(axis=self.axes)

    def means(self, states: Array) -> Array:
        """The real part of each field's mean over the domain: (..., field)."""
        return states[self._constant_mode(states, slice(None))].real

    def uniform_part(self, states: Array) -> Array:
        """The states truncated to their constant mode."""
        return self.resize(states, self.domain.uniform_shape)

    def _constant_mode(self, states: Array, fields: slice | Array) -> tuple:
        return (..., fields, *self.domain.index(self.domain.cube(0), self.shape_of(states)))

    # Angles. Each method is trivial if there are none.

    @cached_property
    def is_angle(self) -> Array:
        """Whether each field is an angle."""
        return np.array([field in self.angles for field in range(len(self.fields))])

    def whole_turns(self, states: Array) -> Array:
        """The uniform states that hold the multiple of 2π nearest to each angle's mean."""
        turns, means = np.zeros_like(states), self._constant_mode(states, self.is_angle)
        turns[means] = TAU * np.round(states[means].real / TAU)
        return turns

    def wrapped(self, states: Array) -> Array:
        """The same states, with each angle's mean between -π and π."""
        return states - self.whole_turns(states)

    def embedded(self, states: Array) -> Array:
        """States with exp(iθ) for each angle's mean θ, so that distances ignore whole turns."""
        states, means = states.astype(complex), self._constant_mode(states, self.is_angle)
        states[means] = np.exp(1j * states[means].real)
        return states

    # The phase of a forcing. Each method is trivial if there is none.

    @property
    def hidden_fields(self) -> int:
        """How many of the last fields the user did not declare."""
        return int(self.forced)

    @cached_property
    def declared(self) -> Space:
        """The space of the user's own fields."""
        count = len(self.fields) - self.hidden_fields
        return replace(
            self,
            fields=self.fields[:count],
            real=self.real[:count],
            zero_mean=self.zero_mean[:count],
            scales=self.scales[:count],
            angles=tuple(angle for angle in self.angles if angle < count),
            forced=False,
        )

    def unforced(self, states: Array) -> Array:
        """States or perturbations with a zero in place of the forcing's phase."""
        return states * self.per_field(~self._is_hidden) if self.forced else states

    def forcing_delay(self, state: Array, turns: Array | None) -> float:
        """The share of an orbit's period from `state` to the nearest time of phase zero.

        `turns` are the whole turns of each angle in one period, or None if no angle turns.
        """
        if not self.forced or turns is None:
            return 0.0
        return float(-self.means(self.wrapped(state))[-1] / (TAU * turns[-1]))

    def forcing_shifts(self, angle: float, shape: Shape) -> list[Array]:
        """For each forcing, the uniform state that advances its phase by `angle`."""
        return [
            self.uniform(angle * row, shape) for row in np.eye(len(self.fields))[self._is_hidden]
        ]

    def with_hidden_fields(self, values: ArrayLike) -> Array:
        """A value for every field, from one for all, for each field or for each declared field."""
        if np.size(values) == len(self.declared.fields):
            values = np.append(values, np.zeros(self.hidden_fields))
        return np.broadcast_to(values, len(self.fields))

    @cached_property
    def _is_hidden(self) -> Array:
        return np.arange(len(self.fields)) >= len(self.declared.fields)

    # Resolutions and grids

    def resize(self, states: Array, shape: Shape) -> Array:
        """A copy that is truncated, or padded with zeros, to this shape."""
        return self.domain.resize(states, shape)

    def grid(self, points: Shape) -> list[Array]:
        """The coordinates along each axis: x_j = jL/N, or (j + 1/2)L/N between walls."""
        return self.domain.grid(points)

    def values(self, states: Array, points: Shape | None = None) -> Array:
        """The fields in the user's units on the `grid`, by default of their own resolution."""
        points = points or tuple(count + 1 for count in self.shape_of(states))
        return self.domain.synthesise(states * self.units if self.scales else states, points)

    def from_values(self, values: Array) -> Array:
        """The states with these values on the `grid`: the inverse of `values`."""
        return self.project(self.domain.analyse(values) / self.units)

    # Particular states

    def random(self, rng: np.random.Generator, shape: Shape, width: float = 3.0) -> Array:
        """A state of unit norm, with most of its energy in the degrees up to `width`."""
        size = (len(self.fields), *shape)
        noise = rng.normal(size=size) + 1j * rng.normal(size=size)
        envelope = np.exp(-(self.domain.numbers(shape) ** 2).sum(axis=0) / width**2)
        state = self.project(noise * envelope)
        return state / self.norm(state)

    def uniform(self, values: ArrayLike, shape: Shape) -> Array:
        """The state in which each field has a constant value, given in the user's units."""
        constants = self.per_field(self.with_hidden_fields(values))
        return self.project(self.resize(constants / self.units, shape))

    def degrees_of_freedom(self, shape: Shape) -> int:
        """The real dimension of the truncated state space."""
        return int((self._independent(shape) * (2 - self.per_field(self.real))).sum())

    def basis(self, shape: Shape, count: int | None = None) -> Array:
        """An orthonormal basis over the reals, smooth states first; or its first `count`."""
        size = math.prod(shape)
        smooth_first = np.argsort(self.domain.roughness(shape), axis=None, kind="stable")
        # A real field's mode -k repeats the mode k. Where the two are one mode, its coefficient is
        # real, or imaginary if the field is odd along an odd number of axes.
        side = self.domain.half_space(self.domain.numbers(shape)).ravel()
        is_complex = ~np.array(self.real)[:, None]
        only_part = self.odd.sum(axis=1)[:, None] % 2
        parts = [is_complex | (side > 0) | ((side == 0) & (only_part == part)) for part in (0, 1)]
        chosen = np.array(parts) & self._independent(shape).reshape(-1, size)
        rank, field, part = np.argwhere(chosen.T[smooth_first])[:count].T
        basis = np.zeros((len(rank), len(self.fields), size), complex)
        basis[np.arange(len(rank)), field, smooth_first[rank]] = 1j**part
        basis = self.project(basis.reshape(-1, len(self.fields), *shape))
        return basis / np.expand_dims(self.norm(basis), self.state_axes)

    def _independent(self, shape: Shape) -> Array:
        """The free coefficients, less those that the boundary conditions tie to another."""
        numbers = self.domain.numbers(shape)
        return self.free(shape) & (self.domain.representatives(numbers) == numbers).all(axis=0)


@lru_cache(maxsize=32)
def _free(space: Space, shape: Shape) -> Array:
    is_constant = space.domain.numbers(shape) == 0
    is_mean = is_constant.all(axis=0)
    held = space.per_field(space.zero_mean) & is_mean
    for field, odd in enumerate(space.odd):
        held[field] |= is_constant[odd].any(axis=0)
    held[len(space.declared.fields) :] = ~is_mean  # the phase of a forcing is uniform
    free = ~held
    free.flags.writeable = False
    return free
