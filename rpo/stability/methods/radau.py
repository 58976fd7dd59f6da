"""Solve the linear system v' = A(t) v along an orbit, by Radau IIA collocation on an adaptive mesh.

The method has order 13 and is L-stable: a direction that decays too fast for the mesh is damped,
and spoils no other. Since A(t) is known in advance, the propagators of all steps are independent
and are computed together.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import matrix_balance

from rpo.core.arrays import Array, flatten
from rpo.core.errors import Failure
from rpo.equation.problem import Problem
from rpo.orbits.loop import Loop
from rpo.stability.coordinates import Coordinates
from rpo.stability.estimate import SpectrumFailure
from rpo.stability.options import tuning_for

NODES = 7
# The first mesh has one step for so many temporal modes, which is about one node for each mode.
MODES_PER_STEP, FEWEST_STEPS = 6, 12
# A step is short enough once the polynomial through its nodes predicts A(t) at its start this well.
# The method's order is twice the polynomial's, so its own error is about the square of this.
INTERPOLATION_ERROR = 1e-5
# A jump in A(t) is located to this share of the period, which is the error that it then causes.
SHORTEST_STEP = 1e-10
# Steps with |eigenvalue| · step below this follow that eigenvalue's direction to ten digits.
MAX_STIFFNESS = 2.0
# A direction that decays by less than this share of its frequency must always be followed, because
# the method would damp it more than the equation does.
WEAKLY_DAMPED = 0.2
# These bound the time, and the number of entries in a work array.
MAX_STEPS, WORK_ENTRIES = 50_000, 2**21


def _tableau(count: int) -> tuple[Array, Array, Array]:
    """The nodes c_i in (0, 1], a_ij = ∫₀^c_i ℓ_j, and ℓ_j(0), for the Lagrange basis ℓ."""
    # From NumPy 2.5 on, eigenvalues and so these roots are complex even where they are real.
    roots = np.sort(legendre.legroots([0] * (count - 1) + [-1, 1]).real)
    lagrange = np.linalg.inv(legendre.legvander(roots, count - 1))
    integrals = legendre.legval(roots, legendre.legint(lagrange, lbnd=-1)).T / 2
    return (roots + 1) / 2, integrals, legendre.legval(-1.0, lagrange)


PLACES, INTEGRALS, AT_START = _tableau(NODES)


def suits(problem: Problem) -> bool:
    """Whether a problem is an ODE that is small enough for collocation."""
    limit = tuning_for(problem.space).collocation_up_to
    return limit > 0 and problem.space.degrees_of_freedom(()) <= limit


@dataclass(frozen=True, eq=False)
class CollocationMesh:
    """Steps along a loop, with its states and Jacobians at the start and the nodes of each."""

    coordinates: Coordinates
    loop: Loop
    starts: Array
    widths: Array
    states: Array
    """z(t), as (step, 1 + node, field)."""
    matrices: Array
    """A(t) = X'(z(t)), as (step, 1 + node, n, n)."""
    noise: float = 0.0
    """The relative size of random errors that are put into A, to show what round-off does."""

    @classmethod
    def adapted(
        cls, coordinates: Coordinates, loop: Loop, period: float, extra_steps: int = 0
    ) -> CollocationMesh | Failure:
        """Start from equal steps, and halve those on which the states or A(t) are not smooth.

        With `extra_steps` at the start, the mesh shares no node with the usual one.
        """
        steps = max(FEWEST_STEPS, loop.frequencies // MODES_PER_STEP) + extra_steps
        widths = np.full(steps, period / steps)
        mesh = cls._sampled(coordinates, loop, np.arange(steps) * widths, widths)
        if isinstance(mesh, Failure):
            return mesh
        # An entry that passes through zero is measured against these sizes.
        matrix_floor = np.outer(mesh.scales, 1 / mesh.scales) / period
        ranges = np.ptp(coordinates.of(mesh.states), axis=(0, 1))
        state_floor = np.maximum(ranges, INTERPOLATION_ERROR * np.abs(mesh.states).max())
        accepted: list[tuple[Array, ...]] = []
        while not isinstance(mesh, Failure):
            rough = _is_rough(mesh.matrices, matrix_floor)
            rough |= _is_rough(coordinates.of(mesh.states), state_floor)
            rough &= mesh.widths > SHORTEST_STEP * period
            steps += int(rough.sum())
            rough &= steps <= MAX_STEPS // 2
            arrays = mesh.starts, mesh.widths, mesh.states, mesh.matrices
            accepted.append(tuple(array[~rough] for array in arrays))
            if not rough.any():
                joined = [np.concatenate(parts) for parts in zip(*accepted)]
                order = np.argsort(joined[0])
                return cls(coordinates, loop, *(array[order] for array in joined))
            starts, widths = _subdivide(mesh.starts[rough], mesh.widths[rough], 2)
            mesh = cls._sampled(coordinates, loop, starts, widths)
        return mesh

    @classmethod
    def _sampled(
        cls, coordinates: Coordinates, loop: Loop, starts: Array, widths: Array
    ) -> CollocationMesh | Failure:
        times = (starts[:, None] + widths[:, None] * np.append(0, PLACES)).ravel()
        batches = np.array_split(times, math.ceil(len(times) * loop.frequencies / WORK_ENTRIES))
        states = np.concatenate([loop.states(batch) for batch in batches])
        matrices = coordinates.jacobians(states)
        if not np.isfinite(matrices).all():
            return Failure(SpectrumFailure.NOT_FINITE)
        states = states.reshape(len(starts), 1 + NODES, *states.shape[1:])
        matrices = matrices.reshape(len(starts), 1 + NODES, *matrices.shape[1:])
        return cls(coordinates, loop, starts, widths, states, matrices)

    def __len__(self) -> int:
        return len(self.starts)

    @cached_property
    def scales(self) -> Array:
        """A scale for each coordinate that balances A(t), so that unlike units cost no digits."""
        typical = np.sqrt(np.einsum("s,sjab->ab", self.widths, self.matrices**2))
        np.fill_diagonal(typical, np.linalg.eigvals(typical).real.max())
        return matrix_balance(typical, permute=False, separate=True)[1][0]

    def balanced(self, matrices: Array) -> Array:
        """Matrices (..., n, n) in the coordinates that are divided by `scales`."""
        return matrices * np.outer(1 / self.scales, self.scales)

    @cached_property
    def eigenvalues(self) -> Array:
        """Those of A at each node, as (step, node, n), with the fastest growth first."""
        values = np.linalg.eigvals(self.matrices[:, 1:])
        return np.take_along_axis(values, np.argsort(-values.real, axis=-1), axis=-1)

    def restricted(self, part: Coordinates) -> CollocationMesh:
        """The same steps, with the diagonal block of A for a part of the coordinates."""
        if len(part) == len(self.coordinates):
            return self
        rows = flatten(part.basis) @ flatten(self.coordinates.basis).T
        return replace(self, coordinates=part, matrices=rows @ self.matrices @ rows.T)

    def pieces(self, directions: int) -> Array:
        """Into how many pieces to cut each step, to follow that many least damped directions."""
        values = self.eigenvalues
        followed = -values.real < WEAKLY_DAMPED * np.abs(values)
        followed[..., :directions] = True
        rates = (np.abs(values) * followed).max(axis=(1, 2))
        return np.maximum(1, np.ceil(self.widths * rates / MAX_STIFFNESS)).astype(int)

    def subdivided(self, pieces: Array | int) -> CollocationMesh | Failure:
        """The mesh with each step cut into so many equal pieces."""
        pieces = np.broadcast_to(pieces, len(self))
        if pieces.sum() == len(self):
            return self
        if pieces.sum() > 2 * MAX_STEPS:
            return Failure(SpectrumFailure.TOO_FAST)
        starts, widths = _subdivide(self.starts, self.widths, pieces)
        mesh = self._sampled(self.coordinates, self.loop, starts, widths)
        return mesh if isinstance(mesh, Failure) or not self.noise else mesh.perturbed(self.noise)

    def perturbed(self, noise: float) -> CollocationMesh:
        """The mesh with relative noise in A. Its subdivisions have such noise too."""
        factors = 1 + noise * np.random.default_rng(0).normal(size=self.matrices.shape)
        return replace(self, matrices=self.matrices * factors, noise=noise)


def propagators(widths: Array, matrices: Array, sources: Array | None = None) -> Array:
    """The matrix that takes v across each step, as (step, n, n).

    The values at the nodes solve V_i = v + h Σ_j a_ij A_j V_j + s_i, and the last node is the end
    of the step. `matrices` A is (step, node, n, n). With `sources` s (step, node, n), the result
    has one more column, which holds the solution from v = 0.
    """
    steps, _, size, _ = matrices.shape
    unknowns = NODES * size
    right = np.broadcast_to(np.tile(np.eye(size), (NODES, 1)), (steps, unknowns, size))
    if sources is not None:
        right = np.concatenate([right, sources.reshape(steps, -1, 1)], axis=2)
    maps, batch = [], max(1, WORK_ENTRIES // unknowns**2)
    for first in range(0, steps, batch):
        part = slice(first, first + batch)
        scaled = (widths[part, None, None, None] * matrices[part]).swapaxes(1, 2)
        coupling = (INTEGRALS[:, None, :, None] * scaled[:, None]).reshape(-1, unknowns, unknowns)
        maps.append(np.linalg.solve(np.eye(unknowns) - coupling, right[part])[:, -size:])
    return np.concatenate(maps)


def integral(widths: Array, samples: Array) -> float:
    """The integral of a function over the mesh, from its values (step, node)."""
    return float(widths @ samples @ INTEGRALS[-1])


def _is_rough(samples: Array, floor: Array) -> Array:
    """On which steps the nodes fail to predict the start, for samples (step, 1 + node, ...)."""
    gaps = np.abs(samples[:, 0] - np.tensordot(samples[:, 1:], AT_START, (1, 0)))
    rough = gaps > INTERPOLATION_ERROR * (np.abs(samples).max(axis=1) + floor)
    return rough.reshape(len(samples), -1).any(axis=1)


def _subdivide(starts: Array, widths: Array, pieces: Array | int) -> tuple[Array, Array]:
    """The starts and widths of the pieces of some steps."""
    pieces = np.broadcast_to(pieces, len(starts))
    numbers = np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    widths = np.repeat(widths / pieces, pieces)
    return np.repeat(starts, pieces) + numbers * widths, widths
