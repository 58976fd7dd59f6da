"""Real coordinates for all perturbations of a PDE, whose basis is never written out in full."""

from __future__ import annotations

import copy

import numpy as np
from scipy import sparse

from rpo.core.arrays import Array, Shape, flatten
from rpo.domains.discretisation import discretise
from rpo.equation.problem import Problem
from rpo.kernels.nonlinear_operator import NonlinearOperator
from rpo.stability.coordinates import BATCH, as_states


class PackedCoordinates:
    """As `Coordinates` with no subspace. Each member of the basis is a few packed entries."""

    def __init__(self, problem: Problem, shape: Shape) -> None:
        self.problem, self.shape = problem, shape
        self.layout = layout = discretise(problem.space, shape)
        fields, modes = np.nonzero(layout.free)
        signs, partners = layout.reality[fields, modes], layout.partners[modes]
        partners = np.where(signs != 0, partners, modes)
        # A tie c = s conj(c') joins the real parts with the sign s, and the imaginary ones with -s.
        own, other = (
            2 * (fields * layout.size + each)[:, None] + [0, 1] for each in (modes, partners)
        )
        count, weights = own.size, np.outer(signs, [1, -1]).ravel()
        numbers, size = np.tile(np.arange(count), 2), (count, 2 * layout.free.size)
        entries = np.append(np.ones(count), weights), (numbers, np.append(own, other))
        rows = sparse.csr_matrix(entries, size)
        lengths = np.sqrt(np.ravel(rows.multiply(rows).sum(axis=1)))
        kept = np.flatnonzero((lengths > 0) & np.repeat(partners >= modes, 2))
        self.rows = sparse.diags(1 / lengths[kept]) @ rows[kept]
        """The members of the basis, as packed states."""

    def __len__(self) -> int:
        return int(self.rows.shape[0])

    def combined(self, weights: sparse.csr_matrix) -> PackedCoordinates:
        """The coordinates whose members are these orthonormal combinations of the present ones."""
        other = copy.copy(self)
        other.rows = weights @ self.rows
        return other

    def of(self, states: Array) -> Array:
        """The coordinates of a stack of states."""
        return np.asarray(flatten(self.layout.pack(states)) @ self.rows.T)

    def vectors(self, coordinates: Array) -> Array:
        """Complex vectors, given as rows of coordinates, as their real and imaginary parts."""
        parts = np.stack(
            [part @ self.rows for part in (coordinates.real, coordinates.imag)], axis=1
        )
        return self.layout.unpack(as_states(parts, self.layout.free.shape))

    def jacobian(self, state: Array, velocity: Array, columns: slice = slice(None)) -> Array:
        """The matrix of X'(z) + c·G: the linearisation in the frame that moves at `velocity` c."""
        return self._images(state, velocity, self.rows[columns])

    def jacobian_times(self, state: Array, velocity: Array, vectors: Array) -> Array:
        """The product of that matrix with some columns."""
        return self._images(state, velocity, sparse.csr_matrix(vectors.T) @ self.rows)

    def _images(self, state: Array, velocity: Array, rows: sparse.csr_matrix) -> Array:
        problem, layout = self.problem, self.layout
        linear = problem.linear_operator(layout.wavenumbers)
        linear += problem.group.operator(velocity, layout.wavenumbers)
        about, images = NonlinearOperator(problem, self.shape, 1), []
        about.linearise(layout.pack(state[None]))
        for first in range(0, rows.shape[0], BATCH):
            batch = as_states(rows[first : first + BATCH].toarray(), layout.free.shape)
            rates = NonlinearOperator(problem, self.shape, len(batch), about=about).tangent(
                batch
            ) + linear(batch)
            images.append(self.rows @ flatten(rates).T)
        return np.hstack(images)
