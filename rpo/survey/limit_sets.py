"""Follow a trajectory of an ODE until it is clear what it does, with no time scale given."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from rpo.core.arrays import Array
from rpo.core.deadline import NEVER, Deadline
from rpo.equation.problem import Problem
from rpo.timestepping.lsoda import Lsoda, Track
from rpo.timestepping.rates import frame_velocity

# Effort is counted in evaluations of the rates. One smooth oscillation takes about two hundred.
FIRST_EFFORT, EFFORT = 1500, 48_000
# A large system shows as much in a shorter time, since its variables are many samples. Beyond so
# many variables the effort falls in proportion, down to the second number.
MANY_VARIABLES, LEAST_EFFORT = 100, 4 * FIRST_EFFORT
# A time beyond any model's own, which LSODA's growing steps soon reach once nothing moves.
HORIZON = 1e18
# A running angle goes no farther than this at a time, or it would lose its digits.
MAX_RADIANS = 1e4
# Variables that vary by less than this share of their sizes are at rest.
STILL = 1e-6
# A trajectory repeats once it returns to within this share of its range. The second is the share
# of a variable's size that the integrator's own errors may reach.
REPEATS, NOISE = 2e-5, 3e-7
# A cycle that attracts weakly is approached only this far when the effort is spent.
NEARLY_REPEATS = 1e-3
# A return this many times farther than the best one is not the period, as after a doubling.
RIVAL = 30.0
# Two turns of one cycle take the same time, to this share.
SAME_TIME = 1e-3
# A transient is over once it stays within this share of the range from where it ends.
ARRIVED = 0.1
# On the way to rest, a stretch spans this factor in the distance from it, and begins no nearer
# than this share of the largest.
PLATEAU, DECAYED = 5.0, 1e-4
# A trajectory that has grown by the first factor, and still doubles, runs away.
GROWN, DOUBLES = 1e3, 2.0
# The Poincaré section goes through one of the last so many points of a track, which must have twice
# as many. The very last few are left out, as a spline is less accurate at its end.
LATE_POINTS, END_POINTS = 20, 3
# The unit of a variable that has settled is the first share of its present size, plus the second
# share of the largest size that it has had. One that has decayed is judged by the third share.
SETTLED, VANISHED, DECAYED_SIZE = 1e-2, 1e-6, 1e-4


class End(Enum):
    """What a trajectory does in the end."""

    RUNS_AWAY = auto()
    RESTS = auto()
    REPEATS = auto()
    WANDERS = auto()
    OUT_OF_TIME = auto()


@dataclass(frozen=True, eq=False)
class LimitSet:
    """A trajectory and its end."""

    end: End
    track: Track
    cycle: Track | None = None
    """The last period, with both its ends, if the trajectory repeats."""

    @property
    def transient(self) -> Track:
        """Where other orbits may be met: on the way to the cycle or to rest, or else of late."""
        from scipy.spatial import cKDTree  # slow to import, and a PDE never needs it

        points = self.track.seen
        if self.end is End.RESTS:
            return _slowest_approach(self.track)
        if not self.cycle:
            return self.track.part(len(points) // 2)
        units = _units(self.cycle.seen, points)
        away = cKDTree(self.cycle.seen / units).query(points / units)[0] > ARRIVED
        return self.track.part(0, int(np.flatnonzero(away).max(initial=0)) + 2)


def follow(
    problem: Problem,
    state: Array,
    effort: float = EFFORT,
    deadline: Deadline = NEVER,
) -> LimitSet:
    """Integrate from `state` (field,) until it rests, repeats or runs away, or `effort` is spent.

    Motion along a continuous symmetry counts as rest. With such a symmetry no cycle is looked for.
    """
    flow = Lsoda(problem)
    effort = min(effort, max(LEAST_EFFORT, effort * MANY_VARIABLES / len(state)))
    start = flow.points(state[None])[0]
    track, sizes, spent = flow.track(start, HORIZON, 0)[0], np.abs(start), 0.0
    while spent < effort:
        if deadline.passed():
            return LimitSet(End.OUT_OF_TIME, track)
        allowed = max(FIRST_EFFORT, spent)
        with np.errstate(all="ignore"):
            speed = np.abs(flow.rates(track.points[-1])[flow.unbounded]).max(initial=0)
        horizon = min(HORIZON, MAX_RADIANS / speed) if speed > 0 else HORIZON
        piece, broken = flow.track(track.points[-1], horizon, allowed, sizes)
        spent += allowed
        if broken or len(piece.times) < 2:
            return LimitSet(End.RUNS_AWAY, track)
        track = track.then(piece)
        if _rests(problem, flow, piece, sizes):
            return LimitSet(End.RESTS, track)
        if piece.duration == HORIZON or (spent > 2 * FIRST_EFFORT and _keeps_growing(track)):
            return LimitSet(End.RUNS_AWAY, track)
        closeness = REPEATS if spent < effort else NEARLY_REPEATS
        if not len(problem.group) and (cycle := last_cycle(track, closeness)):
            return LimitSet(End.REPEATS, track, cycle)
        sizes = np.abs(piece.points[len(piece.points) // 2 :]).max(axis=0)
    return LimitSet(End.WANDERS, track)


def last_cycle(track: Track, closeness: float) -> Track | None:
    """The last period of a track that has come to repeat itself, or None.

    The period is the time between returns to the plane through a late point, across the flow.
    A return counts if it misses by less than the share `closeness` of the range.
    """
    from scipy.interpolate import CubicSpline  # slow to import, and a PDE never needs it

    late = track.part(len(track.times) // 3)
    distinct = np.diff(late.times, prepend=-1.0) > 0
    times, points = late.times[distinct], late.seen[distinct]
    if len(times) < 2 * LATE_POINTS:
        return None
    units = _units(points[len(points) // 2 :], track.seen)
    # The integrator's long steps are the least accurate to interpolate, and its short ones the
    # least telling, so the plane goes through a step of middling length.
    steps = np.linalg.norm(np.diff(points[-LATE_POINTS:] / units, axis=0), axis=1)
    by_length = np.argsort(steps[:-END_POINTS])
    index = len(times) - LATE_POINTS + int(by_length[len(by_length) // 2])
    curve = CubicSpline(times, (points - points[index]) / units)
    normal = curve(times[index], 1)
    height = CubicSpline(times, curve(times) @ normal)
    returns = height.roots(extrapolate=False)[::-1]
    returns = returns[(returns < times[index - 1]) & (height(returns, 1) > 0)]
    if len(returns) < 2:
        return None
    gaps = np.linalg.norm(curve(returns), axis=1)
    noise = NOISE * np.linalg.norm(np.abs(points[index]) / units)
    for turn in np.flatnonzero(gaps <= max(RIVAL * gaps.min(), noise)):
        period = times[index] - returns[turn]
        inside = (times > returns[turn]) & (times <= times[index])
        extent = np.ptp(points[inside] / units, axis=0).max()
        twice = np.abs(returns[turn] - returns - period).min() < SAME_TIME * period
        if twice and gaps[turn] < closeness * extent + noise and RIVAL * noise < extent:
            whole = late.points[distinct]
            first = CubicSpline(times, whole)(returns[turn])
            seen = np.vstack([points[index] + units * curve(returns[turn]), points[inside]])
            return Track(
                np.append(0.0, times[inside] - returns[turn]),
                np.vstack([first, whole[inside]]),
                None if track.modulo_offsets is None else seen,
            )
    return None


def _keeps_growing(track: Track) -> bool:
    norms = np.linalg.norm(track.seen, axis=1)
    earlier = norms[: len(norms) // 2].max()
    return bool(norms.max() > max(DOUBLES * earlier, GROWN * (1 + norms[0])))


def _slowest_approach(track: Track) -> Track:
    """The part of a track to rest that takes longest to come nearer by the factor `PLATEAU`.

    That is its chaotic transient if it has one, and else a few turns of its last spiral.
    """
    units = _units(track.seen, track.seen)
    away = np.linalg.norm((track.seen - track.seen[-1]) / units, axis=1)
    envelope = np.maximum.accumulate(away[::-1])[::-1]
    starts = np.flatnonzero(envelope > DECAYED * envelope[0])
    if not len(starts):
        return track
    stops = np.searchsorted(-envelope, -envelope[starts] / PLATEAU)
    durations = track.times[stops] - track.times[starts]
    best = int((durations > durations.max() / 2).argmax())
    # Its beginning is still on the way in from the random state.
    return track.part((3 * starts[best] + stops[best]) // 4, stops[best] + 1)


def _units(recent: Array, everything: Array) -> Array:
    """A unit for each variable: its recent range, unless it has settled to a constant or to 0."""
    floor = SETTLED * np.abs(recent).max(axis=0) + VANISHED * np.abs(everything).max(axis=0)
    units = np.maximum(np.ptp(recent, axis=0), floor)
    return np.where(units > 0, units, 1.0)


def _rests(problem: Problem, flow: Lsoda, piece: Track, sizes: Array) -> bool:
    late = piece.seen[np.searchsorted(piece.times, piece.duration / 2) - 1 :]
    sizes = sizes if piece.modulo_offsets is None else np.abs(piece.seen).max(axis=0)
    sizes = np.maximum(
        np.abs(late).max(axis=0), DECAYED_SIZE * np.where(sizes > 0, sizes, sizes.max())
    )
    if (np.ptp(late, axis=0) <= STILL * sizes).all():
        return True
    if not len(problem.group):
        return False
    speed = np.linalg.norm(flow.rates(piece.points[-1]))
    return bool(frame_velocity(problem, flow.states(piece.points[-1]))[1] < 10 * STILL * speed)
