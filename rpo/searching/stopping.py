"""When a search ends, and why. A rule runs on the leader of a group of ranks only."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from rpo.core.deadline import Deadline
from rpo.core.errors import Reason
from rpo.io.solution import ORBIT
from rpo.searching.goals.goal import Goal
from rpo.searching.guesses.source import Batch, BatchRequest, GuessContext
from rpo.survey.estimates import Cause

# However slow the trajectories are, this many must show no chaos before a search gives up on it.
FEWEST_CALM_BATCHES = 3
# A test for chaos costs two trajectories, so after a positive one this many batches go untested.
UNTESTED_BATCHES = 16


class SearchEnding(Reason):
    """Why a search ended. If the groups of ranks differ, the first in this order is reported."""

    COUNT = "the catalogue holds as many as were asked for"
    TIME = "time is up"
    SETTLED = "its trajectories show no chaos"
    FRUITLESS = "the guesses bring nothing new"
    NO_GUESSES = "its trajectories hold no guess"


@dataclass(frozen=True)
class StopDecision:
    """An ending, and the words for it with this search's figures."""

    reason: SearchEnding
    text: str


@dataclass(frozen=True)
class Limits:
    """How many solutions to seek, and until when."""

    count: float
    deadline: Deadline
    are_given: bool
    """Whether the user set either, as opposed to both being defaults."""


class StoppingRule:
    """The simplest rule: stop when the goal is met, or when time is up."""

    def __init__(self, goal: Goal, deadline: Deadline) -> None:
        self._goal, self._deadline = goal, deadline

    @property
    def deadline(self) -> Deadline:
        """When to abandon the guess in hand."""
        return self._deadline

    def request(self, number: int) -> BatchRequest:
        """The request for a batch, with what this rule knows of the search's progress."""
        return BatchRequest(number)

    def record(self, batch: Batch, tried: int) -> None:
        """Note a batch that has been worked through, and how many of its guesses were tried."""

    def decision(self) -> StopDecision | None:
        """Why the search should end now, if it should."""
        if self._goal.is_met():
            return StopDecision(SearchEnding.COUNT, str(SearchEnding.COUNT))
        if self._deadline.passed():
            return StopDecision(SearchEnding.TIME, str(SearchEnding.TIME))
        return None


class _Effort(NamedTuple):
    """The work of a search up to some moment."""

    batches: int
    guesses: int
    seconds: float


class ExhaustionRule(StoppingRule):
    """Also stop when the trajectories seem to have nothing more to give.

    Every allowance grows with the effort that the latest new solution took, so a search that finds
    them slowly is given longer. `count` tells how many of the wanted solutions are stored.
    """

    def __init__(
        self, goal: Goal, limits: Limits, count: Callable[[], int], context: GuessContext
    ) -> None:
        super().__init__(goal, limits.deadline)
        self._limits, self._count, self._options = limits, count, context.options
        self._needs_chaos = context.plan.kind == ORBIT  # steady solutions may be many without it
        self._settles = self._needs_chaos and context.scales.settles
        self._began = time.monotonic()
        self._stored = count()
        self._batches = self._guesses = self._empty_batches = self._calm_batches = 0
        self._at_last_find = _Effort(0, 0, 0.0)
        self._causes: Counter[Reason | None] = Counter()
        """How the trajectories since the last find ended. None counts those that gave guesses."""

    @property
    def deadline(self) -> Deadline:
        if self._settles and self._stored and not self._limits.are_given:
            return self._deadline.within(self._quiet_seconds_left())
        return self._deadline

    def request(self, number: int) -> BatchRequest:
        return BatchRequest(number, self._calm_batches, None if self._stored else self._guesses)

    def record(self, batch: Batch, tried: int) -> None:
        self._batches += 1
        self._guesses += tried
        self._empty_batches = 0 if tried else self._empty_batches + 1
        self._calm_batches += 1
        otherwise = None if tried else Cause.NO_RETURNS
        self._causes[batch.cause.reason if batch.cause else otherwise] += 1
        stored = self._count()
        if stored > self._stored:
            self._stored = stored
            self._at_last_find = _Effort(self._batches, self._guesses, self._elapsed())
            self._calm_batches = min(self._calm_batches, 0)
            self._causes.clear()
        if self._needs_chaos and self._calm_batches > 0 and batch.shows_chaos():
            self._calm_batches = -UNTESTED_BATCHES

    def decision(self) -> StopDecision | None:
        if self._goal.is_met():
            text = f"the catalogue holds {self._count()}, and {self._limits.count} were sought"
            return StopDecision(SearchEnding.COUNT, text)
        if self._deadline.passed():
            is_at_rest = not self._stored and self._commonest_cause() is Cause.AT_REST
            text = f"{SearchEnding.TIME}" + f", and its trajectories {Cause.AT_REST}" * is_at_rest
            return StopDecision(SearchEnding.TIME, text)
        if self._has_settled() or self._has_no_guesses():
            return self._explained()
        return self._fruitless()

    def _elapsed(self) -> float:
        return time.monotonic() - self._began

    def _quiet_seconds_left(self) -> float:
        """How much longer a search with no limits waits for its next find."""
        last = self._at_last_find.seconds
        return last + max(self._options.quiet_seconds, last) - self._elapsed()

    def _is_quiet(self) -> bool:
        return not self._limits.are_given and self._quiet_seconds_left() < 0

    def _has_settled(self) -> bool:
        """Whether so many trajectories show no chaos that there can be few orbits."""
        if not self._needs_chaos:
            return False
        if self._is_quiet() and self._calm_batches >= FEWEST_CALM_BATCHES:
            return True
        enough = self._options.calm_batches
        if self._limits.are_given:
            enough *= self._options.insistence
        return self._calm_batches >= enough + 2 * self._at_last_find.batches

    def _has_no_guesses(self) -> bool:
        if self._calm_batches > 0 and not self._limits.are_given:
            return False  # `_has_settled` ends such a search soon enough
        return self._empty_batches >= self._options.empty_batches * math.sqrt(1 + self._guesses)

    def _explained(self) -> StopDecision:
        """The ending of a search whose trajectories have settled, or hold no guess."""
        settled = SearchEnding.SETTLED
        if self._stored and self._calm_batches > 0:
            text = f"{settled}, and the last {self._calm_batches} brought nothing new"
            return StopDecision(settled, text)
        if (cause := self._commonest_cause()) is None:
            return StopDecision(settled, f"{settled}, and no guess led to one")
        return StopDecision(SearchEnding.NO_GUESSES, f"its trajectories {cause}")

    def _commonest_cause(self) -> Reason | None:
        """Some initial states lie outside every basin, so a blow-up is the last cause to name."""
        causes = (cause for cause, _ in self._causes.most_common() if cause is not Cause.BLOW_UP)
        return next(causes, Cause.BLOW_UP)

    def _fruitless(self) -> StopDecision | None:
        """The ending of a search whose guesses, though plentiful, bring nothing new."""
        last = self._at_last_find
        if self._settles and self._is_quiet():  # its transients are chaotic, but used up
            text = f"the last {self._elapsed() - last.seconds:.0f} s brought nothing new"
            return StopDecision(SearchEnding.FRUITLESS, text)
        is_timed = self._limits.are_given and self._deadline.remaining < math.inf
        if not is_timed and self._guesses > 2 * last.guesses + self._options.fruitless_guesses:
            text = f"the last {self._guesses - last.guesses} guesses brought nothing new"
            return StopDecision(SearchEnding.FRUITLESS, text)
        return None
