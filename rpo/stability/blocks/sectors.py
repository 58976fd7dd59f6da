"""Split a symmetric steady state's Jacobian into the sectors that its symmetries keep apart."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rpo.core.arrays import Array
from rpo.kernels.native import link_matrix
from rpo.kernels.time_transform import symmetry_links
from rpo.stability.blocks.packed_coordinates import PackedCoordinates
from rpo.symmetry.alignment import align

# A state has a symmetry, and its Jacobian commutes with it, to this relative distance. What is left
# of the coupling between sectors then moves an eigenvalue by about its square.
SYMMETRIC = 1e-9
# Eigenvalues of the random sum that are nearer than this share a sector, which does no harm.
DISTINCT = 1e-3
# A large group has no more sectors worth finding than so many of its elements show.
MAX_ELEMENTS = 64


def sectors_of(
    coordinates: PackedCoordinates, state: Array, velocity: Array
) -> list[PackedCoordinates]:
    """Parts of the coordinates that the Jacobian at a state, in its frame, does not couple.

    The Jacobian commutes with each element g that fixes the state, and so with a random sum of the
    symmetric matrices g + gᵀ. It therefore keeps each eigenspace of that sum to itself. As g takes
    a mode to one other, the sum consists of many tiny blocks.
    """
    group, rng = coordinates.problem.group, np.random.default_rng(0)
    fits = [align(group, state, state, name) for name in group.elements[:MAX_ELEMENTS]]
    layout, rows, total = coordinates.layout, coordinates.rows, None
    probe = rng.normal(size=len(coordinates))
    for element in (element for element, distance in fits if distance < SYMMETRIC):
        link = symmetry_links(layout, partial(group.act, element))
        action = rows @ link_matrix(link, layout.free.size) @ rows.T
        probes = np.transpose([probe, action @ probe])
        plain, image = coordinates.jacobian_times(state, velocity, probes).T
        if np.linalg.norm(image - action @ plain) < SYMMETRIC * np.linalg.norm(image):
            term = rng.uniform(1, 2) * (action + action.T)
            total = term if total is None else total + term
    if total is None:
        return [coordinates]
    vectors, labels = _eigenvectors(total.multiply(abs(total) > SYMMETRIC).tocsr())
    return [coordinates.combined(vectors[labels == label]) for label in np.unique(labels)]


def _eigenvectors(matrix: sparse.csr_matrix) -> tuple[sparse.csr_matrix, Array]:
    """Those of a symmetric matrix of tiny blocks, as rows, and the eigenspace of each."""
    labels = connected_components(matrix, directed=False)[1]
    sizes, order = np.bincount(labels), np.argsort(labels, kind="stable")
    parts, values = [], np.zeros(len(labels))
    for size in np.unique(sizes):
        members = order[sizes[labels[order]] == size].reshape(-1, size)
        rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None])
        blocks = np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)
        values[members], vectors = np.linalg.eigh(blocks)
        parts.append((vectors.ravel(), rows.ravel(), columns.ravel()))
    entries, rows, columns = map(np.concatenate, zip(*parts))
    ordered = np.sort(values)
    borders = ordered[:-1][np.diff(ordered) > DISTINCT] + DISTINCT / 2
    return sparse.csr_matrix((entries, (columns, rows)), matrix.shape), np.digitize(values, borders)
