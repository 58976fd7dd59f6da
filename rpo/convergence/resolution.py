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
from rpo.core import fourier
from rpo.core.errors import Failure
from rpo.core.resolution import Resolution
from rpo.core.tolerances import ARITHMETIC_ROUND_OFF, TOLERANCES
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


def until_resolved(
    state: State,
    decay: float,
    solve: Callable[[State, Resolution], State | Failure],
    *,
    loop_of: Callable[[State], Loop],
    first: Resolution | None = None,
    has_corners: bool = False,
) -> State | Failure:
    """Solve at higher and higher resolutions until the coefficients fall to `decay`.

    Args:
        state: A loop, or anything that holds one. Without `first` it must be a solution.
        decay: How far the coefficients must fall, relative to the largest.
        solve: Solves a state at a resolution. It fails if it finds that resolution too high.
        loop_of: Gives the loop of a state.
        first: A resolution at which to solve in any case.
        has_corners: Whether to stop as well when the period no longer changes.
    """
    loop, resolution, change = loop_of(state), first, math.inf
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
        resolution = Resolution(needed(loop, decay))
        if resolution == loop.resolution:
            return state
    return Failure(ConvergenceFailure.UNRESOLVED)


def until_verified(
    state: State,
    decay: float,
    refine: Callable[[State, float], State | Failure],
    analyse: Callable[[State, Solution | None], Solution | Failure],
    *,
    loop_of: Callable[[State], Loop],
) -> Verified | Failure:
    """Analyse a solution, and refine it further for as long as it fails verification.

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
        decay = min(decay, _tail(loop)) * _tightening(solution.closure)
        if not (decay >= ARITHMETIC_ROUND_OFF and solution.closure < HOPELESS_CLOSURE):
            return Failure(ConvergenceFailure.DOES_NOT_CLOSE)
        refined = refine(state, decay)
        if isinstance(refined, Failure):
            return refined
        if loop_of(refined).resolution == loop.resolution:
            return Failure(ConvergenceFailure.DOES_NOT_CLOSE)
        state, solution = refined, analyse(refined, solution)
    return solution


def upsample(loop: Loop, decay: float) -> Loop:
    """The loop with up to twice the modes along each axis on which it lacks some."""
    wanted = needed(loop, UPSAMPLE_SLACK * decay)
    largest = [fourier.ladder(UPSAMPLE_GROWTH * points) for points in loop.resolution]
    return loop.resized(tuple(map(min, wanted, largest)))


def resolve(context: Context, loop: Loop, decay: float | None = None) -> Loop | Failure:
    """The solution near `loop`, with coefficients that fall to `decay` or else the usual level."""
    options = context.options
    level = context.decay if decay is None else decay
    limit = max(options.max_enlargement * max(loop.resolution), options.affordable_points)
    has_corners = context.problem.definition.has_corners and not loop.is_steady
    smallest_norm = 0.0 if loop.is_steady else COLLAPSED * loop.norm()

    def solve(start: Loop, resolution: Resolution) -> Loop | Failure:
        if max(resolution) > limit:
            # With corners this is to be expected, and verification will judge the result.
            unresolved = Failure(ConvergenceFailure.UNRESOLVED)
            return converge(context, start) if has_corners else unresolved
        solved = converge(context, start.resized(resolution))
        if isinstance(solved, Failure):
            return solved
        if solved.norm() < smallest_norm:
            return Failure(ConvergenceFailure.COLLAPSED)
        if options.fits_time_maps and not has_corners:
            return _with_better_time_map(context, solved, level)
        return solved

    first = Resolution(needed(loop, level))
    return until_resolved(
        loop, level, solve, loop_of=lambda loop: loop, first=first, has_corners=has_corners
    )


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


def _tightening(closure: float) -> float:
    """The factor by which truncation must shrink. It is below 1 even if only the residual fails."""
    excess = max(closure / TOLERANCES.closure, 1.0)
    return max(AIMED_CLOSURE / excess, LARGEST_TIGHTENING)


def _tail(loop: Loop) -> float:
    return max((fourier.tail(each) for each in loop.envelopes if len(each) > 1), default=0.0)
