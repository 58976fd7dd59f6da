"""What the rest of rpo needs from a series along one spatial axis."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rpo.core.arrays import Array


@dataclass(frozen=True)
class Basis(ABC):
    """Functions of one coordinate in [0, length], called modes, in which the fields are expanded.

    Each mode has an integer *number*. The constant has the number 0, and the absolute value of the
    number is the mode's *degree*. The mean of |u|² over the axis must equal the sum of the squared
    moduli of u's coefficients, because every solver uses the Euclidean norm.

    A `count` is a number of modes. An `axis` is an array axis, counted from the end. The boundary
    conditions belong to the basis, and may differ from field to field.
    """

    coordinate: str
    length: float

    is_periodic: ClassVar[bool]
    """Whether the axis has no ends, so that translations along it are possible."""
    has_plane_waves: ClassVar[bool]
    """Whether the modes are exp(ikx), on which a derivative is a multiplication."""

    @property
    @abstractmethod
    def period(self) -> float:
        """The shortest shift of the coordinate that leaves every mode unchanged."""

    # The modes

    @abstractmethod
    def numbers(self, count: int) -> Array:
        """The number of each mode, in the order of a state's coefficients."""

    @abstractmethod
    def index(self, numbers: Array | int, count: int) -> Array | int:
        """Where the modes with these numbers lie among the coefficients."""

    @abstractmethod
    def wavenumbers(self, count: int) -> Array:
        """How fast each mode oscillates, in radians per length."""

    @abstractmethod
    def common_modes(self, old: int, new: int) -> tuple[slice, slice]:
        """Where the modes that two counts share lie among the old and the new coefficients."""

    @abstractmethod
    def by_degree(self, values: Array) -> Array:
        """The largest of one value for each mode, at each degree from 0 upwards."""

    # Sizes

    @abstractmethod
    def count_up_to(self, degree: int) -> int:
        """The number of modes with at most this degree."""

    @abstractmethod
    def next_count(self, at_least: float) -> int:
        """The next count that transforms quickly."""

    @abstractmethod
    def padded(self, count: int, degree: int) -> int:
        """The number of nodes on which a product of `degree` factors has no aliasing."""

    @abstractmethod
    def filled(self, at_least: float, degree: int) -> int:
        """The largest count that needs no more `padded` nodes than `at_least` modes do."""

    # Maps of coefficients

    @abstractmethod
    def conjugate_numbers(self, numbers: Array) -> Array:
        """The numbers of the complex conjugates of some modes."""

    @abstractmethod
    def conjugate_order(self) -> slice:
        """The same map, as a slice of the coefficients."""

    @abstractmethod
    def reflect(self, coefficients: Array, axis: int) -> Array:
        """The coefficients of u(-x)."""

    # The user's grid

    @abstractmethod
    def grid(self, points: int) -> Array:
        """The coordinates at which users give and receive values."""

    @abstractmethod
    def synthesise(self, coefficients: Array, points: int, axis: int) -> Array:
        """The values on the `grid`."""

    @abstractmethod
    def analyse(self, values: Array, axis: int, field_axis: int) -> Array:
        """The inverse of `synthesise`, with as many modes as the points determine."""

    @abstractmethod
    def from_closed_grid(self, values: Array, axis: int) -> Array:
        """Values on the `grid`, from those at evenly spaced points that include both ends."""

    # The nodes at which nonlinear terms are evaluated

    @abstractmethod
    def nodes(self, points: int) -> Array:
        """Their coordinates."""

    @abstractmethod
    def quadrature(self, points: int) -> Array:
        """Weights with which the mean over the nodes is the mean over [0, length]."""

    @abstractmethod
    def to_nodes(self, coefficients: Array, points: int, axis: int) -> Array:
        """The values at the nodes."""

    @abstractmethod
    def from_nodes(self, values: Array, axis: int) -> Array:
        """The inverse of `to_nodes`, whatever boundary conditions the function obeys."""

    # Boundary conditions. The defaults are those of a basis that imposes none.

    def constrain(self, states: Array, axis: int, field_axis: int) -> Array:
        """The orthogonal projection of states onto those that obey the boundary conditions."""
        return states

    def odd(self, fields: int) -> Array:
        """Whether each field is odd about the ends of the axis, and so has no constant mode."""
        return np.zeros(fields, bool)

    def representatives(self, numbers: Array) -> Array:
        """For each mode, the one whose coefficient determines its own, up to the field's parity."""
        return numbers

    def half_space(self, numbers: Array) -> Array:
        """+1 for a mode that is stored for a real field, -1 for its conjugate, and 0 if neither."""
        return np.zeros_like(numbers)

    def description(self, position: int) -> dict[str, list]:
        """What a stored file lists about this basis, if it is the domain's axis `position`."""
        return {}
