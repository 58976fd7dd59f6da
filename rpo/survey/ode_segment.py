"""Turn a piece of an ODE's trajectory into a loop that resolves it, spikes and all."""

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.equation.problem import Problem
from rpo.orbits.decay import trimmed
from rpo.orbits.loop import Loop
from rpo.survey.estimates import Cause
from rpo.symmetry.group import Element
from rpo.timestepping.lsoda import Lsoda, Track

# The trajectory is computed to this tolerance, and again at this many times for each of its
# steps. A spline through those is then far smoother than the fit of a time map can tell.
TOLERANCE, SUBDIVISIONS = 1e-10, 4
# Even times will do if this many of them give each variable to this share of its range.
EVEN_POINTS, EVEN_ERROR = 256, 1e-4
# One period takes fewer evaluations of the rates than this, unless the state is no guess at all.
MAX_EFFORT = 1e6
# A correction to a cycle's period is trusted up to this share of it.
MAX_DELAY = 1e-3


def loop_along(problem: Problem, start: Array, duration: float, closing: Element) -> Loop | Failure:
    """The loop along a trajectory, with a time map if it has spikes or jumps.

    Args:
        problem: An equation with no spatial axis.
        start: The first state (field,).
        duration: The time after which `closing` brings the trajectory back near to it.
        closing: The element that closes the loop.
    """
    flow = Lsoda(problem, TOLERANCE)
    track, broken = flow.track(flow.points(start[None])[0], duration, MAX_EFFORT)
    if broken or track.duration < duration:
        return Failure(Cause.BLOW_UP)
    return _loop_through(problem, _subdivided(flow, track), closing)


def cycle_loop(problem: Problem, cycle: Track) -> Loop | Failure:
    """The loop along an attracting cycle, of which `cycle` is one period.

    It starts where the cycle is slowest. Within a jump, the least error in the period would leave
    a wide gap at the seam.
    """
    flow = Lsoda(problem, TOLERANCE)
    start, period = cycle.points[np.diff(cycle.times).argmax()], cycle.duration
    # The period as this tolerance sees it, from the part of the miss that lies along the flow.
    units = np.ptp(cycle.points, axis=0) + TOLERANCE * np.abs(cycle.points).max()
    start, end = flow.at(start, np.array([0, period, 2 * period]))[1:]
    miss = flow.points(problem.space.wrapped(flow.states(end - start))[None])[0] / units
    velocity = flow.rates(start) / units
    delay = float(miss @ velocity / (velocity @ velocity))
    if not np.isfinite(delay):
        return Failure(Cause.BLOW_UP)
    period -= delay if abs(delay) < MAX_DELAY * period else 0.0
    return loop_along(problem, flow.states(start), period, problem.group.identity())


def spiking_loop(problem: Problem, starts: Array, period: float, closing: Element) -> Loop | None:
    """The loop from states (count, field) at even times, if it is an ODE's and needs a time map.

    The trajectory restarts from each state in turn.
    """
    if starts.shape[2:]:
        return None
    flow, whole = Lsoda(problem, TOLERANCE), None
    for start in flow.points(starts):
        piece, broken = flow.track(start, period / len(starts), MAX_EFFORT)
        if broken or piece.duration < period / len(starts):
            return None
        piece = _subdivided(flow, piece)
        if whole:  # the jump to the next start is spread over the piece before it
            gap = np.outer(whole.times / whole.duration, start - whole.points[-1])
            piece = Track(whole.times, whole.points + gap).then(piece)
        whole = piece
    loop = _loop_through(problem, whole, closing) if whole else None
    return None if loop is None or loop.time_map.is_uniform else loop


def _subdivided(flow: Lsoda, track: Track) -> Track:
    steps = np.arange(len(track.times))
    fine = np.linspace(0, steps[-1], SUBDIVISIONS * steps[-1] + 1)
    times = np.unique(np.interp(fine, steps, track.times))
    points = flow.at(track.points[0], times)
    return Track(times, points) if np.isfinite(points).all() else track


def _loop_through(problem: Problem, track: Track, closing: Element) -> Loop:
    from scipy.interpolate import CubicSpline  # slow to import, and a PDE never needs it

    times, first = np.unique(track.times, return_index=True)
    flow, points = Lsoda(problem), track.points[first]
    spline = CubicSpline(times, points)

    def curve(moments: Array) -> Array:
        return flow.states(spline(moments))

    even = np.linspace(0, track.duration, EVEN_POINTS + 1)
    misses = np.abs(CubicSpline(even, spline(even))(times) - points).max(axis=0)
    if (misses <= EVEN_ERROR * np.ptp(points, axis=0) + TOLERANCE * np.abs(points).max()).all():
        loop = Loop.from_trajectory(problem.group, curve(even), track.duration, closing)
        swing = np.ptp(points, axis=0).max() / np.abs(points).max()
        return trimmed(loop, EVEN_ERROR / 10 * min(swing, 1.0))
    return Loop.time_mapped(problem.group, curve, track.duration, closing)
