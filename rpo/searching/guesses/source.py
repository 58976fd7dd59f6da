"""What a source of guesses is, and what it is given."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.equation.problem import Problem
from rpo.searching.known import KnownSolutions
from rpo.searching.options import SearchOptions
from rpo.searching.outcome import Guess, GuessOutcome
from rpo.searching.plan import Periods, SearchPlan
from rpo.survey.estimates import ScaleEstimates
from rpo.survey.trajectories import Trajectories


@dataclass(frozen=True)
class BatchRequest:
    """Which batch to make, and what a source may adapt to."""

    number: int
    """With the plan's seed, it selects the random numbers."""
    calm_batches: int = 0
    """The batches in a row that showed no chaos and brought nothing new. It is negative for a
    while after chaos was seen."""
    fruitless_guesses: int | None = None
    """The guesses so far if no solution is known yet, and otherwise None."""


@dataclass(frozen=True, eq=False)
class Batch:
    """The guesses from one trajectory."""

    guesses: Iterable[Guess] = ()
    """Each may be made only when it is asked for, in the light of the outcomes before it."""
    cause: Failure | None = None
    """How the trajectory ended, if it blew up, came to rest or ran out of time."""
    shows_chaos: Callable[[], bool] = field(default=lambda: False)
    """Tests the trajectory for chaos, which costs two more."""


class GuessSource(Protocol):
    """Makes guesses in batches. It runs on one rank, and sends no messages."""

    def batch(self, request: BatchRequest) -> Batch:
        """The guesses of one trajectory."""

    def learn(self, outcome: GuessOutcome) -> None:
        """Take note of where the latest guess led. By default, nothing is learned."""
        return


@dataclass(frozen=True, eq=False)
class GuessContext:
    """What all sources of one search share."""

    trajectories: Trajectories
    plan: SearchPlan
    options: SearchOptions
    known: KnownSolutions

    @property
    def problem(self) -> Problem:
        return self.trajectories.problem

    @property
    def scales(self) -> ScaleEstimates:
        return self.trajectories.scales

    @property
    def periods(self) -> Periods:
        """The range that the user asked for, or else the survey's."""
        return self.plan.periods or self.scales.periods

    @property
    def follows_to_cycles(self) -> bool:
        """Whether trajectories are followed until they repeat: for a calm ODE with no symmetry."""
        has_symmetry = len(self.problem.group) or self.plan.subspace or self.plan.discrete
        return self.scales.settles and not has_symmetry

    def rng(self, request: BatchRequest) -> np.random.Generator:
        """The random numbers of a batch."""
        return np.random.default_rng([self.plan.seed, request.number])

    def chaos_test(self, state: Array, at_most: float = np.inf) -> Callable[[], bool]:
        """A test of the trajectory from `state`, over a time in which even weak chaos shows."""
        scales = self.scales
        duration = max(2 * scales.transient, self.options.trajectory_length * scales.periods[1])
        return lambda: self.trajectories.is_chaotic(state, min(duration, at_most))
