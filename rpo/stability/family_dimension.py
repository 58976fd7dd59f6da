"""Tell whether a solution lies in a family, as it does if the equation conserves a quantity.

An extra multiplier at 1 does not settle it, for a bifurcation has one too. The test is to move a
finite way along its direction, and to solve there at the same parameters. In a family that
succeeds. At a fold or a pitchfork a residual is left, of second or third order in the distance.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.core.tolerances import STRUCTURAL_ZERO
from rpo.stability.blocks.marginal import orbit_directions, steady_directions
from rpo.stability.coordinates import Coordinates
from rpo.stability.invariants import linear_invariants
from rpo.stability.request import SpectrumRequest
from rpo.symmetry.group import Element
from rpo.timestepping.etdrk4 import Etdrk4
from rpo.timestepping.step_size import accurate_step
from rpo.timestepping.vector_field import vector_field

Equations: TypeAlias = Callable[[Array], tuple[Array, Array]]
"""Gives the residual and its Jacobian, at a change of the unknowns in units of their sizes."""

# The first distance tried. It changes by this factor until the Jacobian changes by a share
# between these, so that the nonlinear terms show and Newton's method still converges.
FIRST_DISTANCE, FACTOR, VISIBLE, TOO_FAR = 0.03, 3.0, 1e-2, 0.2
MAX_LENGTHENINGS, MAX_SHORTENINGS = 14, 3
# A residual below this share of the distance is a solution. A pitchfork leaves about VISIBLE².
SOLVED = 1e-8
# Newton's method converges well within so many iterations, if it does at all.
ITERATIONS = 12
# Integration must conserve the quantity better than that. Errors so near to round-off cannot be
# measured, so a step is found for this error, and cut into this many to gain four more digits.
STEP_ERROR, FINER = 1e-9, 12
# An orbit is cut into segments over each of which a perturbation grows by at most this logarithm.
SEGMENT_GROWTH = 2.0
# The test needs whole Jacobians, so it is made up to this many unknowns.
MAX_UNKNOWNS = 400


def family_dimension(
    request: SpectrumRequest, shape: Shape, candidates: int, exponent: float
) -> int:
    """The number of parameters of the solution's family.

    `candidates` values are zero within their errors, on the modes of `shape`, and `exponent` is
    the largest.
    """
    known = min(candidates, len(linear_invariants(request.problem, request.loop, request.subspace)))
    steady, size = request.loop.is_steady, request.problem.space.degrees_of_freedom(shape)
    if known == candidates or size > MAX_UNKNOWNS or (request.tuning.is_truncated and not steady):
        return known
    coordinates = Coordinates(request.problem, shape, request.subspace)
    with np.errstate(all="ignore"):
        built = (
            _steady(request, coordinates) if steady else _shooting(request, coordinates, exponent)
        )
        for dimension in range(candidates, known, -1):
            if built and _has_neighbours(*built, dimension):
                return dimension
    return known


def _has_neighbours(equations: Equations, states: int, dimension: int) -> bool:
    """Whether there is a solution with `dimension` coordinates along the kernel set at will.

    The first `states` unknowns are states.
    """
    base = equations(np.zeros(0))[1]
    if not np.isfinite(base).all():
        return False
    across, kernel = np.split(np.linalg.svd(base)[2], [-dimension])
    heading = np.random.default_rng(0).uniform(0.5, 1, dimension)
    for sign in (1, -1):
        direction = sign * heading @ kernel / np.linalg.norm(heading)
        change = direction * _distance(equations, base, direction, states)
        distance, best = np.linalg.norm(change), np.inf
        for iteration in range(ITERATIONS):
            residual, jacobian = equations(change)
            weights = np.linalg.norm(jacobian[:, :states], axis=1)
            weights = 1 / np.where(weights > 0, weights, 1)
            size = np.abs(weights * residual).max()
            if size < SOLVED * distance:
                return True
            stuck = not len(across) or (iteration > 2 and size > best / 2)
            if stuck or not np.isfinite(size + jacobian.sum()):
                break
            # The directions of the family that are not being set are singular, and are ignored.
            matrix = weights[:, None] * jacobian @ across.T
            step = np.linalg.lstsq(matrix, weights * residual, STRUCTURAL_ZERO)
            change, best = change - step[0] @ across, min(best, size)
    return False


def _distance(equations: Equations, base: Array, direction: Array, states: int) -> float:
    def nonlinearity(distance: float) -> float:
        old, new = base[:, :states], equations(distance * direction)[1][:, :states]
        sizes = np.maximum(*(np.linalg.norm(matrix, axis=1) for matrix in (old, new)))
        return float((np.linalg.norm(new - old, axis=1) / np.where(sizes == 0, 1, sizes)).max())

    distance = FIRST_DISTANCE
    for _ in range(MAX_SHORTENINGS):
        if nonlinearity(distance) < TOO_FAR:
            break
        distance /= FACTOR
    for _ in range(MAX_LENGTHENINGS):
        if not nonlinearity(distance) < VISIBLE:
            break
        distance *= FACTOR
    return distance


def _sizes(request: SpectrumRequest, points: Array) -> Array:
    """The unit of each coordinate, from their values (point, n) on the solution."""
    sizes = np.abs(points).max(axis=0)
    return np.maximum(sizes, request.tuning.least_unit * sizes.max() or 1.0)


def _independent(request: SpectrumRequest, coordinates: Coordinates, state: Array) -> Array:
    """The combinations of the generators that move a state within its subspace, as rows."""
    tangents = coordinates.of(request.problem.group.tangents(state))
    rank = len(steady_directions(request, state))
    return np.linalg.svd(tangents)[0].T[:rank] if rank else np.zeros((0, len(tangents)))


def _steady(request: SpectrumRequest, coordinates: Coordinates) -> tuple[Equations, int]:
    """X(z) + c·Gz = 0 for the state z and the velocity c, with z held across the group."""
    problem, group, count = request.problem, request.problem.group, len(coordinates)
    start = problem.space.resize(request.loop.mean_state(), coordinates.shape)
    sizes = _sizes(request, coordinates.of(start[None]))
    moving = _independent(request, coordinates, start)
    held = moving @ coordinates.of(group.tangents(start)) / sizes
    moving = moving * request.rate

    def equations(change: Array) -> tuple[Array, Array]:
        change = change if len(change) else np.zeros(count + len(moving))
        state = start + coordinates.states(sizes * change[:count])
        velocity = request.loop.drift + change[count:] @ moving
        tangents = coordinates.of(group.tangents(state))
        rates = coordinates.of(vector_field(problem, state[None])[0]) + velocity @ tangents
        upper = np.hstack([coordinates.jacobian(state, velocity) * sizes, (moving @ tangents).T])
        lower = np.hstack([held, np.zeros((len(held), len(held)))])
        return np.append(rates / sizes, lower @ change), np.vstack([upper / sizes[:, None], lower])

    return equations, count


def _shooting(
    request: SpectrumRequest, coordinates: Coordinates, exponent: float
) -> tuple[Equations, int] | None:
    """Multiple shooting for the states at some cuts, the period and the drift."""
    problem, group, size = request.problem, request.problem.group, len(coordinates)
    cuts = max(4, math.ceil(exponent * request.period / SEGMENT_GROWTH))
    starts = request.loop.states(np.arange(cuts) / cuts * request.period)
    interval, count = request.period / cuts, cuts * size
    if count > MAX_UNKNOWNS or not (step := accurate_step(problem, starts, interval, STEP_ERROR)):
        return None
    steps, sizes = FINER * math.ceil(interval / step), _sizes(request, coordinates.of(starts))
    moving = _independent(request, coordinates, starts[0])
    held = orbit_directions(request, starts[:1])[0]
    held = coordinates.of(held) / sizes
    unknowns = count + 1 + len(moving)

    def equations(change: Array) -> tuple[Array, Array]:
        change = change if len(change) else np.zeros(unknowns)
        states = starts + coordinates.states(sizes * change[:count].reshape(cuts, size))
        duration = interval * math.exp(np.clip(change[count], -1, 1))
        drift = group.compose(change[count + 1 :] @ moving, request.closing.drift)
        flow = Etdrk4(problem, (), duration, duration / steps, size)
        jacobian = np.zeros((count + len(held), unknowns))
        residual = np.zeros(len(jacobian))
        for cut, state in enumerate(states):
            end, images = flow.carry(state, coordinates.basis)
            rows, following = slice(cut * size, (cut + 1) * size), (cut + 1) % cuts
            if not following:
                closing = Element(drift, request.closing.discrete)
                end, images = group.move(closing, end), coordinates.of(images)
                images = coordinates.states(images @ coordinates.action(closing).T)
                jacobian[rows, count + 1 :] = (
                    moving @ coordinates.of(group.tangents(end)) / sizes
                ).T
            residual[rows] = coordinates.of(problem.space.wrapped(end - states[following])) / sizes
            jacobian[rows, rows] = coordinates.of(images).T * np.outer(1 / sizes, sizes)
            jacobian[rows, following * size : (following + 1) * size] = -np.eye(size)
            jacobian[rows, count] = (
                duration * coordinates.of(vector_field(problem, end[None])[0]) / sizes
            )
        jacobian[count:, :size] = held / np.linalg.norm(held, axis=1, keepdims=True)
        residual[count:] = jacobian[count:] @ change
        return residual, jacobian

    return equations, count
