"""Real coordinates for perturbations, and the matrices of the linearised equation in them."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rpo.core.arrays import Array, Shape, flatten
from rpo.core.tolerances import STRUCTURAL_ZERO, TRANSFORM_ROUND_OFF
from rpo.domains.discretisation import discretise
from rpo.equation.problem import Problem
from rpo.kernels.nonlinear_operator import NonlinearOperator
from rpo.orbits.subspace import Subspace
from rpo.symmetry.group import Element
from rpo.timestepping.vector_field import linearised_matrices

# Tangents go through the kernels in batches of this many, which bounds the memory.
BATCH = 256


class Coordinates:
    """An orthonormal real basis of the perturbations on some modes, or of those in a subspace.

    Each member has only a few packed coefficients, so the basis is a sparse matrix.
    """

    def __init__(self, problem: Problem, shape: Shape, subspace: Subspace | None = None) -> None:
        self.problem, self.shape = problem, shape
        self.discretisation = discretise(problem.space, shape)
        self.rows = self.discretisation.real_basis
        """The members of the basis, as flattened packed states."""
        if subspace and len(self):
            values, vectors = sparse_eigh(self.of(subspace.project(self.basis)), STRUCTURAL_ZERO)
            self.rows = vectors[values > 0.5] @ self.rows  # a projector's eigenvalues are 0 and 1

    def __len__(self) -> int:
        return int(self.rows.shape[0])

    @property
    def basis(self) -> Array:
        """The members of the basis, as states."""
        return self.discretisation.unpack(self._packed(self.rows.toarray()))

    def part(self, chosen: Array) -> Coordinates:
        """The coordinates for which `chosen` is true."""
        return self._with_rows(self.rows[np.flatnonzero(chosen)])

    def combined(self, weights: sparse.csr_matrix) -> Coordinates:
        """The coordinates whose members are these orthonormal combinations of the present ones."""
        return self._with_rows(weights @ self.rows)

    def of(self, states: Array) -> Array:
        """The coordinates (*batch, n) of states (*batch, field, *modes)."""
        packed = self.discretisation.pack(states)
        batch = packed.shape[:-2]
        rows = flatten(packed.reshape(math.prod(batch), *packed.shape[-2:]))
        return (self.rows @ rows.T).T.reshape(*batch, len(self))

    def states(self, coordinates: Array) -> Array:
        """The inverse of `of`."""
        batch = coordinates.shape[:-1]
        rows = coordinates.reshape(math.prod(batch), len(self)) @ self.rows
        return self.discretisation.unpack(self._packed(rows.reshape(*batch, self.rows.shape[1])))

    def vectors_on(self, members: Array | slice) -> Callable[[Array], Array]:
        """What turns complex vectors in some coordinates into states: (vector, 2, field, *modes).

        The second axis holds the real and the imaginary part.
        """
        return lambda vectors: self._with_rows(self.rows[members]).states(
            np.stack([vectors.real, vectors.imag], axis=1)
        )

    def action(self, element: Element) -> Array:
        """The matrix by which a group element acts on perturbations."""
        return self.of(self.problem.group.act(element, self.basis)).T

    def jacobian(self, state: Array, velocity: Array) -> Array:
        """The matrix of X'(z) + c·G, for the frame that moves at `velocity` c."""
        apply = linearisation(self.problem, state, velocity)
        transposed = np.empty((len(self), len(self)))
        for first in range(0, len(self), BATCH):
            batch = slice(first, first + BATCH)
            images = apply(self._packed(self.rows[batch].toarray()))
            transposed[batch] = (self.rows @ flatten(images).T).T
        return transposed.T

    def mapped(self, operator: Callable[[Array], Array], vectors: Array) -> Array:
        """Apply a map of packed states to vectors (count, n) in these coordinates."""
        return np.asarray(flatten(operator(self._packed(vectors @ self.rows))) @ self.rows.T)

    def jacobians(self, states: Array) -> Array:
        """The matrix of X'(z) at each of many small states, as (state, n, n)."""
        return linearised_matrices(self.problem, states, self.basis)

    def _with_rows(self, rows: sparse.csr_matrix) -> Coordinates:
        other = copy.copy(self)
        other.rows = rows
        return other

    def _packed(self, rows: Array) -> Array:
        return as_states(rows, self.discretisation.free.shape)


def linearisation(
    problem: Problem, state: Array, velocity: Array | None, averaged: bool = False
) -> Callable[[Array], Array]:
    """The map v -> (X'(z) + c·G) v on batches of packed tangents, for the frame velocity c.

    If `averaged`, each coefficient of X'(z) is replaced by its mean over the domain.
    """
    shape = problem.space.shape_of(state)
    discretisation = discretise(problem.space, shape)
    linear = problem.linear_operator(discretisation.modes, velocity).restricted(discretisation.free)
    about = NonlinearOperator(problem, shape, 1)
    about.linearise(discretisation.pack(state[None]))
    if averaged:
        about.partials[...] = about.partials.mean(axis=problem.space.axes, keepdims=True)

    def apply(tangents: Array) -> Array:
        nonlinear = NonlinearOperator(problem, shape, len(tangents), about=about)
        return linear(tangents) + nonlinear.tangent(tangents)

    return apply


def linearised_rates(
    problem: Problem, velocity: Array | None, state: Array, tangents: Array, averaged: bool = False
) -> Array:
    """As `linearisation`, for tangents (count, field, *modes)."""
    discretisation = discretise(problem.space, problem.space.shape_of(state))
    apply = linearisation(problem, state, velocity, averaged)
    return discretisation.unpack(apply(discretisation.pack(tangents)))


def as_states(rows: Array, shape: Shape) -> Array:
    """The inverse of `flatten`, for states of `shape` (field, *modes)."""
    return np.ascontiguousarray(rows).view(complex).reshape(*rows.shape[:-1], *shape)


def couplings(matrix: Array) -> Array:
    """Which entries are above round-off, beside the largest of their row and of their column."""
    sizes = np.abs(matrix)
    return sizes > TRANSFORM_ROUND_OFF * np.sqrt(np.outer(sizes.max(axis=1), sizes.max(axis=0)))


def sparse_eigh(matrix: Array | sparse.spmatrix, floor: float) -> tuple[Array, sparse.csr_matrix]:
    """The eigenvalues, and eigenvectors as rows, of a symmetric matrix of tiny uncoupled blocks.

    Entries up to `floor` count as zero. All blocks of one size are solved in one call.
    """
    is_entry = sparse.csr_matrix(abs(matrix) > floor)
    labels = connected_components(is_entry, directed=False)[1]
    sizes, order = np.bincount(labels), np.argsort(labels, kind="stable")
    triplets, values = [], np.zeros(len(labels))
    for size in np.unique(sizes):
        members = order[sizes[labels[order]] == size].reshape(-1, size)
        rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None])
        blocks = np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)
        values[members], vectors = np.linalg.eigh(blocks)
        triplets.append((vectors.ravel(), rows.ravel(), columns.ravel()))
    entries, rows, columns = map(np.concatenate, zip(*triplets))
    return values, sparse.csr_matrix((entries, (columns, rows)), matrix.shape)
