"""The state from which to step: at a solution, on a new branch, or at a stored point."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from rpo.continuation.curve import Curve, Point
from rpo.continuation.resolution import adapted
from rpo.continuation.step import BranchState
from rpo.continuation.stored.branches import StoredBranches
from rpo.continuation.switching.switch import switch_branch
from rpo.core.errors import Failure
from rpo.io.solution import Solution
from rpo.systems.extended_state import ExtendedState


class StartingPoint(NamedTuple):
    """A point of a branch, and the curve that has taken it into account."""

    curve: Curve
    state: BranchState
    longest_step: float = math.inf


def at_solution(curve: Curve, solution: Solution) -> StartingPoint | Failure:
    """The start at a solution, heading for the target."""
    state = curve.state_of(solution)
    if not isinstance(state, Failure):
        state = adapted(curve, state, None)
    if not isinstance(state, Failure):
        state = curve.at_value(state, state.value)
    if isinstance(state, Failure):
        return state
    return _heading(
        curve, state, state.along_parameter(math.copysign(1, curve.target - state.value))
    )


def on_new_branch(curve: Curve, bifurcation: Solution) -> StartingPoint | Failure:
    """The start next to a bifurcation, on the branch that it was not found on."""
    found = switch_branch(curve, bifurcation)
    if isinstance(found, Failure):
        return found
    return StartingPoint(found.curve, BranchState(found.point, found.spectrum), found.distance)


def after_stored(
    curve: Curve, stored: StoredBranches, passed: Sequence[Solution], direction: int
) -> StartingPoint | Failure:
    """The start at the last of some stored points, with the index changing in this direction."""
    last = passed[-1]
    for point in passed:
        curve = curve.including(curve.unclosed_state_of(point))
    curve = replace(curve, discrete=last.discrete)
    state = curve.state_of(last)
    if isinstance(state, Failure):
        return state
    if sign := stored.heading(last):
        return _heading(curve, state, state.along_parameter(sign * direction))
    # The parameter does not move here, so only the chord to a neighbour tells the way.
    ends = []
    for point in stored.neighbours(last):
        end = curve.state_of(point)
        if isinstance(end, Failure):
            return end
        own = state.template.time_map
        is_uniform = own.is_uniform and end.template.time_map.is_uniform
        ends.append(end if is_uniform else end.under(own, state.template.frequencies))
    return _heading(curve, state, ends[1].minus(ends[0]).times(direction))


def _heading(curve: Curve, state: ExtendedState, heading: ExtendedState) -> StartingPoint | Failure:
    # No step follows at the target, where the tangent need not even exist.
    point = Point(state, heading) if state.value == curve.target else curve.point(state, heading)
    if isinstance(point, Failure):
        return point
    spectrum = curve.spectrum(state)
    return (
        spectrum
        if isinstance(spectrum, Failure)
        else StartingPoint(curve, BranchState(point, spectrum))
    )
