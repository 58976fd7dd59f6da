"""Scan one trajectory for recurrences after every discrete symmetry, and after none.

That takes a table of gaps for each symmetry. So the tables see only the long waves, and only their
best minima are then measured in full.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.orbits.loop import Loop
from rpo.searching.guesses.segments.recurrences import (
    Recurrence,
    Recurrences,
    best_closing,
    gap_table,
    local_minima,
)
from rpo.searching.plan import Periods
from rpo.survey.trajectories import Trajectories
from rpo.symmetry.alignment import align

# The trajectory is between these many of the longest periods long, as this many coefficients allow.
LENGTHS, MAX_COEFFICIENTS = (4, 20), 4e6
# The longest period has this many samples, and a segment may start at every so many of them.
LAGS, STRIDE = 48, 3
# A recurrence has the least gap among this many starts and lags.
WINDOW = (5, 5)
# The tables see the modes down to this share of the largest, and at most so many symmetries.
LONG_WAVES, MAX_ELEMENTS = 0.1, 32
# This many recurrences are measured in full, for each symmetry.
SHORTLIST = 40
# A gap counts relative to the farthest that its segment strays, or to this distance at least.
LEAST_EXCURSION = 1e-6
# Most recurrences avoid the bursts of a trajectory, and need this share of its resolution in time.
TIME_SHARE = 0.5
# A guess is integrated afresh, with at most this many samples for each one of the scan.
MAX_OVERSAMPLING = 16


def recurrences_after_any(
    trajectories: Trajectories, state: Array, periods: Periods, rng: np.random.Generator
) -> Recurrences | Failure:
    """The most promising recurrences of an unforced trajectory. `rng` samples a large group."""
    group, interval = trajectories.problem.group, periods[1] / LAGS
    samples = int(np.clip(MAX_COEFFICIENTS / state.size, LENGTHS[0] * LAGS, LENGTHS[1] * LAGS))
    path = trajectories.moving_path(state, interval, samples, least=2 * LAGS)
    if isinstance(path, Failure):
        return path
    sizes = np.sqrt((np.abs(path) ** 2).mean(axis=0))
    waves = group.space.resize(path, group.space.domain.shape_above(sizes, LONG_WAVES, least=2))
    starts, lags = np.arange(0, len(path) - LAGS - 1, STRIDE), np.arange(LAGS + 2)
    plain = gap_table(trajectories, waves, starts, lags, None)
    # A segment that lingers by a steady state closes well, but only because it never left.
    excursions = np.maximum.accumulate(plain, axis=1) + LEAST_EXCURSION

    def relative(gap: float, recurrence: Recurrence) -> float:
        return float(gap / excursions[recurrence.start // STRIDE, recurrence.lag])

    found, shortest = [], max(2, int(periods[0] / interval))
    others = [group.elements[index] for index in rng.permutation(len(group.elements))]
    for name in (None, *others)[:MAX_ELEMENTS]:
        table = gap_table(trajectories, waves, starts, lags, name) if name else plain
        minima = [r for r in local_minima(table, starts, lags, name, WINDOW) if r.lag >= shortest]
        minima.sort(key=lambda r: relative(r.gap, r) * math.sqrt(r.lag))  # long ones cost more
        for each in minima[:SHORTLIST]:
            gap = align(group, path[each.start], path[each.start + each.lag], name)[1]
            found.append(each._replace(gap=relative(gap, each)))
    return Recurrences(path, interval, found, partial(_loop_of, trajectories, path, interval))


def _loop_of(
    trajectories: Trajectories, path: Array, interval: float, recurrence: Recurrence
) -> Loop | None:
    scales, lag = trajectories.scales, recurrence.lag
    duration = lag * interval
    count = max(lag, min(scales.time_points(duration), MAX_OVERSAMPLING * lag))
    segment = trajectories.path(path[recurrence.start], duration / count, count)
    if isinstance(segment, Failure):
        return None
    if not (closing := best_closing(trajectories, segment, recurrence.discrete)):
        return None
    loop = Loop.from_trajectory(trajectories.problem.group, segment, duration, closing)
    return loop.resized((*scales.resolution, scales.time_points(TIME_SHARE * loop.period)))
