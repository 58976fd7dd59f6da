"""Solve the linear system v' = A(t) v along an orbit, by Radau collocation on an adaptive mesh.

The method has order 13 and is L-stable: a direction that decays too fast for the mesh is damped,
and spoils no other. All steps are independent, so they are taken at once.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import matrix_balance

from rpo.core.arrays import Array
from rpo.core.errors import NotFound
from rpo.equation.problem import Problem
from rpo.orbits.loop import Loop
from rpo.stability.coordinates import Coordinates
from rpo.stability.estimate import SpectrumFailure

NODES = 7
# Each step solves for the unknowns at all nodes at once, which pays up to this many unknowns.
MAX_UNKNOWNS = 64
# A first mesh has a step for this many temporal modes, and at least this many steps.
MODES_PER_STEP, FEWEST_STEPS = 6, 12
# A step is short enough once a polynomial through its nodes predicts A(t) at its start this well.
# The method's order is twice the polynomial's, so its own error is about the square of this.
SMOOTH = 1e-5
# A jump in A(t), from a corner in the equation, is located to this share of the period.
SHORTEST = 1e-10
# A direction is followed to ten digits by steps with |eigenvalue| · step below this.
REACH = 2.0
# A direction that decays by less than this share of its frequency must be followed in any case:
# the method would damp it more than the equation does.
WEAKLY_DAMPED = 0.2
MAX_STEPS = 50_000
# Work arrays hold about this many numbers.
CHUNK = 2**21


def _radau(count: int) -> tuple[Array, Array, Array]:
    """The nodes c in (0, 1], the matrix of ∫₀^c_i ℓ_j, and ℓ_j(0), for the Lagrange basis ℓ."""
    # From NumPy 2.5 on, eigenvalues and so these roots are complex even where they are real.
    roots = np.sort(legendre.legroots([0] * (count - 1) + [-1, 1]).real)
    lagrange = np.linalg.inv(legendre.legvander(roots, count - 1))
    integrals = legendre.legval(roots, legendre.legint(lagrange, lbnd=-1)).T / 2
    return (roots + 1) / 2, integrals, legendre.legval(-1.0, lagrange)


PLACES, INTEGRALS, AT_START = _radau(NODES)


def suits(problem: Problem) -> bool:
    """Whether a problem is an ODE that is small enough for collocation."""
    return not problem.space.dimension and problem.space.degrees_of_freedom(()) <= MAX_UNKNOWNS


@dataclass(frozen=True, eq=False)
class CollocationMesh:
    """Steps along a loop, with its states and Jacobians at the start and the nodes of each."""

    coordinates: Coordinates
    loop: Loop
    starts: Array
    widths: Array
    states: Array
    """(step, 1 + node, field)."""
    matrices: Array
    """(step, 1 + node, n, n)."""
    noise: float = 0.0
    """The relative size of random errors that are put into A, to show what round-off does."""

    @classmethod
    def adapted(
        cls, coordinates: Coordinates, loop: Loop, period: float, more: int = 0
    ) -> CollocationMesh:
        """Start from even steps, and halve those on which the states or A(t) are not smooth.

        A few `more` steps at the start give a mesh that shares no node with the usual one.
        """
        steps = max(FEWEST_STEPS, len(loop.coefficients) // MODES_PER_STEP) + more
        widths = np.full(steps, period / steps)
        mesh = cls._sampled(coordinates, loop, np.arange(steps) * widths, widths)
        sizes = mesh.sizes
        floor = np.outer(sizes, 1 / sizes) / period
        swing = np.ptp(coordinates.of(mesh.states), axis=(0, 1))
        swing = np.maximum(swing, SMOOTH * np.abs(mesh.states).max())
        done: list[tuple[Array, ...]] = []
        while True:
            rough = _is_rough(mesh.matrices, floor) | _is_rough(coordinates.of(mesh.states), swing)
            rough &= mesh.widths > SHORTEST * period
            steps += int(rough.sum())
            rough &= steps <= MAX_STEPS // 2
            parts = mesh.starts, mesh.widths, mesh.states, mesh.matrices
            done.append(tuple(part[~rough] for part in parts))
            if not rough.any():
                break
            # When few steps are left, as at a corner, it saves rounds to cut them finer.
            pieces = np.full(rough.sum(), 2 if len(done) < 6 or rough.sum() > 32 else 8)
            mesh = cls._sampled(
                coordinates, loop, *_cut(mesh.starts[rough], mesh.widths[rough], pieces)
            )
        joined = [np.concatenate(part) for part in zip(*done)]
        order = np.argsort(joined[0])
        return cls(coordinates, loop, *(part[order] for part in joined))

    @classmethod
    def _sampled(
        cls, coordinates: Coordinates, loop: Loop, starts: Array, widths: Array
    ) -> CollocationMesh:
        times = (starts[:, None] + widths[:, None] * np.append(0, PLACES)).ravel()
        chunks = np.array_split(times, -(-len(times) * len(loop.coefficients) // CHUNK))
        states = np.concatenate([loop.states(chunk) for chunk in chunks])
        matrices = coordinates.jacobians(states)
        if not np.isfinite(matrices).all():
            raise NotFound(SpectrumFailure.NOT_FINITE)
        batch = (len(starts), 1 + NODES)
        states, matrices = (part.reshape(*batch, *part.shape[1:]) for part in (states, matrices))
        return cls(coordinates, loop, starts, widths, states, matrices)

    def __len__(self) -> int:
        return len(self.starts)

    @cached_property
    def sizes(self) -> Array:
        """A scale for each coordinate that balances A(t), so that unlike units cost no digits."""
        typical = np.sqrt(np.einsum("s,sjab->ab", self.widths, self.matrices**2))
        np.fill_diagonal(typical, np.linalg.eigvals(typical).real.max())
        return matrix_balance(typical, permute=False, separate=True)[1][0]

    @cached_property
    def eigenvalues(self) -> Array:
        """Those of A at each node, as (step, node, n), with the fastest growth first."""
        values = np.linalg.eigvals(self.matrices[:, 1:])
        return np.take_along_axis(values, np.argsort(-values.real, axis=-1), axis=-1)

    def on(self, part: Coordinates) -> CollocationMesh:
        """The same steps, with the diagonal block of A for a part of the coordinates."""
        own = part.rows @ self.coordinates.rows.T
        return replace(self, coordinates=part, matrices=own @ self.matrices @ own.T)

    def pieces(self, directions: int) -> Array:
        """Into how many pieces to cut each step, to follow that many of the least damped."""
        values = self.eigenvalues
        followed = -values.real < WEAKLY_DAMPED * np.abs(values)
        followed[..., :directions] = True
        rates = (np.abs(values) * followed).max(axis=(1, 2))
        return np.maximum(1, np.ceil(self.widths * rates / REACH)).astype(int)

    def cut(self, pieces: Array | int) -> CollocationMesh:
        """The mesh with each step cut into equal pieces."""
        pieces = np.broadcast_to(pieces, len(self))
        if pieces.sum() == len(self):
            return self
        if pieces.sum() > 2 * MAX_STEPS:
            raise NotFound(SpectrumFailure.TOO_FAST)
        mesh = self._sampled(self.coordinates, self.loop, *_cut(self.starts, self.widths, pieces))
        return mesh.shaken(self.noise) if self.noise else mesh

    def shaken(self, noise: float) -> CollocationMesh:
        """The mesh with noise in A, which finer meshes that are cut from it have too."""
        factors = 1 + noise * np.random.default_rng(0).normal(size=self.matrices.shape)
        return replace(self, matrices=self.matrices * factors, noise=noise)


def propagators(widths: Array, matrices: Array, sources: Array | None = None) -> Array:
    """The map of each step, from V_i = v + h Σ_j a_ij A_j V_j + s_i at its nodes i.

    `matrices` is (step, node, n, n). With `sources` s (step, node, n), the maps have one more
    column, which holds the solution from v = 0.
    """
    steps, _, size, _ = matrices.shape
    right = np.broadcast_to(np.tile(np.eye(size), (NODES, 1)), (steps, NODES * size, size))
    if sources is not None:
        right = np.concatenate([right, sources.reshape(steps, -1, 1)], axis=2)
    maps, chunk = [], max(1, CHUNK // (NODES * size) ** 2)
    for first in range(0, steps, chunk):
        part = slice(first, first + chunk)
        scaled = (widths[part, None, None, None] * matrices[part]).swapaxes(1, 2)
        blocks = (INTEGRALS[:, None, :, None] * scaled[:, None]).reshape(-1, *[NODES * size] * 2)
        maps.append(np.linalg.solve(np.eye(NODES * size) - blocks, right[part])[:, -size:])
    return np.concatenate(maps)


def integral(widths: Array, samples: Array) -> float:
    """The integral of a function, from its values (step, node)."""
    return float(widths @ samples @ INTEGRALS[-1])


def _is_rough(samples: Array, floor: Array) -> Array:
    gaps = np.abs(samples[:, 0] - np.tensordot(samples[:, 1:], AT_START, (1, 0)))
    rough = gaps > SMOOTH * (np.abs(samples).max(axis=1) + floor)
    return rough.reshape(len(samples), -1).any(axis=1)


def _cut(starts: Array, widths: Array, pieces: Array) -> tuple[Array, Array]:
    numbers = np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    widths = np.repeat(widths / pieces, pieces)
    return np.repeat(starts, pieces) + numbers * widths, widths
