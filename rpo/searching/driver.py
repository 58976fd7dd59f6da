"""The search loop, which every kind of search runs with its own source, goal and stopping rule."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from rpo.core.deadline import Deadline
from rpo.io.settings import Settings
from rpo.io.solution import Solution
from rpo.parallel import progress
from rpo.parallel.job import current_job, on_leader
from rpo.searching.evaluation import Evaluation
from rpo.searching.guesses.source import GuessSource
from rpo.searching.outcome import Guess, GuessOutcome, Tally
from rpo.searching.stopping import StopDecision, StoppingRule
from rpo.solvers.adapters import stage

log = logging.getLogger("rpo")

# The progress of a search says more than the job's heartbeat, so it comes a little sooner.
REPORT_SECONDS = 7.0


class _Assignment(NamedTuple):
    """The leader's message to its group of ranks."""

    guess: Guess
    batch_number: int
    seconds_left: float
    """A duration, since the ranks' clocks may have different origins."""


class Search:
    """One group of ranks' part in a search.

    The leader alone runs the source and the stopping rule, and sends each guess to the others. So
    the ranks need not agree on the time, or on the last bit of a trajectory.

    Args:
        evaluation: Takes a guess to its outcome. It holds the goal and the group's communicator.
        source: Makes the guesses, and learns from their outcomes.
        rule: Says when to stop.
        batch_numbers: An endless supply of numbers, each of which selects a trajectory.
    """

    def __init__(
        self,
        evaluation: Evaluation,
        source: GuessSource,
        rule: StoppingRule,
        batch_numbers: Iterator[int],
    ) -> None:
        self._evaluation, self._source, self._rule = evaluation, source, rule
        self._batch_numbers = batch_numbers
        self._next_report = Deadline.after(REPORT_SECONDS)
        self.tally: Tally = Counter()
        """The outcomes so far. It stays empty on all ranks but the leader."""

    def run(self) -> StopDecision:
        """Search until the rule says to stop, and tell why it did."""
        comm, assignments = self._evaluation.context.comm, self._assignments()
        while True:
            with stage("guess"), progress.stage("making guesses"):
                assignment = on_leader(comm, lambda: next(assignments))
            if isinstance(assignment, StopDecision):
                return assignment
            outcome = self._evaluate(assignment)
            on_leader(comm, partial(self._record, outcome))

    def _assignments(self) -> Iterator[_Assignment | StopDecision]:
        """The leader's decisions. Each is made after the outcome of the last was recorded."""
        goal, rule = self._evaluation.goal, self._rule
        while (decision := rule.decision()) is None:
            number, tried = next(self._batch_numbers), 0
            batch = self._source.batch(rule.request(number))
            for guess in batch.guesses:
                yield _Assignment(guess, number, rule.deadline.remaining)
                tried += 1
                if goal.is_met() or rule.deadline.passed():
                    break
                self._report()
            rule.record(batch, tried)
            self._report()
        yield decision

    def _evaluate(self, assignment: _Assignment) -> GuessOutcome:
        evaluation, (guess, number, seconds_left) = self._evaluation, assignment
        context = replace(evaluation.context, deadline=Deadline.after(seconds_left))
        settings = evaluation.settings | Settings(guesses=guess.origin, trajectory=number)
        return replace(evaluation, context=context, settings=settings).outcome(guess)

    def _record(self, outcome: GuessOutcome) -> None:
        self.tally[outcome.label] += 1
        if isinstance(outcome.result, Solution):
            self._evaluation.known.sighted(outcome.result)
        self._source.learn(outcome)

    def _report(self) -> None:
        if self._next_report.passed() and (job := current_job()) and job.leads:
            self._next_report = Deadline.after(REPORT_SECONDS)
            status, guesses = self._evaluation.goal.status(), self.tally.total()
            log.info("%s; rank 0 has tried %d guesses", status, guesses)
