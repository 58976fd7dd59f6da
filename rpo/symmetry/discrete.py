"""One discrete symmetry: how it acts on states, and how two of them multiply."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from rpo.core.arrays import Array
from rpo.domains.space import Space

FieldMatrix: TypeAlias = Any
"""A square matrix on the fields: a NumPy array if it is small, and else a sparse array."""

# Above this many fields a matrix is held as a sparse one. The symmetries of a large system permute
# its variables, and a ring of a thousand has a thousand of them.
MAX_DENSE_FIELDS = 32


@dataclass(frozen=True, eq=False)
class DiscreteMap:
    """(σu)(x) = mixing · u(rotation x + offset), with u conjugated first if so marked.

    `mixing` is unitary, and `rotation` is a signed permutation of the axes.
    """

    mixing: FieldMatrix
    conjugates: bool
    rotation: Array
    offset: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "mixing", compact(self.mixing))

    @property
    def matrix(self) -> Array:
        """`mixing` as a dense array."""
        return self.mixing if isinstance(self.mixing, np.ndarray) else self.mixing.toarray()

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
        return cls(sign * identity.mixing, False, rotation, identity.offset)

    def apply(self, space: Space, states: Array) -> Array:
        """σ applied to a state, or to each of a batch."""
        if self.conjugates:
            states = space.conjugate(states)
        return mix(space, self.mixing, space.domain.substitute(states, self.rotation, self.offset))

    def after(self, first: DiscreteMap) -> DiscreteMap:
        """The product that applies `first` and then this map."""
        return DiscreteMap(
            self.mixing @ (first.mixing.conj() if self.conjugates else first.mixing),
            self.conjugates != first.conjugates,
            first.rotation @ self.rotation,
            first.rotation @ self.offset + first.offset,
        )

    def inverse(self) -> DiscreteMap:
        """The map that undoes this one."""
        matrix = self.mixing.T if self.conjugates else self.mixing.conj().T
        return DiscreteMap(matrix, self.conjugates, self.rotation.T, -self.rotation.T @ self.offset)

    def power(self, exponent: int) -> DiscreteMap:
        """The product of so many copies, or of its inverse, by repeated squaring."""
        if exponent < 0:
            return self.inverse().power(-exponent)
        if exponent < 2:
            return self if exponent else self.after(self.inverse())
        half = self.power(exponent // 2)
        return half.after(half).after(self) if exponent % 2 else half.after(half)


def compact(matrix: FieldMatrix) -> FieldMatrix:
    """A matrix in the form that suits its size."""
    if matrix.shape[0] <= MAX_DENSE_FIELDS:
        return matrix
    from scipy.sparse import csr_array  # slow to import, and small systems need none

    return csr_array(matrix)


def mix(space: Space, matrix: FieldMatrix, states: Array) -> Array:
    """Apply a matrix along the field axis."""
    if matrix.shape == (1, 1):
        return matrix[0, 0] * states
    by_field = np.moveaxis(states, space.state_axes[0], 0)
    mixed = matrix @ by_field.reshape(len(by_field), -1)
    return np.moveaxis(mixed.reshape(by_field.shape), 0, space.state_axes[0])
