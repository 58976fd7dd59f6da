"""A curve of solutions: its points, their spectra, and the form in which they are computed."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from rpo.continuation.arclength_scaling import ArclengthScaling
from rpo.continuation.corrector import Corrector, inside_domain
from rpo.continuation.linear_invariants import totals_of
from rpo.continuation.reasons import StepFailure
from rpo.convergence.pipeline import Pipeline
from rpo.core.arrays import Array
from rpo.core.errors import NotFound
from rpo.core.fourier import ladder
from rpo.equation.problem import Problem
from rpo.io.settings import Settings
from rpo.io.solution import Solution
from rpo.orbits.decay import needed, support, trimmed
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm
from rpo.solvers.snes import Method
from rpo.stability.driver import floquet
from rpo.stability.spectrum import Spectrum
from rpo.systems.extended_state import ExtendedState, Metric

# The parameter's part of a unit tangent may have either sign by error if it is below this.
STATIONARY = 1e-7
# Shares of the fields' size below which a state is small, and is zero but for round-off.
SMALL, ZERO = 1e-4, 1e-10
# A branch may need this many coefficients, or this many times those of its start.
MAX_COEFFICIENTS, MAX_ENLARGEMENT = 20_000, 50
FEWEST_POINTS = 16
# A term with corners gives spectra that fall as a power, so no more than this can be asked of them.
CORNER_DECAY = 1e-7
# A field is given a scale of its own once it is this many times smaller than the largest.
LIKE_SIZES = 4
# A clock is first tried at this resolution, and again whenever that has grown by this factor.
# Clocks are compared by the modes that exceed the third, which is clear of the loop's error.
CLOCK_FROM, RECLOCK, JUDGED_AT = 256, 1.3, 1e-7
# Modes are dropped once they lie this far below the decay asked for, so that they stay dropped.
SPARE_DECAY = 1e-3
# A point that fails verification is solved again with spectra that fall this much further,
# down to round-off.
FURTHER_DECAY, DEEPEST_DECAY = 1 / 30, 1e-15


@dataclass(frozen=True, eq=False)
class Point:
    """A solution, and the direction in which the branch goes on from it."""

    position: ExtendedState
    tangent: ExtendedState

    def heading(self, metric: Metric, share: float = 1.0) -> int:
        """1 if the parameter grows, -1 if it falls, and 0 if this share of its slope is noise."""
        slope = metric.unit(self.tangent).value / metric.span
        return int(np.sign(slope)) if share * abs(slope) > STATIONARY else 0


class Curve:
    """The solutions of one problem as one of its parameters varies.

    Every method that solves raises NotFound if it fails.

    Args:
        problem: The equation, at the parameters of `start`.
        parameter: The name of the parameter that varies.
        start: The first solution.
        target: The value that the parameter is to reach.
        discrete: The discrete symmetry after which the orbits close, if any.
        method: The user's choice of solver and phase condition.
        comm: The ranks that share each solve, and each large loop.

    Attributes:
        ruler: The sizes of the fields and of the parameter.
        totals: The number of conserved totals, which are held at their values in `start`.
    """

    def __init__(
        self, problem: Problem, parameter: str, start: Loop, target: float, discrete: str | None,
        method: Method, comm: Comm,
    ) -> None:  # fmt: skip
        self._problem, self.parameter, self.discrete = problem, parameter, discrete
        self._method, self.comm = method, comm
        self._limit = max(MAX_COEFFICIENTS, MAX_ENLARGEMENT * start.size)
        self._pipeline = Pipeline(problem, method, comm)
        self._decay = CORNER_DECAY if problem.definition.has_corners else self._pipeline.decay
        self._clocked_at = CLOCK_FROM / RECLOCK
        self.ruler = ArclengthScaling(problem.group, target)
        self.see(first := ExtendedState.of(start, problem.parameters[parameter]))
        self.totals = len(self.total_changes(first))

    def see(self, position: ExtendedState) -> None:
        """Let a point of the branch count in the metric, and in the scales of the fields."""
        self.ruler.see(position)
        sizes = self.ruler.sizes
        scales = np.minimum(LIKE_SIZES * sizes / sizes.max(), 1)
        scales[list(self._problem.space.angles)] = 1
        scaled = self._problem.scaled(scales)
        if scaled is not self._problem:
            self._problem, self._pipeline = scaled, Pipeline(scaled, self._method, self.comm)

    def pipeline(self, value: float) -> Pipeline:
        """The steps of a solve, for the scaled problem at this value of the parameter."""
        if value != self._pipeline.problem.parameters[self.parameter]:
            with inside_domain():
                problem = self._problem.with_parameters(**{self.parameter: value})
            self._pipeline = Pipeline(problem, self._method, self.comm)
        return self._pipeline

    def loop(self, position: ExtendedState) -> Loop:
        """The loop of a position, in the space and the scales of the pipeline's problem."""
        problem = self.pipeline(position.value).problem
        return position.scaled(1 / problem.space.units).loop(problem)

    def position(self, loop: Loop, value: float) -> ExtendedState:
        """The inverse of `loop`. Positions are always in the user's units."""
        return ExtendedState.of(loop.among(self.comm), value).scaled(loop.group.space.units)

    def total_changes(self, position: ExtendedState) -> list[Array]:
        """For each conserved total, the change of the coefficients that raises it most steeply."""
        problem, metric = self.pipeline(position.value).problem, self.metric(position)
        loop, units = self.loop(position), problem.space.units
        totals = totals_of(problem, loop, metric.size / units)
        return [loop.constant(total.weights / units * metric.size**2) for total in totals]

    def closed(self, position: ExtendedState) -> ExtendedState:
        """An orbit that closes after a discrete symmetry, as one that is solved on one part."""
        if self.discrete is None or position.is_steady:
            return position
        loop, period, closing = self.pipeline(position.value).to_fundamental_period(
            self.loop(position), self.discrete
        )
        return self.position(loop.closed_by(closing, period), position.value)

    def metric(self, position: ExtendedState) -> Metric:
        """The metric for steps that start at `position`."""
        return self.ruler.metric(position)

    def place(self, value: float) -> str:
        """A value of the parameter, as messages name it."""
        return f"{self.parameter}={value:.6g}"

    def corrected(
        self, guess: ExtendedState, normal: ExtendedState, tighter: float = 1.0
    ) -> ExtendedState:
        """The solution on the hyperplane through `guess` that is normal to `normal`.

        `tighter` divides the tolerance, for where Newton's matrix is nearly singular.
        """
        return self._corrector(guess).on_hyperplane(normal, tighter)

    def at_value(self, guess: ExtendedState, value: float) -> ExtendedState:
        """The solution near `guess` at exactly this value of the parameter."""
        return self._corrector(replace(guess, value=value)).at_own_value()

    def point(self, position: ExtendedState, heading: ExtendedState) -> Point:
        """A solution with its unit tangent, which points the way of `heading`."""
        return Point(position, self._corrector(position).tangent(heading))

    def with_new_time_map(self, point: Point) -> Point:
        """A point of an ODE's orbit under a fresh clock, if that saves enough modes.

        A clock is tried each time that the resolution has grown by a good part.
        """
        position, count = point.position, len(point.position.coefficients)
        takes_clock = not (self._problem.space.dimension or self._problem.definition.has_corners)
        if not takes_clock or count + 1 < RECLOCK * self._clocked_at:
            return point
        self._clocked_at = count + 1
        clock = self.loop(position).with_new_time_map().clock
        guess = position.under(clock, count)
        old, new = (
            support(self.loop(p).coefficients, 0, JUDGED_AT).max() for p in (position, guess)
        )
        if new >= old:
            return point
        lean = self.loop(guess).resized((min(count + 1, ladder(count * new / old)),))
        with suppress(NotFound):
            heading = point.tangent.under(clock, count)
            guess = self.position(lean, position.value)
            position = self.adapted(self.corrected(guess, heading), heading)
            tangent = self.point(position, heading).tangent
            self._clocked_at = len(position.coefficients) + 1
            return Point(position, tangent.times(self.metric(position).length(heading)))
        return point

    def spectrum(self, position: ExtendedState) -> Spectrum:
        """The Floquet spectrum of a solution."""
        return self._floquet(position, None, False, False)

    def critical_spectrum(
        self, position: ExtendedState, vectors: bool = False, across: bool = False
    ) -> Spectrum:
        """The same at or near a bifurcation, whose zero exponent is then not taken for a family's.

        The options are those of `floquet`.
        """
        return self._floquet(position, self.totals, vectors, across)

    def adapted(self, position: ExtendedState, normal: ExtendedState | None) -> ExtendedState:
        """The same solution at the resolution that its spectra call for, finer or coarser.

        It moves on the hyperplane normal to `normal`, or else keeps its value of the parameter.
        """
        shares = np.abs(position.coefficients / self.metric(position).size)
        largest = position.template.deal.largest(shares.max(initial=0))
        if largest < ZERO and not position.is_steady:  # rest under a parametric forcing
            position = position.scaled(np.zeros(1))  # or the spectra of round-off would be resolved
        loop = self.loop(position)
        lean = trimmed(loop, self._decay * SPARE_DECAY)
        floor = [min(points, FEWEST_POINTS) for points in loop.resolution]
        resolution = tuple(map(max, floor, needed(lean, self._decay)))
        while resolution != loop.resolution:
            if np.prod(resolution) > self._limit:
                shown = "×".join(map(str, loop.resolution))
                raise NotFound(f"it needs a resolution beyond {shown}", StepFailure.UNRESOLVED)
            guess = self.position(loop.resized(resolution), position.value)
            position = (
                self.corrected(guess, normal) if normal else self.at_value(guess, guess.value)
            )
            loop = self.loop(position)
            resolution = needed(loop, self._decay)
        return position

    def solution(
        self,
        position: ExtendedState,
        spectrum: Spectrum,
        settings: Settings,
        normal: ExtendedState | None,
    ) -> Solution:
        """Verify a point, at a finer resolution if need be. `normal` is as for `adapted`."""
        before, position = self._decay, self._cleaned(position)
        while True:
            pipeline, loop = self.pipeline(position.value), self.loop(position)
            plain = Pipeline(pipeline.problem.scaled(None), self._method, self.comm)
            solution = plain.analyse(
                loop.on(plain.problem.group), self.discrete, settings, spectrum
            )
            if solution.verified:
                return solution
            while needed(loop, self._decay) == loop.resolution:
                self._decay *= FURTHER_DECAY
                if self._decay < DEEPEST_DECAY:
                    self._decay = before
                    raise NotFound(StepFailure.DOES_NOT_CLOSE)
            position = self.adapted(position, normal)

    def _cleaned(self, position: ExtendedState) -> ExtendedState:
        """A steady state far below the branch's size, solved to an accuracy relative to itself.

        If it is mere round-off, it is the zero state.
        """
        share = position.norm() / self.ruler.sizes.max()
        if not (position.is_steady and 0 < share < SMALL):
            return position
        pipeline, loop = self.pipeline(position.value), self.loop(position)
        zero = replace(loop, coefficients=0 * loop.coefficients)
        with suppress(NotFound):
            if share < ZERO and pipeline.analyse(zero, None, {}).verified:
                return self.position(zero, position.value)
            polished = self.position(pipeline.overconverged(loop), position.value)
            if polished.minus(position).norm() < ZERO * self.ruler.sizes.max():
                return polished
        return position

    def _corrector(self, guess: ExtendedState) -> Corrector:
        return Corrector(
            self.pipeline(guess.value), self.parameter, guess, self.metric(guess), self.totals > 0
        )

    def _floquet(
        self, position: ExtendedState, family: int | None, vectors: bool, across: bool
    ) -> Spectrum:
        pipeline = self.pipeline(position.value)
        loop, period, closing = pipeline.to_fundamental_period(self.loop(position), self.discrete)
        return floquet(
            pipeline.problem, loop, period, closing, pipeline.comm,
            vectors=vectors, across=across, family=family,
        )  # fmt: skip
