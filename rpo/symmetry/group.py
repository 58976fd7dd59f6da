"""The symmetry group, and its linear action on states."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rpo.core.arrays import TAU, Array, Shape, flatten
from rpo.domains.linear_operator import LinearOperator
from rpo.domains.modes import Modes
from rpo.domains.space import Space
from rpo.symmetry.discrete import DiscreteMap, mix
from rpo.symmetry.finite_group import FiniteGroup
from rpo.symmetry.rotations import Rotations, transitive_closure

# A drift this near to a whole period is reported as zero. Newton's method leaves less than this.
NO_DRIFT = 1e-11
# Modes along each axis of the random states that tell two symmetries apart. Five hold both an odd
# and an even wave, which a shift by half the box treats differently.
PROBE_MODES = 5


@dataclass(frozen=True, eq=False)
class Element:
    """The group element exp(drift) σ, in which the discrete symmetry σ, if any, acts first.

    `drift` has one entry for each generator. σ is a declared name, or a product such as `a^2*b`.
    """

    drift: Array
    discrete: str | None = None


@dataclass(frozen=True, eq=False)
class Group:
    """The symmetries of an equation, all of which act linearly. `affine.make_group` builds one.

    The generator G_j is `matrices[j] + shifts[j] · ∇`: a rotation among the fields, or a
    translation along one axis. `discrete` holds the declared discrete symmetries.

    The subclass `AffineGroup` has symmetries that add a constant too. So that callers need not
    ask which they have, there are two sets of methods. `flow`, `act` and `undo` are linear, and
    suit perturbations. `carry` and `move` suit states, and differ from them only in that subclass.
    """

    space: Space
    names: tuple[str, ...]
    matrices: Array
    """(generator, field, field)."""
    shifts: Array
    """(generator, axis)."""
    discrete: dict[str, DiscreteMap]
    offsets: Array | None = None
    """What each generator adds to each field, in the user's units; None if none adds anything."""

    def __len__(self) -> int:
        """The number of continuous generators."""
        return len(self.names)

    # The continuous part

    @cached_property
    def translates(self) -> Array:
        """Whether each generator is a translation."""
        return self.shifts.any(axis=1)

    @cached_property
    def rotates(self) -> Array:
        """Whether each generator is a rotation."""
        return self.matrices.any(axis=(1, 2))

    @cached_property
    def rotations(self) -> Rotations:
        """How the continuous symmetries act on the fields."""
        return Rotations(self.matrices)

    @property
    def central(self) -> Array:
        """Whether each generator commutes with all the others."""
        return self.rotations.central

    @cached_property
    def phase_rotation(self) -> int | None:
        """The generator that multiplies every field by exp(iφ), if there is one."""
        uniform = 1j * np.eye(len(self.space.fields))
        return next((j for j, each in enumerate(self.matrices) if np.allclose(each, uniform)), None)

    @cached_property
    def linked_fields(self) -> Array:
        """Whether some sequence of symmetries mixes each two fields: (field, field)."""
        matrices = [*self.matrices, *(symmetry.matrix for symmetry in self.discrete.values())]
        return transitive_closure(np.any([np.eye(len(self.space.fields)), *matrices], axis=0))

    @cached_property
    def periods(self) -> Array:
        """The drift along each generator that gives the identity."""
        return np.where(self.translates, self.shifts @ np.array(self.space.domain.lengths), TAU)

    @cached_property
    def wraps(self) -> Array:
        """Whether the drift along each generator counts modulo its period."""
        return self.central & ~self.added[:, ~self.space.is_angle].any(axis=1)

    def reduced(self, drift: Array) -> Array:
        """The same element, with each component that `wraps` in [0, its period)."""
        wrapped = drift % self.periods
        wrapped[np.minimum(wrapped, self.periods - wrapped) < NO_DRIFT] = 0.0
        return np.where(self.wraps, wrapped, drift)

    def wrapped(self, drift: Array) -> Array:
        """The same element, with each component that `wraps` as near to zero as it can be."""
        return drift - self.wraps * self.periods * np.round(drift / self.periods)

    def compose(self, left: Array, right: Array) -> Array:
        """A drift ξ with exp(ξ) = exp(left) exp(right)."""
        return self.rotations.compose(left, right)

    def conjugated(self, drift: Array, by: Array) -> Array:
        """The generator exp(by) · drift · exp(-by)."""
        return self.rotations.conjugated(drift, by)

    # The discrete part

    @cached_property
    def finite(self) -> FiniteGroup:
        """The products of the discrete symmetries, modulo the continuous ones."""
        return FiniteGroup(self.space, self.discrete, self.rotations, self.shifts.any(axis=0))

    @property
    def elements(self) -> tuple[str, ...]:
        """The names of those products without the identity, the declared ones first.

        Raises:
            InputError: If there are infinitely many.
        """
        return self.finite.names

    def map_named(self, name: str) -> DiscreteMap:
        """The map of a discrete symmetry or of a product. An unknown name is an InputError."""
        return self.finite.named(name)

    def order(self, name: str | None) -> int:
        """See `FiniteGroup.order`."""
        return self.finite.order(name)

    def product(self, *names: str | None) -> str | None:
        """See `FiniteGroup.product`."""
        return self.finite.product(*names)

    # Both together

    def identity(self, discrete: str | None = None) -> Element:
        """The element with no drift."""
        return Element(np.zeros(len(self)), discrete)

    def conjugation(self, name: str | None) -> Array:
        """The matrix A on drifts with σ exp(ξ) σ⁻¹ = exp(Aξ), for the discrete symmetry σ."""
        if name is None or not len(self):
            return np.eye(len(self))
        if name not in self._conjugations:
            tangents = flatten(self.tangents(self.reflect(name, self._probes)))
            images = flatten(self.reflect(name, self.tangents(self._probes)))
            fitted = np.linalg.lstsq(tangents.T, images.T, rcond=None)[0]
            self._conjugations[name] = fitted.round(12)  # so that zeros and ones are exact
        return self._conjugations[name].copy()

    def conjugate_closings(
        self, discrete: str | None = None, drifts: bool = True
    ) -> list[str | None]:
        """One of `elements`, or None, for each different way in which an orbit's images close.

        Args:
            discrete: The discrete symmetry σ after which the orbit closes. Its image under h
                closes after h σ h⁻¹.
            drifts: Whether two images also differ if their drifts do.
        """
        distinct: dict[tuple[str | None, bytes], str | None] = {}
        for name in (None, *self.elements):
            action_on_drifts = (self.conjugation(name).round(6) + 0.0).tobytes() if drifts else b""
            distinct.setdefault((self.finite.conjugate(discrete, name), action_on_drifts), name)
        return list(distinct.values())

    def centred(self, element: Element) -> tuple[Element, Element]:
        """(g, h) with g = h · element · h⁻¹, where the drift of g commutes with its σ.

        For a reflection, h moves the mirror to the origin.
        """
        if element.discrete is None or not len(self):
            return element, self.identity()
        moving = np.eye(len(self)) - self.conjugation(element.discrete)
        offset = -np.linalg.pinv(moving) @ element.drift
        return Element(element.drift + moving @ offset, element.discrete), Element(offset)

    # The linear action

    def tangents(self, states: Array) -> Array:
        """Each generator applied to `states`, stacked along a new first axis."""
        tangents = np.empty((len(self), *states.shape), complex)
        for j, translates in enumerate(self.translates):
            if translates:
                tangents[j] = self._translation(self.shifts[j], states) * states
            else:
                tangents[j] = mix(self.space, self.matrices[j], states)
        return tangents

    def operator(self, drift: Array, modes: Modes) -> LinearOperator:
        """Σ drift_j G_j on some modes of packed states."""
        matrix = self._on_fields(drift)
        translation = modes.translation(drift @ self.shifts)
        if matrix.ndim == 1:
            return LinearOperator(matrix[:, None] + translation)
        identity = np.eye(len(matrix))
        return LinearOperator(matrix[..., None] + identity[..., None] * translation, coupled=True)

    def flow(self, drift: Array, times: Array | float, states: Array) -> Array:
        """exp(t · drift) applied to states. `times` broadcasts against their batch axes."""
        space, matrix = self.space, self._on_fields(drift)
        translation = self._translation(drift @ self.shifts, states)
        times = np.expand_dims(times, space.state_axes)
        if matrix.ndim == 1:
            return np.exp(times * (space.per_field(matrix) + translation)) * states
        rates, vectors = np.linalg.eigh(-1j * matrix)
        phases = np.exp(times * (space.per_field(1j * rates) + translation))
        return mix(space, vectors, phases * mix(space, vectors.conj().T, states))

    def reflect(self, name: str | None, states: Array, power: int = 1) -> Array:
        """Apply a power of the discrete symmetry `name`, or nothing if that is None."""
        if name is None:
            return states
        return self.map_named(name).power(power).apply(self.space, states)

    def act(self, element: Element, states: Array) -> Array:
        """Apply `element` to a state, or to each of a batch."""
        return self.flow(element.drift, 1.0, self.reflect(element.discrete, states))

    def act_on_series(self, element: Element, coefficients: Array) -> Array:
        """Apply `element` to a Fourier series in time, whose frequencies a conjugation reverses."""
        reverses = element.discrete and self.map_named(element.discrete).conjugates
        return self.act(element, coefficients[::-1] if reverses else coefficients)

    def undo(self, element: Element, states: Array) -> Array:
        """Apply the inverse of `element`."""
        return self.reflect(element.discrete, self.flow(element.drift, -1.0, states), power=-1)

    # The action on states. `AffineGroup` overrides what is trivial here.

    @property
    def is_linear(self) -> bool:
        """Whether there are no offsets and no angles."""
        return True

    @property
    def linear(self) -> Group:
        """The group as it acts on perturbations and on `modulo_offsets` states."""
        return self

    @cached_property
    def added(self) -> Array:
        """What each generator adds to each field of a state: (generator, field)."""
        offsets = np.zeros(self.matrices.shape[:2]) if self.offsets is None else self.offsets
        return offsets / self.space.units.ravel()

    def offset(self, drift: Array, shape: Shape) -> Array:
        """The uniform state that a drift adds, for one drift or for each of a batch."""
        constants = drift @ self.added
        uniform = constants.reshape(*constants.shape, *self.space.domain.uniform_shape)
        return self.space.resize(uniform, shape)

    def offset_states(self, shape: Shape) -> Array:
        """The uniform state that each generator adds: (generator, field, *shape)."""
        return self.offset(np.eye(len(self)), shape)

    def offset_levels(self, states: Array) -> Array:
        """How far states lie along each offset: (..., generator)."""
        return np.zeros((*states.shape[: self.space.state_axes[0]], len(self)))

    def without_offsets(self, states: Array) -> Array:
        """The states, moved along the offsets until their `offset_levels` are zero."""
        return states

    def modulo_offsets(self, states: Array) -> Array:
        """States in a form that neither an offset nor a whole turn of an angle changes."""
        return states

    def carry(self, drift: Array, times: Array | float, states: Array) -> Array:
        """As `flow`, with the offsets."""
        return self.flow(drift, times, states)

    def move(self, element: Element, states: Array) -> Array:
        """As `act`, with the offsets."""
        return self.carry(element.drift, 1.0, self.reflect(element.discrete, states))

    def measured(self, states: Array) -> Array:
        """States as their sizes count: `modulo_offsets`, and without the phase of a forcing."""
        return self.space.unforced(self.modulo_offsets(states))

    def distance(self, targets: Array, states: Array) -> float:
        """‖targets - states‖/‖targets‖ over a whole batch, once both are `modulo_offsets`."""
        targets, states = self.modulo_offsets(targets), self.modulo_offsets(states)
        return float(np.linalg.norm(targets - states) / (np.linalg.norm(targets) or 1.0))

    def _on_fields(self, drift: Array) -> Array:
        """Σ drift_j matrices[j], or only its diagonal if it has nothing else."""
        if not np.any(drift * self._mixes_fields):
            return np.asarray(drift @ self.matrices.diagonal(axis1=1, axis2=2))
        return np.tensordot(drift, self.matrices, 1)

    @cached_property
    def _mixes_fields(self) -> Array:
        """Whether each generator has an entry off the diagonal."""
        return (self.matrices * ~np.eye(len(self.space.fields), dtype=bool)).any(axis=(1, 2))

    def _translation(self, shift: Array, states: Array) -> Array:
        """The factor by which shift · ∇ multiplies each mode of the states."""
        shape = self.space.shape_of(states)
        return self.space.domain.modes(shape).translation(shift).reshape(shape)

    @cached_property
    def _probes(self) -> Array:
        """Enough random states to tell any two linear maps here apart."""
        rng, shape = np.random.default_rng(0), self.space.domain.cube(PROBE_MODES)
        return np.array([self.space.random(rng, shape) for _ in range(2 * len(self.space.fields))])

    @cached_property
    def _conjugations(self) -> dict[str, Array]:
        return {}
