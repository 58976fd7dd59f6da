"""Split a symmetric steady state's Jacobian into the sectors that its symmetries keep apart."""

from functools import partial

import numpy as np

from rpo.core.arrays import Array
from rpo.stability.coordinates import Coordinates, linearised_rates, sparse_eigh
from rpo.stability.request import SYMMETRIC
from rpo.symmetry.alignment import align

# Eigenvalues of the random sum that are nearer than this share a sector. Merging two sectors by
# chance only costs time, whereas splitting one would be wrong.
DISTINCT = 1e-3
# A large group has no more sectors worth finding than so many of its elements show.
MAX_ELEMENTS = 64


def sectors_of(coordinates: Coordinates, state: Array, velocity: Array) -> list[Coordinates]:
    """Parts of the coordinates that the Jacobian at a state, in its frame, does not couple.

    The Jacobian commutes with each element g that fixes the state, and so with a random sum of the
    symmetric matrices g + gᵀ. It therefore maps each eigenspace of that sum to itself. Since g
    takes each mode to one other, the sum consists of many tiny blocks.
    """
    problem, rows, rng = coordinates.problem, coordinates.rows, np.random.default_rng(0)
    probe, terms = rng.normal(size=len(coordinates)), []
    for name in problem.group.elements[:MAX_ELEMENTS]:
        element, distance = align(problem.group, state, state, name)
        if not distance < SYMMETRIC:
            continue
        matrix = coordinates.discretisation.matrix_of(partial(problem.group.act, element))
        action = rows @ matrix @ rows.T
        # An element that reverses the frame's velocity fixes the state, but does not commute.
        probes = coordinates.states(np.array([probe, action @ probe]))
        plain, moved = coordinates.of(linearised_rates(problem, velocity, state, probes))
        if np.linalg.norm(moved - action @ plain) < SYMMETRIC * np.linalg.norm(moved):
            terms.append(rng.uniform(1, 2) * (action + action.T))
    if not terms:
        return [coordinates]
    values, vectors = sparse_eigh(sum(terms[1:], terms[0]).tocsr(), SYMMETRIC)
    ordered = np.sort(values)
    labels = np.digitize(values, ordered[:-1][np.diff(ordered) > DISTINCT] + DISTINCT / 2)
    return [coordinates.combined(vectors[labels == label]) for label in np.unique(labels)]
