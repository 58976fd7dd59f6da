"""Find where a segment passes a value of the parameter, or a solution that is already known."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rpo.continuation.events.crossings import Bifurcation
from rpo.continuation.segment import Segment
from rpo.core.errors import Failure
from rpo.core.tolerances import SOLVE_ROUND_OFF, TOLERANCES
from rpo.io.solution import ORBIT, Solution
from rpo.orbits.identity import coincide, invariants
from rpo.systems.extended_state import ExtendedState

# The invariants of a point on a segment differ from those of its ends by at most this many times
# their change over the segment, unless they are extreme on it.
INVARIANT_MARGIN = 3


class Passage(NamedTuple):
    """A place on a segment at which the parameter has a given value."""

    fraction: float
    state: ExtendedState
    heading: int
    """The sign of the parameter's change along the segment there."""


def passages(
    segment: Segment, bifurcations: Sequence[Bifurcation], value: float
) -> Iterator[Passage | Failure]:
    """Each passage of a value after the segment's start, in order."""

    def state_at(fraction: float) -> ExtendedState | Failure:
        return ends.get(fraction) or segment.at(fraction)

    def excess(fraction: float) -> float | Failure:
        state = state_at(fraction)
        return state if isinstance(state, Failure) else state.value - value

    ends = _monotone_pieces(segment, bifurcations)
    for (low, before), (high, after) in pairwise(ends.items()):
        heading = int(np.sign(after.value - before.value))
        if after.value == value:
            yield Passage(high, after, heading)
            continue
        fraction: float | Failure = high
        if abs(after.value - value) > SOLVE_ROUND_OFF * segment.metric.span:
            if (before.value - value) * (after.value - value) >= 0:
                continue
            fraction = segment.root(excess, low, high)
        if isinstance(fraction, Failure):
            yield fraction
            return
        near = state_at(fraction)
        state = near if isinstance(near, Failure) else segment.curve.at_value(near, value)
        yield state if isinstance(state, Failure) else Passage(fraction, state, heading)


def passage_through(
    segment: Segment, bifurcations: Sequence[Bifurcation], known: ExtendedState
) -> Passage | Failure | None:
    """Where a segment passes an image of a known solution, if it does."""
    if not any(segment.headings):
        return None  # the parameter does not move, so its value marks no place
    for passage in passages(segment, bifurcations, known.value):
        if isinstance(passage, Failure):
            return passage
        loop, other = segment.curve.loop(passage.state), segment.curve.loop(known)
        gap = np.abs(invariants(loop) - invariants(other)).max()
        if gap < TOLERANCES.same_solution and coincide(loop, other):
            return passage
    return None


def value_range(segment: Segment, bifurcations: Sequence[Bifurcation]) -> tuple[float, float]:
    """The least and the greatest value of the parameter on a segment."""
    values = [state.value for state in _monotone_pieces(segment, bifurcations).values()]
    return min(values), max(values)


def may_lie_on(segment: Segment, solutions: Sequence[Solution]) -> list[Solution]:
    """Those solutions whose invariants are near the segment's. This spares a solve for the rest."""
    is_orbit = not segment.end.state.is_steady
    solutions = [each for each in solutions if (each.kind == ORBIT) == is_orbit]
    if not solutions:
        return []
    first, last = (invariants(segment.curve.loop(p.state)) for p in (segment.start, segment.end))
    reach = INVARIANT_MARGIN * np.abs(last - first).max() + TOLERANCES.same_solution
    return [each for each in solutions if np.abs(each.invariants - last).max() < reach]


def _monotone_pieces(
    segment: Segment, bifurcations: Sequence[Bifurcation]
) -> dict[float, ExtendedState]:
    """The ends of the segment and the turns between them, by their fractions."""
    turns = {each.fraction: each.sample.state for each in bifurcations if not each.heading}
    return {0.0: segment.start.state, **turns, 1.0: segment.end.state}
