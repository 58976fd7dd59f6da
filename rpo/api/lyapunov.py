"""Lyapunov exponents and time averages on typical trajectories, attractor by attractor."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from rpo.convergence import arguments
from rpo.convergence.arguments import ProblemLike
from rpo.core.arrays import Array
from rpo.core.errors import NotFound
from rpo.io import inputs
from rpo.parallel.job import Comm, job
from rpo.stability.spectrum import kaplan_yorke
from rpo.statistics.samples import BLOCKS, MARGINAL_GROWTH, Sample, by_attractor, sample_of
from rpo.statistics.trajectory_averages import TRIES, Typical
from rpo.survey.consistency import require_sound
from rpo.survey.estimates import Cause, NoRecurrence

log = logging.getLogger("rpo")

# The default length of a trajectory in units of 1/σ, by the number of spatial axes. Cheap problems
# get the longer ones. It is at least the second number of a search's longest periods.
DURATION, FEWEST_PERIODS = {0: 20_000.0, 1: 15_000.0, 2: 1_000.0}, 10
# The same for the run that chooses the number of exponents, the step and the grid.
PILOT, PILOT_PERIODS = {0: 2000.0, 1: 300.0, 2: 100.0}, 2
# A trajectory that has not settled is followed on, for the same time, up to this often.
MAX_EXTENSIONS = 3
# An exponent within this many of its errors of zero may be zero.
SIGNIFICANT = 4.0


class Estimate(NamedTuple):
    """A number with its error."""

    value: float
    error: float
    """The standard error of the mean over trajectories, together with that of the step and grid."""


@dataclass(frozen=True, eq=False)
class Attractor:
    """The exponents and averages of the trajectories that reached one attractor."""

    name: str
    """Its place in the list and its kind, such as "attractor 1 (chaotic)"."""
    kind: str
    """"chaotic", "steady" (up to the group), or "oscillating" with no exponent shown positive."""
    exponents: Array
    """Descending, for each unit of time."""
    errors: Array
    """Those of the exponents, with `step_errors` included."""
    step_errors: Array
    """The part that is due to the time step and the grid."""
    dimension: Estimate
    """Kaplan-Yorke. It is NaN if too few exponents were asked for."""
    total_instability: Estimate
    """The sum of the positive exponents."""
    averages: Mapping[str, Estimate]
    """The time average of each observable."""
    time: float
    """The length of each trajectory."""
    trajectories: int
    """How many reached this attractor."""
    coefficients: Array = field(repr=False)
    """A state on it, as (field, *modes)."""


@dataclass(frozen=True, eq=False)
class Statistics(Attractor):
    """The first of the attractors that were reached, together with the list of all."""

    attractors: tuple[Attractor, ...]
    """In the order of their leading exponents, the largest first."""
    runaways: int
    """The trajectories that blew up. Each was left out, and replaced by another."""
    unsettled: int
    """The trajectories that were left out because they were still on their way."""


def lyapunov(
    problem: ProblemLike,
    *,
    time: float | None = None,
    trajectories: int = 16,
    count: int | None = None,
    seed: int = 0,
    comm: Comm | None = None,
) -> Statistics:
    """Lyapunov exponents and time averages, for each attractor that random states reach.

    docs/statistics.md describes the method and its errors.

    Args:
        problem: A `Problem`, a registered name, the path of a Python file, or a function.
        time: The length of each trajectory after its transient, in the equation's units.
        trajectories: How many are followed. They are spread over the ranks.
        count: The number of exponents; by default as many as the dimension needs.
        seed: Selects the random states.
        comm: The ranks that take part, by default all.

    Returns:
        The attractor with the largest leading exponent. Its member `attractors` lists them all.

    Raises:
        NotFound: Every trajectory blows up.
        InputError: An argument or the equation is at fault.

    Example:
        >>> result = rpo.lyapunov("lorenz", time=400)
        >>> result.name, round(result.dimension.value, 2)
        ('attractor 1 (chaotic)', 2.06)
    """
    with job(comm) as world:
        problem, seed = arguments.as_problem(problem), inputs.whole("seed", seed, 0)
        trajectories = inputs.whole("the number of trajectories", trajectories, 2)
        time = time if time is None else inputs.positive("the time", time)
        count = count if count is None else inputs.whole("count", count, 1)
        require_sound(problem)
        typical = Typical(problem)
        time = time or _duration(typical, DURATION, FEWEST_PERIODS)
        ensemble = _Ensemble(typical, time, _calibrated_count(typical, count), seed)
        results = []
        for index in range(world.rank, trajectories, world.size):
            results.append((index, *ensemble.member(index)))
            if world.rank == 0:
                done = min(index + world.size, trajectories)
                log.info("%d of %d trajectories done", done, trajectories)
        _, members, runaways = zip(*sorted(world.allreduce(results), key=lambda each: each[0]))
        if not (samples := [sample for sample in members if sample]):
            raise NotFound(f"trajectories of {problem} blow up", Cause.BLOW_UP)
        settled = [sample for sample in samples if sample.is_settled]
        if not settled and world.rank == 0:
            log.warning("no trajectory has settled, so these are a transient's; try a longer time")
        found = [ensemble.summary(group) for group in by_attractor(settled or samples)]
    found.sort(key=lambda each: (each.kind != "chaotic", each.kind == "steady", -each.exponents[0]))
    named = [replace(a, name=f"attractor {i} ({a.kind})") for i, a in enumerate(found, start=1)]
    return Statistics(
        **vars(named[0]),
        attractors=tuple(named),
        runaways=sum(runaways),
        unsettled=len(samples) - len(settled or samples),
    )


def _duration(typical: Typical, by_dimension: Mapping[int, float], periods: int) -> float:
    scales = typical.scales
    usual = by_dimension[min(typical.problem.space.dimension, 2)] / scales.rate
    return max(0.0 if scales.stiff else usual, periods * scales.periods[1])


def _calibrated_count(typical: Typical, given: int | None) -> int:
    """Calibrate on short runs, which also show how many exponents the dimension needs."""
    count, duration = given or 12, _duration(typical, PILOT, PILOT_PERIODS)
    while True:
        count = min(count, typical.size)
        exponents = typical.calibrate(duration, count).stretching.mean(axis=0)
        wanted = math.ceil(1.1 * kaplan_yorke(exponents)) + 2
        if given or wanted <= count or count == typical.size:
            return min(given or max(wanted, min(count, 8)), typical.size)
        count = math.ceil(1.5 * count)


class _Ensemble:
    """Independent trajectories of one length, each of which depends on its number alone."""

    def __init__(self, typical: Typical, time: float, count: int, seed: int) -> None:
        self._typical, self._time, self._count, self._seed = typical, time, count, seed

    def member(self, index: int) -> tuple[Sample | None, int]:
        """A trajectory that stays bounded, if one is found, and how many ran away before it."""
        rng, runaways = np.random.default_rng([self._seed, index]), 0
        while runaways < TRIES:
            try:
                state, lost = self._typical.start(rng, index)
            except NotFound:
                return None, runaways + TRIES
            runaways += lost
            try:
                return self._settled(state, rng), runaways
            except NoRecurrence:
                runaways += 1
        return None, runaways

    def summary(self, samples: Sequence[Sample]) -> Attractor:
        """The means over the trajectories on one attractor, as yet without a name."""
        typical, count = self._typical, self._count
        rows = np.array([sample.means for sample in samples])
        means, scatter = rows.mean(axis=0), _scatter(samples, rows)
        # Without chaos the scatter may vanish, though the run is still of finite length.
        plain = np.mean([sample.blocks.mean(axis=0) for sample in samples], axis=0)
        scatter = np.hypot(scatter, means - plain)
        bias = np.zeros(len(means))
        bias[:count] = np.mean([sample.bias for sample in samples], axis=0)
        noise = SIGNIFICANT * np.hypot(scatter, bias)[:count] + MARGINAL_GROWTH / self._time
        kind = "chaotic" if (means[:count] > noise).any() else "oscillating"
        is_forced = typical.problem.space.forced
        contracts = (means[:count] < -noise).all() and not is_forced
        if contracts or any(sample.rests for sample in samples):
            kind = "steady"
        if kind != "chaotic":
            bias = np.maximum(bias, self._change_when_finer(samples[0]))
        errors, order = np.hypot(scatter, bias), np.argsort(-means[:count], kind="stable")

        # The exponents of the symmetries and of time are exactly zero, whatever their noise says.
        marginal = len(typical.problem.group) + (kind != "steady" and not is_forced)
        nearest = np.argsort(np.abs(means[:count]))[:marginal]
        is_zero = np.isin(np.arange(count), nearest) & (np.abs(means[:count]) < noise)
        spectra = np.where(is_zero, 0.0, rows[:, :count])[:, order]
        spectrum, spread = spectra.mean(axis=0), np.where(is_zero, 0.0, errors[:count])[order]
        is_known = count == typical.size or spectrum.sum() < 0
        unstable, names = spectrum > 0, typical.problem.definition.observables
        return Attractor(
            name="",
            kind=kind,
            exponents=means[order],
            errors=errors[order],
            step_errors=bias[order],
            dimension=_dimension(spectrum, spread) if is_known else Estimate(math.nan, math.nan),
            total_instability=Estimate(float(spectrum @ unstable), float(spread @ unstable)),
            averages={
                name: Estimate(float(value), float(error))
                for name, value, error in zip(names, means[count:], errors[count:])
            },
            time=self._time,
            trajectories=len(samples),
            coefficients=samples[0].last_state,
        )

    def _settled(self, state: Array, rng: np.random.Generator) -> Sample:
        for _ in range(1 + MAX_EXTENSIONS):
            run = self._typical.run(state, rng, self._time, self._count, self._time / BLOCKS)
            sample = sample_of(self._typical, run, self._time, rng.uniform(1, 1.2))
            if sample.is_settled:
                break
            state = sample.last_state
        return sample

    def _change_when_finer(self, sample: Sample) -> Array:
        """How the means of a whole run change with half the step on a finer grid.

        Without chaos the two runs stay together, so this also sees the attractor itself move.
        """
        means, typical, start = [], self._typical, sample.last_state
        for accuracy in (sample.accuracy, sample.accuracy.finer_step().finer_grid()):
            rng = np.random.default_rng(0)
            try:
                run = typical.attempt(
                    start, rng, self._time, self._count, accuracy, sample.interval
                )
                means += [sample_of(typical, run, self._time, 1.0).means] if run else []
            except NoRecurrence:
                break
        return (
            np.abs(means[1] - means[0]) if len(means) == 2 else np.full_like(sample.means, np.inf)
        )


def _scatter(samples: Sequence[Sample], rows: Array) -> Array:
    """The standard error of the mean of `rows`. For few trajectories, their blocks count."""
    within = np.sqrt(np.sum([sample.errors**2 for sample in samples], axis=0)) / len(samples)
    if len(samples) == 1:
        return within
    between = rows.std(axis=0, ddof=1) / math.sqrt(len(samples))
    return between if len(samples) > 3 else np.maximum(between, within)


def _dimension(spectrum: Array, errors: Array) -> Estimate:
    """The Kaplan-Yorke dimension, with the changes that each exponent's error makes in it."""
    value = kaplan_yorke(spectrum)
    changes = [
        (kaplan_yorke(spectrum + nudge) - kaplan_yorke(spectrum - nudge)) / 2
        for nudge in np.diag(errors)
    ]
    return Estimate(float(value), float(np.linalg.norm(changes)))
