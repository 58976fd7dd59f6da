"""Real coordinates for perturbations, the equation's matrix in them, and marginal directions."""

from __future__ import annotations

import copy
import math

import numpy as np
from scipy.sparse import csr_matrix

from rpo.core.arrays import TAU, Array, Shape, flatten
from rpo.equation.problem import Problem
from rpo.orbits.subspace import Subspace
from rpo.symmetry.group import Element
from rpo.timestepping.etdrk4 import linearised_field, ode_jacobians, vector_field

# A direction belongs to the stabiliser if it is this short beside the longest, beside what the
# slowest generator does to a wave as large as the state, or beside `SHORTEST`.
VANISHING, SHORTEST = 1e-8, 1e-4

# Entries of a matrix below this share of their row's and column's size couple nothing.
UNCOUPLED = 1e-14
# States and tangents go through the kernels in batches of this many, which bounds the memory.
BATCH = 256


class Coordinates:
    """An orthonormal real basis of the perturbations of some resolution, or of a subspace."""

    def __init__(self, problem: Problem, shape: Shape, subspace: Subspace | None = None) -> None:
        self.problem, self.shape, self.subspace = problem, shape, subspace
        self.rows = flatten(problem.space.basis(shape))
        self.rows = self.rows / np.linalg.norm(self.rows, axis=1, keepdims=True)
        self._reader = csr_matrix(self.rows) if len(self) > BATCH else self.rows
        if subspace:
            shares, vectors = np.linalg.eigh(self.of(subspace.project(self.basis)))
            self.rows = self._reader = vectors.T[shares > 0.5] @ self.rows

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def basis(self) -> Array:
        """The members of the basis, as states."""
        return as_states(self.rows, (len(self.problem.space.fields), *self.shape))

    def part(self, chosen: Array) -> Coordinates:
        """Some of the coordinates."""
        part = copy.copy(self)
        part.rows = part._reader = self.rows[chosen]
        return part

    def of(self, states: Array) -> Array:
        """The coordinates (*batch, n) of states (*batch, field, *modes)."""
        batch = states.shape[: states.ndim - len(self.shape) - 1]
        rows = flatten(states.reshape(math.prod(batch), *states.shape[len(batch) :]))
        return (self._reader @ rows.T).T.reshape(*batch, len(self))

    def states(self, coordinates: Array) -> Array:
        """The inverse of `of`."""
        return as_states(coordinates @ self.rows, (len(self.problem.space.fields), *self.shape))

    def vectors(self, coordinates: Array | None) -> Array | None:
        """Complex vectors, given as rows of coordinates, as their real and imaginary parts."""
        if coordinates is None:
            return None
        return self.states(np.stack([coordinates.real, coordinates.imag], axis=1))

    def jacobian(self, state: Array, velocity: Array, columns: slice = slice(None)) -> Array:
        """The matrix of X'(z) + c·G: the linearisation in the frame that moves at `velocity` c."""
        basis = self.basis[columns]
        batches = np.array_split(basis, -(-len(basis) // BATCH))
        images = [in_frame(self.problem, state, velocity, batch) for batch in batches]
        return self.of(np.concatenate(images)).T

    def jacobians(self, states: Array) -> Array:
        """The matrix of X'(z) at each of many states of an ODE, as (state, n, n)."""
        # Within a subspace, the coordinates span only a part of the ODE's own.
        own = flatten(self.basis) @ flatten(self.problem.space.basis(())).T
        return np.asarray(own @ ode_jacobians(self.problem, states) @ own.T)

    def action(self, element: Element) -> Array:
        """The matrix by which a group element acts on perturbations."""
        return self.of(self.problem.group.act(element, self.basis)).T


def in_frame(problem: Problem, state: Array, velocity: Array, tangents: Array) -> Array:
    """(X'(z) + c·G) v for a batch of tangents v."""
    images = next(linearised_field(problem, state[None], tangents))
    if velocity.any():
        images = images + np.tensordot(velocity, problem.group.linear.tangents(tangents), 1)
    return images


def as_states(rows: Array, shape: Shape) -> Array:
    """The inverse of `flatten`, for states of `shape` (field, *modes)."""
    return np.ascontiguousarray(rows).view(complex).reshape(*rows.shape[:-1], *shape)


def marginal_directions(
    problem: Problem,
    states: Array,
    steady: bool,
    subspace: Subspace | None,
    motion: Array | None = None,
) -> Array:
    """The independent tangents of the group, and of the flow unless `steady`, at some states.

    The result is (state, direction, field, *modes). The same combinations of tangents are taken at
    every state, and they are orthonormal at the first. Those that leave a subspace are left out.
    `motion` stands in for the flow's tangent X(z), from which it may differ along the group.
    """
    tangents = problem.group.tangents(states)
    if not steady:
        motion = vector_field(problem, states) if motion is None else motion
        tangents = np.concatenate([tangents, motion[None]])
    if not len(tangents):
        return tangents.swapaxes(0, 1)
    left, sizes, _ = np.linalg.svd(flatten(tangents[:, 0]), full_matrices=False)
    group = problem.group
    turn = TAU / group.periods.max() if len(group) else 0.0
    typical = max(SHORTEST, turn * float(np.linalg.norm(group.modulo_offsets(states[0]))))
    independent = sizes > VANISHING * sizes.max(initial=typical)
    independent[0] |= not steady and sizes[0] > 0  # an orbit moves, however slowly
    tangents = np.tensordot(left.T[independent] / sizes[independent, None], tangents, 1)
    if subspace and len(tangents):
        tangents = subspace.project(tangents)
        left, sizes, _ = np.linalg.svd(flatten(tangents[:, 0]), full_matrices=False)
        tangents = np.tensordot(left.T[sizes > 0.5], tangents, 1)
    return tangents.swapaxes(0, 1)


def frames(directions: Array) -> Array:
    """Orthogonal matrices whose first columns span the rows of `directions` (..., rank, n)."""
    *batch, rank, size = directions.shape
    if not rank:
        return np.broadcast_to(np.eye(size), (*batch, size, size))
    return np.linalg.qr(directions.swapaxes(-1, -2), mode="complete")[0]


def deflated(propagators: Array, directions: Array) -> Array:
    """Propagators between frames that start with the marginal `directions` at each one's start.

    They are block triangular, and the second block acts on the quotient by those directions. So
    the other multipliers never mix with the marginal ones, even where they too are near 1.
    """
    rank, starts = directions.shape[1], frames(directions)
    factors = np.roll(starts, -1, axis=0).swapaxes(1, 2) @ propagators @ starts
    factors[:, rank:, :rank] = 0
    return factors


def exact_multipliers(problem: Problem, closing: Element, directions: Array) -> Array:
    """The multipliers that the marginal `directions`, from t=0 to t=T, have in exact arithmetic."""
    ends = flatten(problem.group.act(closing, directions[-1]))
    return np.linalg.eigvals(ends @ np.linalg.pinv(flatten(directions[0]))).astype(complex)
