"""Deflate the marginal directions: the tangents of the flow and of the group.

The linearised flow keeps their span. In a basis that starts with them, its matrix is therefore
block triangular, and the second block acts on the quotient by that span. The other multipliers then
never mix with the marginal ones, even where they too are near 1.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rpo.core.arrays import TAU, Array, flatten
from rpo.equation.problem import Problem
from rpo.orbits.subspace import Subspace
from rpo.stability.blocks.periodic_schur import product_spectrum
from rpo.stability.estimate import SpectrumEstimate, paired
from rpo.stability.options import SpectrumOptions
from rpo.stability.request import SpectrumRequest
from rpo.timestepping.vector_field import vector_field

# A direction belongs to the stabiliser, and is dropped, if it is this short: about the accuracy of
# a solution. That is beside the longest, beside what the slowest generator does to a wave as large
# as the state, or beside the second number if the state is nearly zero.
VANISHING, LEAST_LENGTH = 1e-8, 1e-4


def marginal_directions(
    problem: Problem, states: Array, subspace: Subspace | None, motion: Array | None = None
) -> Array:
    """The independent tangents of the group at some states, and of their `motion` dz/dt if given.

    The result is (state, direction, field, *modes). The same combinations of tangents are taken at
    every state, and they are orthonormal at the first. Those that leave `subspace` are left out.
    """
    group = problem.group
    tangents = group.tangents(states)
    if motion is not None:
        tangents = np.concatenate([tangents, motion[None]])
    if not len(tangents):
        return tangents.swapaxes(0, 1)
    left, lengths, _ = np.linalg.svd(flatten(tangents[:, 0]), full_matrices=False)
    slowest = TAU / group.periods.max() if len(group) else 0.0
    typical = max(LEAST_LENGTH, slowest * float(np.linalg.norm(group.modulo_offsets(states[0]))))
    independent = lengths > VANISHING * lengths.max(initial=typical)
    independent[0] |= motion is not None and lengths[0] > 0  # an orbit moves, however slowly
    tangents = np.tensordot(left.T[independent] / lengths[independent, None], tangents, 1)
    if subspace and len(tangents):
        tangents = subspace.project(tangents)
        left, lengths, _ = np.linalg.svd(flatten(tangents[:, 0]), full_matrices=False)
        tangents = np.tensordot(left.T[lengths > 0.5], tangents, 1)  # each is near 0 or 1
    return tangents.swapaxes(0, 1)


def steady_directions(request: SpectrumRequest, state: Array) -> Array:
    """The marginal directions of a steady state, as (direction, field, *modes)."""
    return np.asarray(marginal_directions(request.problem, state[None], request.subspace)[0])


def orbit_directions(request: SpectrumRequest, states: Array) -> Array:
    """The marginal directions at some states of an orbit, with X(z) as the flow's tangent."""
    motion = vector_field(request.problem, states)
    return marginal_directions(request.problem, states, request.subspace, motion)


def completed(directions: Array) -> Array:
    """Orthogonal matrices whose first columns span the rows of `directions` (..., rank, n)."""
    *batch, rank, size = directions.shape
    if not rank:
        return np.broadcast_to(np.eye(size), (*batch, size, size))
    return np.linalg.qr(directions.swapaxes(-1, -2), mode="complete")[0]


def exact_multipliers(start: Array, end: Array) -> Array:
    """The true multipliers of marginal directions, from their rows at t=0 and, after g, at t=T."""
    return np.linalg.eigvals(end @ np.linalg.pinv(start)).astype(complex)


@dataclass(frozen=True, eq=False)
class DeflatedSystem:
    """A steady state's Jacobian, or an orbit's propagators, with the marginal directions first."""

    matrices: Array
    """(factor, n, n). A Jacobian is one factor."""
    rank: int
    """The number of marginal directions."""
    to_states: Callable[[Array], Array]
    """Turns complex vectors (vector, n) into the `vectors` of a `SpectrumEstimate`."""

    @classmethod
    def of(
        cls, matrices: Array, directions: Array, to_states: Callable[[Array], Array]
    ) -> "DeflatedSystem":
        """Change the basis of `matrices`, given the `directions` (factor, rank, n) before each."""
        rank = directions.shape[1]
        if not rank:
            return cls(matrices, 0, to_states)
        bases = completed(directions)
        factors = np.roll(bases, -1, axis=0).swapaxes(1, 2) @ matrices @ bases
        factors[:, rank:, :rank] = 0
        return cls(factors, rank, lambda vectors: to_states(vectors @ bases[0].T))

    def eigenvalues(self, options: SpectrumOptions) -> SpectrumEstimate:
        """Those of a Jacobian. Their error is at least the real part of the marginal ones."""
        parts = [_eigenvalues(block[0]) for block in self._diagonal_blocks()]
        values, vectors = np.concatenate(parts).astype(complex), None
        if options.vectors:
            others, columns = np.linalg.eig(self._coupled(options)[0])
            vectors = self.to_states(columns.T[paired(values, others)[0]])
        round_off = np.spacing(4 * np.abs(values).max(initial=0))
        return self._estimate(values, np.abs(parts[0].real).max(initial=0) + round_off, vectors)

    def floquet_values(
        self, options: SpectrumOptions, period: float, exact: Array, leading: int | None = None
    ) -> SpectrumEstimate:
        """log(multiplier)/T, with the error that the marginal multipliers have against `exact`.

        `leading` is that of `product_spectrum`.
        """
        parts = [product_spectrum(block, leading=leading)[0] for block in self._diagonal_blocks()]
        logarithms, vectors = np.concatenate(parts), None
        if options.vectors:
            others, rows = product_spectrum(self._coupled(options), vectors=True)
            vectors = self.to_states(rows[paired(logarithms, others, TAU)[0]])
        error = paired(np.exp(parts[0]), exact)[1].max(initial=0)
        return self._estimate(logarithms / period, error / period, vectors)

    def _diagonal_blocks(self) -> list[Array]:
        return [self.matrices[:, part, part] for part in np.s_[: self.rank, self.rank :]]

    def _coupled(self, options: SpectrumOptions) -> Array:
        """The matrices whose eigenvectors are wanted."""
        if not options.transverse:
            return self.matrices
        matrices = self.matrices.copy()
        matrices[:, : self.rank, self.rank :] = matrices[:, self.rank :, : self.rank] = 0
        return matrices

    def _estimate(self, values: Array, error: float, vectors: Array | None) -> SpectrumEstimate:
        marginal = np.arange(len(values)) < self.rank
        return SpectrumEstimate(values, marginal, np.full(len(values), error), vectors)


def _eigenvalues(matrix: Array) -> Array:
    """Those of a symmetric matrix, such as a gradient flow has, come ten times faster."""
    asymmetry = np.linalg.norm(matrix - matrix.conj().T)
    if asymmetry < np.spacing(4 * np.linalg.norm(matrix)):
        return np.linalg.eigvalsh(matrix)
    return np.linalg.eigvals(matrix)
