"""Follow many trajectories from random states, and report each attractor that they reach."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rpo.core.arrays import Array
from rpo.core.deadline import NEVER, Deadline
from rpo.core.errors import Failure, InputError
from rpo.equation.problem import Problem
from rpo.parallel.job import Comm
from rpo.parallel.progress import stage
from rpo.parallel.ranks import rank_group
from rpo.statistics import calibration
from rpo.statistics.attractors import (
    CHAOTIC,
    Attractor,
    SampleMeans,
    Statistics,
    listed,
    steady_attractor,
)
from rpo.statistics.options import ENSEMBLE_DEFAULTS, EnsembleOptions
from rpo.statistics.runs import Run, Runner, RunPlan
from rpo.statistics.samples import BLOCKS, Sample, by_attractor, comes_to_rest, sample_of
from rpo.statistics.steady import StableState, are_alike, stable_state
from rpo.survey.estimates import Cause
from rpo.survey.scales import estimate_scales
from rpo.survey.trajectories import Trajectories

log = logging.getLogger("rpo")

# By default a trajectory lasts at least this many of the search's longest periods.
FEWEST_PERIODS = 10
# It may be this many times as long as by default, which takes hours and keeps about a gigabyte.
MAX_LENGTH = 1000
# A trajectory that has not settled is followed on, for the same time, up to this often.
MAX_EXTENSIONS = 3
# Before a run, the state is followed for this share of its transient, to see if it is at rest.
REST_PROBE = 1 / 8
# The interval at which observables are sampled varies by up to this factor from run to run.
MAX_OVERSAMPLING = 1.2


class Member(NamedTuple):
    """What became of one trajectory, and how many that blew up it replaces."""

    outcome: Sample | StableState | Failure
    runaways: int


def measure_attractors(
    problem: Problem, options: EnsembleOptions, comm: Comm, deadline: Deadline = NEVER
) -> Statistics | Failure:
    """The statistics of the trajectories that end before the deadline. The ranks share them.

    Raises:
        InputError: `options.time` is beyond the limit for this problem.
    """
    ranks = rank_group(comm)
    scales = ranks.agree(estimate_scales(problem, deadline))
    if isinstance(scales, Failure):
        return scales
    ensemble, own = Ensemble(Runner(problem, scales, deadline), options), {}
    for number in range(ranks.rank, options.trajectories, ranks.size):
        with stage(f"following trajectory {number + 1} of {options.trajectories}"):
            own[number] = member = ensemble.member(number)
        if _is_out_of_time(member.outcome):
            break
        if ranks.rank == 0:
            done = min(number + ranks.size, options.trajectories)
            log.info("%d of %d trajectories done", done, options.trajectories)
    members = {number: each for part in ranks.allgather(own) for number, each in part.items()}
    with stage("estimating the errors"):
        return ranks.on_leader(lambda: ensemble.statistics([members[n] for n in sorted(members)]))


class Ensemble:
    """Independent trajectories of one length, each of which depends on its number alone."""

    def __init__(self, runner: Runner, options: EnsembleOptions) -> None:
        self._runner, self._options = runner, options
        usual = ENSEMBLE_DEFAULTS[runner.problem.space.regime].duration
        default = calibration.duration_of(runner, usual, FEWEST_PERIODS)
        self._time = options.time or default
        if self._time > MAX_LENGTH * default:
            raise InputError(
                f"--time {self._time:g} is too long for {runner.problem}: the default is "
                f"{default:.3g}, and the limit is {MAX_LENGTH} times that. For smaller errors, "
                "raise --trajectories"
            )
        self._steady_states: list[tuple[Array, StableState | None]] = []

    def member(self, number: int) -> Member:
        """The trajectory with this number, or the first of its replacements to stay bounded."""
        rng, runaways = np.random.default_rng([self._options.seed, number]), 0
        while runaways < calibration.TRIES:
            state, lost = calibration.initial_state(self._runner, rng, number)
            runaways += lost
            if isinstance(state, Failure):
                return Member(state, runaways)
            outcome = self._follow(state, rng)
            if not (isinstance(outcome, Failure) and outcome.reason is Cause.BLOW_UP):
                return Member(outcome, runaways)
            runaways += 1
        return Member(Failure(Cause.BLOW_UP), runaways)

    def statistics(self, members: Sequence[Member]) -> Statistics | Failure:
        """The attractors that these trajectories reached."""
        outcomes = [member.outcome for member in members]
        samples = [each for each in outcomes if isinstance(each, Sample)]
        at_rest = [each for each in outcomes if isinstance(each, StableState)]
        finished = len(samples) + len(at_rest)
        if any(map(_is_out_of_time, outcomes)):
            if not finished:
                advice = f"raise --minutes, or lower --time from {self._time:.4g}"
                return Failure(Cause.OUT_OF_TIME, f"no trajectory ended in time: {advice}")
            log.warning(
                "time is up after %d of %d trajectories", finished, self._options.trajectories
            )
        elif not finished:
            return Failure(Cause.BLOW_UP, f"trajectories of {self._runner.problem} blow up")
        used = [sample for sample in samples if sample.is_settled]
        if not (used or at_rest):
            log.warning("no trajectory has settled, so these are a transient's; try a longer time")
            used = samples
        attractors = [self._attractor(group) for group in by_attractor(used)] if used else []
        attractors += [steady_attractor(self._runner, g, self._time) for g in self._alike(at_rest)]
        runaways = sum(member.runaways for member in members)
        return listed(attractors, runaways, unsettled=len(samples) - len(used))

    @cached_property
    def _plan(self) -> RunPlan | Failure:
        """Made on first use, since trajectories that come to rest need none."""
        plan = calibration.calibrate(self._runner, self._options.count)
        if isinstance(plan, Failure):
            return plan
        return replace(plan, interval=min(plan.interval, self._time / BLOCKS))

    def _follow(self, state: Array, rng: np.random.Generator) -> Sample | StableState | Failure:
        """Run on from a state until the trajectory has settled, or for the longest time allowed."""
        runner = self._runner
        if self._is_at_rest(state) and (steady := self._stable_state(state)):
            return steady
        if isinstance(plan := self._plan, Failure):
            return plan
        for _ in range(1 + MAX_EXTENSIONS):
            run = runner.run(state, rng, self._time, plan)
            if isinstance(run, Failure):
                return run
            sample = sample_of(runner, run, self._time, rng.uniform(1, MAX_OVERSAMPLING))
            if isinstance(sample, Failure):
                return sample
            state = sample.last_state
            may_rest = sample.rests or (sample.contracts and runner.problem.forcing.is_autonomous)
            if may_rest and (steady := self._stable_state(state)):
                return steady
            if sample.is_settled:
                break
        return sample

    def _is_at_rest(self, state: Array) -> bool:
        runner, interval = self._runner, REST_PROBE * self._runner.scales.transient / BLOCKS
        coarse = Trajectories(runner.problem, runner.scales, deadline=runner.deadline)
        path = coarse.path(state, interval, BLOCKS)
        return not isinstance(path, Failure) and comes_to_rest(runner, path, interval)

    def _stable_state(self, near: Array) -> StableState | None:
        """`stable_state`, computed once for all the trajectories that end alike."""
        for earlier, steady in self._steady_states:
            if are_alike(self._runner, earlier, near):
                return steady
        count = self._options.count or calibration.FEWEST_EXPONENTS
        self._steady_states.append((near, steady := stable_state(self._runner, near, count)))
        return steady

    def _alike(self, states: Sequence[StableState]) -> list[list[StableState]]:
        """The steady states in groups that each count as one attractor."""
        groups: list[list[StableState]] = []
        for steady in states:
            for group in groups:
                if are_alike(self._runner, group[0].state, steady.state):
                    group.append(steady)
                    break
            else:
                groups.append([steady])
        return groups

    def _attractor(self, samples: Sequence[Sample]) -> Attractor:
        means = SampleMeans(self._runner, samples, self._time)
        is_chaotic = means.kind == CHAOTIC
        return means.attractor(np.zeros(1) if is_chaotic else self._change_when_finer(samples[0]))

    def _change_when_finer(self, sample: Sample) -> Array:
        """How the means of a whole run change with half the step on a finer grid.

        Without chaos the two runs stay together, so this also sees the attractor itself move. The
        finer run draws its own tangents, on a grid with every wave that may grow faster than they
        did. The change is infinite if a run fails.
        """
        runner, unknown = self._runner, np.full_like(sample.means, np.inf)
        if not (first := self._repeated(sample.last_state, sample.plan)):
            return unknown
        plan, below_edge = runner.with_fast_waves(first[0])
        plan = replace(plan, accuracy=plan.accuracy.finer(runner.problem.space))
        if not (second := self._repeated(sample.last_state, plan)):
            return unknown
        change = np.abs(second[1] - first[1])
        change[: plan.tangents] = np.maximum(change[: plan.tangents], below_edge)
        return np.asarray(change)

    def _repeated(self, state: Array, plan: RunPlan) -> tuple[Run, Array] | None:
        """A run by exactly this plan, and its means; None if it fails."""
        run = self._runner.attempt(state, np.random.default_rng(0), self._time, plan)
        if not isinstance(run, Run):
            return None
        sample = sample_of(self._runner, run, self._time, oversampling=1.0)
        return None if isinstance(sample, Failure) else (run, sample.means)


def _is_out_of_time(outcome: object) -> bool:
    return isinstance(outcome, Failure) and outcome.reason is Cause.OUT_OF_TIME
