"""The scan for segments that nearly close."""

import numpy as np
import pytest

from rpo.core.deadline import Deadline
from rpo.searching.guesses.segments.all_closings import recurrences_after_any
from rpo.searching.guesses.segments.recurrences import gap_table, local_minima, recurrences_from
from rpo.survey.estimates import Cause
from rpo.survey.trajectories import Trajectories


def start_of(orbit, trajectories):
    return trajectories.problem.space.resize(
        orbit.load_loop().states(0.0), trajectories.scales.shape
    )


def test_a_gap_is_the_least_distance_over_all_shifts(trajectories, recurrences):
    starts, lags = np.array([0, 50, 300]), np.array([9, 31])
    values = trajectories.problem.space.values(recurrences.path[:400], (256,))[:, 0].real

    def by_shifting(early, late):
        least = min(((early - np.roll(late, shift)) ** 2).sum() for shift in range(256))
        return np.sqrt(2 * least / (early @ early + late @ late))

    expected = [[by_shifting(values[i], values[i + lag]) for lag in lags] for i in starts]
    table = gap_table(trajectories, recurrences.path, starts, lags, None)
    # The scan tries a few of these shifts, so it may miss the least square by a little.
    excess = table**2 - np.square(expected)
    assert excess.min() > -1e-12 and excess.max() < 0.05


def test_the_closest_recurrence_along_an_orbit_is_the_orbit(trajectories, ks_orbit):
    found = recurrences_from(trajectories, start_of(ks_orbit, trajectories), (10, 25), None, 0.2)
    loop = found.loop(min(found.found))
    assert loop.period == pytest.approx(ks_orbit.period, abs=found.interval)
    assert loop.group.wrapped(loop.drift - ks_orbit.drift) == pytest.approx([0], abs=0.3)


def test_a_scan_for_any_closing_finds_the_reflection(trajectories, ks_preperiodic):
    start, rng = start_of(ks_preperiodic, trajectories), np.random.default_rng(0)
    found = recurrences_after_any(trajectories, start, (5, 14), rng)
    best = min(found.found)
    assert best.discrete == "reflection"
    assert best.lag * found.interval == pytest.approx(ks_preperiodic.period, abs=found.interval)


def test_nothing_is_integrated_or_scanned_after_the_deadline(trajectories, recurrences):
    late = Trajectories(trajectories.problem, trajectories.scales, deadline=Deadline.after(-1))
    assert late.path(recurrences.path[0], 1.0, 5).reason is Cause.OUT_OF_TIME
    starts, lags = np.arange(20), np.arange(5, 15)
    table = gap_table(late, recurrences.path, starts, lags, None)
    assert not local_minima(table, starts, lags, None, (3, 3))
