"""One team's part of a search: follow each guess to its fate, and store what is new."""

from __future__ import annotations

import hashlib
import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from rpo.convergence.analyse import kind_of
from rpo.convergence.arguments import Output
from rpo.convergence.pipeline import Pipeline
from rpo.core.errors import NotFound, Reason
from rpo.io.settings import Settings
from rpo.io.solution import EQUILIBRIUM, ORBIT, Solution, system_key
from rpo.orbits.identity import SAME, Index, coincide, invariants
from rpo.orbits.least_period import closing_share
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm, on_leader
from rpo.searching.closings import with_closing
from rpo.searching.guesses.source import Batch, Supply
from rpo.searching.ranking import READ_AT_ONCE
from rpo.searching.stopping import Limits, SearchProgress, StopDecision
from rpo.solvers.adapters import stage
from rpo.survey.estimates import Cause, NoRecurrence
from rpo.timestepping.lsoda import Track

log = logging.getLogger("rpo")

# Invariants this close mean the same solution: between coarse ones, and one step finer.
SAME_COARSE, SAME_SHARPENED = 5e-4, 2e-4
# An ODE has many long cycles with nearly the same invariants, and is solved more finely.
ODE_STRICTNESS = 0.03
# Attracting cycles whose periods agree to the first share, and their ranges to the second, are one.
SAME_PERIOD, SAME_RANGE = 1e-4, 1e-2
# A coarse solution may lie this share outside the range of periods, and still refine into it.
COARSE_SLACK = 0.03
# On its way there, a PDE's loop may grow to this many times the longest period.
OVERSHOOT = 1.1
# One step finer than a coarse solution, its means are right to this share.
SHARPENED_SLACK = 3e-3
REPORT_SECONDS = 15.0


class Dropped(Reason):
    """Why a search does not keep a solution."""

    OUT_OF_RANGE = "outside the range of periods"
    NOT_NEEDED = "not needed: the count was reached"


class Known(Exception):
    """A guess has led to a solution that is already stored."""

    def __init__(self, solution: Solution) -> None:
        self.solution = solution


class Searcher:
    """One team's part of a search. Teams meet only in the catalogue, which their leaders hold.

    A search that is not blind has an `aim`. That is shown each solution as it is refined, with its
    likely relative error, and raises NotFound to drop it.
    """

    def __init__(
        self, pipeline: Pipeline, supply: Supply, output: Output, team: Comm,
        aim: Callable[[Loop, float], None] | None = None,
    ) -> None:  # fmt: skip
        self._pipeline, self._supply, self._plan = pipeline, supply, supply.plan
        self._output, self._ask, self._team = output, output.ask, team
        self._problem = pipeline.problem
        pipeline.has_guesses_to_spare = True
        self._key = system_key(self._problem.name, self._problem.parameters)
        self._aim, self._method = aim or (lambda *_: None), "solve" if aim else "search"
        series = repr((self._key, self._plan)) + "any" * supply.any_closing + "aimed" * bool(aim)
        self._series = hashlib.sha256(series.encode()).hexdigest()[:12]
        self._coarse_fates: Index[tuple[Loop, Solution | str]] = Index()
        self._cycle_fates: list[tuple[Track, Solution | str]] = []
        # Corners keep an ODE's coarse solutions as inaccurate as a PDE's.
        is_coarse = self._problem.space.dimension or self._problem.definition.has_corners
        self._strictness = 1.0 if is_coarse else ODE_STRICTNESS
        self._settings: Settings = {}
        self._wanted = math.inf
        self.tally: Counter[str] = Counter()
        """How many guesses met each fate."""

    def run(self, limits: Limits, reports: bool) -> StopDecision:
        """Search until a limit is reached or nothing more is to be had, and say which."""
        self._wanted = limits.count
        self._supply.trajectories.is_late = lambda: self._now() > limits.deadline
        scales = self._supply.trajectories.scales if self._plan.kind == ORBIT else None
        reported = self._now()
        progress = SearchProgress(limits, scales, self._held(), reported)
        while not (
            verdict := limits.reached(self._held(), self._now()) or progress.verdict(self._now())
        ):
            self._pipeline.deadline = progress.deadline
            before, batch = self.tally.total(), self._next_batch(progress.calm)
            for fate in self._fates(batch):
                self.tally[fate] += 1
                if limits.reached(self._held(), self._now()):
                    break
            progress.record(self.tally.total() - before, batch.cause, self._held(), self._now())
            if progress.calm > 0 and batch.stretch:
                with suppress(NoRecurrence), stage("guess"):
                    rng = np.random.default_rng(0)
                    if self._supply.trajectories.is_chaotic(*batch.stretch, rng):
                        progress.saw_chaos()
            if (now := self._now()) > reported + REPORT_SECONDS:
                reported, held = now, self._held()
                if reports:
                    tried = self.tally.total()
                    log.info("%d in the catalogue; rank 0 has tried %d guesses", held, tried)
        return verdict

    def follow_trajectory(self) -> Iterator[str]:
        """The fates of the guesses of the next trajectory, each followed as it is asked for."""
        return self._fates(self._next_batch(calm=0))

    def results(self) -> list[Solution]:
        """What the catalogue holds of the wanted kind. Only a team's leader may ask."""
        self._output.catalogue.catch_up()
        wanted = (self._key, self._plan.kind, True)
        return [s for s in self._output.catalogue if (s.system_key, s.kind, s.verified) == wanted]

    def _now(self) -> float:
        return on_leader(self._team, time.monotonic)

    def _held(self) -> int:
        return self._ask(lambda c: c.catch_up().count(self._key, self._plan.kind))

    def _next_batch(self, calm: int) -> Batch:
        plan, number = self._plan, self._ask(lambda catalogue: catalogue.claim(self._series))
        fruitless = None if self._held() else self.tally.total()
        with stage("guess"):
            batch = self._supply.batch(
                number, calm, fruitless, lambda: on_leader(self._team, self.results)
            )
            if chooser := self._supply.chooser:
                others = self._key, ORBIT, READ_AT_ONCE, chooser.files
                chooser.read(self._ask(lambda catalogue: catalogue.commonest(*others)))
        self._settings = Settings(
            method=self._method, periods=plan.periods, seed=plan.seed, kind=plan.kind,
            discrete=plan.discrete, subspace=plan.subspace, guesses=batch.origin, trajectory=number,
        )  # fmt: skip
        return batch

    def _fates(self, batch: Batch) -> Iterator[str]:
        """Guesses may be made only as they are asked for, so a trajectory may yet die here."""
        yield from map(self._attempt_cycle, batch.cycles)
        is_empty = not batch.cycles
        try:
            for guess in batch.guesses:
                is_empty = False
                self._settings["guesses"] = batch.origin
                yield self._attempt(guess)
        except NoRecurrence as death:
            batch.cause = death.reason
        if is_empty:
            batch.cause = batch.cause or Cause.NO_RETURNS

    def _attempt(self, guess: Loop) -> str:
        """Follow one guess to its fate."""
        try:
            hold, longest = self._plan.kind == EQUILIBRIUM, self._leash(guess)
            loop, repeats = self._pipeline.coarse_solution(guess, hold, longest=longest)
            self._supply.meet(loop)
            self._require_in_range(loop, COARSE_SLACK)
            self._aim(loop, COARSE_SLACK)
        except NotFound as failure:
            return str(failure)
        key, tolerance = invariants(loop), SAME_COARSE * self._strictness
        for earlier, fate in self._coarse_fates.find(key, tolerance):
            if coincide(loop, earlier, tolerance):
                return self._described(fate, False, repeats)
        fate, is_new = self._pursue(loop)
        self._coarse_fates.add(key, (loop, fate))
        if self._supply.chooser and isinstance(fate, Solution) and fate.kind == ORBIT:
            self._supply.chooser.learn(fate, loop, is_new)
        return self._described(fate, is_new, repeats)

    def _leash(self, guess: Loop) -> float:
        """The period at which to give a guess up. Those that crawl on outwards cost the most."""
        is_bounded = self._supply.bounded and not self._supply.any_closing
        if guess.is_steady or not (is_bounded and guess.shape):
            return math.inf
        longest = self._plan.periods[1] * guess.group.order(self._plan.discrete)
        return OVERSHOOT * max(longest, guess.period)

    def _attempt_cycle(self, cycle: Track) -> str:
        """The same for an attracting cycle, which is accurate enough for Newton's method."""
        for earlier, fate in self._cycle_fates:
            if _same_cycle(cycle, earlier):
                return self._described(fate, False, False)
        try:
            fate, is_new = self._pursue(self._supply.trajectories.cycle(cycle))
        except NoRecurrence as death:
            return f"its trajectories {death}"
        self._cycle_fates.append((cycle, fate))
        return self._described(fate, is_new, False)

    def _described(self, fate: Solution | str, is_new: bool, repeats: bool) -> str:
        """The line of the tally for a fate. A solution's sighting is counted as well."""
        if isinstance(fate, str):
            return fate
        self._ask(lambda catalogue: catalogue.sighted(fate))
        if repeats and not is_new and fate.kind == ORBIT:
            return "repeat of a shorter, known orbit"
        return f"{'new' if is_new else 'known'} {fate.kind}"

    def _pursue(self, loop: Loop) -> tuple[Solution | str, bool]:
        """The stored solution that a coarse one leads to, or why none; and whether it is new."""
        try:
            loop = self._pipeline.refine_once(loop.among(self._pipeline.comm))
            self._aim(loop, SHARPENED_SLACK)
            self._reject_known(loop, SAME_SHARPENED * self._strictness)
            loop, discrete = self._closed(loop)
            solution = self._pipeline.refine_and_verify(
                loop, discrete, self._settings, self._screen
            )
        except Known as known:
            return known.solution, False
        except NotFound as failure:
            return str(failure), False
        limit = self._wanted if solution.kind == self._plan.kind else math.inf
        stored, is_new = self._output.offer(solution, limit)
        if is_new and self._team.rank == 0:
            log.info("found %s", stored)
        return stored or str(Dropped.NOT_NEEDED), is_new

    def _closed(self, loop: Loop) -> tuple[Loop, str | None]:
        """The loop, and the discrete symmetry with which it is to be stored."""
        return with_closing(loop) if self._supply.any_closing else (loop, self._plan.discrete)

    def _screen(self, loop: Loop) -> None:
        self._require_in_range(loop, slack=0)
        self._aim(loop, 0)
        self._reject_known(loop, SAME)

    def _reject_known(self, loop: Loop, tolerance: float) -> None:
        known = self._output.find(self._key, kind_of(self._problem, loop), loop, tolerance)
        if known and known.verified:
            raise Known(known)

    def _require_in_range(self, loop: Loop, slack: float) -> None:
        if self._supply.bounded and not loop.is_steady:
            shortest, longest = self._plan.periods
            period = loop.period * closing_share(loop, self._closed(loop)[1])
            if not shortest * (1 - slack) <= period <= longest * (1 + slack):
                raise NotFound(Dropped.OUT_OF_RANGE)


def _same_cycle(one: Track, other: Track) -> bool:
    ends = [np.array([each.seen.min(axis=0), each.seen.max(axis=0)]) for each in (one, other)]
    allowed = SAME_RANGE * np.ptp(ends[0], axis=0) + SAME_PERIOD * np.abs(ends[0]).max()
    return math.isclose(one.duration, other.duration, rel_tol=SAME_PERIOD) and bool(
        (np.abs(ends[0] - ends[1]) <= allowed).all()
    )
