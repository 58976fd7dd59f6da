"""Accurate runs of Benettin's method, with the errors that their step and grid leave."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rpo.core.arrays import Array
from rpo.core.deadline import NEVER, Deadline
from rpo.core.errors import Failure
from rpo.equation.problem import Problem
from rpo.parallel.layout import BATCH_ENTRIES
from rpo.stability.methods.tangent_resolution import TangentResolution
from rpo.statistics.benettin import Accuracy, benettin_step
from rpo.survey.estimates import Cause, ScaleEstimates
from rpo.timestepping.asymptotics import is_bounded
from rpo.timestepping.integrator import select_integrator

# The errors that the step and the grid may leave in an exponent λ, relative to |λ| + SMALL_SHARE σ.
# Both are below the scatter of a run of the default length. They are reported too.
STEP_BIAS, GRID_BIAS, SMALL_SHARE = 2e-4, 4e-3, 0.1
# A full run is costly, so it is repeated only if it exceeds those by this factor.
SLACK = 10.0
# So many refinements divide the step's error by a million.
MAX_REFINEMENTS = 5
# At fourth order, the change with half the step is this share of the whole error.
MEASURED_SHARE = 15 / 16
# The share of the intervals that are repeated with half the step, and again on a finer grid, which
# adds a quarter to the cost. A mean needs the second number, unless that is a third of them all.
CHECKED, FEWEST_CHECKS = 1 / 16, 48
# Tangents whose lengths differ by more than exp of this lose half their digits in the QR step.
MAX_SPREAD = 20.0
# A blow-up is tried again from this many intervals earlier, for the second number of them.
REWIND, RETRIED = 16, 160
# The first tangents are smooth basis states, plus white noise of this size to reach every mode.
NOISE = 0.1
# The growth of short waves is averaged over this many states, which is enough for a bound.
PROBED_STATES = 4
# A path is made in pieces of at most this many numbers (16 MB), and this many steps times modes
# (about a second), so that neither memory nor the deadline limits its length.
PIECE_ENTRIES, PIECE_WORK = 2**20, 2e6


@dataclass(frozen=True)
class RunPlan:
    """How a run is computed."""

    accuracy: Accuracy
    interval: float
    """The time between two orthogonalisations."""
    tangents: int


@dataclass(frozen=True, eq=False)
class Run:
    """A trajectory with tangents."""

    plan: RunPlan
    states: Array
    """The last states, one interval apart: (time, field, *modes)."""
    stretching: Array
    """The growth rate of each tangent over each interval: (interval, tangent)."""
    bias: Array
    """The errors in the mean of that from the step and from the grid: (2, tangent)."""

    @property
    def exponents(self) -> Array:
        """The mean growth rate of each tangent."""
        return np.asarray(self.stretching.mean(axis=0))

    @property
    def last_state(self) -> Array:
        return np.asarray(self.states[-1])


@dataclass(frozen=True)
class Runner:
    """Integrates one problem. A method fails if the trajectory blows up, or if time is up."""

    problem: Problem
    scales: ScaleEstimates
    deadline: Deadline = NEVER
    kept_states: int | None = REWIND
    """How many of its last states a run keeps. None stands for all."""

    def run(
        self,
        state: Array,
        rng: np.random.Generator,
        duration: float,
        plan: RunPlan,
        slack: float = SLACK,
    ) -> Run | Failure:
        """Benettin's method from `state`, refined until the step and the grid hardly matter.

        Args:
            state: Where to start, at any resolution. A further transient aligns the tangents.
            rng: Gives the first tangents, and the intervals that are checked.
            duration: The time after that transient.
            plan: The first one to try.
            slack: The factor by which the errors may exceed `STEP_BIAS` and `GRID_BIAS`.
        """
        latest: Run | Failure = Failure(Cause.BLOW_UP)
        for _ in range(MAX_REFINEMENTS + 1):
            attempt = self.attempt(state, rng, duration, plan)
            if isinstance(attempt, Failure):
                return attempt
            if attempt is None:
                plan = replace(plan, accuracy=plan.accuracy.finer(self.problem.space))
                continue
            latest, plan = attempt, self._improved_plan(attempt, slack)
            if plan == latest.plan:
                break
        return latest

    def attempt(
        self, state: Array, rng: np.random.Generator, duration: float, plan: RunPlan
    ) -> Run | Failure | None:
        """One run by a fixed plan. None means a blow-up that a finer run does not share.

        Some intervals are repeated from the same state and tangents with half the step, and on a
        finer grid. The mean change in their growth is the bias, free of the scatter of chaos.
        """
        space, interval = self.problem.space, plan.interval
        settling, count = (math.ceil(time / interval) for time in (self.scales.transient, duration))
        # Whole steps in an interval, so that half the step is exactly that.
        step = interval / math.ceil(interval / plan.accuracy.control.step)
        accuracy = replace(plan.accuracy, control=replace(plan.accuracy.control, step=step))
        state, vectors = space.resize(state, accuracy.shape), self._first_tangents(rng, plan)
        main, *checks = (
            benettin_step(self.problem, each, interval, len(vectors), np.array(self.scales.sizes))
            for each in dict.fromkeys([accuracy, accuracy.finer_step(), accuracy.finer_grid(space)])
        )
        checked = rng.permutation(count) < max(CHECKED * count, min(FEWEST_CHECKS, count / 3))
        first, states = state, deque([state], maxlen=self.kept_states)
        growth, changes = np.empty((settling + count, len(vectors))), []
        with np.errstate(all="ignore"):
            for index in range(settling + count):
                if self.deadline.passed():
                    return Failure(Cause.OUT_OF_TIME)
                before = state, vectors
                state, vectors, logs = main.carry(*before)
                if not np.isfinite(logs).all():
                    earlier = list(states)[-REWIND:][0]
                    retried = self.end(earlier, accuracy.finer(space), interval, RETRIED)
                    return retried if isinstance(retried, Failure) else None
                states.append(state)
                growth[index] = logs
                if index >= settling and checked[index - settling]:
                    changes.append([each.carry(*before)[2] - logs for each in checks])
        if not is_bounded(state[None], first):
            return Failure(Cause.BLOW_UP)
        rates = np.nan_to_num(changes, nan=MAX_SPREAD)[..., : plan.tangents] / interval
        noise, bias = rates.std(axis=0) / math.sqrt(len(rates)), np.zeros((2, plan.tangents))
        bias[: len(checks)] = np.hypot(rates.mean(axis=0), noise) / MEASURED_SHARE
        return Run(plan, np.array(states), growth[settling:, : plan.tangents] / interval, bias)

    def pieces(
        self, state: Array, accuracy: Accuracy, interval: float, intervals: int
    ) -> Iterator[Array | Failure]:
        """A path with no tangents, in pieces. Each starts with the last state of the one before."""
        state = self.problem.space.resize(state, accuracy.shape)
        steps = math.ceil(interval / accuracy.control.step)
        length = max(1, int(min(PIECE_ENTRIES, PIECE_WORK / steps) / state.size))
        for done in range(0, intervals, length):
            piece = self._path(state, accuracy, interval, min(length, intervals - done))
            yield piece
            if isinstance(piece, Failure):
                return
            state = piece[-1]

    def end(
        self, state: Array, accuracy: Accuracy, interval: float, intervals: int
    ) -> Array | Failure:
        """The last state of such a path."""
        (piece,) = deque(self.pieces(state, accuracy, interval, intervals), maxlen=1)
        return piece if isinstance(piece, Failure) else piece[-1]

    def observe(self, states: Array) -> Array:
        """The problem's observables at some states: (state, observable)."""
        batches = np.array_split(states, min(len(states), states.size // BATCH_ENTRIES + 1))
        tables = [
            np.reshape([*self.problem.observe(batch).values()], (-1, len(batch)))
            for batch in batches
        ]
        return np.hstack(tables).T

    def with_fast_waves(self, run: Run) -> tuple[RunPlan, Array]:
        """A plan whose grid holds every wave that may grow faster than the run's exponents.

        A finer grid does not reveal such waves if the state hardly couples them to the tangents.
        If a field does not diffuse, no grid holds them all. So this also returns how far each
        exponent lies below the growth of the shortest waves, which no true exponent does.
        """
        plan, exponents = run.plan, run.exponents
        states = run.states[:: math.ceil(len(run.states) / PROBED_STATES)]
        waves = TangentResolution.about(self.problem, states, plan.accuracy.shape, 1)
        if waves.tail_bound > exponents.min():
            waves = waves.holding(exponents.min())
        plan = replace(plan, accuracy=replace(plan.accuracy, shape=waves.shape))
        return plan, np.maximum(waves.edge - exponents, 0)

    def _path(
        self, state: Array, accuracy: Accuracy, interval: float, intervals: int
    ) -> Array | Failure:
        """States with the modes of `state`. A blow-up must also happen at two finer accuracies."""
        space, shape = self.problem.space, accuracy.shape
        for each in (accuracy, finer := accuracy.finer(space), finer.finer(space)):
            if self.deadline.passed():
                return Failure(Cause.OUT_OF_TIME)
            integrator = select_integrator(self.problem, each.shape, interval, each.control)
            states = integrator.path(space.resize(state, each.shape), intervals)
            if is_bounded(states, state):
                return states if each.shape == shape else space.resize(states, shape)
        return Failure(Cause.BLOW_UP)

    def _improved_plan(self, run: Run, slack: float) -> RunPlan:
        """The run's own plan if that was accurate enough."""
        plan, accuracy = run.plan, run.plan.accuracy
        spread = np.ptp(run.stretching, axis=1).max() * plan.interval
        if spread > MAX_SPREAD and not accuracy.is_adaptive:
            # The biases then mean nothing. Nor does a spread that has met round-off.
            return replace(plan, interval=plan.interval * max(MAX_SPREAD / 2 / spread, 1 / 8))
        sizes = np.abs(run.exponents) + SMALL_SHARE * self.scales.rate
        step_bias, grid_bias = (run.bias / sizes).max(axis=1) / slack
        if step_bias > STEP_BIAS:
            accuracy = accuracy.finer_step()
        if grid_bias > GRID_BIAS:
            accuracy = accuracy.finer_grid(self.problem.space)
        return replace(plan, accuracy=accuracy)

    def _first_tangents(self, rng: np.random.Generator, plan: RunPlan) -> Array:
        """Random tangents with a part in every mode of the plan's grid.

        A forced trajectory cannot be shifted in time, so they do not move the forcing's phase.
        `ContinuousQR` needs a whole basis, and has that direction last.
        """
        space, shape = self.problem.space, plan.accuracy.shape
        if plan.accuracy.is_adaptive:
            basis, size = space.basis(shape), space.declared.degrees_of_freedom(shape)
            basis[:size] = np.linalg.qr(rng.normal(size=(size, size)))[0] @ basis[:size]
            return basis
        smooth = space.unforced(space.basis(shape, plan.tangents + space.hidden_fields))
        smooth = smooth[space.norm(smooth) > 0][: plan.tangents]
        noise = np.array([space.random(rng, shape, np.inf) for _ in smooth])
        return smooth + NOISE * space.unforced(noise)
