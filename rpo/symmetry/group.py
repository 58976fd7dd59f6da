"""The symmetry group, and how it acts on states."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from rpo.core.arrays import TAU, Array, Shape, flatten
from rpo.core.errors import InputError
from rpo.domains.linear_operator import LinearOperator
from rpo.domains.space import Space
from rpo.symmetry.discrete import DiscreteMap, mix
from rpo.symmetry.finite_group import MAX_PRODUCTS, FiniteGroup

# Matrices declared by a problem are exact, so anything above round-off is structure.
ROUND_OFF = 1e-10


@dataclass(frozen=True, eq=False)
class Element:
    """The group element exp(drift) σ: the discrete symmetry σ, if any, acts first.

    σ is named as it was declared, or as a product such as `a^2*b`.
    """

    drift: Array
    discrete: str | None = None


@dataclass(frozen=True, eq=False)
class Group:
    """Generator j acts on the mode k as `matrices[j] + i k · shifts[j]`.

    Each generator is a rotation among the fields, a translation along one axis, or an offset that
    adds a constant. `discrete` holds the declared discrete symmetries, and `elements` names all
    their products.

    `flow`, `act` and `undo` are linear, and so suit perturbations too. On states, `carry` and
    `move` add the offsets as well.
    """

    space: Space
    names: tuple[str, ...]
    matrices: Array
    shifts: Array
    discrete: dict[str, DiscreteMap]
    offsets: Array | None = None
    """What each generator adds to each field, in the user's units, if any is an Offset."""

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def translates(self) -> Array:
        """Whether each generator is a translation."""
        return self.shifts.any(axis=1)

    @cached_property
    def rotates(self) -> Array:
        """Whether each generator is a rotation."""
        return self.matrices.any(axis=(1, 2))

    @cached_property
    def added(self) -> Array:
        """What each generator adds to each field of a state: (generator, field)."""
        offsets = np.zeros(self.matrices.shape[:2]) if self.offsets is None else self.offsets
        return offsets / self.space.units.ravel()

    @cached_property
    def wraps(self) -> Array:
        """Whether each drift counts modulo its period. An offset of angles alone does."""
        return self.central & ~np.delete(self.added, self.space.angles, axis=1).any(axis=1)

    @cached_property
    def linear(self) -> "Group":
        """The action on perturbations and on `modulo_offsets` states, where offsets do nothing."""
        if self.offsets is None and not self.space.angles:
            return self
        return replace(self, space=replace(self.space, angles=()), offsets=None)

    @cached_property
    def periods(self) -> Array:
        """The drift along each generator that gives the identity."""
        return np.where(self.translates, self.shifts @ np.array(self.space.lengths), TAU)

    @cached_property
    def central(self) -> Array:
        """Whether each generator commutes with all the others."""
        products = np.einsum("iab,jbc->ijac", self.matrices, self.matrices)
        commutators = np.abs(products - products.swapaxes(0, 1))
        return commutators.max(axis=(1, 2, 3), initial=0) < ROUND_OFF

    @cached_property
    def _products(self) -> FiniteGroup:
        rotations = self.matrices[self.rotates]
        return FiniteGroup(self.space, self.discrete, rotations, self.shifts.any(axis=0))

    @property
    def elements(self) -> tuple[str, ...]:
        """The names of all products of the discrete symmetries, the declared ones first.

        Products that differ by a continuous symmetry count as one, and the identity is left out.

        Raises:
            InputError: If there are infinitely many.
        """
        return self._products.names

    @cached_property
    def classes(self) -> tuple[tuple[str, ...], ...]:
        """The `elements` by conjugacy class.

        An orbit that closes after σ has an image that closes after any conjugate of σ, so a search
        with one element of each class looks for every kind of orbit.
        """
        classes: list[tuple[str, ...]] = []
        for name in self.elements:
            if not any(name in members for members in classes):
                found = [name]
                for member in found:  # grows until the generators give nothing new
                    images = {self.conjugate(member, by) for by in self.discrete}
                    found += [image for image in images if image and image not in found]
                classes.append(tuple(each for each in self.elements if each in found))
        return tuple(classes)

    def product(self, *names: str | None) -> str | None:
        """The name in `elements` of a product, whose last factor acts first; None if trivial."""
        factors = [self.map_named(name) for name in names if name is not None]
        return self._products.name_of(reduce(DiscreteMap.after, factors)) if factors else None

    def conjugate(self, name: str | None, by: str | None) -> str | None:
        """The name in `elements` of by · name · by⁻¹."""
        if name is None or by is None:
            return self.product(name)
        mover = self.map_named(by)
        return self._products.name_of(mover.after(self.map_named(name)).after(mover.inverse()))

    def generators_of(self, names: Sequence[str]) -> tuple[str, ...]:
        """The first few of some `elements` whose products give the rest."""
        chosen: list[str] = []
        reached: list[str | None] = [None]
        for name in names:
            if name not in reached:
                chosen.append(name)
                for member in reached:  # grows until it is a group
                    reached += {self.product(member, each) for each in chosen} - set(reached)
        return tuple(chosen)

    def identity(self, discrete: str | None = None) -> Element:
        """The element with no drift."""
        return Element(np.zeros(len(self)), discrete)

    def map_named(self, name: str) -> DiscreteMap:
        """The map of a discrete symmetry or of a product. An unknown name is an InputError."""
        return self._products.named(name)

    def reduced(self, drift: Array) -> Array:
        """The same element, with each central component in [0, its period)."""
        wrapped = drift % self.periods
        wrapped[np.minimum(wrapped, self.periods - wrapped) < 1e-11] = 0.0
        return np.where(self.wraps, wrapped, drift)

    def wrapped(self, drift: Array) -> Array:
        """The same element, with each central component as near zero as it can be."""
        return drift - self.wraps * self.periods * np.round(drift / self.periods)

    def tangents(self, states: Array, wavenumbers: Array | None = None) -> Array:
        """Each generator applied to `states`, stacked along a new first axis."""
        if wavenumbers is None:
            wavenumbers = self.space.wavenumbers(self.space.shape_of(states))
        tangents = np.empty((len(self), *states.shape), complex)
        for j, shift in enumerate(self.shifts):
            if self.translates[j]:
                tangents[j] = 1j * wavenumbers[shift.argmax()] * states
            else:
                tangents[j] = mix(self.space, self.matrices[j], states)
        if self.offsets is not None:
            for tangent, unit in zip(tangents, np.eye(len(self))):
                tangent += self.offset(unit, self.space.shape_of(states))
        return tangents

    def offset(self, drift: Array, shape: Shape) -> Array:
        """The uniform state that a drift adds."""
        return self.space.resize(self.space.per_field(drift @ self.added), shape)

    def carry(self, drift: Array, times: Array | float, states: Array) -> Array:
        """As `flow`, with the offsets."""
        moved = self.flow(drift, times, states)
        if self.offsets is None:
            return moved
        return moved + np.multiply.outer(times, self.offset(drift, self.space.shape_of(states)))

    def move(self, element: Element, states: Array) -> Array:
        """As `act`, with the offsets."""
        return self.carry(element.drift, 1.0, self.reflect(element.discrete, states))

    def offset_levels(self, states: Array) -> Array:
        """How far states lie along each offset: (..., generator).

        It is the mean over the offset's fields that are no angles, or else its first angle.
        """
        gauges = self.added.copy()
        gauges[:, list(self.space.angles)] = 0
        for row in np.flatnonzero(self.added.any(axis=1) & ~gauges.any(axis=1)):
            gauges[row, self.added[row].argmax()] = 1
        return np.asarray(self.space.means(states) @ np.linalg.pinv(gauges))

    def modulo_offsets(self, states: Array) -> Array:
        """States in a form that neither an offset nor a whole turn of an angle changes.

        Distances between states, and their sizes, are measured in this form.
        """
        if self.offsets is not None:
            lowered = self.offset_levels(states) @ self.added
            lowered = lowered.reshape(*lowered.shape, *[1] * self.space.dimension)
            states = states - self.space.resize(lowered, self.space.shape_of(states))
        return self.space.embedded(states)

    def distance(self, targets: Array, states: Array) -> float:
        """‖targets - states‖/‖targets‖ over a whole batch, once both are `modulo_offsets`."""
        targets, states = self.modulo_offsets(targets), self.modulo_offsets(states)
        return float(np.linalg.norm(targets - states) / (np.linalg.norm(targets) or 1.0))

    def generator(self, drift: Array, wavenumbers: Array) -> tuple[Array, Array | None]:
        """Σ drift_j G_j as its diagonal (field, *modes) and the matrix of the rest, if any."""
        matrix = np.einsum("j,jab->ab", drift, self.matrices)
        shift = np.einsum("d,d...->...", drift @ self.shifts, wavenumbers)
        rest = matrix - np.diag(matrix.diagonal())
        return self.space.per_field(matrix.diagonal()) + 1j * shift, rest if rest.any() else None

    def operator(self, drift: Array, wavenumbers: Array) -> LinearOperator:
        """Σ drift_j G_j on packed states, whose wave vectors are (dimension, mode)."""
        matrix = np.einsum("j,jab->ab", drift, self.matrices)
        shift = 1j * (drift @ self.shifts @ wavenumbers)
        if not (matrix - np.diag(matrix.diagonal())).any():
            return LinearOperator(matrix.diagonal()[:, None] + shift)
        return LinearOperator(matrix[..., None] + np.eye(len(matrix))[..., None] * shift, True)

    def flow(self, drift: Array, times: Array | float, states: Array) -> Array:
        """exp(t · drift) applied to states; `times` broadcasts against their batch axes."""
        space = self.space
        diagonal, rest = self.generator(drift, space.wavenumbers(space.shape_of(states)))
        times = np.expand_dims(times, space.state_axes)
        if rest is None:
            return np.exp(times * diagonal) * states
        matrix = np.einsum("j,jab->ab", drift, self.matrices)
        rates, vectors = np.linalg.eigh(-1j * matrix)
        diagonal = diagonal + space.per_field(1j * rates - matrix.diagonal())
        turned = np.exp(times * diagonal) * mix(space, vectors.conj().T, states)
        return mix(space, vectors, turned)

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

    def reflect(self, name: str | None, states: Array, power: int = 1) -> Array:
        """Apply a power of the discrete symmetry `name`, which may be None."""
        return (
            states if name is None else self.map_named(name).power(power).apply(self.space, states)
        )

    def order(self, name: str | None) -> int:
        """The least power of a discrete symmetry that is the identity.

        Raises:
            InputError: If the name is unknown, or there is no such power.
        """
        if not (order := 1 if name is None else self._products.order(name)):
            raise InputError(f"no power of symmetry {name!r} up to {MAX_PRODUCTS} is the identity")
        return order

    def conjugation(self, name: str | None) -> Array:
        """The matrix A on drifts with σ exp(ξ) σ⁻¹ = exp(Aξ)."""
        if name is None or not len(self):
            return np.eye(len(self))
        if name not in self._conjugations:
            tangents = flatten(self.tangents(self.reflect(name, self._probe)))
            images = flatten(self.reflect(name, self.tangents(self._probe)))
            fitted = np.linalg.lstsq(tangents.T, images.T, rcond=None)[0]
            self._conjugations[name] = fitted.round(12)
        return self._conjugations[name].copy()

    def conjugate_closings(
        self, discrete: str | None = None, drifts: bool = True
    ) -> list[str | None]:
        """One of `elements`, or None, for each way in which an image of an orbit may close.

        Args:
            discrete: The orbit's closing element. Images differ if they close after another.
            drifts: Whether they also differ if their drift does.
        """
        seen: dict[tuple[str | None, bytes], str | None] = {}
        for name in (None, *self.elements):
            turned = (self.conjugation(name).round(6) + 0.0).tobytes() if drifts else b""
            seen.setdefault((self.conjugate(discrete, name), turned), name)
        return list(seen.values())

    def centred(self, element: Element) -> tuple[Element, Element]:
        """(g, h) with g = h · element · h⁻¹, where the drift of g commutes with its σ.

        For a reflection, h moves the mirror to the origin.
        """
        if element.discrete is None or not len(self):
            return element, self.identity()
        moving = np.eye(len(self)) - self.conjugation(element.discrete)
        offset = -np.linalg.pinv(moving) @ element.drift
        return Element(element.drift + moving @ offset, element.discrete), Element(offset)

    def compose(self, left: Array, right: Array) -> Array:
        """A drift ξ with exp(ξ) = exp(left) exp(right)."""
        if self.central.all():
            return left + right
        from scipy.linalg import logm  # slow to import, and rarely needed

        return self._with_matrix(left + right, logm(self._turn(left) @ self._turn(right)))

    def conjugated(self, drift: Array, by: Array) -> Array:
        """The generator exp(by) drift exp(-by)."""
        if self.central.all():
            return drift
        matrix, turn = np.tensordot(drift * ~self.central, self.matrices, 1), self._turn(by)
        return self._with_matrix(drift, turn @ matrix @ turn.conj().T)

    def _turn(self, drift: Array) -> Array:
        """The matrix by which the non-central part of a drift acts on the fields."""
        rates, vectors = np.linalg.eigh(-1j * np.tensordot(drift * ~self.central, self.matrices, 1))
        return vectors * np.exp(1j * rates) @ vectors.conj().T

    def _with_matrix(self, drift: Array, matrix: Array) -> Array:
        """The central part of `drift`, plus the drift whose generator is `matrix`."""
        rest = np.linalg.lstsq(flatten(self.matrices).T, flatten(matrix[None])[0], rcond=None)[0]
        return drift * self.central + rest

    @cached_property
    def _probe(self) -> Array:
        """Enough states, with no symmetry, to tell any two linear maps here apart."""
        rng, shape = np.random.default_rng(0), (5,) * self.space.dimension
        return np.array([self.space.random(rng, shape) for _ in range(2 * len(self.space.fields))])

    @cached_property
    def _conjugations(self) -> dict[str, Array]:
        return {}
