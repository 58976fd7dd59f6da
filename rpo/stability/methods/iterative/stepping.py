"""What the methods have in common that carry a few perturbations by time steps."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import replace

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.equation.problem import Problem
from rpo.kernels.simd.arrays import DOUBLE, SINGLE, SINGLE_ERROR
from rpo.stability.blocks.periodic_schur import TINY
from rpo.stability.estimate import SpectrumEstimate
from rpo.stability.methods.galerkin import TOLERABLE_ERROR, GalerkinMethod
from rpo.stability.methods.method import Computation, ErrorSource, Rerun
from rpo.stability.methods.tangent_resolution import TangentResolution
from rpo.stability.request import SpectrumRequest
from rpo.timestepping.etdrk4 import Etdrk4

# The relative error that is sought; and that of a first round where a second trebles the cost.
TARGET_ERROR, COSTLY_TARGET_ERROR = 1e-4, 2e-4
# Halving the step divides the error by 16, and by less where stiffness lowers the order. The
# marginal values show the factor. It is trusted between these limits, and is the last without them.
LEAST_GAIN, MOST_GAIN, USUAL_GAIN = 2.0, 7.0, 4.0
# The change with more modes is about the error itself. This factor leaves a margin.
MARGIN = 2
# The last vector of a basis converges slowest, and is taken to gain at least this share in a pass.
LEAST_PROGRESS = 1 / 300
# The first step is at most this, in units of 1/σ. If tangents blow up it is shortened, down to the
# second share of itself.
LONGEST_STEP, SHORTEST_SHARE = 0.05, 1e-3
# The last vectors of an iteration converge slowly, so there are at least so many spare ones.
SPARE = 4


class SteppingMethod(GalerkinMethod):
    """Measures the errors of the step and of the modes apart, so as to reduce only the larger.

    A baseline has twice the step of the main computation. A third computation has that step too,
    but more modes and a truncated loop.
    """

    _step: float
    """The longest time step of the main computation."""

    def __init__(self, request: SpectrumRequest, resolution: TangentResolution) -> None:
        super().__init__(request, resolution)
        self._is_first_round = True
        self._baseline: SpectrumEstimate | None = None
        self._main: SpectrumEstimate | None = None

    @abstractmethod
    def _estimate(
        self, request: SpectrumRequest, resolution: TangentResolution, step_factor: int
    ) -> SpectrumEstimate | Failure:
        """At least the wanted values at a resolution, with `step_factor` times the step."""

    @property
    def _iterated_time(self) -> float:
        """How long the last estimate iterated on the one before. It is infinite if exact."""
        return math.inf

    def compute(self) -> Computation | Failure:
        def coarse() -> SpectrumEstimate | Failure:
            return self._estimate(self.request.without_vectors(), self.resolution, step_factor=2)

        if self._is_first_round:
            baseline = self._enlarged_until_complete(coarse)
        else:
            baseline = self._baseline or coarse()
        if isinstance(baseline, Failure):
            return baseline
        if isinstance(wide := self._estimate(self._second, self.resolution.finer(), 2), Failure):
            return wide
        time = self._iterated_time
        if isinstance(main := self._estimate(self.request, self.resolution, 1), Failure):
            return main
        self._baseline, self._main, estimate = baseline, main, self._leading(main)
        # The marginal values are known exactly, and need no rerun.
        weights = ~estimate.marginal
        remaining = _remaining_change(estimate.values.real - wide.values.real.min(), time)
        reruns = [
            Rerun(ErrorSource.STEP, baseline, weights / (_gain(baseline, main) - 1)),
            Rerun(ErrorSource.MODES, wide, weights * MARGIN, baseline),
            # A value that lay more than 1/time higher would have converged.
            Rerun(ErrorSource.ITERATION, wide, weights * MARGIN * remaining, baseline, 1 / time),
        ]
        return Computation(estimate, reruns)

    def completed(self, estimate: SpectrumEstimate) -> SpectrumEstimate:
        """Reruns may agree by chance, so no error is below that of a less damped value."""

        def rising(errors: Array) -> Array:
            return np.where(estimate.marginal, errors, np.maximum.accumulate(errors))

        assert estimate.exponent_errors is not None
        errors, exponent_errors = rising(estimate.errors), rising(estimate.exponent_errors)
        return replace(estimate, errors=errors, exponent_errors=exponent_errors)

    def is_accurate(self, estimate: SpectrumEstimate) -> bool:
        sought = COSTLY_TARGET_ERROR if self._is_first_round else TOLERABLE_ERROR
        is_enough = self.request.tuning.is_costly and self._is_good_for_its_cost(estimate, sought)
        return is_enough or self._error(estimate) < TARGET_ERROR

    def refine(self, sources: set[ErrorSource]) -> bool:
        self._is_first_round = False
        if ErrorSource.STEP in sources:
            self._step, self._baseline = self._step / 2, self._main
        if sources - {ErrorSource.STEP}:
            self._baseline = None
        if ErrorSource.MODES in sources:
            finer = self.resolution.finer()
            self.resolution = finer if finer.size <= self._largest else self.resolution
        return bool(sources)


def allows_single_precision(request: SpectrumRequest, state: Array, step: float) -> bool:
    """Whether it pays, no particular accuracy was asked for, and the numbers lie in its range.

    Its round-off differs from one computation to the next, and so shows in the errors.
    """
    if not request.tuning.is_costly or request.options.count or request.options.vectors:
        return False
    return request.agree(_fits_single_precision(request.problem, state, step))


def _fits_single_precision(problem: Problem, state: Array, step: float) -> bool:
    shape = problem.space.shape_of(state)
    noise = problem.space.random(np.random.default_rng(0), shape)[None]
    single, double = (
        Etdrk4(problem, shape, step, step, 1, precision).carry(state, noise)[1] - noise
        for precision in (SINGLE, DOUBLE)
    )
    return bool(np.linalg.norm(single - double) < SINGLE_ERROR * np.linalg.norm(double))


def _remaining_change(gaps: Array, time: float) -> Array:
    """How many times their last change some values have still to change, beyond once.

    Iterating for a `time` multiplies the error by r = exp(-gap · time), where the gap is that to
    the last exponent of the basis. So r/(1 - r) times the change is still to come.
    """
    progress = np.clip(np.maximum(gaps, TINY) * time, LEAST_PROGRESS, 1)
    return np.maximum(1 / np.expm1(progress) - 1, 0)


def _gain(coarse: SpectrumEstimate, fine: SpectrumEstimate) -> float:
    """The factor by which halving the step has reduced the error."""
    before, after = (each.errors[each.marginal].max(initial=0) for each in (coarse, fine))
    return float(np.clip(before / after, LEAST_GAIN, MOST_GAIN)) if after else USUAL_GAIN
