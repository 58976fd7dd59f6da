"""Linear invariants: combinations of the fields' means that the equation conserves."""

import numpy as np

from rpo.core.arrays import Array, flatten
from rpo.core.tolerances import NEGLIGIBLE
from rpo.equation.problem import Problem
from rpo.orbits.loop import Loop
from rpo.orbits.subspace import Subspace
from rpo.stability.coordinates import Coordinates
from rpo.timestepping.vector_field import vector_field

# The trial states differ from the solution by this share of each field's size, which is enough
# for every term to show. A field that is nearly zero is given the second share of the largest.
SPREAD, LEAST_SIZE = 0.5, 1e-3


def linear_invariants(problem: Problem, loop: Loop, subspace: Subspace | None = None) -> Array:
    """Orthonormal uniform states c for which c·z never changes, as (count, field, *loop.shape).

    The total of a closed reaction scheme is an example. They are the c with c·X(z) = 0 at random
    states z near the loop, or at those in the `subspace`.
    """
    space = problem.space
    means = Coordinates(problem, space.domain.uniform_shape, subspace).basis
    means = space.resize(means, loop.shape)
    if not len(means):
        return means
    # There are many more trials than unknowns, since some may leave the equation's domain.
    rates = _trial_rates(problem, loop, subspace, count=4 * len(means) + 8)
    if len(rates) <= len(means):
        return means[:0]
    # Each mean's rate of change is measured against the size of its own fields' rates.
    scales = _field_sizes(means) @ _field_sizes(rates).max(axis=0)
    scales = np.where(scales > 0, scales, 1)
    changes = flatten(rates) @ flatten(means).T / scales
    _, singular_values, combinations = np.linalg.svd(changes)
    conserved = combinations[singular_values < NEGLIGIBLE] / scales
    if not len(conserved):
        return means[:0]
    return np.tensordot(np.linalg.qr(conserved.T)[0].T, means, 1)


def _trial_rates(problem: Problem, loop: Loop, subspace: Subspace | None, count: int) -> Array:
    """X(z) at `count` random states near the loop, without those at which it is not finite."""
    space, rng = problem.space, np.random.default_rng(0)
    state = loop.states(0.0)
    sizes = _field_sizes(state[None])[0]
    sizes = np.maximum(sizes, LEAST_SIZE * sizes.max() or 1.0)
    noise = np.array([space.random(rng, loop.shape) for _ in range(count)])
    states = state + SPREAD * space.per_field(sizes) * noise
    if subspace:
        states = subspace.project(states)
    with np.errstate(all="ignore"):
        rates = vector_field(problem, states)
    return rates[np.isfinite(flatten(rates)).all(axis=1)]


def _field_sizes(states: Array) -> Array:
    """The largest coefficient of each field of each state, as (state, field)."""
    return np.abs(states).reshape(*states.shape[:2], -1).max(axis=2)
