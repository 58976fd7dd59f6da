"""Split an ODE's perturbations into blocks that drive one another in one direction only.

The spectrum is then the union of the blocks' spectra. Solving them together would let round-off
couple them both ways, which ruins the values if they take turns at being the more damped.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components, shortest_path

from rpo.core.arrays import Array
from rpo.core.tolerances import TRANSFORM_ROUND_OFF
from rpo.stability.blocks.marginal import VANISHING, orbit_directions
from rpo.stability.coordinates import Coordinates, couplings
from rpo.stability.methods.radau import CollocationMesh
from rpo.stability.request import SpectrumRequest


@dataclass(frozen=True, eq=False)
class TriangularBlock:
    """Some coordinates. Each marginal direction belongs to the first block where it is not zero."""

    coordinates: Coordinates
    rank: int
    """The number of its marginal directions."""
    upstream: Coordinates
    """The blocks that come before, on which this one may depend."""
    upstream_rank: int

    def marginal(self, directions: Array) -> Array:
        """Its own among all marginal `directions`, as coordinates (state, direction, n)."""
        remaining = _vanishing_in(self.upstream, self.upstream_rank, directions)
        return _principal(self.coordinates.of(remaining))[1][:, : self.rank]


def triangular_blocks(request: SpectrumRequest, mesh: CollocationMesh) -> list[TriangularBlock]:
    """The strongly connected components of A(t), each after all that drive it.

    Floquet vectors need the coupling between them, so there is one block if those are wanted.
    """
    whole = mesh.coordinates
    closing = np.abs(whole.action(request.closing))
    coupled = couplings(np.abs(mesh.matrices).max(axis=(0, 1)))
    coupled |= closing + closing.T > TRANSFORM_ROUND_OFF
    count, labels = connected_components(coupled, connection="strong")
    directions = orbit_directions(request, mesh.states[:, 0])
    is_upstream, upstream_rank = np.zeros(len(whole), bool), 0
    undivided = [TriangularBlock(whole, directions.shape[1], whole.part(is_upstream), 0)]
    if count == 1 or request.options.vectors:
        return undivided
    drivers = np.isfinite(shortest_path(coupled.astype(float))).sum(axis=1)
    blocks = []
    for label in dict.fromkeys(labels[np.argsort(drivers, kind="stable")]):
        own, upstream = whole.part(labels == label), whole.part(is_upstream)
        lengths = _principal(own.of(_vanishing_in(upstream, upstream_rank, directions)))[0]
        rank = int((lengths > VANISHING).sum())
        blocks.append(TriangularBlock(own, rank, upstream, upstream_rank))
        is_upstream, upstream_rank = is_upstream | (labels == label), upstream_rank + rank
    return blocks if upstream_rank == directions.shape[1] else undivided


def _vanishing_in(coordinates: Coordinates, rank: int, directions: Array) -> Array:
    """The combinations of `directions` that vanish in some coordinates, where they have `rank`."""
    if not rank:
        return directions
    weights = np.linalg.svd(np.hstack(list(coordinates.of(directions))), full_matrices=False)[0]
    return weights.T[rank:] @ directions


def _principal(directions: Array) -> tuple[Array, Array]:
    """The singular values of directions (state, direction, n), and the matching combinations."""
    if not directions.size:
        return np.zeros(0), directions
    weights, lengths, _ = np.linalg.svd(np.hstack(list(directions)), full_matrices=False)
    return lengths / np.sqrt(len(directions)), weights.T @ directions
