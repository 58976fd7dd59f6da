"""Notice that a branch of orbits approaches a homoclinic orbit, which it would never reach."""

from __future__ import annotations

import numpy as np

from rpo.continuation.events.termination import distance_modulo_group
from rpo.continuation.segment import Segment
from rpo.core.errors import Failure
from rpo.orbits.loop import Loop
from rpo.systems.extended_state import ExtendedState
from rpo.timestepping.rates import frame_velocity

# The parameter has settled if a step of unit length would change it by this share of its span.
SETTLED = 1e-5
# An orbit grazes a steady state if, at one of so many times, it is this near for its extent.
SAMPLES, GRAZES = 64, 1e-3
# It all but halts at this share of its greatest speed, if its period has grown by this factor.
HALTS, PERIOD_GROWTH = 1e-6, 100


def nears_homoclinic(segment: Segment, first: ExtendedState) -> bool:
    """Whether the parameter has settled, and the lengthening orbit grazes a steady state.

    At a saddle-node the steady state does not exist yet. The orbit then all but halts, and its
    period has grown many times since the branch's `first` point.
    """
    curve, end = segment.curve, segment.end
    if end.state.is_steady or end.tangent.velocities[-1] >= 0:
        return False
    # The parameter converges exponentially, so it has less than its slope left to go.
    slope = max(abs(segment.metric.unit(point.tangent).value) for point in (segment.start, end))
    if slope > min(SETTLED * segment.metric.span, abs(curve.target - end.state.value)):
        return False
    loop, value = curve.loop(end.state), end.state.value
    problem, count = curve.problem_at(value), loop.frequencies
    fractions = np.arange(0, count, max(1, count // SAMPLES)) / count
    states = loop.unwound(loop.at(fractions), loop.time_map.time(fractions))
    velocities, speeds = zip(*(frame_velocity(problem, state) for state in states))
    slowest = int(np.argmin(speeds))
    has_grown = loop.period * first.velocities[-1] > PERIOD_GROWTH
    if has_grown and speeds[slowest] < HALTS * max(speeds):
        return True
    guess = Loop.steady(loop.group, states[slowest], velocities[slowest])
    steady = curve.at_value(curve.state(guess, value), value)
    if isinstance(steady, Failure):
        return False
    saddle = curve.loop(steady).states(0.0)
    distances = [distance_modulo_group(loop.group, state, saddle) for state in states]
    return min(distances) < GRAZES * max(distances)
