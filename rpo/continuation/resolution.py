"""Keep the points of a branch resolved, and verify them, by the controller of `convergence`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rpo.continuation.curve import Curve, Point
from rpo.convergence.analysis.solution import analyse
from rpo.convergence.memory import memory_shortfall
from rpo.convergence.resolution import Verified, required, until_resolved, until_verified
from rpo.convergence.solves import polish
from rpo.core.errors import Failure
from rpo.core.fourier import ladder
from rpo.core.resolution import Resolution
from rpo.core.tolerances import STRUCTURAL_ZERO
from rpo.io.settings import Settings
from rpo.io.solution import Solution
from rpo.orbits.decay import support, trimmed
from rpo.stability.spectrum import Spectrum
from rpo.systems.extended_state import ExtendedState

# No axis is coarsened below this resolution, so that a growing harmonic is seen.
FEWEST_POINTS = 16
# Modes are dropped once they lie this far below the decay asked for, so that they stay dropped.
SPARE_DECAY = 1e-3
# A steady state below this share of the branch's size needs an accuracy relative to itself.
SMALL = 1e-4
# Time maps are compared by the modes above this level, which is clear of the loop's error.
JUDGED_AT = 1e-7
# An ODE's orbit is cheap up to this many points in time. From there on a new time map is tried
# each time that they have grown by the factor.
FIRST_TIME_MAP, TIME_MAP_GROWTH = 256, 1.3


def adapted(
    curve: Curve, state: ExtendedState, normal: ExtendedState | None
) -> ExtendedState | Failure:
    """The same solution at the resolution that its coefficients call for, finer or coarser.

    It moves on the hyperplane normal to `normal`, or else keeps its value of the parameter.
    """
    shares = state.scaled(1 / curve.metric(state).size).series()
    if not state.is_steady and shares.max_modulus() < STRUCTURAL_ZERO:
        # This is rest under a parametric forcing. Its round-off must not be resolved.
        state = state.scaled(np.zeros(1))
    loop = curve.loop(state)
    problem = curve.problem_at(state.value)
    lean = required(problem, trimmed(loop, curve.decay * SPARE_DECAY), curve.decay)
    first = Resolution(
        max(wanted, min(present, FEWEST_POINTS)) for wanted, present in zip(lean, loop.resolution)
    )
    if first == loop.resolution:
        return state

    def solve(start: ExtendedState, resolution: Resolution) -> ExtendedState | Failure:
        if shortfall := memory_shortfall(curve.context, resolution):
            return shortfall
        guess = curve.state(curve.loop(start).resized(resolution), start.value)
        return curve.corrected(guess, normal)

    return until_resolved(problem, state, curve.decay, solve, loop_of=curve.loop, first=first)


def verified(
    curve: Curve,
    state: ExtendedState,
    spectrum: Spectrum,
    settings: Settings,
    normal: ExtendedState | None,
) -> Verified | Failure:
    """A point as a verified solution, refined if need be. `normal` is as for `adapted`."""

    def refine(start: ExtendedState, decay: float) -> ExtendedState | Failure:
        return adapted(replace(curve, decay=decay), start, normal)

    def analysed(solved: ExtendedState, _: Solution | None) -> Solution | Failure:
        problem = curve.problem_at(solved.value).scaled(None)
        context, loop = replace(curve.context, problem=problem), curve.loop(solved)
        return analyse(context, loop.on(problem.group), curve.discrete, settings, spectrum)

    start = _accurate_if_small(curve, state)
    return until_verified(start, curve.decay, refine, analysed, loop_of=curve.loop)


def refitted(curve: Curve, point: Point, due: float) -> tuple[Point, float]:
    """The point under a new time map if it has `due` points in time, and when the next is due."""
    context = curve.context
    can_refit = context.options.fits_time_maps and not context.problem.definition.has_corners
    if not can_refit or point.state.template.resolution.time < due:
        return point, due
    point = _with_new_time_map(curve, point) or point
    return point, TIME_MAP_GROWTH * point.state.template.resolution.time


def _with_new_time_map(curve: Curve, point: Point) -> Point | None:
    """A point of an ODE's orbit under a time map fitted afresh; None if that saves no modes."""
    state, count = point.state, point.state.template.frequencies
    time_map = curve.loop(state).with_new_time_map().time_map
    mapped = state.under(time_map, count)
    old, new = (support(curve.loop(each).gather(), 0, JUDGED_AT).max() for each in (state, mapped))
    if new >= old:
        return None
    lean = curve.loop(mapped).resized(Resolution([min(count + 1, ladder(count * new / old))]))
    heading = point.tangent.under(time_map, count)
    solved = curve.corrected(curve.state(lean, state.value), heading)
    if isinstance(solved, Failure):
        return None
    found = adapted_point(curve, solved, heading, heading)
    if isinstance(found, Failure):
        return None
    # The tangent keeps its length, which the slopes of the exponents refer to.
    return replace(found, tangent=found.tangent.times(curve.metric(found.state).length(heading)))


def adapted_point(
    curve: Curve, state: ExtendedState, normal: ExtendedState | None, heading: ExtendedState
) -> Point | Failure:
    """The `adapted` solution with its unit tangent, which points the way of `heading`."""
    resolved = adapted(curve, state, normal)
    return resolved if isinstance(resolved, Failure) else curve.point(resolved, heading)


def _accurate_if_small(curve: Curve, state: ExtendedState) -> ExtendedState:
    """A steady state far below the branch's size, solved to an accuracy relative to itself.

    If it is mere round-off, it is the zero state.
    """
    size = curve.scaling.sizes.max()
    share = state.norm() / size
    if not (state.is_steady and 0 < share < SMALL):
        return state
    context, loop = curve.context_at(state.value), curve.loop(state)
    if share < STRUCTURAL_ZERO:
        zero = loop.with_local(np.zeros_like(loop.local))
        solution = analyse(context, zero, None, {})
        if isinstance(solution, Solution) and solution.verified:
            return curve.state(zero, state.value)
    polished = curve.state(polish(context, loop), state.value)
    return polished if polished.minus(state).norm() < STRUCTURAL_ZERO * size else state
