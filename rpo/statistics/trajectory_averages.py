"""Accurate trajectories on an attractor, with the stretching of their tangents and its error."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import NotFound
from rpo.core.fourier import ladder
from rpo.equation.problem import Problem
from rpo.orbits.subspace import Subspace
from rpo.statistics import benettin
from rpo.statistics.benettin import GAIN, Accuracy
from rpo.survey.estimates import Cause, NoRecurrence
from rpo.survey.scales import estimate
from rpo.survey.trajectories import Trajectories
from rpo.timestepping.rates import safe_interval, unforced
from rpo.timestepping.step_size import accurate_step, is_bounded

# Statistics start with this many times the modes of a guess, and this error in the time 1/σ.
FINER, STEP_ERROR = 1.8, 1e-5
# That step is tried on this many states, by the number of spatial axes. An ODE's spikes are rare.
STEP_PROBES = {0: 1000, 1: 12, 2: 2}
# LSODA's first tolerance, and the most variables for which it carries a whole basis.
TOLERANCE, MAX_STIFF_VARIABLES = 1e-7, 12
# It is restarted this often in the longest period of a search.
STIFF_INTERVALS = 8
# The errors that the step and the grid may leave in an exponent λ, relative to |λ| + σ/10. They
# are reported too. A full run is repeated only if it exceeds them by the factor below.
STEP_BIAS, GRID_BIAS, SLACK = 2e-4, 4e-3, 10.0
MAX_REFINEMENTS = 5
# The share of the intervals that are repeated with half the step, and again on a finer grid; and
# the fewest that are.
CHECKED, FEWEST_CHECKS = 1 / 16, 48
# Tangents that part by more than this logarithm in one interval lose digits in the factorisation.
MAX_PARTING = 20.0
# A blow-up is tried again from this many intervals earlier, for ten times as long.
REWIND = 16
# A random state may lie outside every basin, and is then replaced up to this often.
TRIES = 20
# Other attractors are sought from the survey's clouds whose spread lies between these shares of the
# sizes of the fields. From the others, transients are too long.
NARROW, WIDE = 0.03, 30.0


@dataclass(frozen=True, eq=False)
class Run:
    """A trajectory with tangents, interval by interval."""

    states: Array
    """One at the start of each interval, and the last: (interval + 1, field, *modes)."""
    stretching: Array
    """The growth rate of each tangent over each interval: (interval, tangent)."""
    bias: Array
    """The errors in the mean of that from the step and from the grid: (2, tangent)."""
    accuracy: Accuracy
    interval: float


class Typical:
    """Trajectories of one problem, fine enough for statistics.

    Raises:
        NotFound: Every trajectory blows up.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.scales = problem, estimate(problem)
        space, scales = problem.space, self.scales
        shape = tuple(ladder(FINER * points) - 1 for points in scales.resolution)
        self.size = space.degrees_of_freedom(shape) - space.forced
        """The real dimension of the state space, on the first grid."""
        self._coarse = Trajectories(problem, scales, Subspace(problem.group))
        self._other_clouds = [
            place
            for place, cloud in enumerate(scales.clouds[2:], start=2)
            if not cloud.decades and NARROW < np.max(np.divide(cloud.spread, scales.sizes)) < WIDE
        ]
        self.example = self.start(np.random.default_rng(0))[0]
        """A state on an attractor."""
        self.accuracy = Accuracy(shape, scales.step, TOLERANCE)
        """What runs begin with. `calibrate` may refine it."""
        if not (scales.stiff and self.size <= MAX_STIFF_VARIABLES):
            count = STEP_PROBES[min(space.dimension, 2)]
            probes = self._coarse.path(self.example, scales.periods[1] / math.e**2, count)
            with np.errstate(all="ignore"):
                step = accurate_step(
                    problem,
                    space.resize(probes, shape),
                    1 / scales.rate,
                    STEP_ERROR,
                    2 * scales.step,
                )
            self.accuracy = Accuracy(shape, min(step or np.inf, scales.step))
        self._longest_interval = math.inf

    def start(self, rng: np.random.Generator, number: int = 0) -> tuple[Array, int]:
        """The random state of a trajectory after its transient, and how many before it ran away."""
        others = self._other_clouds
        cloud = others[number // 2 % len(others)] if number % 2 and others else number // 2 % 2
        for runaways in range(TRIES):
            with suppress(NoRecurrence):
                is_last = runaways == TRIES - 1
                return self._coarse.on_attractor(rng, None if is_last else cloud), runaways
            cloud = runaways % 2
        raise NotFound(f"trajectories of {self.problem} blow up", Cause.BLOW_UP)

    def interval(self, tangents: int) -> float:
        """The time between two orthogonalisations of so many tangents."""
        if self.accuracy.tolerance:
            return self.scales.periods[1] / STIFF_INTERVALS
        guess = safe_interval(self.problem, self.accuracy.shape, tangents, self.scales.rate)
        return min(guess, self._longest_interval)

    def calibrate(self, duration: float, tangents: int) -> Run:
        """A short run, whose step, grid and interval later runs begin with."""
        rng = np.random.default_rng(0)
        for _ in range(TRIES):
            with suppress(NoRecurrence):
                run = self.run(self.example, rng, duration, tangents, slack=1)
                self.accuracy, self._longest_interval = run.accuracy, run.interval
                return run
            self.example = self.start(rng)[0]
        raise NotFound(f"trajectories of {self.problem} blow up", Cause.BLOW_UP)

    def run(
        self, state: Array, rng: np.random.Generator, duration: float, tangents: int,
        interval: float = math.inf, slack: float = SLACK,
    ) -> Run:  # fmt: skip
        """Benettin's method from `state`, refined until the step and the grid hardly matter.

        Args:
            state: Where to start, at any resolution. A further transient aligns the tangents.
            rng: Gives the first tangents, and the intervals that are checked.
            duration: The time after that transient.
            tangents: Their number.
            interval: The longest time between two orthogonalisations.
            slack: The factor by which the errors may exceed `STEP_BIAS` and `GRID_BIAS`.

        Raises:
            Barren: The trajectory blows up, with a finer step and grid too.
        """
        accuracy, interval, run = self.accuracy, min(interval, self.interval(tangents)), None
        for _ in range(MAX_REFINEMENTS + 1):
            if not (attempt := self.attempt(state, rng, duration, tangents, accuracy, interval)):
                accuracy = accuracy.finer_step().finer_grid()
                continue
            run = attempt
            parting = np.ptp(run.stretching, axis=1).max() * interval * (not accuracy.tolerance)
            sizes = np.abs(run.stretching.mean(axis=0)) + self.scales.rate / 10
            step_bias, grid_bias = (run.bias / sizes).max(axis=1) / slack
            if parting <= MAX_PARTING and step_bias <= STEP_BIAS and grid_bias <= GRID_BIAS:
                return run
            if parting > MAX_PARTING:  # the biases then mean nothing
                interval *= max(MAX_PARTING / 2 / parting, 1 / 8)
                continue
            accuracy = accuracy.finer_step() if step_bias > STEP_BIAS else accuracy
            accuracy = accuracy.finer_grid() if grid_bias > GRID_BIAS else accuracy
        if run is None:
            raise NoRecurrence(Cause.BLOW_UP)
        return run

    def attempt(
        self, state: Array, rng: np.random.Generator, duration: float, tangents: int,
        accuracy: Accuracy, interval: float,
    ) -> Run | None:  # fmt: skip
        """One run at a fixed accuracy. None means a blow-up that a finer run does not share.

        Some intervals are repeated from the same state and tangents with half the step, and on a
        finer grid. The mean change in their growth is the bias, free of the scatter of chaos.
        """
        settling, count = (
            math.ceil(self.scales.transient / interval),
            math.ceil(duration / interval),
        )
        # Whole steps in an interval, so that half the step is exactly that.
        stepped = replace(accuracy, step=interval / math.ceil(interval / accuracy.step))
        carried = self.size + self.problem.space.forced if accuracy.tolerance else tangents
        main, *checks = (
            benettin.carrier(self.problem, each, interval, carried, np.array(self.scales.sizes))
            for each in dict.fromkeys([stepped, stepped.finer_step(), stepped.finer_grid()])
        )
        state = self.problem.space.resize(state, accuracy.shape)
        states, growth = [state], []
        changes = np.zeros((2, count, carried))
        checked = rng.permutation(count) < max(CHECKED * count, min(FEWEST_CHECKS, count / 3))
        vectors = self._tangents(rng, accuracy, carried)
        with np.errstate(all="ignore"):
            for index in range(-settling, count):
                before = state, vectors
                state, vectors, logs = main.carry(*before)
                if not np.isfinite(logs).all():
                    self._confirm_blow_up(states[-REWIND:][0], accuracy, interval)
                    return None
                states.append(state)
                growth.append(logs)
                if index >= 0 and checked[index]:
                    changes[: len(checks), index] = [
                        each.carry(*before)[2] - logs for each in checks
                    ]
        if not is_bounded(state[None], states[0]):
            raise NoRecurrence(Cause.BLOW_UP)
        changes = np.nan_to_num(changes[:, checked, :tangents], nan=MAX_PARTING) / interval
        noise = changes.std(axis=1) / math.sqrt(checked.sum())
        bias = GAIN / (GAIN - 1) * np.hypot(changes.mean(axis=1), noise)
        stretching = np.array(growth[settling:])[:, :tangents] / interval
        return Run(np.array(states[settling:]), stretching, bias, accuracy, interval)

    def path(self, state: Array, accuracy: Accuracy, interval: float, intervals: int) -> Array:
        """States at even intervals, with no tangents.

        Raises:
            Barren: The trajectory blows up, with a finer step and grid too.
        """
        for each in islice(_ever_finer(accuracy), 3):
            states = benettin.path(self.problem, each, state, interval, intervals)
            if is_bounded(states, state):
                return states
        raise NoRecurrence(Cause.BLOW_UP)

    def observe(self, states: Array) -> dict[str, Array]:
        """Each observable at each of many states."""
        parts = [
            self.problem.observe(part)
            for part in np.array_split(states, states.size // 100_000 + 1)
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _tangents(self, rng: np.random.Generator, accuracy: Accuracy, count: int) -> Array:
        space, shape = self.problem.space, accuracy.shape
        if accuracy.tolerance:
            mixing = np.eye(count)
            mixing[: self.size, : self.size] = np.linalg.qr(rng.normal(size=(self.size,) * 2))[0]
            return mixing @ space.basis(shape)
        # A forced trajectory cannot be shifted in time, so no tangent moves the forcing's phase.
        vectors = unforced(space, space.basis(shape, count + space.forced))
        vectors = vectors[space.norm(vectors) > 0][:count]
        # The same numbers on any grid, so that a finer run repeats a coarser one.
        noise = np.array([space.random(rng, self.accuracy.shape, 8) for _ in vectors])
        return vectors + 0.1 * unforced(space, space.resize(noise, shape))

    def _confirm_blow_up(self, earlier: Array, accuracy: Accuracy, interval: float) -> None:
        """Raise `NoRecurrence` if the state blows up with finer steps and grids too."""
        self.path(earlier, accuracy.finer_step().finer_grid(), interval, 10 * REWIND)


def _ever_finer(accuracy: Accuracy) -> Iterator[Accuracy]:
    while True:
        yield accuracy
        accuracy = accuracy.finer_step().finer_grid()
