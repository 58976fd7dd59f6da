"""Continuous symmetries that rotate the fields among themselves, and need not commute."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rpo.core.arrays import Array, flatten
from rpo.core.tolerances import STRUCTURAL_ZERO

# `contains` runs Newton's method from the nearest few of many random rotations. One start can
# stall at a saddle of the distance, and quadratic convergence needs far fewer steps than these.
RANDOM_ROTATIONS, ROTATIONS_TRIED, NEWTON_STEPS = 256, 4, 12
# Declared matrices are exact, so two that agree to this differ by the error of that search only.
SAME_MATRIX = 1e-7


@dataclass(frozen=True, eq=False)
class Rotations:
    """The unitary matrices exp(Σ angles[j] generators[j]).

    `generators` is an anti-Hermitian array (generator, field, field). Those of the translations and
    offsets in a group are zero.
    """

    generators: Array

    @cached_property
    def central(self) -> Array:
        """Whether each generator commutes with all the others."""
        products = self.generators[:, None] @ self.generators[None]
        commutators = np.abs(products - products.swapaxes(0, 1))
        return commutators.max(axis=(1, 2, 3), initial=0) < STRUCTURAL_ZERO

    @cached_property
    def linked_fields(self) -> Array:
        """Whether some sequence of rotations mixes each two fields: (field, field)."""
        return transitive_closure(self.generators.any(axis=0))

    @cached_property
    def links(self) -> tuple[Array, ...]:
        """The rows and the columns at which a rotation may have an entry."""
        return np.nonzero(self.linked_fields)

    def entries(self, angles: Array) -> Array:
        """The `exponential` at the `links`. It is cheap for any number of fields if none mix."""
        if len(self.links[0]) == len(self.linked_fields):
            return np.exp(angles @ self.generators.diagonal(axis1=1, axis2=2))
        return self.exponential(angles)[(..., *self.links)]

    def exponential(self, angles: Array) -> Array:
        """The matrices (..., field, field) for angles (..., generator)."""
        charges, vectors = np.linalg.eigh(-1j * np.tensordot(angles, self.generators, 1))
        return vectors * np.exp(1j * charges)[..., None, :] @ vectors.conj().swapaxes(-1, -2)

    def compose(self, left: Array, right: Array) -> Array:
        """Angles ξ with exp(ξ) = exp(left) exp(right)."""
        if self.central.all():
            return left + right
        from scipy.linalg import logm  # slow to import, and rarely needed

        first, second = self.exponential(np.array([right, left]) * ~self.central)
        return (left + right) * self.central + self._angles_of(logm(second @ first))

    def conjugated(self, angles: Array, by: Array) -> Array:
        """The angles of the generator exp(by) · angles · exp(-by)."""
        if self.central.all():
            return angles
        generator = np.tensordot(angles * ~self.central, self.generators, 1)
        rotation = self.exponential(by * ~self.central)
        return angles * self.central + self._angles_of(rotation @ generator @ rotation.conj().T)

    def contains(self, matrix: Array) -> bool:
        """Whether a unitary matrix is one of the rotations."""
        if _is_identity(matrix):
            return True
        if not self.generators.any():
            return False
        overlaps = np.tensordot(self._random_rotations, matrix.conj(), 2).real
        for start in np.argsort(-overlaps)[:ROTATIONS_TRIED]:
            rest = matrix @ self._random_rotations[start].conj().T
            for _ in range(NEWTON_STEPS):
                step = self._angles_of(rest)
                if np.abs(step).max() < SAME_MATRIX / 100:
                    break
                rest = rest @ self.exponential(-step)
            if _is_identity(rest):
                return True
        return False

    def _angles_of(self, matrix: Array) -> Array:
        """The combination of the generators that is nearest to a matrix."""
        return np.asarray(flatten(matrix[None])[0] @ self._dual_basis)

    @cached_property
    def _dual_basis(self) -> Array:
        return np.linalg.pinv(flatten(self.generators))

    @cached_property
    def _random_rotations(self) -> Array:
        size = (RANDOM_ROTATIONS, len(self.generators))
        return self.exponential(np.random.default_rng(0).uniform(-np.pi, np.pi, size))


def transitive_closure(links: Array) -> Array:
    """Whether a chain of links, followed in either direction, joins each two fields."""
    links, labels = links | links.T, np.full(len(links), -1)
    for field in range(len(links)):
        reached = [field] if labels[field] < 0 else []
        while len(reached):
            labels[reached] = field
            reached = list(np.flatnonzero(links[reached].any(axis=0) & (labels < 0)))
    return np.asarray(labels[:, None] == labels)


def _is_identity(matrix: Array) -> bool:
    return bool(np.abs(matrix - np.eye(len(matrix))).max() < SAME_MATRIX)
