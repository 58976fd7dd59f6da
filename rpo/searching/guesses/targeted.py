"""Guesses for an orbit whose period, and perhaps whose drift, is known."""

from __future__ import annotations

import math
from bisect import insort
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from rpo.convergence.context import Context
from rpo.convergence.resolution import upsample
from rpo.convergence.solves import descend
from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.orbits.identity import invariants
from rpo.orbits.loop import Loop
from rpo.orbits.target import Target
from rpo.searching.guesses.cycles import limit_set
from rpo.searching.guesses.segments.recurrences import (
    MAX_LAGS,
    Recurrence,
    closed_loop,
    distances,
    gap_table,
    local_minima,
)
from rpo.searching.guesses.source import Batch, BatchRequest, GuessContext, GuessSource
from rpo.searching.known import Key
from rpo.searching.outcome import Dropped, Guess
from rpo.symmetry.group import Element

# Each batch takes this many of the best segments of one trajectory.
BATCH_SIZE = 8
# That is between these many periods long. Long ones give close guesses, and short ones varied ones.
LENGTHS = (30, 1500)
# It is at most this many periods longer than what holds this many coefficients.
LEAST_LENGTH, MAX_COEFFICIENTS = 3, 2e6
# A solve with the period held is followed up if its residual is among this share of the lowest.
PROMISING_SHARE = 0.15
# Results of such solves whose invariants are this close would be refined to the same end.
SAME_HELD = 1e-5


class TargetedSegments(GuessSource):
    """The segments that close best after the target's period, and with its drift if that is known.

    Released at once, a coarse loop would drift away to some other orbit. So where the target fixes
    both period and drift, each segment is first solved with those held, and only the best go on.

    Args:
        context: What sources share.
        solving: The context of the solves with the period held, for this rank alone.
        target: What is sought.
        rank: With the plan's seed, it selects the random numbers.
    """

    def __init__(self, context: GuessContext, solving: Context, target: Target, rank: int) -> None:
        self._context, self._solving, self._target = context, solving, target
        self._rng = np.random.default_rng([context.plan.seed, rank])
        self._residuals: list[float] = []
        # With a discrete symmetry, a drift is known only up to conjugation.
        is_exact = len(context.problem.group) and target.discrete is None
        self._exact_drift = target.drift if is_exact else None

    def batch(self, request: BatchRequest) -> Batch:
        context, cycles = self._context, []
        if context.follows_to_cycles:
            if request.number == 1 and context.scales.cycles:
                return Batch(map(Guess, context.scales.cycles))
            limit = limit_set(context.trajectories, self._rng, request.number)
            if not isinstance(limit, Failure) and limit.cycle:
                cycles.append(Guess(limit.cycle))
        lag = context.scales.time_points(self._target.period)
        lag = min(lag, MAX_LAGS) if context.scales.uneven else lag
        path = self._path(request.number, lag)
        if isinstance(path, Failure):
            return Batch(cycles, path)
        loops = self._best_segments(path, lag)
        if self._target.drift is None and len(context.problem.group):
            return Batch(chain(cycles, map(Guess, loops)))
        return Batch(chain(cycles, self._solved_with_period_held(loops)))

    def _path(self, number: int, lag: int) -> Array | Failure:
        """A trajectory with `lag` samples in each period."""
        trajectories, scales = self._context.trajectories, self._context.scales
        length = math.exp(self._rng.uniform(*np.log(LENGTHS)))
        # If the orbit is not the attractor, only a transient can pass it.
        is_transient = not scales.persistent or (scales.settles and number % 2)
        if is_transient:
            start = trajectories.in_transient(self._rng, distribution=number // 2 % 2)
        else:
            start = trajectories.on_attractor(self._rng)
        if isinstance(start, Failure):
            return start
        length = LENGTHS[0] if is_transient or scales.stiff else length
        length = min(length, LEAST_LENGTH + MAX_COEFFICIENTS / (lag * start.size))
        interval = self._target.period / lag
        return trajectories.moving_path(start, interval, int(length * lag), least=lag + 3)

    def _best_segments(self, path: Array, lag: int) -> Iterator[Loop]:
        trajectories, target = self._context.trajectories, self._target
        group, drift = trajectories.problem.group, self._exact_drift
        starts, lags = np.arange(len(path) - lag), np.array([lag])
        found: list[tuple[Recurrence, str | None]] = []
        for mirror in group.conjugate_closings(target.discrete, drifts=drift is not None):
            image = group.reflect(mirror, path)
            table = gap_table(trajectories, image, starts, lags, target.discrete, drift)
            minima = local_minima(table, starts, lags, target.discrete, window=(3, 1))
            found += [(recurrence, mirror) for recurrence in minima]
        for recurrence, mirror in sorted(found, key=lambda pair: pair[0].gap)[:BATCH_SIZE]:
            segment = group.reflect(mirror, path[recurrence.start : recurrence.start + lag + 1])
            if loop := closed_loop(trajectories, segment, target.period, self._closing(segment)):
                yield loop

    def _closing(self, segment: Array) -> Element:
        """The element that closes a segment best, among those that the target allows."""
        trajectories, target = self._context.trajectories, self._target
        group, discrete = trajectories.problem.group, target.discrete
        if self._exact_drift is not None:
            return Element(self._exact_drift)
        drift = distances(trajectories, segment[:1], group.reflect(discrete, segment[-1:]))[1][0]
        if target.drift is not None:  # only the part that commutes with the symmetry is prescribed
            drift = drift + group.centred(Element(target.drift - drift, discrete))[0].drift
        return Element(drift, discrete)

    def _solved_with_period_held(self, loops: Iterable[Loop]) -> Iterator[Guess]:
        """The promising loops, solved once more at the resolution of the first refinement."""
        solving, known = self._solving, self._context.known
        for loop in loops:
            held = descend(solving, loop, hold=True)
            if solving.deadline.passed():
                return
            key = Key("held", invariants(held.loop), SAME_HELD)
            if known.recall(key):
                continue
            known.remember(key, Failure(Dropped.TRIED))
            insort(self._residuals, held.residual)
            if held.residual <= self._residuals[int(PROMISING_SHARE * len(self._residuals))]:
                finer = descend(solving, upsample(solving, held.loop), hold=True).loop
                yield Guess(finer, is_upsampled=finer.shape != loop.shape)
