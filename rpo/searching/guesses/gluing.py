"""Guesses that are glued from segments of known orbits, for when plain recurrences run out.

A trajectory follows an orbit for a whole period with a chance that falls exponentially with that
period. But the orbit consists of segments that other orbits share, and those can be put together.

If all the periods that are sought are long, hardly any plain recurrence converges. The search then
first solves for short *seed orbits*, which it glues but does not store.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.equation.problem import Problem
from rpo.orbits.identity import InvariantIndex, invariants
from rpo.orbits.loop import Loop
from rpo.searching.guesses.recurrent import RankedRecurrences
from rpo.searching.guesses.segments.pseudo_orbits import PseudoOrbits
from rpo.searching.guesses.segments.ranking import RECENT, RIVALS, GuessRanker
from rpo.searching.guesses.segments.recurrences import (
    recurrences_along,
    recurrences_from,
    sampling,
)
from rpo.searching.guesses.source import BatchRequest, GuessContext
from rpo.searching.outcome import Guess, GuessOutcome
from rpo.searching.plan import Periods
from rpo.survey.estimates import ScaleEstimates, filling

GLUED = "spliced"
"""The origin of these guesses, as solution files name it."""
# A pseudo-orbit is as long as this many of the longest periods.
LENGTH = 40
# This share of its shortlist is tried before the next one is drawn.
TRIED_SHARE = 1 / 6
# The ranges of the seed orbits' periods, in units of the longest usual period. Each has one
# trajectory, as long as this many of its longest periods, which gives this many guesses.
SEED_RANGES, SEED_LENGTH, SEED_GUESSES = ((0, 1), (0, 1), (1, 2), (1, 2), (1, 2)), 160, 10
# Long guesses get this many times the modes in space and in time. A coarse grid is in effect
# another equation, and few of its long orbits survive refinement.
FINER_SPACE, FINER_TIME = 1.45, 1.25


@dataclass(frozen=True)
class GluingOptions:
    """When to glue, and how. The defaults suit the equation's usual periods."""

    least_orbits: int = 12
    """Gluing begins once this many orbits are known."""
    shortlist: int = 150
    """This many recurrences of a pseudo-orbit, those with the least jumps, compete in novelty."""
    prior_failures: tuple[int, int] = (3, 15)
    """At first, plain and glued guesses count as having had one success and so many failures."""
    same_orbit: float = 5e-3
    """Orbits whose invariants are this close are taken to be one."""
    compares_periods: bool = True


# Here each guess is expensive, and nearly any orbit is new. A jump between two orbits with like
# means would only repeat one of them, whatever their periods.
LONG_PERIODS = GluingOptions(2, 24, (100, 15), same_orbit=1e-2, compares_periods=False)


def are_long(periods: Periods, scales: ScaleEstimates) -> bool:
    """Whether all these periods are longer than any seed orbit's."""
    return periods[0] > SEED_RANGES[-1][1] * scales.periods[1]


def scales_for_periods(
    problem: Problem, periods: Periods, scales: ScaleEstimates
) -> ScaleEstimates:
    """The scales with finer guesses if the periods are long, except where they are declared."""
    if not are_long(periods, scales):
        return scales
    declared = problem.declared_scales()
    if not declared.get("resolution"):
        finer = tuple(filling(int(FINER_SPACE * count / 2)) for count in scales.shape)
        scales = replace(scales, resolution=finer)
    if not declared.get("time_resolution"):
        scales = replace(scales, time_resolution=FINER_TIME * scales.time_resolution)
    return scales


class GluedOrbits(RankedRecurrences):
    """Ranked recurrences mixed with glued guesses, each as often as it has lately paid."""

    def __init__(self, context: GuessContext, options: GluingOptions | None = None) -> None:
        super().__init__(context)
        is_long = are_long(context.periods, context.scales)
        self._options = options or (LONG_PERIODS if is_long else GluingOptions())
        self._seed_ranges = list(SEED_RANGES) if is_long else []
        self._interval, self._lags = sampling(context.trajectories, context.periods)
        self._orbits = PseudoOrbits(context.trajectories, self._interval, context.periods[1])
        self._index: InvariantIndex[None] = InvariantIndex()
        self._glued: Iterator[Guess] = iter(())
        self._results: deque[tuple[bool, bool]] = deque(maxlen=RECENT)
        """For each recent guess, whether it was glued and whether it gave a new orbit."""

    def learn(self, outcome: GuessOutcome) -> None:
        guess, loop = outcome.guess, outcome.coarse
        if loop and not loop.is_steady and loop.period < self._context.periods[0]:
            self._add_orbit(loop)  # it is too short to be stored, but can still be glued
        super().learn(outcome)
        if guess.origin == GLUED or guess.features is not None:
            self._results.append((guess.origin == GLUED, outcome.is_new_orbit))

    def _add_orbit(self, loop: Loop) -> None:
        numbers = invariants(loop)[0 if self._options.compares_periods else 1 :]
        if not self._index.find(numbers, self._options.same_orbit):
            self._index.add(numbers, None)
            self._orbits.add(loop)

    def _guesses(
        self, start: Array, periods: Periods, request: BatchRequest, rng: np.random.Generator
    ) -> Iterable[Guess] | Failure:
        if self._seed_ranges and not self._is_calm(request):
            return self._seed_guesses(start, *self._seed_ranges.pop(0))
        plain = super()._guesses(start, periods, request, rng)
        if isinstance(plain, Failure) or self._is_calm(request) or self._ranker is None:
            return plain
        return self._mixed(iter(plain), self._ranker, rng)

    def _seed_guesses(self, start: Array, low: float, high: float) -> Iterable[Guess] | Failure:
        """The closest recurrences, which lead to the orbits that trajectories follow most."""
        trajectories, (shortest, longest) = self._context.trajectories, self._context.scales.periods
        periods = (low * longest or shortest, high * longest)
        recurrences = recurrences_from(trajectories, start, periods, None, SEED_LENGTH)
        if isinstance(recurrences, Failure):
            return recurrences
        closest = sorted(recurrences.found)[:SEED_GUESSES]
        return map(Guess, filter(None, map(recurrences.loop, closest)))

    def _mixed(
        self, plain: Iterator[Guess], ranker: GuessRanker, rng: np.random.Generator
    ) -> Iterator[Guess]:
        for _ in range(self._context.options.batch_size):
            is_due = len(self._orbits) >= self._options.least_orbits and self._glued_is_due(rng)
            glued = self._next_glued(ranker, rng) if is_due else None
            if not (guess := glued or next(plain, None)):
                return
            yield guess

    def _next_glued(self, ranker: GuessRanker, rng: np.random.Generator) -> Guess | None:
        if guess := next(self._glued, None):
            return guess
        self._glued = self._of_one_pseudo_orbit(ranker, rng)
        return next(self._glued, None)

    def _glued_is_due(self, rng: np.random.Generator) -> bool:
        """Thompson sampling: draw each kind's chance of success from its posterior, and compare."""
        count = self._results.count
        plain, glued = (
            rng.beta(1 + count((is_glued, True)), prior + count((is_glued, False)))
            for is_glued, prior in zip((False, True), self._options.prior_failures)
        )
        return bool(glued > plain)

    def _of_one_pseudo_orbit(
        self, ranker: GuessRanker, rng: np.random.Generator
    ) -> Iterator[Guess]:
        """The most novel among the recurrences whose jumps, the closing one included, are least."""
        context, interval = self._context, self._interval
        path, jumps = self._orbits.path((1 + LENGTH) * self._lags[-1], ranker.embedding, rng)
        recurrences = recurrences_along(
            context.trajectories, path, interval, self._lags, context.plan.discrete
        )
        starts, lags = recurrences.starts_and_lags
        embeddings = ranker.embedding.of_segments(path, interval, starts, lags)
        squares = np.cumsum(jumps**2)
        inner = squares[starts + lags] - squares[starts]
        jumping = np.flatnonzero(inner > 0)  # any other goes round a known orbit
        left = jumping[np.argsort((inner + recurrences.gaps**2)[jumping])][
            : self._options.shortlist
        ]
        for _ in range(math.ceil(TRIED_SHARE * len(left))):
            rivals = rng.permutation(left)[:RIVALS]
            best = rivals[ranker.pick_most_novel(embeddings[rivals], lags[rivals])]
            left = left[left != best]
            if loop := recurrences.loop(recurrences.found[best]):
                yield Guess(loop, GLUED)
