"""Choose the resolution of a solution.

It is raised until the Fourier coefficients have decayed far enough along every axis, and then
further if the solution does not pass verification. `until_resolved` and `until_verified` are those
two loops. They take the solve as an argument, so continuation runs them with its own corrector.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from rpo.convergence.attempts import converge
from rpo.convergence.context import Context
from rpo.convergence.failures import ConvergenceFailure
from rpo.convergence.memory import memory_shortfall
from rpo.convergence.verification.aliasing import shape_for_equation
from rpo.core import fourier
from rpo.core.errors import Failure
from rpo.core.resolution import Resolution
from rpo.core.tolerances import ARITHMETIC_ROUND_OFF, TOLERANCES
from rpo.equation.problem import Problem
from rpo.io.solution import Solution
from rpo.orbits.decay import needed
from rpo.orbits.loop import Loop

State = TypeVar("State")

# Each round multiplies the points along some axis by at least 1.2, so only a fault needs as many.
MAX_ROUNDS = 60
# Where the equation has corners, the coefficients fall only as a power of the mode number. The
# resolution then suffices once it changes the period by less than this many times the decay.
CORNER_CHANGE = 1e3
# After a failed verification, the next resolution aims at this share of the allowed closure gap,
AIMED_CLOSURE = 0.2
# but asks for no more than three further digits at a time.
LARGEST_TIGHTENING = 1e-3
# A closure gap above this is not an error of truncation.
HOPELESS_CLOSURE = 0.1
# The first refinement stops this factor short of the final decay, and at most doubles each axis.
UPSAMPLE_SLACK, UPSAMPLE_GROWTH = 1e3, 1.9
# An orbit that shrinks to this share of its norm is on its way to the zero state.
COLLAPSED = 1e-6
# An orbit that needs more points in time than this gets a new time map, if that halves them.
TIME_MAP_FROM = 1024
# Its coefficients must first have fallen this far, or the map would be fitted to ripples.
TIME_MAP_TAIL = 1e-7


@dataclass(frozen=True)
class Verified:
    """A verified solution, and the decay of its coefficients that it took."""

    solution: Solution
    decay: float


def required(problem: Problem, loop: Loop, decay: float) -> Resolution:
    """A resolution at which truncation and aliasing should be below `decay`.

    It is the loop's own if that suffices, and is never lower.
    """
    wanted = Resolution(needed(loop, decay))
    least = Resolution.of_modes(shape_for_equation(problem, loop.on(problem.group), decay))
    return loop.layout.agree(wanted.with_space(map(max, wanted.space, least.space)))


def until_resolved(
    problem: Problem,
    state: State,
    decay: float,
    solve: Callable[[State, Resolution], State | Failure],
    *,
    loop_of: Callable[[State], Loop],
    first: Resolution | None = None,
) -> State | Failure:
    """Solve at higher and higher resolutions until the coefficients fall to `decay`.

    Args:
        problem: The equation.
        state: A loop, or anything that holds one. Without `first` it must be a solution.
        decay: How far the coefficients must fall, relative to the largest.
        solve: Solves a state at a resolution. It fails if it finds that resolution too high.
        loop_of: Gives the loop of a state.
        first: A resolution at which to solve in any case.
    """
    loop, resolution, change = loop_of(state), first, math.inf
    has_corners = _has_corners(problem, loop)
    for _ in range(MAX_ROUNDS):
        if resolution is not None:
            solved = solve(state, resolution)
            if isinstance(solved, Failure):
                return solved
            state, coarser, loop = solved, loop, loop_of(solved)
            earlier_change, change = change, abs(loop.period / coarser.period - 1)
            # One change may be small by chance, since it depends on where the corners fall.
            if has_corners and max(change, earlier_change / 10) < CORNER_CHANGE * decay:
                return state
        resolution = required(problem, loop, decay)
        if resolution == loop.resolution:
            return state
    return _unresolved(loop)


def until_verified(
    state: State,
    decay: float,
    refine: Callable[[State, float], State | Failure],
    analyse: Callable[[State, Solution | None], Solution | Failure],
    *,
    loop_of: Callable[[State], Loop],
) -> Verified | Failure:
    """Analyse a solution, and refine it further for as long as it does not close.

    An unstable orbit magnifies what truncation leaves out, so the usual decay may not be enough.
    Each round asks for at least five times more, and the loop ends at round-off.

    Args:
        state: A solution whose coefficients fall to `decay`.
        decay: How far they fall.
        refine: Solves a state again, so that its coefficients fall to a given level.
        analyse: Analyses and verifies a state. It is also given the previous round's result.
        loop_of: Gives the loop of a state.
    """
    solution = analyse(state, None)
    while not isinstance(solution, Failure):
        if solution.verified:
            return Verified(solution, decay)
        loop = loop_of(state)
        aim = AIMED_CLOSURE * TOLERANCES.closure / max(solution.closure, TOLERANCES.closure)
        decay = min(decay, _tail(loop)) * max(aim, LARGEST_TIGHTENING)
        is_truncation = TOLERANCES.closure <= solution.closure < HOPELESS_CLOSURE
        if not (is_truncation and decay >= ARITHMETIC_ROUND_OFF):
            return _unverified(solution)
        refined = refine(state, decay)
        if isinstance(refined, Failure):
            return refined
        if loop_of(refined).resolution == loop.resolution:
            return _unverified(solution)
        state, solution = refined, analyse(refined, solution)
    return solution


def upsample(context: Context, loop: Loop) -> Loop:
    """The loop with up to twice the modes along each axis on which it lacks some."""
    wanted = needed(loop, UPSAMPLE_SLACK * context.decay)
    largest = [fourier.ladder(UPSAMPLE_GROWTH * points) for points in loop.resolution]
    return loop.resized(tuple(map(min, wanted, largest)))


def resolve(context: Context, loop: Loop, decay: float | None = None) -> Loop | Failure:
    """The solution near `loop`, with coefficients that fall to `decay` or else the usual level."""
    problem, options = context.problem, context.options
    level = context.decay if decay is None else decay
    loop, has_corners = loop.distributed(context.comm), _has_corners(problem, loop)
    given = (*loop.resolution, *problem.resolving(loop.shape))
    limit = max(options.max_enlargement * max(given), options.affordable_points)
    smallest_norm = 0.0 if loop.is_steady else COLLAPSED * loop.norm()

    def solve(start: Loop, resolution: Resolution) -> Loop | Failure:
        if max(resolution) > limit:
            # With corners this is to be expected, and verification will judge the result.
            return converge(context, start) if has_corners else _unresolved(start)
        if shortfall := memory_shortfall(context, resolution):
            return shortfall
        solved = converge(context, start.resized(resolution))
        if isinstance(solved, Failure):
            return solved
        if solved.norm() < smallest_norm:
            return Failure(ConvergenceFailure.COLLAPSED)
        if options.fits_time_maps and not has_corners:
            return _with_better_time_map(context, solved, level)
        return solved

    first = required(problem, loop, level)
    return until_resolved(problem, loop, level, solve, loop_of=lambda loop: loop, first=first)


def _has_corners(problem: Problem, loop: Loop) -> bool:
    """Whether the loop is an orbit of rates that are not smooth."""
    return problem.definition.has_corners and not loop.is_steady


def _unresolved(loop: Loop) -> Failure:
    reason = ConvergenceFailure.UNRESOLVED
    return Failure(
        reason, f"{reason}: they reach only {_tail(loop):.0e} at {loop.resolution.label}"
    )


def _unverified(solution: Solution) -> Failure:
    """The check that a solution fails, however far it is refined."""
    if solution.closure < TOLERANCES.closure:
        reason, figure = ConvergenceFailure.LARGE_RESIDUAL, f"it is {solution.residual:.0e}"
    else:
        reason, figure = ConvergenceFailure.DOES_NOT_CLOSE, f"the gap is {solution.closure:.0e}"
    return Failure(reason, f"{reason}: {figure}")


def _with_better_time_map(context: Context, loop: Loop, decay: float) -> Loop:
    """The solution under a newly fitted time map, if it needs many points and that halves them."""
    points = needed(loop, decay)[-1]
    if points <= max(TIME_MAP_FROM, loop.resolution.time) or _tail(loop) > TIME_MAP_TAIL:
        return loop
    mapped = loop.with_new_time_map()
    if 2 * needed(mapped, decay)[-1] > points:
        return loop
    solved = converge(context, mapped)
    return loop if isinstance(solved, Failure) else solved


def _tail(loop: Loop) -> float:
    return max((fourier.tail(each) for each in loop.envelopes if len(each) > 1), default=0.0)
