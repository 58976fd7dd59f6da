"""Guesses for an ODE without chaos: the cycles on which its trajectories end."""

from __future__ import annotations

from itertools import chain, islice

import numpy as np

from rpo.core.errors import Failure
from rpo.searching.guesses.recurrent import random_loops
from rpo.searching.guesses.segments.recurrences import recurrences_from
from rpo.searching.guesses.source import Batch, BatchRequest, GuessContext, GuessSource
from rpo.searching.outcome import Guess, GuessOutcome
from rpo.survey.estimates import Cause
from rpo.survey.limit_sets import EFFORT, End, LimitSet, follow
from rpo.survey.trajectories import Trajectories
from rpo.timestepping.lsoda import Lsoda

# A trajectory gets this many evaluations for each step of a known cycle: about ten turns.
EFFORT_PER_STEP = 20
# While no orbit is known, each trajectory that does not settle doubles the effort, up to this.
MAX_EFFORT = 16 * EFFORT
# Every so many batches take plain recurrences instead. Those pass by the attractor's unstable
# neighbours, such as the cycle that it has doubled.
PLAIN_EVERY = 3
# A transient is scanned if it turns this many times as often as its cycle, or else this often.
LEAST_TURNS_RATIO, LEAST_TURNS = 3, 6


def limit_set(
    trajectories: Trajectories, rng: np.random.Generator, number: int, effort: float = EFFORT
) -> LimitSet | Failure:
    """Where the trajectory with this number ends, within `effort` evaluations of the rates."""
    start = trajectories.random_state(rng, trajectories.distribution_for(number))
    limit = follow(trajectories.problem, start, effort, trajectories.deadline)
    cause = {End.RUNS_AWAY: Cause.BLOW_UP, End.OUT_OF_TIME: Cause.OUT_OF_TIME}.get(limit.end)
    return Failure(cause) if cause else limit


class AttractingCycles(GuessSource):
    """The survey's cycles first. Then each trajectory's, and the recurrences on its way there."""

    def __init__(self, context: GuessContext, fallback: GuessSource) -> None:
        self._context, self._fallback = context, fallback
        self._surveyed = context.scales.cycles
        steps = max((len(cycle.times) for cycle in self._surveyed), default=0)
        self._effort = self._least_effort = max(EFFORT, EFFORT_PER_STEP * steps)

    def batch(self, request: BatchRequest) -> Batch:
        context, rng = self._context, self._context.rng(request)
        if self._surveyed:
            surveyed, self._surveyed = self._surveyed, ()
            return Batch(map(Guess, surveyed))
        if request.number % PLAIN_EVERY == 1 and not context.scales.uneven:
            return self._fallback.batch(request)
        limit = limit_set(context.trajectories, rng, request.number, self._effort)
        if isinstance(limit, Failure):
            return Batch(cause=limit)
        if limit.end is End.WANDERS:
            is_fruitless = request.fruitless_guesses is not None
            self._effort = min(2 * self._effort, MAX_EFFORT) if is_fruitless else self._least_effort
        passed = self._from_transient(limit, request, rng)
        cycles = [Guess(limit.cycle)] if limit.cycle else []
        cause = Failure(Cause.AT_REST) if limit.end is End.RESTS else None
        return Batch(chain(cycles, passed.guesses), passed.cause or cause, passed.shows_chaos)

    def learn(self, outcome: GuessOutcome) -> None:
        self._fallback.learn(outcome)

    def _from_transient(
        self, limit: LimitSet, request: BatchRequest, rng: np.random.Generator
    ) -> Batch:
        context, options = self._context, self._context.options
        if limit.cycle and context.scales.uneven:  # such guesses are expensive, and seldom new
            return Batch()
        transient = limit.transient
        shortest, longest = context.periods[0], min(context.periods[1], transient.duration / 2)
        least_turns = LEAST_TURNS_RATIO * limit.cycle.turns if limit.cycle else LEAST_TURNS
        if transient.turns < least_turns or longest < shortest:
            return Batch()
        start = Lsoda(context.problem).states(transient.points[0])
        length = min(options.trajectory_length, transient.duration / longest - 1)
        found = recurrences_from(context.trajectories, start, (shortest, longest), None, length)
        if isinstance(found, Failure):
            return Batch(cause=found)
        count = options.calm_batch_size if request.calm_batches >= 0 else options.batch_size
        guesses = map(Guess, islice(random_loops(found, rng), count))
        return Batch(guesses, shows_chaos=context.chaos_test(start, transient.duration))
