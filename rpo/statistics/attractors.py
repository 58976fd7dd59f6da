"""The exponents and averages of an attractor, from the trajectories that reached it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from rpo.core.arrays import Array
from rpo.stability.spectrum import kaplan_yorke
from rpo.statistics.runs import Runner
from rpo.statistics.samples import MARGINAL_GROWTH, Sample
from rpo.statistics.steady import StableState

CHAOTIC, OSCILLATING, STEADY, TRANSIENT = KINDS = ("chaotic", "oscillating", "steady", "transient")
# An exponent within this many of its errors of zero may be zero. By chance, one in 16,000 is not.
SIGNIFICANT = 4.0
# The scatter between fewer trajectories than this is too uncertain to stand alone.
FEW_TRAJECTORIES = 4


class Estimate(NamedTuple):
    """A number with its error."""

    value: float
    error: float
    """The standard error of the mean over trajectories, together with that of the step and grid."""


UNKNOWN = Estimate(math.nan, math.nan)


@dataclass(frozen=True, eq=False)
class Attractor:
    """The exponents and averages of the trajectories that reached one attractor."""

    name: str
    """Its place in the list and its kind, such as "attractor 1 (chaotic)"."""
    kind: str
    """"chaotic"; "oscillating", with no exponent shown positive; "steady", up to the group; or
    "transient", if the trajectories are not chaotic and have not settled."""
    exponents: Array
    """Descending, for each unit of time."""
    errors: Array
    """Those of the exponents, with `step_errors` included."""
    step_errors: Array
    """The part that is due to the time step and the grid."""
    dimension: Estimate
    """Kaplan-Yorke. It is NaN for a transient, or if too few exponents were asked for."""
    total_instability: Estimate
    """The sum of the positive exponents."""
    averages: Mapping[str, Estimate]
    """The time average of each observable."""
    time: float
    """The length of each trajectory. One that comes to rest is not followed to its end."""
    trajectories: int
    """How many reached this attractor."""
    coefficients: Array = field(repr=False)
    """A state on it, as (field, *modes)."""


@dataclass(frozen=True, eq=False)
class Statistics(Attractor):
    """The first of the attractors that were reached, together with the list of all."""

    attractors: tuple[Attractor, ...]
    """By kind, and then by leading exponent, the largest first."""
    runaways: int
    """The trajectories that blew up. Each was left out, and replaced by another."""
    unsettled: int
    """The trajectories that were left out because they were still on their way."""


def listed(attractors: Sequence[Attractor], runaways: int, unsettled: int) -> Statistics:
    """The attractors in their order, and with their names."""
    ordered = sorted(attractors, key=lambda each: (KINDS.index(each.kind), -each.exponents[0]))
    named = tuple(
        replace(each, name=f"attractor {place} ({each.kind})")
        for place, each in enumerate(ordered, start=1)
    )
    return Statistics(**vars(named[0]), attractors=named, runaways=runaways, unsettled=unsettled)


def steady_attractor(runner: Runner, copies: Sequence[StableState], time: float) -> Attractor:
    """The attractor of trajectories that came to rest at one state, or at nearly equal ones."""
    first, names = copies[0], runner.problem.definition.observables
    observed = np.concatenate([runner.observe(each.state[None]) for each in copies])
    averages = map(Estimate, observed[0].tolist(), np.ptp(observed, axis=0).tolist())
    spectrum = np.where(np.abs(first.exponents) > first.errors, first.exponents, 0.0)
    is_known = spectrum.sum() < 0 or len(spectrum) == _dimension_of_space(runner, first.state)
    return Attractor(
        name="",
        kind=STEADY,
        exponents=first.exponents,
        errors=first.errors,
        step_errors=first.errors,
        dimension=Estimate(kaplan_yorke(spectrum), 0.0) if is_known else UNKNOWN,
        total_instability=Estimate(0.0, 0.0),
        averages=dict(zip(names, averages)),
        time=time,
        trajectories=len(copies),
        coefficients=first.state,
    )


class SampleMeans:
    """The means over the trajectories of one length that lie on one attractor."""

    def __init__(self, runner: Runner, samples: Sequence[Sample], time: float) -> None:
        self._runner, self._samples, self._time = runner, samples, time
        self._count = count = samples[0].plan.tangents
        rows = np.array([sample.means for sample in samples])
        self._means = rows.mean(axis=0)
        # Without chaos the scatter may vanish, though the run is still of finite length.
        plain = np.mean([sample.blocks.mean(axis=0) for sample in samples], axis=0)
        self._scatter = np.hypot(_scatter(samples, rows), self._means - plain)
        self._bias = np.zeros_like(self._means)
        self._bias[:count] = np.mean([sample.bias for sample in samples], axis=0)
        errors = np.hypot(self._scatter, self._bias)[:count]
        self._noise = SIGNIFICANT * errors + MARGINAL_GROWTH / time

    @property
    def kind(self) -> str:
        exponents, is_autonomous = self._means[: self._count], self._is_autonomous
        contracts = is_autonomous and (exponents < -self._noise).all()
        if contracts or any(sample.rests for sample in self._samples):
            return STEADY
        if (exponents > self._noise).any():
            return CHAOTIC
        return OSCILLATING if any(sample.is_settled for sample in self._samples) else TRANSIENT

    def attractor(self, further_bias: Array) -> Attractor:
        """The result, with errors from the step and the grid of at least `further_bias`."""
        problem, count, kind, means = self._runner.problem, self._count, self.kind, self._means
        exponents, bias = means[:count], np.maximum(self._bias, further_bias)
        errors, order = np.hypot(self._scatter, bias), np.argsort(-exponents, kind="stable")

        # The exponents of the symmetries and of time are exactly zero, whatever their noise says.
        marginal = len(problem.group) + (kind != STEADY and self._is_autonomous)
        nearest = np.argsort(np.abs(exponents))[:marginal]
        is_zero = np.isin(np.arange(count), nearest) & (np.abs(exponents) < self._noise)
        spectrum, spread = np.where(is_zero, 0.0, [exponents, errors[:count]])[:, order]
        state = self._samples[0].last_state
        is_known = spectrum.sum() < 0 or count == _dimension_of_space(self._runner, state)
        unstable = spectrum > 0
        averages = map(Estimate, means[count:].tolist(), errors[count:].tolist())
        return Attractor(
            name="",
            kind=kind,
            exponents=means[order],
            errors=errors[order],
            step_errors=bias[order],
            dimension=_dimension(spectrum, spread) if is_known and kind != TRANSIENT else UNKNOWN,
            total_instability=Estimate(float(spectrum @ unstable), float(spread @ unstable)),
            averages=dict(zip(problem.definition.observables, averages)),
            time=self._time,
            trajectories=len(self._samples),
            coefficients=state,
        )

    @property
    def _is_autonomous(self) -> bool:
        return self._runner.problem.forcing.is_autonomous


def _dimension_of_space(runner: Runner, state: Array) -> int:
    space = runner.problem.space
    return space.declared.degrees_of_freedom(space.shape_of(state))


def _scatter(samples: Sequence[Sample], rows: Array) -> Array:
    """The standard error of the mean of `rows`. For few trajectories, their blocks count."""
    within = np.sqrt(np.sum([sample.errors**2 for sample in samples], axis=0)) / len(samples)
    if len(samples) == 1:
        return within
    between = rows.std(axis=0, ddof=1) / math.sqrt(len(samples))
    return np.maximum(between, within) if len(samples) < FEW_TRAJECTORIES else between


def _dimension(spectrum: Array, errors: Array) -> Estimate:
    """The Kaplan-Yorke dimension, with the changes that each exponent's error makes in it."""
    changes = [
        (kaplan_yorke(spectrum + change) - kaplan_yorke(spectrum - change)) / 2
        for change in np.diag(np.minimum(errors, np.abs(spectrum).sum()))
    ]
    return Estimate(kaplan_yorke(spectrum), float(np.linalg.norm(changes)))
