"""Guesses from the bursts of a trajectory: the rare times at which its fields are largest.

In many dimensions a trajectory comes back only to where it spends most of its time, so recurrences
lead to the same few orbits. Many short orbits lie among the bursts, and the coarse solve reaches
them from segments that are far from closing.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from rpo.searching.guesses.segments.recurrences import Recurrence, Recurrences
from rpo.searching.plan import Periods
from rpo.survey.trajectories import Trajectories

# This share of all states, the largest, count as bursts. So many sizes are kept to tell which.
RARE, REMEMBERED = 0.12, 20_000
# The segments lie between these shares of the usual range of periods, if the search allows. Short
# ones are cheap, but the very shortest have to grow so much that the solver gives them up.
SHORT = np.array([0.05, 0.2])


class Bursts:
    """Finds the bursts of each path. It judges by all paths so far, since one may have none."""

    def __init__(self, trajectories: Trajectories) -> None:
        self._group, self._units = trajectories.problem.group, trajectories.units
        shortest, longest = trajectories.scales.periods
        self._durations = shortest + SHORT * (longest - shortest)
        self._sizes: deque[float] = deque(maxlen=REMEMBERED)

    def added_to(
        self,
        recurrences: Recurrences,
        periods: Periods,
        discrete: str | None,
        rng: np.random.Generator,
    ) -> Recurrences:
        """The recurrences, and a segment from each state of a burst, closed after `discrete`."""
        lags = np.ceil(np.clip(self._durations, *periods) / recurrences.interval)
        first, last = np.maximum(lags, 2).astype(int)
        sizes = self._group.space.norm(self._group.modulo_offsets(recurrences.path) / self._units)
        self._sizes.extend(sizes)
        starts = np.flatnonzero(sizes[:-last] > np.quantile(np.array(self._sizes), 1 - RARE))
        segments = zip(starts.tolist(), rng.integers(first, last + 1, len(starts)).tolist())
        # How near such a segment is to closing says little, so all are given the same gap.
        extra = [Recurrence(1.0, start, lag, discrete, is_burst=True) for start, lag in segments]
        return replace(recurrences, found=recurrences.found + extra)
