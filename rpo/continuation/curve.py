"""A curve of solutions in one parameter: how its points and their spectra are computed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from rpo.continuation.arclength_scaling import ArclengthScaling
from rpo.continuation.corrector import Corrector
from rpo.continuation.events.exponents import Exponents
from rpo.continuation.options import ContinuationOptions
from rpo.continuation.reasons import StepFailure
from rpo.convergence.analysis.fundamental_period import Periodic, to_fundamental_period
from rpo.convergence.context import Context
from rpo.core.errors import Failure, InputError, OptionError
from rpo.equation.problem import Problem
from rpo.io.solution import Solution
from rpo.orbits.least_period import is_steady
from rpo.orbits.loop import Loop
from rpo.solvers.outcome import SolverFailure
from rpo.stability.floquet import floquet
from rpo.stability.invariants import linear_invariants
from rpo.stability.options import SpectrumOptions
from rpo.stability.spectrum import Spectrum
from rpo.systems.extended_state import ExtendedState, Metric

# The parameter's part of a unit tangent may have either sign by error if it is below this.
STATIONARY = 1e-7
# A term with corners gives spectra that fall as a power, so no more than this can be asked of them.
CORNER_DECAY = 1e-7
# A field is given a scale of its own once it is this many times smaller than the largest.
LIKE_SIZES = 4
# An orbit that oscillates by less than this share of its size cannot be told from a steady state.
COLLAPSED = 1e-9


@dataclass(frozen=True, eq=False)
class Point:
    """A solution, and the direction in which the branch goes on from it."""

    state: ExtendedState
    tangent: ExtendedState

    def heading(self, metric: Metric, share: float = 1.0) -> int:
        """1 if the parameter grows, -1 if it falls, and 0 if this share of its slope is noise."""
        slope = metric.unit(self.tangent).value / metric.span
        return int(np.sign(slope)) if share * abs(slope) > STATIONARY else 0


@dataclass(frozen=True, eq=False)
class Curve:
    """The solutions of one problem as one of its parameters varies.

    An `ExtendedState` is always in the user's units. A `Loop` is in those of the scaled problem.
    """

    context: Context
    """The problem, scaled so that the branch's fields have like sizes, and how to solve it."""
    parameter: str
    """The name of the parameter that varies."""
    discrete: str | None
    """The discrete symmetry after which the orbits close, if any."""
    options: ContinuationOptions
    scaling: ArclengthScaling
    decay: float
    """How far the coefficients must fall. It is lowered when a point fails verification."""
    invariants: int = 0
    """The number of linear invariants, which keep the values that they have at the start."""

    @classmethod
    def through(
        cls,
        start: Loop,
        context: Context,
        parameter: str,
        target: float,
        discrete: str | None,
        options: ContinuationOptions,
    ) -> Curve:
        """The curve through a solution of the context's problem."""
        problem = context.problem
        curve = cls(
            context,
            parameter,
            discrete,
            options,
            ArclengthScaling.empty(problem.group, target),
            CORNER_DECAY if problem.definition.has_corners else context.decay,
        )
        first = ExtendedState.of(start, problem.parameters[parameter])
        curve = curve.including(first)
        invariants = linear_invariants(curve.problem_at(first.value), curve.loop(first))
        return replace(curve, invariants=len(invariants))

    @property
    def target(self) -> float:
        """The value that the parameter is to reach."""
        return self.scaling.target

    def including(self, state: ExtendedState) -> Curve:
        """The curve whose metric, and whose scales of the fields, take a point into account."""
        scaling, problem = self.scaling.including(state), self.context.problem
        scales = np.minimum(LIKE_SIZES * scaling.sizes / scaling.sizes.max(), 1)
        scales[problem.space.is_angle] = 1
        context = replace(self.context, problem=problem.scaled(scales))
        return replace(self, context=context, scaling=scaling)

    def problem_at(self, value: float) -> Problem:
        """The scaled problem at a value of the parameter that it accepts."""
        return _with_parameter(self.context.problem, self.parameter, value)

    def context_at(self, value: float) -> Context:
        """The context for solves at such a value."""
        return replace(self.context, problem=self.problem_at(value))

    def accepts(self, value: float) -> bool:
        """Whether the equation is defined at a value. A length cannot be negative, for example."""
        try:
            self.problem_at(value)
        except InputError:
            return False
        return True

    def loop(self, state: ExtendedState) -> Loop:
        """The loop of a state, in the space and the scales of the problem."""
        problem = self.problem_at(state.value)
        return state.scaled(1 / problem.space.units).loop(problem)

    def state(self, loop: Loop, value: float) -> ExtendedState:
        """The inverse of `loop`."""
        state = ExtendedState.of(loop.distributed(self.context.comm), value)
        return state.scaled(loop.group.space.units)

    def metric(self, state: ExtendedState) -> Metric:
        """The metric for steps that start at `state`."""
        return self.scaling.metric(state)

    def place(self, value: float) -> str:
        """A value of the parameter, as messages name it."""
        return f"{self.parameter}={value:.6g}"

    def has_collapsed(self, state: ExtendedState) -> bool:
        """Whether an orbit has become a steady state, which solves F = 0 with any period."""
        return not state.is_steady and is_steady(self.loop(state), COLLAPSED)

    def periodic(self, state: ExtendedState) -> Periodic | Failure:
        """The loop of a solution, with its period and the element that closes it."""
        return to_fundamental_period(self.context_at(state.value), self.loop(state), self.discrete)

    def unclosed_state_of(self, solution: Solution) -> ExtendedState:
        """The state of a stored solution, as a loop of one part."""
        loop = solution.distributed_loop(self.context.comm)
        return ExtendedState.of(loop, solution.parameters[self.parameter])

    def state_of(self, solution: Solution) -> ExtendedState | Failure:
        """The same, but solved on one part if the orbit closes after a discrete symmetry."""
        state = self.unclosed_state_of(solution)
        if self.discrete is None:
            return state
        periodic = self.periodic(state)
        return periodic if isinstance(periodic, Failure) else self.state(periodic.loop, state.value)

    def corrected(
        self, guess: ExtendedState, normal: ExtendedState | None, tighter: float = 1.0
    ) -> ExtendedState | Failure:
        """The solution on the hyperplane through `guess` that is normal to `normal`.

        With no normal it is the solution at the guess's own value of the parameter. `tighter`
        divides the tolerance on a hyperplane, for where the Jacobian is nearly singular.
        """
        if normal is None:
            return self._solve(guess, Corrector.at_own_value)
        return self._solve(guess, lambda corrector: corrector.on_hyperplane(normal, tighter))

    def at_value(self, guess: ExtendedState, value: float) -> ExtendedState | Failure:
        """The solution near `guess` at exactly this value of the parameter."""
        return self.corrected(replace(guess, value=value), None)

    def point(self, state: ExtendedState, heading: ExtendedState) -> Point | Failure:
        """A solution with its unit tangent, which points the way of `heading`."""
        tangent = self._solve(state, lambda corrector: corrector.tangent(heading))
        return tangent if isinstance(tangent, Failure) else Point(state, tangent)

    def spectrum(
        self, state: ExtendedState, options: SpectrumOptions | None = None
    ) -> Spectrum | Failure:
        """The Floquet spectrum of a solution."""
        periodic = self.periodic(state)
        if isinstance(periodic, Failure):
            return periodic
        return floquet(
            self.problem_at(state.value),
            *periodic,
            self.context.comm,
            options or SpectrumOptions(),
            self.context.deadline,
        )

    @property
    def near_bifurcation(self) -> SpectrumOptions:
        """The options under which a critical zero exponent is not taken for that of a family."""
        return SpectrumOptions(family=self.invariants)

    def exponents(self, state: ExtendedState, spectrum: Spectrum) -> Exponents:
        """Those values of a solution's spectrum that can change sign."""
        return Exponents.of(spectrum, state.is_steady, self.invariants)

    def _solve(
        self, guess: ExtendedState, solve: Callable[[Corrector], ExtendedState | Failure]
    ) -> ExtendedState | Failure:
        if not guess.velocities[-1] > 0:
            return Failure(SolverFailure.PERIOD_RAN_AWAY)
        try:
            corrector = Corrector(
                self.context_at(guess.value),
                self.parameter,
                guess,
                self.metric(guess),
                conserves=self.invariants > 0,
            )
            return solve(corrector) if corrector.is_finite else Failure(SolverFailure.NOT_FINITE)
        except OptionError:
            raise
        except InputError as error:  # the guess or an iterate has a value that the problem refuses
            return Failure(StepFailure.OUTSIDE, str(error))


@lru_cache(maxsize=8)
def _with_parameter(problem: Problem, name: str, value: float) -> Problem:
    """A step asks for the same few problems many times, and each caches its group's products."""
    if value == problem.parameters[name]:
        return problem
    return problem.with_parameters(**{name: value})
