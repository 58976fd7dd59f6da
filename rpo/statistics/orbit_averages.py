"""Predict the averages on an attractor from weighted orbits."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rpo.core.arrays import Array
from rpo.core.deadline import Deadline
from rpo.core.errors import Failure
from rpo.equation.problem import Problem
from rpo.io.solution import Solution
from rpo.parallel.job import Comm, on_leader
from rpo.parallel.progress import stage
from rpo.stability.spectrum import kaplan_yorke
from rpo.statistics import calibration, weights
from rpo.statistics.attractors import Attractor, Estimate
from rpo.statistics.benettin import Accuracy
from rpo.statistics.ensemble import measure_attractors
from rpo.statistics.options import EnsembleOptions
from rpo.statistics.runs import Runner
from rpo.survey.estimates import Cause
from rpo.survey.scales import estimate_scales

SCHEMES = ("instability", "cycles", "fitted")
# The cycle expansion needs every orbit below its cut-off. As a rule a catalogue has those up to
# this quantile of its stretching. The cut-off is at least the second number times the least.
CUTOFF_QUANTILE, LEAST_CUTOFF = 0.5, 1.5
# Weights are fitted to a trajectory as long as this many typical ones, so that it is as accurate as
# they are together. Its samples are the second number times 1/σ apart, and so nearly independent.
TRAINING_LENGTH, TRAINING_INTERVAL = 16, 1.5
# The features of this many states take 6 MB.
STATES_AT_ONCE = 2000


@dataclass(frozen=True, eq=False)
class Averages:
    """What orbits predict for an attractor's averages, and what trajectories give."""

    typical: Mapping[str, Estimate]
    """By quantity: `lambda_1`, `dimension` and the problem's observables."""
    predicted: Mapping[str, Mapping[str, float]]
    """By scheme and quantity. `segments` is `fitted` with pieces of a trajectory for orbits."""
    orbits: int
    zeta: float | None
    """The truncated zeta function, which is near 0 only if the cycle expansion can be trusted."""
    attractor: str
    """The name of the attractor that the typical values belong to."""


def predict_averages(
    problem: Problem,
    orbits: Sequence[Solution],
    schemes: Sequence[str],
    options: EnsembleOptions,
    comm: Comm,
    deadline: Deadline,
) -> Averages | Failure:
    """The predictions of some `SCHEMES`, beside the values on the first attractor.

    The fit gets the last third of the time, and is left out if that is not enough.
    """
    share = 2 / 3 if "fitted" in schemes else 1
    attractor = measure_attractors(
        problem, options, comm, deadline.within(share * deadline.remaining)
    )
    if isinstance(attractor, Failure):
        return attractor
    typical = {
        "lambda_1": Estimate(float(attractor.exponents[0]), float(attractor.errors[0])),
        "dimension": attractor.dimension,
        **attractor.averages,
    }
    table = np.array([[_quantities(o).get(name, math.nan) for name in typical] for o in orbits])
    instability = np.array([orbit.spectrum.total_instability for orbit in orbits])
    predicted, zeta = {}, None
    if "instability" in schemes:
        predicted["instability"] = np.average(table, axis=0, weights=1 / instability)
    if "cycles" in schemes:
        cycle_weights, zeta = _cycle_weights(problem, orbits, instability)
        predicted["cycles"] = cycle_weights @ table
    if "fitted" in schemes:
        rng = np.random.default_rng([options.seed, 1, 0])
        with stage("fitting the weights"):
            predicted |= on_leader(
                comm, lambda: _fitted(problem, orbits, table, attractor, rng, deadline)
            )
    by_name = {scheme: dict(zip(typical, row.tolist())) for scheme, row in predicted.items()}
    return Averages(typical, by_name, len(orbits), zeta, attractor.name)


def _quantities(orbit: Solution) -> dict[str, float]:
    spectrum = orbit.spectrum
    leading = max(spectrum.leading_exponent, 0)
    return {"lambda_1": leading, "dimension": spectrum.dimension, **orbit.averages}


def _cycle_weights(
    problem: Problem, orbits: Sequence[Solution], instability: Array
) -> tuple[Array, float]:
    """A catalogue holds one of each set of mirror images, so cycles are taken modulo those too."""
    periods = np.array([_prime_period(problem, orbit) for orbit in orbits])
    stretching = periods * instability
    cutoff = max(float(np.quantile(stretching, CUTOFF_QUANTILE)), LEAST_CUTOFF * stretching.min())
    return weights.cycle_expansion(periods, stretching, cutoff)


def _prime_period(problem: Problem, orbit: Solution) -> float:
    """The least time after which any element of the whole group closes the orbit."""
    orders = map(problem.group.order, (None, *orbit.symmetry.closes_after))
    # Older files do not record the parts.
    return orbit.load_loop().period / (orbit.symmetry.parts or max(orders))


def _fitted(
    problem: Problem,
    orbits: Sequence[Solution],
    table: Array,
    attractor: Attractor,
    rng: np.random.Generator,
    deadline: Deadline,
) -> dict[str, Array]:
    """The predictions by least-squares weights: of the orbits, and of as many segments."""
    scales = estimate_scales(problem, deadline)
    assert not isinstance(scales, Failure)  # they are kept from the typical trajectories
    fit = Fit.trained(Runner(problem, scales, deadline), attractor, rng)
    if isinstance(fit, Failure):
        logging.getLogger("rpo").warning("no weights were fitted: trajectories %s", fit)
        return {}
    predicted = {"fitted": fit.orbit_weights(orbits) @ table}
    segments = fit.by_segments([orbit.period for orbit in orbits], len(attractor.exponents), rng)
    return predicted if isinstance(segments, Failure) else {**predicted, "segments": segments}


@dataclass(frozen=True, eq=False)
class Fit:
    """The means of random features on a trajectory, which weights are to reproduce.

    The trajectory is none of those that give the typical values, and no feature is an observable.
    """

    runner: Runner
    accuracy: Accuracy
    features: weights.Features
    target: Array
    last_state: Array

    @classmethod
    def trained(
        cls, runner: Runner, attractor: Attractor, rng: np.random.Generator
    ) -> "Fit | Failure":
        """The fit to a trajectory that goes on from the end of a typical one."""
        start, interval = attractor.coefficients, TRAINING_INTERVAL / runner.scales.rate
        accuracy = calibration.first_accuracy(runner, start)
        if isinstance(accuracy, Failure):
            return accuracy
        count = math.ceil(TRAINING_LENGTH * attractor.time / interval)
        features, sums = None, []
        for states in runner.pieces(start, accuracy, interval, count):
            if isinstance(states, Failure):
                return states
            features = features or weights.Features(runner.problem.group, states, rng)
            for first in range(1, len(states), STATES_AT_ONCE):
                if runner.deadline.passed():
                    return Failure(Cause.OUT_OF_TIME)
                sums.append(features(states[first : first + STATES_AT_ONCE]).sum(axis=0))
            start = states[-1]
        assert features is not None
        return cls(runner, accuracy, features, np.sum(sums, axis=0) / count, start)

    def orbit_weights(self, orbits: Sequence[Solution]) -> Array:
        """The weights with which the orbits' own means best match the trajectory's."""
        means = [
            loop.weights(loop.frequencies) @ loop.map_frames(loop.frequencies, self.features)
            for loop in (orbit.load_loop() for orbit in orbits)
        ]
        return weights.fitted(np.array(means), self.target)

    def by_segments(
        self, periods: Sequence[float], exponents: int, rng: np.random.Generator
    ) -> Array | Failure:
        """The prediction with segments of a trajectory in place of orbits with these periods."""
        plan = calibration.plan_for(self.runner, self.accuracy, exponents)
        plan = replace(plan, interval=min(plan.interval, 1 / self.runner.scales.rate))
        runner = replace(self.runner, kept_states=None)
        run = runner.run(self.last_state, rng, sum(periods), plan)
        if isinstance(run, Failure):
            return run
        states = run.states[-len(run.stretching) :]
        cuts = np.unique(np.ceil(np.cumsum(periods) / run.plan.interval).astype(int))
        cuts, means, table = cuts[cuts < len(states)], [], []
        for segment, stretching in zip(np.split(states, cuts), np.split(run.stretching, cuts)):
            spectrum = stretching.mean(axis=0)
            means.append(self.features(segment).mean(axis=0))
            observed = runner.observe(segment).mean(axis=0)
            table.append([spectrum[0], kaplan_yorke(spectrum), *observed])
        return np.asarray(weights.fitted(np.array(means), self.target) @ np.array(table))
