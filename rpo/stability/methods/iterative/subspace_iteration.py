"""The leading multipliers of a large system, by subspace iteration around its orbit."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rpo.core.arrays import TAU, Array, Shape, flatten
from rpo.core.errors import Failure
from rpo.core.tolerances import STRUCTURAL_ZERO
from rpo.kernels.simd.arrays import DOUBLE, SINGLE
from rpo.parallel.ranks import rank_group
from rpo.stability.blocks.marginal import VANISHING, DeflatedSystem, completed
from rpo.stability.blocks.periodic_schur import orthogonalised
from rpo.stability.coordinates import Coordinates, as_states, linearised_rates
from rpo.stability.estimate import SpectrumEstimate, SpectrumFailure, paired
from rpo.stability.methods.iterative.qr_sweep import QrSweep, SweepResult
from rpo.stability.methods.iterative.stepping import (
    LONGEST_STEP,
    SHORTEST_SHARE,
    SPARE,
    SteppingMethod,
    allows_single_precision,
)
from rpo.stability.methods.tangent_resolution import TangentResolution
from rpo.stability.request import MAX_BYTES, SpectrumRequest
from rpo.symmetry.group import Element
from rpo.timestepping.rates import safe_interval
from rpo.timestepping.step_size import accurate_step, stable_step

# The wanted vectors must return to their subspace this closely: in the first rough passes, as a
# rule, and when a count is asked for. The error of a value is about the square.
ROUGH_RESIDUAL, RESIDUAL, CAREFUL_RESIDUAL = 1e-3, 1e-4, 1e-6
# The rough passes have this many times the step. A step that blows up is divided by as much.
ROUGH_FACTOR = 4
# More passes than this cost more than a whole basis would, if that can be had at all.
MAX_PASSES = 300
# Between two cuts, the wanted vectors may shrink beside the others by this much and keep 8 digits,
# or 4 in single precision. That is measured, so cuts start so many safe intervals apart.
MAX_CONTRACTION, FIRST_INTERVAL = {DOUBLE: 1e-8, SINGLE: 1e-3}, 1.4
# A whole basis is carried if it is at most this many times the vectors needed; and up to this size,
# once iteration has cost as much as it would.
NEARLY_WHOLE, WHOLE_UP_TO = 1.25, 1000
# Spare vectors are added until the last should shrink by this logarithm beside the wanted ones in
# one pass, which then gains five digits.
SEPARATION = 12.0
# With several axes L understates the gaps, and from this σT a third as many spare vectors will do.
LONG_ORBIT = 5.0
# The stability of a step is tried at so many states. One that fails elsewhere is cut later.
STABILITY_STATES = 4
# New vectors get this much noise, both smooth and rough, so that no symmetry class is left out.
NOISE, SMOOTH_DEGREE = 0.1, 8


@dataclass(frozen=True, eq=False)
class SettledPass:
    """The last pass of an iteration, which began with the basis `start`."""

    start: Array
    result: SweepResult
    residual: float
    """How far the wanted vectors are from returning to their subspace; 0 if they converged."""


class SubspaceIteration(SteppingMethod):
    """Carries a basis around the orbit until it returns to itself.

    The exact marginal directions head the basis at every cut. The basis is kept from one
    computation to the next, so that a finer step or grid starts from a converged one.
    """

    def __init__(self, request: SpectrumRequest, resolution: TangentResolution) -> None:
        problem, rate, is_steady = request.problem, request.rate, request.loop.is_steady
        if is_steady:  # it is an orbit of any period
            request = replace(request, period=1 / rate, closing=Element(request.velocity / rate))
        super().__init__(request, resolution)
        probes = problem.space.resize(request.sample_states(), resolution.shape)
        step = request.agree(accurate_step(problem, probes, 1 / rate, request.tuning.step_error))
        step = min(step or np.inf, LONGEST_STEP / rate)
        self._rough_step = ROUGH_FACTOR * step
        self._step = min(step, request.period / (1 if is_steady else request.tuning.fewest_steps))
        self._shortest_step = SHORTEST_SHARE * self._step
        self._stable_steps: dict[Shape, float] = {}
        is_single = not is_steady and allows_single_precision(request, probes[0], self._step)
        self._is_single, self._is_whole = is_single, request.options.solver == "dense"
        self._basis = np.zeros((0, len(problem.space.fields), *resolution.shape), complex)
        """Without the marginal directions."""
        self._cuts, self._count, self._passes, self._passes_due = 2, 0, 0, 0

    @property
    def _precision(self) -> np.dtype:
        return SINGLE if self._is_single and not self._is_whole else DOUBLE

    def _estimate(
        self, request: SpectrumRequest, resolution: TangentResolution, step_factor: int
    ) -> SpectrumEstimate | Failure:
        shape, period = resolution.shape, request.period
        self._count = max(self._count, _vectors_needed(request, resolution))
        # A subspace has about half the unknowns, or fewer.
        nearly = NEARLY_WHOLE * (4 if request.subspace else 1)
        nearly = 1 if request.options.solver == "krylov" else nearly
        self._is_whole |= resolution.size <= nearly * self._count
        interval = safe_interval(request.problem, shape, resolution.wanted, request.rate)
        self._cuts = max(self._cuts, math.ceil(period / (FIRST_INTERVAL * interval)))
        sweep = QrSweep(request, shape, self._cuts, self._count)
        request.require_memory(sweep.memory(resolution.size if self._is_whole else self._count))
        self._step = self._stable(shape, step_factor * self._step) / step_factor
        if self._fill(sweep) and not self._is_whole:
            self._passes_due = _passes_to_emerge(resolution, period)
            self._settle(sweep, resolution, self._stable(shape, self._rough_step), ROUGH_RESIDUAL)
        tolerance = CAREFUL_RESIDUAL if request.options.count else RESIDUAL
        while self._step >= self._shortest_step or self._step > sweep.interval / 4:
            # An even number of steps between cuts lets the baseline have exactly half as many.
            pairs = math.ceil(sweep.interval / (2 * self._step) - STRUCTURAL_ZERO)
            self._step = sweep.interval / (2 * pairs)
            last = self._settle(sweep, resolution, step_factor * self._step, tolerance)
            if isinstance(last, Failure):
                if last.reason is SpectrumFailure.OUT_OF_TIME:
                    return last
                self._step /= ROUGH_FACTOR
            elif (
                pairs > 1
                and request.agree(last.result.contraction) < MAX_CONTRACTION[self._precision]
            ):
                self._cuts *= 2
                sweep = QrSweep(request, shape, self._cuts, self._count)
            else:
                return request.agree(self._values(request, resolution, sweep, last))
        return Failure(SpectrumFailure.NOT_FINITE)

    @property
    def _iterated_time(self) -> float:
        return math.inf if self._is_whole else self._passes * self.request.period

    def _stable(self, shape: Shape, step: float) -> float:
        """`step`, or less if short waves need it. `fewest_steps` spares most orbits the trial."""
        request = self.request
        is_at_risk = request.tuning.is_costly or request.loop.is_steady
        if is_at_risk and step > self._stable_steps.get(shape, 0.0):
            ranks, states = rank_group(request.comm), request.sample_states()[:STABILITY_STATES]
            own = request.problem.space.resize(states[ranks.share(len(states))], shape)
            step = stable_step(request.problem, own, step, self._shortest_step)
            self._stable_steps[shape] = step = min(ranks.allgather(step))
        return step

    def _fill(self, sweep: QrSweep) -> bool:
        """Bring the basis to the sweep's modes and to its number. Tells whether vectors are new."""
        request, shape, marginal = self.request, sweep.shape, sweep.marginal
        space, subspace = request.problem.space, request.subspace
        rank, rows = len(marginal), flatten(space.resize(self._basis, shape))
        missing = self._count - rank - len(rows)
        if self._is_whole:
            coordinates = Coordinates(request.problem, shape, subspace)
            known = np.concatenate([marginal, rows])[: len(coordinates)]
            known = coordinates.of(as_states(known, (len(space.fields), *shape)))
            rows = flatten(coordinates.states(completed(known).T[rank:]))
        elif missing > 0:
            rng, new = np.random.default_rng(0), space.basis(shape, self._count)[-missing:]
            for width in (SMOOTH_DEGREE, max(shape, default=1)):
                new = new + NOISE * np.array([space.random(rng, shape, width) for _ in new])
            rows = np.concatenate([rows, flatten(subspace.project(new) if subspace else new)])
            _, sizes, rows = np.linalg.svd(rows - rows @ marginal.T @ marginal, full_matrices=False)
            rows = rows[sizes > VANISHING]
        else:
            rows = orthogonalised(np.concatenate([marginal, rows]).T)[0].T[rank:]
        self._basis = as_states(request.agree(rows), (len(space.fields), *shape))
        return missing > 0

    def _settle(
        self, sweep: QrSweep, resolution: TangentResolution, step: float, tolerance: float
    ) -> SettledPass | Failure:
        """Go around until the wanted vectors return to their subspace."""
        request, rank = self.request, len(sweep.marginal)
        count = rank + len(self._basis)
        flow = sweep.flow(count, step, self._precision)
        # Values that accumulate never separate, so only those above them can converge.
        tail = resolution.tail
        floor = request.isolated_above(tail) * request.period if tail.accumulates else -np.inf
        self._passes = 0
        while True:
            start = np.concatenate([sweep.marginal, flatten(self._basis)])
            if isinstance(result := sweep.around(flow, start, resolution.wanted), Failure):
                return result
            self._basis = as_states(result.basis[rank:], self._basis.shape[1:])
            residuals = np.linalg.norm(result.basis - result.basis @ start.T @ start, axis=1)
            # A residual is an error in log(multiplier), which matters less the larger that is.
            residuals *= (result.growth > floor) / np.maximum(1, -result.growth)
            residual = request.agree(float(residuals[: resolution.wanted + 1].max()))
            self._passes, self._passes_due = self._passes + 1, self._passes_due - 1
            if self._is_whole or (residual < tolerance and self._passes_due <= 0):
                return SettledPass(start, result, 0.0)
            is_cheaper = resolution.size <= min(WHOLE_UP_TO, self._passes * count / 2)
            is_cheaper &= request.options.solver == "auto"
            if is_cheaper and sweep.memory(resolution.size) < MAX_BYTES:
                self._is_whole = True
                self._fill(sweep)
                if tolerance <= RESIDUAL:
                    return self._settle(sweep, resolution, step, tolerance)
            if self._is_whole or self._passes == MAX_PASSES:
                return SettledPass(start, result, residual)

    def _values(
        self,
        request: SpectrumRequest,
        resolution: TangentResolution,
        sweep: QrSweep,
        last: SettledPass,
    ) -> SpectrumEstimate:
        def to_states(vectors: Array) -> Array:
            parts = np.stack([vectors.real, vectors.imag], axis=1)
            return as_states(parts @ last.start, self._basis.shape[1:])

        factors, period, rank = last.result.factors, request.period, len(sweep.marginal)
        factors[-1] = last.start @ last.result.basis.T @ factors[-1]
        estimate = DeflatedSystem(factors, rank, to_states).floquet_values(
            request.options, period, sweep.exact_multipliers, resolution.wanted + 2
        )
        values, errors = estimate.values, estimate.errors.copy()
        errors[rank:] += last.residual * np.maximum(1 / period, -values[rank:].real)
        if request.loop.is_steady:
            values = _unwrapped(request, values, as_states(last.start, self._basis.shape[1:]))
        estimate = replace(estimate, values=values, errors=errors, shape=sweep.shape)
        if resolution.tail.accumulates and not self._is_whole:
            return estimate.bounded_below(request.isolated_above(resolution.tail))
        return estimate


def _vectors_needed(request: SpectrumRequest, resolution: TangentResolution) -> int:
    """How many vectors to iterate for the wanted values, judged by the damping of L."""
    growth, wanted = request.problem.linear_growth(resolution.shape), resolution.wanted
    is_long = request.tuning.is_costly and request.rate * request.period > LONG_ORBIT
    most = wanted + (wanted // 3 if is_long else wanted)
    gaps = (growth[min(wanted, len(growth) - 1)] - growth[:most]) * request.period
    return max(wanted + SPARE, int((gaps < SEPARATION).sum()))


def _passes_to_emerge(resolution: TangentResolution, period: float) -> int:
    """The passes in which an unstable vector is sure to outgrow waves that accumulate below it."""
    gap = max(abs(resolution.tail_bound) * period, SEPARATION / MAX_PASSES)
    return math.ceil(SEPARATION / gap) if resolution.tail.accumulates else 0


def _unwrapped(request: SpectrumRequest, values: Array, basis: Array) -> Array:
    """A steady state's eigenvalues, whose frequencies a map gives only modulo 2π over its time."""
    problem, turn = request.problem, TAU / request.period
    state = problem.space.resize(request.loop.mean_state(), problem.space.shape_of(basis))
    images = linearised_rates(problem, request.velocity, state, basis)
    rough = np.linalg.eigvals(flatten(basis) @ flatten(images).T)
    nearest = rough[paired(values, rough, turn)[0]]
    return values + 1j * turn * np.round((nearest.imag - values.imag) / turn)
