"""Predict the attractor's averages from a catalogue, and set them beside the typical values."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rpo.api.lyapunov import Attractor, Estimate, lyapunov
from rpo.convergence import arguments
from rpo.convergence.arguments import ProblemLike
from rpo.core.arrays import Array
from rpo.core.errors import InputError, unknown
from rpo.equation.problem import Problem
from rpo.io import inputs
from rpo.io.inputs import Solutions
from rpo.io.solution import ORBIT, Solution
from rpo.parallel.job import Comm, job, on_leader
from rpo.stability.spectrum import kaplan_yorke
from rpo.statistics import weights as schemes
from rpo.statistics.trajectory_averages import Typical

SCHEMES = ("instability", "cycles", "fitted")
# The cycle expansion is cut off at this quantile of the catalogue's stretching.
CUTOFF_QUANTILE = 0.5
# The trajectory that weights are fitted to, in units of the length of one typical trajectory,
# and the time between its samples in units of 1/σ.
TRAINING_LENGTH, TRAINING_INTERVAL = 16, 1.5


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


def average(
    catalogue: Solutions,
    *,
    weights: str | Sequence[str] = SCHEMES,
    time: float | None = None,
    seed: int = 0,
    problem: ProblemLike | None = None,
    comm: Comm | None = None,
) -> Averages:
    """Predict the averages on an attractor from a catalogue's orbits.

    If trajectories reach several attractors, the typical values are those of the first that
    `lyapunov` lists. docs/statistics.md describes the weights.

    Args:
        catalogue: A folder, a `Catalogue` or a list of solutions, all of one problem.
        weights: Any of "instability", "cycles" and "fitted".
        time: The length of each typical trajectory, as in `lyapunov`.
        seed: Selects those trajectories, and the functions that are fitted.
        problem: The equation, if the solutions' own record of it no longer leads there.
        comm: The ranks that take part, by default all.

    Returns:
        The predictions by each scheme, beside the typical values.

    Raises:
        InputError: There is no orbit, the catalogue mixes problems, or a weight is infinite.
        NotFound: The trajectories blow up.

    Example:
        >>> result = rpo.average("out/lorenz", weights="cycles")  # doctest: +SKIP
        >>> result.predicted["cycles"]["z"], result.typical["z"].value  # doctest: +SKIP
    """
    with job(comm) as world:
        for name in (chosen := inputs.listed(weights)):
            if name not in SCHEMES:
                raise unknown("weights", name, SCHEMES)
        solutions = on_leader(world, lambda: inputs.as_solutions(catalogue))
        orbits = [s for s in solutions if s.kind == ORBIT and s.verified]
        inputs.one_system(orbits, "average")
        problem = arguments.problem_of(orbits[0], problem)
        instability = np.array([orbit.spectrum.total_instability for orbit in orbits])
        if not instability.all() and set(chosen) - {"fitted"}:
            stable = orbits[instability.argmin()]
            raise InputError(f"{stable} is stable, so its weight is infinite; try --weights fitted")
        statistics = lyapunov(problem, time=time, seed=seed, comm=world)
        typical = {
            "lambda_1": Estimate(float(statistics.exponents[0]), float(statistics.errors[0])),
            "dimension": statistics.dimension,
            **statistics.averages,
        }
        table = np.array(
            [[_quantities(orbit).get(name, math.nan) for name in typical] for orbit in orbits]
        )
        predicted, zeta = {}, None
        if "instability" in chosen:
            predicted["instability"] = np.average(table, axis=0, weights=1 / instability)
        if "cycles" in chosen:
            cycle_weights, zeta = _cycle_weights(problem, orbits)
            predicted["cycles"] = cycle_weights @ table
        if "fitted" in chosen:
            fit = Fit(problem, orbits, statistics, np.random.default_rng([seed, 1, 0]))
            predicted["fitted"], predicted["segments"] = on_leader(
                world, lambda: fit.predictions(table, len(statistics.exponents))
            )
    by_name = {scheme: dict(zip(typical, row.tolist())) for scheme, row in predicted.items()}
    return Averages(typical, by_name, len(orbits), zeta, statistics.name)


class Fit:
    """Least-squares weights. They see a trajectory of their own, and none of the observables."""

    def __init__(
        self,
        problem: Problem,
        orbits: list[Solution],
        attractor: Attractor,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._orbits, self._attractor, self._rng = problem, orbits, attractor, rng

    def predictions(self, table: Array, exponents: int) -> tuple[Array, Array]:
        """From the orbits, and from as many segments of the same lengths."""
        typical = Typical(self._problem)
        rate = typical.scales.rate
        samples = math.ceil(TRAINING_LENGTH * self._attractor.time * rate / TRAINING_INTERVAL)
        # It goes on from the end of a typical trajectory, so it is on that attractor, and new.
        start, interval = self._attractor.coefficients, TRAINING_INTERVAL / rate
        training = typical.path(start, typical.accuracy, interval, samples)
        features = schemes.Features(self._problem.group, training, self._rng)
        parts = np.array_split(training, len(training) // 2000 + 1)
        target = np.sum([features(part).sum(axis=0) for part in parts], axis=0) / len(training)
        loops = (orbit.load_loop() for orbit in self._orbits)
        counted = ((loop, len(loop.coefficients)) for loop in loops)
        means = np.array([loop.weights(n) @ features(loop.frames(n)) for loop, n in counted])

        periods = [orbit.period for orbit in self._orbits]
        run = typical.run(training[-1], self._rng, sum(periods), exponents, 1 / rate)
        cuts = np.unique(np.ceil(np.cumsum(periods) / run.interval - 1e-6).astype(int))
        observed = np.array([*typical.observe(run.states).values()]).reshape(-1, len(run.states))
        segment_means, segment_table = [], []
        for span in map(slice, [0, *cuts], cuts):
            spectrum = run.stretching[span].mean(axis=0)
            segment_means.append(features(run.states[span]).mean(axis=0))
            segment_table.append(
                [spectrum[0], kaplan_yorke(spectrum), *observed[:, span].mean(axis=1)]
            )
        return (
            schemes.fitted(means, target) @ table,
            schemes.fitted(np.array(segment_means), target) @ np.array(segment_table),
        )


def _quantities(orbit: Solution) -> dict[str, float]:
    spectrum = orbit.spectrum
    return {
        "lambda_1": max(spectrum.leading_exponent, 0),
        "dimension": spectrum.dimension,
        **orbit.averages,
    }


def _prime_period(problem: Problem, orbit: Solution) -> float:
    """The least time after which any element of the whole group closes the orbit."""
    orders = map(problem.group.order, (None, *orbit.symmetry.closes_after))
    # Older files do not record the parts.
    return orbit.load_loop().period / (orbit.symmetry.parts or max(orders))


def _cycle_weights(problem: Problem, orbits: list[Solution]) -> tuple[Array, float]:
    """A catalogue holds one of each set of mirror images, so cycles are taken modulo those too."""
    periods = np.array([_prime_period(problem, orbit) for orbit in orbits])
    stretching = periods * [orbit.spectrum.total_instability for orbit in orbits]
    cutoff = max(float(np.quantile(stretching, CUTOFF_QUANTILE)), 1.5 * stretching.min())
    return schemes.cycle_expansion(periods, stretching, cutoff)
