"""Solve for one particular solution: from its period and drift, or from a trajectory."""

from __future__ import annotations

import logging
import math
import sys
import time
from bisect import insort
from collections.abc import Iterator, Sequence
from contextlib import suppress
from numbers import Real

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from rpo.flow.check import require_sound
from rpo.flow.estimates import Estimates
from rpo.flow.scales import estimate, require_possible
from rpo.flow.trajectories import MAX_LAGS, Barren, Trajectories
from rpo.orbit.identity import Index, invariants
from rpo.orbit.loop import Loop
from rpo.orbit.period import closing_share
from rpo.orbit.subspace import Subspace
from rpo.orbit.target import Target
from rpo.runtime.errors import InputError, NotFound, Reason
from rpo.runtime.parallel import Comm, from_each, job, on_leader
from rpo.solvers.nonlinear import Method
from rpo.solving import arguments
from rpo.solving.arguments import Output, ProblemLike
from rpo.solving.guess import guessed_loop
from rpo.solving.memory import require_memory
from rpo.solving.pipeline import Pipeline
from rpo.solving.rescue import coarse_orbit
from rpo.solving.residual import INTERMEDIATE
from rpo.space.group import Element, Group
from rpo.space.modes import Array
from rpo.storage import inputs
from rpo.storage.inputs import PathLike
from rpo.storage.settings import Settings
from rpo.storage.solution import EQUILIBRIUM, ORBIT, Solution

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


def solve(
    problem: ProblemLike,
    output: PathLike | None = None,
    *,
    period: float | None = None,
    drift: Sequence[float] | None = None,
    discrete: str | None = None,
    guess: ArrayLike | PathLike | None = None,
    kind: str = ORBIT,
    subspace: str | Sequence[str] = (),
    minutes: float = DEFAULT_MINUTES,
    seed: int = 0,
    solver: str = "auto",
    phase: str = "orthogonal",
    comm: Comm | None = None,
) -> Solution:
    """The solution with this period and drift, or the one that `guess` leads to.

    Args:
        problem: A Problem, a registered name, the path of a Python file, or a function.
        output: A catalogue in which to store the result.
        period: The period T to a few digits, in the equation's unit of time. An orbit needs it.
        drift: One number for each continuous symmetry, with z(0) = g · z(T). None accepts any.
        discrete: The discrete symmetry in g: a declared one, or a product such as "a^2*b".
        guess: Field values ([time,] [field,] *grid), or a file that holds them:
            one state, or even times across the period with both ends. With none, guesses come
            from trajectories.
        kind: "orbit", "equilibrium" or "relative equilibrium". The last two need a guess.
        subspace: Names of symmetries that must fix every state.
        minutes: How long to aim when there is no guess.
        seed: The seed of the random trajectories.
        solver: "auto", "dense" or "krylov".
        phase: The phase condition of Newton's method, "orthogonal" or "arguments". The rough
            stage takes damped steps and has none.
        comm: The ranks that share the work; all by default.

    Returns:
        The verified solution. An orbit has its least period, which may be a part of `period`.
        If it is not stored, each rank holds all of it.

    Raises:
        InputError: If an argument is at fault.
        NotFound: If nothing converged in time, or the guess led to another kind of solution.

    Example:
        >>> round(rpo.solve("lorenz", period=1.5587).period, 6)
        1.558652
    """
    with job(comm) as world:
        began = time.monotonic()
        problem, method, kind = (
            arguments.as_problem(problem),
            Method(solver, phase),
            inputs.as_kind(kind),
        )
        if kind != ORBIT and guess is None:
            raise InputError(f"solving for the kind {kind!r} needs a guess; a search needs none")
        if kind == ORBIT and period is None:
            raise InputError("solving for an orbit needs its period")
        problem.group.order(discrete)
        period = inputs.positive("the period", 1.0 if period is None else period)
        target = Target(period, _drift(problem.group, drift), discrete)
        seconds, seed = 60 * inputs.positive("minutes", minutes), inputs.whole("seed", seed, 0)
        inside = Subspace(problem.group, inputs.listed(subspace))
        require_sound(problem)
        require_possible(problem, kind != ORBIT, (period, period))
        catalogue = None if output is None else Output(output, world, problem)
        settings: Settings = {"period": period, "discrete": discrete, "subspace": inside.names}
        settings["drift"] = None if target.drift is None else target.drift.tolist()
        if guess is None:
            pipeline = Pipeline(problem, method, MPI.COMM_SELF, inside)
            settings |= {"method": "solve", "seed": seed}
            scales = on_leader(world, lambda: estimate(problem, began + seconds))
            solution = Aim(pipeline, scales, target, settings).run(world, seed, began, seconds)
        else:
            pipeline = Pipeline(problem, method, world, inside)
            loop, in_frame = guessed_loop(pipeline, guess, target, kind)
            require_memory(problem, loop.resolution, solver == "dense", world, shares_loops=True)
            try:
                if kind == ORBIT:
                    loop = coarse_orbit(pipeline, loop, in_frame)
                else:
                    loop = pipeline.coarse_solution(loop, kind == EQUILIBRIUM, thorough=True)[0]
                loop = pipeline.sharpened(loop)
                solution = pipeline.finished(loop, discrete, {**settings, "method": "guess"})
            except NotFound as failure:
                raise NotFound(f"the guess led to no solution: {failure}", failure.reason) from None
            if (solution.kind == ORBIT) != (kind == ORBIT):
                raise NotFound(
                    f"the guess led to {solution}, which is no {kind}", AimFailure.OTHER_KIND
                )
        return catalogue.add(solution, as_given=True) if catalogue else arguments.released(solution)


class Aim:
    """Rank segments by their mismatch under the very element, solve with it held, then release."""

    def __init__(
        self, pipeline: Pipeline, scales: Estimates, target: Target, settings: Settings
    ) -> None:
        problem = pipeline.problem
        self._pipeline, self._target, self._settings = pipeline, target, settings
        self._trajectories = Trajectories(problem, scales, pipeline.subspace)
        self._tried: Index[bool] = Index()
        self._held_loops: Index[bool] = Index()
        self._residuals: list[float] = []
        self._nearest = (math.inf, "")
        self._rounds, self._cycle_periods = 0, [0.0]
        longest = (*scales.resolution, scales.time_points(target.period))
        require_memory(problem, tuple(4 * n for n in longest), False, MPI.COMM_SELF)

    def run(self, comm: Comm, seed: int, began: float, seconds: float) -> Solution:
        """A hit in every digit ends the search. One within the slack waits a while for a better."""
        rng = np.random.default_rng([seed, comm.rank])
        self._pipeline.deadline = began + seconds + GRACE_SECONDS
        self._trajectories.is_late = lambda: time.monotonic() > self._pipeline.deadline
        hits: list[tuple[float, Solution]] = []
        reported, barren = 0.0, 0
        while True:
            try:
                found, barren = self._round(rng), 0
            except Barren as error:
                found, barren, cause = [], barren + 1, str(error)
            news = [hit for part in from_each(comm, found) for hit in part]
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
                hits.append(self._follow(guess))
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
                return [self._finished(self._pipeline.sharpened(loop))]
        return []

    def _follow(self, guess: Loop) -> tuple[float, Solution]:
        pipeline, target = self._pipeline, self._target
        if target.drift is not None or not len(guess.group):
            guess = self._held(guess)
        loop = pipeline.coarse_solution(guess, thorough=True)[0]
        if target.misses(loop)[1] > COARSE_MISS:
            raise NotFound(AimFailure.OFF_TARGET)
        if self._tried.find(key := invariants(loop), SAME_TRIED):
            raise NotFound(AimFailure.TRIED)
        self._tried.add(key, True)
        loop = (
            pipeline.converged(loop, INTERMEDIATE)
            if loop.shape != self._trajectories.scales.shape
            else pipeline.sharpened(loop)
        )
        return self._finished(loop)

    def _finished(self, loop: Loop) -> tuple[float, Solution]:
        pipeline, target = self._pipeline, self._target
        self._require_within(loop, SHARPENED_MISS)
        loop = target.oriented(loop)
        solution = pipeline.finished(loop, target.discrete, self._settings, self._require_within)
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
        return self._pipeline.descend(self._pipeline.stepped_up(loop), hold=True)[0]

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
        for mirror in group.views(target.discrete, drifts=self._is_exact):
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
        early, late = group.anchored(early), group.anchored(group.carry(target.drift, 1.0, late))
        gaps = group.space.norm(early - late) / group.space.norm(early)
        return gaps, np.broadcast_to(target.drift, (len(gaps), len(group)))


def _drift(group: Group, drift: Sequence[float] | None) -> Array | None:
    if drift is None:
        return None
    values = inputs.listed(drift)
    if len(values) != len(group):
        names = f" ({', '.join(group.names)})" if len(group) else ""
        raise InputError(f"the drift needs {len(group)} numbers{names}, not {len(values)}")
    if not all(isinstance(value, Real) and math.isfinite(value) for value in values):
        raise InputError(f"the drift must consist of finite numbers, not {values}")
    return np.array(values, float)
