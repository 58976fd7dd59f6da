"""The search for an orbit whose period, and perhaps whose drift, is known to a few digits."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from itertools import chain, count
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from rpo.convergence.context import Context
from rpo.core.errors import Failure
from rpo.io.settings import Settings
from rpo.io.solution import Solution
from rpo.orbits.decay import needed
from rpo.orbits.least_period import closing_share
from rpo.orbits.loop import Loop
from rpo.orbits.target import Target
from rpo.parallel.layout import choose_layout
from rpo.searching.driver import Search
from rpo.searching.evaluation import Evaluation
from rpo.searching.goals.goal import Convergence, Goal
from rpo.searching.goals.preparation import require_memory_for, survey
from rpo.searching.guesses.source import Batch
from rpo.searching.guesses.targeted import TargetedSegments
from rpo.searching.known import KnownSolutions
from rpo.searching.outcome import Dropped, Result
from rpo.searching.plan import SearchPlan
from rpo.searching.stopping import SearchEnding, StopDecision, StoppingRule

DEFAULT_MINUTES = 2.0

# How far a loop may be from the target and still refine to it, in units of the target's slack.
ALLOWED_MISS = {Convergence.COARSE: 80, Convergence.INTERMEDIATE: 5, Convergence.FINAL: 1}
# All guesses have nearly one period, so coarse solutions must agree this well to count as one.
SAME_COARSE = 2e-5
# An orbit within the slack may have a neighbour that matches every digit. The search waits for one
# for this share of the time that it has taken, and this many seconds more.
WAIT_SHARE, WAIT_SECONDS = 0.3, 2.0


class _Hit(NamedTuple):
    """An orbit within the target's slack, and its miss in units of the target's last digits."""

    miss: float
    solution: Solution


class PeriodGoal(Goal):
    """One orbit with the target's period and drift.

    Each rank of the context has its own guesses. An orbit that is large enough to be split among
    them is set aside after its first refinement, for all to finish in `pool`.
    """

    def __init__(self, target: Target, context: Context) -> None:
        self._target, self._context = target, context
        self._hits: list[_Hit] = []
        """This rank's since the last `pool`."""
        self._deferred: list[Loop] = []
        self.best: _Hit | None = None
        """The best hit of all ranks, as of the last `pool`."""
        self.nearest_miss = (math.inf, "")
        """How far off this rank's nearest other orbit was, and the words for it."""

    def objection(self, loop: Loop, stage: Convergence) -> Failure | None:
        miss = self._target.misses(loop)[1]
        if miss > ALLOWED_MISS[stage]:
            if stage is not Convergence.COARSE:  # whose figures are too inaccurate to report
                self.nearest_miss = min(self.nearest_miss, (miss, self._described(loop)))
            return Failure(Dropped.OFF_TARGET)
        if stage is Convergence.INTERMEDIATE and self._will_be_split(loop):
            self._deferred.append(loop)
            return Failure(Dropped.DEFERRED)
        return None

    def accept(self, solution: Solution) -> Result:
        self._hits.append(_Hit(self._target.misses(solution.load_loop())[0], solution))
        return solution, True

    def is_met(self) -> bool:
        """Whether this rank has an orbit that matches every digit, or one for all to finish."""
        return self._has_exact_hit() or bool(self._deferred)

    def status(self) -> str:
        return f"no orbit matches every digit yet{self.nearest_miss[1]}"

    def final_form(self, loop: Loop) -> tuple[Loop, str | None]:
        return self._target.oriented(loop), self._target.discrete

    def pool(self, together: Evaluation) -> None:
        """Share the ranks' hits, and finish the loops that were set aside. All ranks call this."""
        ranks = self._context.ranks
        self._hits = list(chain.from_iterable(ranks.allgather(self._hits)))
        for loop in chain.from_iterable(ranks.allgather(self._deferred)):
            if ranks.on_leader(self._has_exact_hit):
                break
            together.finished(loop.on(self._context.problem.group).distributed(ranks.comm))
        hits = [self.best, *self._hits] if self.best else self._hits
        self.best = min(hits, key=lambda hit: hit.miss, default=None)
        self._hits, self._deferred = [], []

    def _has_exact_hit(self) -> bool:
        return any(hit.miss <= 1 for hit in self._hits)

    def _will_be_split(self, loop: Loop) -> bool:
        refined = needed(loop, self._context.decay)
        shape = (refined.frequencies, loop.whole_shape[1], *refined.shape)
        return choose_layout(self._context.comm, shape).is_split

    def _described(self, loop: Loop) -> str:
        share = closing_share(loop, self._target.discrete)
        text = f"; the nearest had T={share * loop.period:.6g}"
        if len(loop.group):
            text += f" and drift {np.round(loop.group.reduced(share * loop.drift), 4).tolist()}"
        return text


class FirstHitRule(StoppingRule):
    """All ranks meet after each batch, and stop together once one of them has the orbit.

    Args:
        goal: This rank's goal.
        together: The evaluation that all ranks share, with their communicator and the time limit.
    """

    def __init__(self, goal: PeriodGoal, together: Evaluation) -> None:
        super().__init__(goal, together.context.deadline)
        self._period_goal, self._together = goal, together
        self._began = time.monotonic()
        self._last_batch = self._deadline
        """No batch begins after this."""
        self._causes: list[Failure] = []
        """Why each of the latest trajectories in a row held no guess."""

    def record(self, batch: Batch, tried: int) -> None:
        self._causes = [*self._causes, batch.cause] if batch.cause else []

    def decision(self) -> StopDecision | None:
        goal, context = self._period_goal, self._together.context
        comm, elapsed = context.comm, time.monotonic() - self._began
        goal.pool(self._together)
        if goal.best:
            self._last_batch = self._last_batch.within(WAIT_SHARE * elapsed + WAIT_SECONDS)
        if context.ranks.agree(goal.best is not None and goal.best.miss <= 1):
            return StopDecision(SearchEnding.COUNT, "an orbit matches every digit")
        if min(comm.allgather(len(self._causes))) >= self._together.options.empty_batches:
            text = f"trajectories of {context.problem} {self._causes[-1]}"
            return StopDecision(SearchEnding.NO_GUESSES, f"no orbit was found: {text}")
        if self._last_batch.passed(comm):
            nearest = min(comm.allgather(goal.nearest_miss))[1]
            text = f"no orbit with that period and drift was found in {elapsed:.0f} s{nearest}"
            return StopDecision(SearchEnding.TIME, text)
        return None


def search_for_period(
    context: Context, target: Target, settings: Settings, seed: int
) -> Solution | Failure:
    """The orbit that best matches a target, which is not stored.

    All ranks of `context.comm` call this, and search until `context.deadline` at the latest.
    """
    world, known = context.comm, KnownSolutions()
    subspace = context.subspace.names if context.subspace else ()
    periods = (target.period, target.period)
    plan = SearchPlan(periods, seed, discrete=target.discrete, subspace=subspace, method="solve")
    guessing = survey(context, plan, known, world)
    if isinstance(guessing, Failure):
        return guessing
    alone = replace(context, comm=MPI.COMM_SELF)
    require_memory_for(alone, guessing, world)

    goal = PeriodGoal(target, context)
    options = replace(guessing.options, same_coarse=min(SAME_COARSE, guessing.options.same_coarse))
    settings = {**settings, "method": "solve", "seed": seed}
    together = Evaluation(context, goal, known, options, settings)
    source = TargetedSegments(guessing, alone, target, world.rank)
    search = Search(
        replace(together, context=alone), source, FirstHitRule(goal, together), count(1)
    )
    decision = search.run()
    return goal.best.solution if goal.best else Failure(decision.reason, decision.text)
