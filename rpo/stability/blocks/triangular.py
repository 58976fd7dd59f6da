"""Split an ODE's perturbations into blocks that drive one another one way only.

The spectrum is then the union of the blocks' spectra. Solving them together would let round-off
couple them both ways, and that is ruinous when they take turns at being the more damped.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components, shortest_path

from rpo.core.arrays import Array
from rpo.stability.coordinates import UNCOUPLED, VANISHING, Coordinates, marginal_directions
from rpo.stability.estimate import Request
from rpo.stability.methods.collocation import CollocationMesh


@dataclass(frozen=True, eq=False)
class TriangularBlock:
    """Some coordinates, and the marginal directions that first show in them."""

    coordinates: Coordinates
    upstream: Coordinates
    """The blocks that come before, on which this one may depend."""
    spent: int
    """The number of marginal directions that belong to those."""
    rank: int

    def marginal(self, directions: Array) -> Array:
        """Its own among all marginal `directions`, as coordinates (state, direction, n)."""
        along = self.coordinates.of(_unspent(self.upstream, directions, self.spent))
        return _combined(along)[1][:, : self.rank]


def blocks_of(request: Request, mesh: CollocationMesh) -> list[TriangularBlock]:
    """The blocks, each after all that drive it. Vectors need the coupling, and so get one block."""
    whole = mesh.coordinates
    sizes, closing = np.abs(mesh.matrices).max(axis=(0, 1)), np.abs(whole.action(request.closing))
    coupled = sizes > UNCOUPLED * np.sqrt(np.outer(sizes.max(axis=1), sizes.max(axis=0)))
    coupled |= (closing + closing.T > UNCOUPLED) | request.vectors
    count, labels = connected_components(coupled, connection="strong")
    directions = marginal_directions(request.problem, mesh.states[:, 0], False, request.subspace)
    total = directions.shape[1]
    single = [TriangularBlock(whole, whole.part(np.zeros(len(whole), bool)), 0, total)]
    if count == 1:
        return single
    drivers = np.isfinite(shortest_path(coupled.astype(float))).sum(axis=1)
    blocks, before, spent = [], np.zeros(len(whole), bool), 0
    for label in dict.fromkeys(labels[np.argsort(drivers, kind="stable")]):
        own, upstream = whole.part(labels == label), whole.part(before)
        lengths = _combined(own.of(_unspent(upstream, directions, spent)))[0]
        blocks.append(TriangularBlock(own, upstream, spent, int((lengths > VANISHING).sum())))
        before, spent = before | (labels == label), spent + blocks[-1].rank
    return blocks if spent == total else single


def _unspent(upstream: Coordinates, directions: Array, spent: int) -> Array:
    """The combinations of the directions that vanish upstream."""
    if not spent:
        return directions
    weights = np.linalg.svd(np.hstack(list(upstream.of(directions))), full_matrices=False)[0]
    return weights.T[spent:] @ directions


def _combined(along: Array) -> tuple[Array, Array]:
    """Orthogonal combinations of directions (state, direction, n), longest first, and lengths."""
    if not along.size:
        return np.zeros(0), along
    weights, lengths, _ = np.linalg.svd(np.hstack(list(along)), full_matrices=False)
    return lengths / np.sqrt(len(along)), weights.T @ along
