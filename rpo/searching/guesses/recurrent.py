"""Guesses from the recurrences of random trajectories: taken at random, or ranked by a model."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import Failure, InputError
from rpo.io.solution import Solution
from rpo.orbits.loop import Loop
from rpo.searching.guesses.segments.all_closings import recurrences_after_any
from rpo.searching.guesses.segments.bursts import Bursts
from rpo.searching.guesses.segments.occupation import OccupationEmbedding
from rpo.searching.guesses.segments.ranking import GuessRanker
from rpo.searching.guesses.segments.recurrences import Recurrences, recurrences_from
from rpo.searching.guesses.source import Batch, BatchRequest, GuessContext, GuessSource
from rpo.searching.outcome import Guess, GuessOutcome
from rpo.searching.plan import Periods
from rpo.survey.estimates import Cause

log = logging.getLogger("rpo")

# With no range of periods given, each trajectory scans at least this share of the survey's.
LEAST_SHARE = 0.2
# The survey's range may be too short. So while no orbit is known, the longest period doubles after
# this many guesses, or after this many calm trajectories, up to this often.
WIDEN_AFTER_GUESSES, WIDEN_AFTER_BATCHES, MAX_WIDENINGS = 60, 2, 6
# Close recurrences converge a little more often, but to the same few orbits. So the gap that is
# accepted widens between these, and is halfway after this many trajectories.
CLOSE_GAP, FAR_GAP, HALFWAY_BATCHES = 0.5, 1.0, 200
# On a large attractor nothing recurs closely, so this many are accepted whatever their gaps.
FEWEST_ACCEPTED = 6
# A stored orbit with more coefficients than this is not worth its memory to every rank.
MAX_COEFFICIENTS = 1e7


def random_loops(
    recurrences: Recurrences, rng: np.random.Generator, largest_gap: float = FAR_GAP
) -> Iterator[Loop]:
    """The recurrences with small enough gaps, in random order."""
    gaps = recurrences.gaps
    is_accepted = gaps <= max(largest_gap, np.sort(gaps)[:FEWEST_ACCEPTED].max(initial=0))
    chosen = (recurrences.found[index] for index in rng.permutation(np.flatnonzero(is_accepted)))
    return filter(None, map(recurrences.loop, chosen))


class RandomRecurrences(GuessSource):
    """Recurrences on the attractor, or on the way there if it may be a simple one."""

    def __init__(self, context: GuessContext) -> None:
        self._context = context

    def batch(self, request: BatchRequest) -> Batch:
        context, rng = self._context, self._context.rng(request)
        persistent, number = context.scales.persistent, request.number
        if not persistent or (number % 2 and (context.plan.subspace or request.calm_batches > 0)):
            start = context.trajectories.in_transient(rng, distribution=number // 2 % 2)
        else:
            start = context.trajectories.on_attractor(rng)
        if isinstance(start, Failure):
            return Batch(cause=start)
        guesses = self._guesses(start, self._periods(request, rng), request, rng)
        if isinstance(guesses, Failure):
            return Batch(cause=guesses)
        cause = None if persistent else Failure(Cause.AT_REST)
        return Batch(guesses, cause, context.chaos_test(start))

    def _guesses(
        self, start: Array, periods: Periods, request: BatchRequest, rng: np.random.Generator
    ) -> Iterable[Guess] | Failure:
        """The guesses from the trajectory that begins at `start`."""
        context = self._context
        discrete, length = self._closing(rng), context.options.trajectory_length
        recurrences = recurrences_from(context.trajectories, start, periods, discrete, length)
        if isinstance(recurrences, Failure):
            return recurrences
        widening = request.number / (request.number + HALFWAY_BATCHES)
        loops = random_loops(recurrences, rng, CLOSE_GAP + (FAR_GAP - CLOSE_GAP) * widening)
        return map(Guess, islice(loops, self._batch_size(request)))

    def _periods(self, request: BatchRequest, rng: np.random.Generator) -> Periods:
        """The user's range, or else a random part of the survey's that favours short orbits."""
        context = self._context
        if context.plan.periods:
            return context.plan.periods
        shortest, longest = context.periods
        share = rng.uniform(LEAST_SHARE, context.options.longest_share)
        doublings = 0
        if request.fruitless_guesses is not None:
            by_guesses = request.fruitless_guesses // WIDEN_AFTER_GUESSES
            doublings = max(by_guesses, request.calm_batches // WIDEN_AFTER_BATCHES)
        longest = shortest + share * (longest - shortest)
        return shortest, longest * 2 ** min(doublings, MAX_WIDENINGS)

    def _closing(self, rng: np.random.Generator) -> str | None:
        """The discrete symmetry after which the guesses of one trajectory close."""
        if not self._context.plan.any_closing:
            return self._context.plan.discrete
        names = (None, *self._context.problem.group.elements)
        return names[rng.integers(len(names))]

    def _is_calm(self, request: BatchRequest) -> bool:
        context = self._context
        return (request.calm_batches > 0 or context.scales.settles) and not context.plan.subspace

    def _batch_size(self, request: BatchRequest) -> int:
        options = self._context.options
        return options.calm_batch_size if self._is_calm(request) else options.batch_size


class RankedRecurrences(RandomRecurrences):
    """The same where solves are expensive: a `GuessRanker` picks from a long trajectory."""

    def __init__(self, context: GuessContext) -> None:
        super().__init__(context)
        self._bursts = Bursts(context.trajectories) if context.options.uses_bursts else None
        self._ranker: GuessRanker | None = None
        """It is made with the first path, which gives it a scale."""
        self._files: set[str] = set()
        """The names of the stored orbits that the ranker has been shown."""

    def learn(self, outcome: GuessOutcome) -> None:
        if self._ranker and outcome.guess.features is not None:
            self._ranker.record(outcome.guess.features, outcome.is_new_orbit)
        if outcome.orbit and outcome.coarse:
            self._take_in(outcome.orbit, outcome.coarse)

    def _guesses(
        self, start: Array, periods: Periods, request: BatchRequest, rng: np.random.Generator
    ) -> Iterable[Guess] | Failure:
        context, options = self._context, self._context.options
        if context.plan.any_closing and options.scans_all_closings:
            discrete = None
            recurrences = recurrences_after_any(context.trajectories, start, periods, rng)
        elif self._is_calm(request):
            return super()._guesses(start, periods, request, rng)
        else:
            discrete, length = self._closing(rng), options.ranked_trajectory_length
            recurrences = recurrences_from(context.trajectories, start, periods, discrete, length)
        if isinstance(recurrences, Failure):
            return recurrences
        if not recurrences.found:
            return ()
        if self._bursts:
            recurrences = self._bursts.added_to(recurrences, context.periods, discrete, rng)
        if self._ranker is None:
            embedding = OccupationEmbedding(context.trajectories, recurrences.path)
            self._ranker = GuessRanker(embedding, context.periods, options)
        self._read_stored_orbits()
        return islice(self._ranker.guesses(recurrences, rng), self._batch_size(request))

    def _read_stored_orbits(self) -> None:
        """Take in some orbits that other ranks or runs found. Huge and damaged ones are skipped."""
        known, count = self._context.known, self._context.options.stored_orbits_read
        for orbit in known.commonest_orbits(count, self._files):
            try:
                if math.prod(orbit.resolution) < MAX_COEFFICIENTS:
                    self._take_in(orbit, orbit.load_loop())
            except InputError as error:
                log.warning("skipped: %s", error)
            self._files.add(_name(orbit))

    def _take_in(self, orbit: Solution, loop: Loop) -> None:
        """Steer away from a stored orbit from now on. `loop` is that orbit at any resolution."""
        if self._ranker and _name(orbit) not in self._files:
            self._files.add(_name(orbit))
            self._ranker.avoid(loop, orbit.period)
            self._add_orbit(loop)

    def _add_orbit(self, loop: Loop) -> None:
        """Called once with each stored orbit, for a subclass that has a use for it."""


def _name(orbit: Solution) -> str:
    return orbit.file.name if orbit.file else ""
