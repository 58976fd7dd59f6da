"""The scan for recurrences: segments of a path that nearly close, up to the group.

The *gap* of a segment from z(t) to z(t + T) is the least relative distance between z(t) and
exp(ξ) g z(t + T) over all drifts ξ, for a given discrete symmetry g. A *recurrence* is a local
minimum of the gap over the start t and the lag T.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter

from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.orbits.loop import Loop
from rpo.searching.plan import Periods
from rpo.survey.estimates import Cause
from rpo.survey.ode_segment import loop_along
from rpo.survey.trajectories import Trajectories
from rpo.symmetry.alignment import best_overlaps, polish
from rpo.symmetry.group import Element

# The longest period, and a forcing's, get at least this many samples. It also has this many starts.
FEWEST_LAGS = 24
# The longest period of a spiking ODE gets at most this many. Spikes may fall between the samples,
# since such a guess is integrated afresh.
MAX_LAGS = 500
# A path that came to rest early is scanned for lags up to this share of its length.
LONGEST_SHARE = 0.7
# One call compares this many pairs of states, so that its tables stay in the cache. If the states
# are small, it takes as many as hold the second number of coefficients.
PAIRS_AT_ONCE, COEFFICIENTS_AT_ONCE = 128, 4096
# A closing element keeps a state in a subspace if it is then within this relative distance of it.
NEAR_SUBSPACE = 1e-3


class Recurrence(NamedTuple):
    """The segment of a path from the sample `start` to the one `lag` later."""

    gap: float
    start: int
    lag: int
    discrete: str | None
    is_burst: bool = False
    """Whether it is offered for where it starts, and not for how well it closes."""


@dataclass(frozen=True, eq=False)
class Recurrences:
    """A path (sample, field, *modes) whose samples are `interval` apart, and its recurrences."""

    path: Array
    interval: float
    found: list[Recurrence]
    loop: Callable[[Recurrence], Loop | None]
    """Closes a segment into a loop, unless that would leave the subspace."""

    @property
    def gaps(self) -> Array:
        return np.array([each.gap for each in self.found])

    @property
    def starts_and_lags(self) -> Array:
        return np.array([(each.start, each.lag) for each in self.found], int).reshape(-1, 2).T


def distances(trajectories: Trajectories, targets: Array, states: Array) -> tuple[Array, Array]:
    """For each pair of states, the least relative distance over a grid of drifts, and its drift."""
    group, space = trajectories.problem.group, trajectories.problem.space
    targets, states = targets / trajectories.units, states / trajectories.units
    overlaps, drifts = best_overlaps(group, targets, states)
    targets, states = group.modulo_offsets(targets), group.modulo_offsets(states)
    energy = space.dot(targets, targets) + space.dot(states, states) + np.finfo(float).tiny
    return np.sqrt(2 * np.maximum(1 - 2 * overlaps / energy, 0)), drifts


def gap_table(
    trajectories: Trajectories,
    path: Array,
    starts: Array,
    lags: Array,
    discrete: str | None,
    drift: Array | None = None,
) -> Array:
    """The gaps (start, lag) of a path, with the best drift for each or else with the one given.

    Those that are left when the deadline passes are infinite.
    """
    group, norm = trajectories.problem.group, trajectories.problem.space.norm
    ends = group.reflect(discrete, path)
    if drift is not None:
        path, ends = group.modulo_offsets(path), group.modulo_offsets(group.carry(drift, 1.0, ends))
    first, last = np.repeat(starts, len(lags)), np.add.outer(starts, lags).ravel()
    gaps = np.full(len(first), np.inf)
    count = max(PAIRS_AT_ONCE, COEFFICIENTS_AT_ONCE // path[0].size)
    for pairs in (slice(at, at + count) for at in range(0, len(first), count)):
        if trajectories.deadline.passed():
            break
        early, late = path[first[pairs]], ends[last[pairs]]
        if drift is None:
            gaps[pairs] = distances(trajectories, early, late)[0]
        else:
            gaps[pairs] = norm(early - late) / norm(early)
    return gaps.reshape(len(starts), len(lags))


def local_minima(
    table: Array, starts: Array, lags: Array, discrete: str | None, window: tuple[int, int]
) -> list[Recurrence]:
    """The entries of a `gap_table` that are the least in a window of so many starts and lags."""
    is_least = (table == minimum_filter(table, window, mode="nearest")) & np.isfinite(table)
    if window[1] > 1:  # the gap may fall further beyond the range of lags
        is_least[:, [0, -1]] = False
    rows, columns = np.nonzero(is_least)
    members = zip(table[is_least].tolist(), starts[rows].tolist(), lags[columns].tolist())
    return [Recurrence(gap, start, lag, discrete) for gap, start, lag in members]


def sampling(trajectories: Trajectories, periods: Periods) -> tuple[float, Array]:
    """The time between samples, and the lags that cover a range of periods."""
    (shortest, longest), forcing = periods, trajectories.problem.forcing
    interval = min(1 / trajectories.scales.time_resolution, longest / FEWEST_LAGS)
    if trajectories.scales.uneven:
        interval = max(interval, longest / MAX_LAGS)
    if forcing.is_autonomous:  # with a margin, since the first and the last lag are never minima
        first = max(2, int(shortest / interval) - 1)
        return interval, np.arange(first, int(longest / interval) + 3)
    samples = max(FEWEST_LAGS, math.ceil(forcing.period / interval))
    return forcing.period / samples, samples * np.array(forcing.multiples(*periods), int)


def recurrences_from(
    trajectories: Trajectories, state: Array, periods: Periods, discrete: str | None, length: float
) -> Recurrences | Failure:
    """The recurrences of a trajectory, whose starts span `length` of the longest periods."""
    interval, lags = sampling(trajectories, periods)
    if not len(lags):
        return Failure(Cause.NO_RETURNS)
    intervals = int((1 + length) * lags[-1])
    path = trajectories.moving_path(state, interval, intervals, least=2 * lags[0] + 8)
    if isinstance(path, Failure):
        return path
    if len(path) <= intervals:
        lags = lags[lags < LONGEST_SHARE * len(path)]
    return recurrences_along(trajectories, path, interval, lags, discrete)


def recurrences_along(
    trajectories: Trajectories, path: Array, interval: float, lags: Array, discrete: str | None
) -> Recurrences:
    """The recurrences of a path whose samples are `interval` apart, among some lags."""
    starts = np.arange(0, len(path) - lags[-1], max(2, lags[-1] // FEWEST_LAGS))
    table = gap_table(trajectories, path, starts, lags, discrete)
    # With a forcing, each lag is a possible period, and has no neighbours.
    window = (3, 3 if trajectories.problem.forcing.is_autonomous else 1)
    found = local_minima(table, starts, lags, discrete, window)
    return Recurrences(path, interval, found, partial(_loop_of, trajectories, path, interval))


def best_closing(
    trajectories: Trajectories, segment: Array, discrete: str | None
) -> Element | None:
    """The element that best closes a segment, or None if that leaves the subspace."""
    group = trajectories.problem.group
    drift = distances(trajectories, segment[:1], group.reflect(discrete, segment[-1:]))[1][0]
    closing = polish(group, segment[0], segment[-1], Element(drift, discrete))[0]
    is_inside = trajectories.subspace.holds(group.act(closing, segment[-1]), NEAR_SUBSPACE)
    return closing if is_inside else None


def closed_loop(
    trajectories: Trajectories, segment: Array, duration: float, closing: Element
) -> Loop | None:
    """A guess from even samples of a trajectory, both ends included; None if that blows up."""
    problem, scales = trajectories.problem, trajectories.scales
    if scales.uneven:
        traced = loop_along(problem, segment[0], duration, closing)
        return None if isinstance(traced, Failure) else traced
    loop = Loop.from_trajectory(problem.group, segment, duration, closing)
    return loop.resized((*scales.resolution, scales.time_points(loop.period)))


def _loop_of(
    trajectories: Trajectories, path: Array, interval: float, recurrence: Recurrence
) -> Loop | None:
    segment = path[recurrence.start : recurrence.start + recurrence.lag + 1]
    closing = best_closing(trajectories, segment, recurrence.discrete)
    if closing is None:
        return None
    return closed_loop(trajectories, segment, recurrence.lag * interval, closing)
