"""One discrete symmetry: how it acts on states, and how two of them multiply."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rpo.core.arrays import Array
from rpo.domains.space import Space


@dataclass(frozen=True, eq=False)
class DiscreteMap:
    """(σu)(x) = matrix · u(rotation x + offset), with u conjugated first if so marked.

    `matrix` is unitary, and `rotation` is a signed permutation of the axes.
    """

    matrix: Array
    conjugates: bool
    rotation: Array
    offset: Array

    @classmethod
    def identity(cls, space: Space) -> DiscreteMap:
        """The map that changes nothing."""
        axes = len(space.axes)
        return cls(np.eye(len(space.fields), dtype=complex), False, np.eye(axes), np.zeros(axes))

    @classmethod
    def mirror(cls, space: Space, sign: int) -> DiscreteMap:
        """The map u(x, ...) → sign · u(-x, ...)."""
        identity = cls.identity(space)
        rotation = identity.rotation.copy()
        rotation[0, 0] = -1
        return cls(sign * identity.matrix, False, rotation, identity.offset)

    def apply(self, space: Space, states: Array) -> Array:
        """σ applied to a state, or to each of a batch."""
        if self.conjugates:
            states = space.conjugate(states)
        return mix(space, self.matrix, space.domain.substitute(states, self.rotation, self.offset))

    def after(self, first: DiscreteMap) -> DiscreteMap:
        """The product that applies `first` and then this map."""
        return DiscreteMap(
            self.matrix @ (first.matrix.conj() if self.conjugates else first.matrix),
            self.conjugates != first.conjugates,
            first.rotation @ self.rotation,
            first.rotation @ self.offset + first.offset,
        )

    def inverse(self) -> DiscreteMap:
        """The map that undoes this one."""
        matrix = self.matrix.T if self.conjugates else self.matrix.conj().T
        return DiscreteMap(matrix, self.conjugates, self.rotation.T, -self.rotation.T @ self.offset)

    def power(self, exponent: int) -> DiscreteMap:
        """The product of so many copies, or of its inverse, by repeated squaring."""
        if exponent < 0:
            return self.inverse().power(-exponent)
        if exponent < 2:
            return self if exponent else self.after(self.inverse())
        half = self.power(exponent // 2)
        return half.after(half).after(self) if exponent % 2 else half.after(half)


def mix(space: Space, matrix: Array, states: Array) -> Array:
    """Apply a matrix along the field axis."""
    if len(matrix) == 1:
        return matrix[0, 0] * states
    axis = space.state_axes[0]
    return np.moveaxis(np.moveaxis(states, axis, -1) @ matrix.T, -1, axis)
