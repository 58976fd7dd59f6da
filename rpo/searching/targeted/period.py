"""Aim at an orbit whose period, and perhaps drift, is known."""

from __future__ import annotations

import logging
import math
import sys
import time
from bisect import insort
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

import numpy as np
from mpi4py import MPI

from rpo.convergence.memory import require_memory
from rpo.convergence.pipeline import Pipeline
from rpo.convergence.verification.residual import INTERMEDIATE
from rpo.core.arrays import Array
from rpo.core.errors import NotFound, Reason
from rpo.io.settings import Settings
from rpo.io.solution import Solution
from rpo.orbits.decay import needed
from rpo.orbits.identity import Index, invariants
from rpo.orbits.least_period import closing_share
from rpo.orbits.loop import Loop
from rpo.orbits.target import Target
from rpo.parallel.job import Comm, from_each
from rpo.parallel.partition import splits
from rpo.survey.estimates import NoRecurrence, ScaleEstimates
from rpo.survey.trajectories import MAX_LAGS, Trajectories
from rpo.symmetry.group import Element

log = logging.getLogger("rpo")

DEFAULT_MINUTES = 2.0

TRIES_PER_ROUND = 8
# Each round takes the best segments of a trajectory that is between these many periods long.
# Long ones give close guesses, and short ones give varied guesses.
TRAJECTORY_PERIODS = (30, 1500)
# A held solve is followed up if its residual is within this share of the best ones so far.
PROMISING = 0.15
# Coarse solutions this far from the target, in units of its slack, may still refine to it.
COARSE_MISS, SHARPENED_MISS = 80, 5
# So many rounds in a row whose trajectory blew up or came to rest end the attempt.
BARREN_ROUNDS = 12
# Rough loops whose invariants are this close would be refined to the same end: held, and released.
SAME_HELD, SAME_TRIED = 1e-5, 2e-5
# A solve that is under way when time is up may go on for this long.
GRACE_SECONDS = 1.0


class AimFailure(Reason):
    """Why aiming at a period and drift, or one guess on the way, came to nothing."""

    NO_GUESSES = "the trajectories hold no guess"
    OUT_OF_TIME = "time ran out"
    OTHER_KIND = "it is a solution of another kind"
    OFF_TARGET = "it has another period or drift"
    TRIED = "it was tried before"
    UNPROMISING = "its residual is larger than those of other guesses"


class Aim:
    """Rank segments by their mismatch under the very element, solve with it held, then release.

    Each rank has its own guesses and its own `pipeline`. All of `comm` finish a large orbit.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        scales: ScaleEstimates,
        target: Target,
        settings: Settings,
        comm: Comm,
    ) -> None:
        problem = pipeline.problem
        self._pipeline, self._target, self._settings = pipeline, target, settings
        self._comm = comm
        self._together = Pipeline(problem, pipeline.method, comm, pipeline.subspace)
        self._large: list[Loop] = []
        """What this rank has found in this round for all to finish."""
        self._trajectories = Trajectories(problem, scales, pipeline.subspace)
        self._tried: Index[bool] = Index()
        self._held_loops: Index[bool] = Index()
        self._residuals: list[float] = []
        self._nearest = (math.inf, "")
        self._rounds, self._cycle_periods = 0, [0.0]
        longest = (*scales.resolution, scales.time_points(target.period))
        require_memory(problem, tuple(4 * n for n in longest), False, comm, shares_loops=True)
        require_memory(problem, longest, False, MPI.COMM_SELF)

    def run(self, seed: int, began: float, seconds: float) -> Solution:
        """A hit in every digit ends the search. One within the slack waits a while for a better."""
        comm = self._comm
        rng = np.random.default_rng([seed, comm.rank])
        self._pipeline.deadline = self._together.deadline = began + seconds + GRACE_SECONDS
        self._trajectories.is_late = lambda: time.monotonic() > self._pipeline.deadline
        hits: list[tuple[float, Solution]] = []
        reported, barren = 0.0, 0
        while True:
            try:
                found, barren = self._round(rng), 0
            except NoRecurrence as error:
                found, barren, cause = [], barren + 1, str(error)
            news = [hit for part in from_each(comm, found) for hit in part]
            news += self._finished_together()
            elapsed = comm.bcast(time.monotonic() - began)
            if news and not hits:
                seconds = min(seconds, 1.3 * elapsed + 2)
            hits = sorted(hits + news, key=lambda hit: hit[0])
            if hits and (hits[0][0] <= 1 or elapsed > seconds):
                return hits[0][1]
            if min(comm.allgather(barren)) >= BARREN_ROUNDS:
                raise NotFound(
                    f"no orbit was found: trajectories of {self._pipeline.problem} {cause}",
                    AimFailure.NO_GUESSES,
                )
            if elapsed > seconds:
                nearest = min(comm.allgather(self._nearest))[1]
                raise NotFound(
                    f"no orbit with that period and drift was found in {elapsed:.0f} s{nearest}",
                    AimFailure.OUT_OF_TIME,
                )
            if comm.rank == 0 and elapsed > reported + 15:
                reported = elapsed
                log.info("still aiming after %.0f s%s", elapsed, self._nearest[1])

    def _round(self, rng: np.random.Generator) -> list[tuple[float, Solution]]:
        self._rounds += 1
        if hits := self._attracting(rng):
            return hits
        for guess in self._guesses(rng):
            with suppress(NotFound):
                loop = self._candidate(self._sharpened(guess))
                if self._will_be_shared(loop):
                    self._large.append(loop)
                    break
                hits.append(self._finished(self._pipeline, loop))
                if hits[-1][0] <= 1:
                    break
        return hits

    def _attracting(self, rng: np.random.Generator) -> list[tuple[float, Solution]]:
        """The cycle on which a trajectory of an ODE ends, if that is a hit."""
        trajectories, cycles = self._trajectories, self._trajectories.scales.cycles
        if not trajectories.can_settle(self._target.discrete):
            return []
        with suppress(NotFound):
            is_first = self._rounds == 1 and cycles
            cycle = cycles[0] if is_first else trajectories.settled(rng, self._rounds).cycle
            if cycle and not np.isclose(self._cycle_periods, cycle.duration, SAME_TRIED, 0).any():
                self._cycle_periods.append(cycle.duration)
                loop = trajectories.cycle(cycle)
                self._require_within(loop, COARSE_MISS)
                loop = self._candidate(self._pipeline.refine_once(loop))
                return [self._finished(self._pipeline, loop)]
        return []

    def _sharpened(self, guess: Loop) -> Loop:
        pipeline, target = self._pipeline, self._target
        if target.drift is not None or not len(guess.group):
            guess = self._held(guess)
        loop = pipeline.coarse_solution(guess, thorough=True)[0]
        if target.misses(loop)[1] > COARSE_MISS:
            raise NotFound(AimFailure.OFF_TARGET)
        if self._tried.find(key := invariants(loop), SAME_TRIED):
            raise NotFound(AimFailure.TRIED)
        self._tried.add(key, True)
        if loop.shape != self._trajectories.scales.shape:
            return pipeline.converged(loop, INTERMEDIATE)
        return pipeline.refine_once(loop)

    def _candidate(self, loop: Loop) -> Loop:
        self._require_within(loop, SHARPENED_MISS)
        return self._target.oriented(loop)

    def _will_be_shared(self, loop: Loop) -> bool:
        *shape, frequencies = (points - 1 for points in needed(loop, self._pipeline.decay))
        return splits(self._comm, (frequencies, loop.whole_shape[1], *shape))

    def _finished_together(self) -> list[tuple[float, Solution]]:
        """The hits among all ranks' large candidates, up to one that hits in every digit."""
        hits, own, self._large = [], self._large, []
        for loop in chain.from_iterable(from_each(self._comm, own)):
            with suppress(NotFound):
                shared = loop.on(self._together.problem.group).among(self._comm)
                hits.append(self._finished(self._together, shared))
                if hits[-1][0] <= 1:
                    break
        return hits

    def _finished(self, pipeline: Pipeline, loop: Loop) -> tuple[float, Solution]:
        target = self._target
        solution = pipeline.refine_and_verify(
            loop, target.discrete, self._settings, self._require_within
        )
        return target.misses(solution.load_loop())[0], solution

    def _held(self, guess: Loop) -> Loop:
        """Solve with the period and drift held, and again more finely if that looks promising.

        Released on the coarse grid, where the orbit may not exist, the loop would drift away.
        """
        loop, residual, _ = self._pipeline.descend(guess, hold=True)
        if self._held_loops.find(key := invariants(loop), SAME_HELD):
            raise NotFound(AimFailure.TRIED)
        self._held_loops.add(key, True)
        insort(self._residuals, residual)
        if residual > self._residuals[int(PROMISING * len(self._residuals))]:
            raise NotFound(AimFailure.UNPROMISING)
        return self._pipeline.descend(self._pipeline.upsample(loop), hold=True)[0]

    def _require_within(self, loop: Loop, slacks: float = 1) -> None:
        if (miss := self._target.misses(loop)[1]) > slacks:
            share = closing_share(loop, self._target.discrete)
            period, drift = share * loop.period, loop.group.reduced(share * loop.drift)
            figures = f"T={period:.6g}" + f" and drift {np.round(drift, 4).tolist()}" * bool(
                drift.size
            )
            self._nearest = min(self._nearest, (miss, f"; the nearest had {figures}"))
            raise NotFound(AimFailure.OFF_TARGET)

    def _guesses(self, rng: np.random.Generator) -> Iterator[Loop]:
        trajectories, target = self._trajectories, self._target
        group = trajectories.problem.group
        scales = trajectories.scales
        lag = min(scales.time_points(target.period), MAX_LAGS if scales.uneven else sys.maxsize)
        length = math.exp(rng.uniform(*np.log(TRAJECTORY_PERIODS)))
        if scales.persistent and not (scales.settles and self._rounds % 2):
            start = trajectories.on_attractor(rng)
        else:  # the orbit is not the attractor, so only a transient can pass it
            start, length = (
                trajectories.in_transient(rng, self._rounds // 2 % 2),
                TRAJECTORY_PERIODS[0],
            )
        length = TRAJECTORY_PERIODS[0] if scales.stiff else length
        samples = int(min(length, 2e6 / (lag * start.size) + 3) * lag)
        path = trajectories.lively_path(start, target.period / lag, samples, lag + 3)
        candidates = []
        for mirror in group.conjugate_closings(target.discrete, drifts=self._is_exact):
            image = group.reflect(mirror, path)
            distances, drifts = self._mismatches(image[:-lag], image[lag:])
            inner = distances[1:-1]
            for index in 1 + np.flatnonzero((inner < distances[:-2]) & (inner <= distances[2:])):
                candidates.append((distances[index], image, index, drifts[index]))
        candidates.sort(key=lambda candidate: candidate[0])
        for _, image, index, drift in candidates[:TRIES_PER_ROUND]:
            closing = Element(drift, target.discrete)
            if not self._is_exact and target.drift is not None:
                # Only the part of a drift that commutes with σ counts; the rest is a position.
                fixed = group.centred(Element(target.drift - drift, target.discrete))[0]
                closing = Element(drift + fixed.drift, target.discrete)
            yield trajectories.traced(image[index : index + lag + 1], target.period, closing)

    @property
    def _is_exact(self) -> bool:
        """Whether the closing element is known as it stands, not just up to conjugation."""
        target = self._target
        return target.drift is not None and target.discrete is None and target.drift.size > 0

    def _mismatches(self, early: Array, late: Array) -> tuple[Array, Array]:
        group, target = self._trajectories.problem.group, self._target
        if not self._is_exact:
            late, parts = group.reflect(target.discrete, late), len(early) // 500 + 1
            pieces = map(
                self._trajectories.distances,
                np.array_split(early, parts),
                np.array_split(late, parts),
            )
            distances, drifts = map(np.concatenate, zip(*pieces))
            return distances, drifts
        assert target.drift is not None
        early, late = (
            group.modulo_offsets(early),
            group.modulo_offsets(group.carry(target.drift, 1.0, late)),
        )
        gaps = group.space.norm(early - late) / group.space.norm(early)
        return gaps, np.broadcast_to(target.drift, (len(gaps), len(group)))
