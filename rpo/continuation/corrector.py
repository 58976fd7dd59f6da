"""The corrector of pseudo-arclength continuation, and the linear solve for the tangent."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from rpo.convergence.context import Context
from rpo.convergence.families import invariant_forcings
from rpo.convergence.verification.residual import size_before_cancelling, tolerance_for
from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.core.tolerances import ARITHMETIC_ROUND_OFF, TOLERANCES
from rpo.solvers.driver import run_snes
from rpo.solvers.options import Stage
from rpo.solvers.outcome import SolverFailure
from rpo.systems.arclength import ArclengthSystem
from rpo.systems.borders import Border
from rpo.systems.conserved import conserved_border
from rpo.systems.extended_state import ExtendedState, Metric
from rpo.systems.system import System
from rpo.timestepping.rates import rate_of

# A state far below the branch's size is solved to this share of the branch's tolerance.
SMALL_STATE = 0.01
# The tangent is solved for at this length, to this relative residual.
TANGENT_LENGTH, TANGENT_RESIDUAL = 1e-2, 1e-8
Bordered = TypeVar("Bordered", bound=ArclengthSystem)


class Corrector:
    """The solves that start from one guess.

    Arguments and results are in the user's units. The solves are in those of the context's
    problem, where the fields have like sizes and so can share one tolerance.

    Args:
        context: The problem at the guess's value of the parameter, and how to solve it.
        parameter: The name of the parameter that varies.
        guess: Where to start.
        metric: The metric in which directions are normal to each other.
        conserves: Whether the equation has linear invariants, which then keep the guess's values.
    """

    def __init__(
        self,
        context: Context,
        parameter: str,
        guess: ExtendedState,
        metric: Metric,
        conserves: bool,
    ) -> None:
        self._context, self._parameter, self._conserves = context, parameter, conserves
        self._units = context.problem.space.units
        self._guess = guess.scaled(1 / self._units)
        self._metric = replace(metric, size=metric.size / self._units)
        self._loop = self._guess.loop(context.problem)
        with np.errstate(all="ignore"):
            self._sigma = rate_of(context.problem, self._loop)
        self._term_size = self._sigma * float(max(self._metric.size.max(), self._loop.norm()))

    @property
    def is_finite(self) -> bool:
        """Whether the equation can be evaluated on the guess. No solve may be tried otherwise."""
        return bool(np.isfinite(self._sigma))

    def on_hyperplane(self, normal: ExtendedState, tighter: float = 1.0) -> ExtendedState | Failure:
        """The solution on the hyperplane through the guess that is normal to `normal`.

        The residual is `tighter` times smaller than usual, if round-off allows.
        """
        with self._arclength_system(ArclengthSystem, normal, self._context.solver.phase) as system:
            vector = self._newton(system, tighter)
            if isinstance(vector, Failure):
                return vector
            return self._result(system.position(vector))

    def at_own_value(self) -> ExtendedState | Failure:
        """The solution at the guess's value of the parameter."""
        problem, phase = self._context.problem, self._context.solver.phase
        with System(problem, self._loop, phase=phase, borders=self._borders) as system:
            vector = self._newton(system)
            if isinstance(vector, Failure):
                return vector
            return self._result(ExtendedState.of(system.loop(vector), self._guess.value))

    def tangent(self, heading: ExtendedState) -> ExtendedState | Failure:
        """The unit vector t with F' t = 0 and ⟨heading, t⟩ > 0, if the guess is a solution.

        It is orthogonal to the symmetries whatever phase condition the other solves use. It must
        vary smoothly along the branch, and the sets whose arguments are summed do not.
        """
        options = replace(self._context.solver, linear_tolerance=TANGENT_RESIDUAL)
        tolerance = TANGENT_RESIDUAL * TANGENT_LENGTH * self._term_size
        with self._arclength_system(_TangentSystem, heading, "orthogonal") as system:
            system.freeze(TANGENT_LENGTH * self._term_size)
            outcome = run_snes(
                system,
                Stage.REFINE,
                tolerance,
                self._sigma,
                options,
                deadline=self._context.deadline,
            )
            tangent = system.position(outcome.vector).minus(system.position(system.start))
        # Round-off grows with the solution, which is very long if `heading` lies across the branch.
        length = max(self._metric.length(tangent), TANGENT_LENGTH)
        if outcome.failure and not outcome.residual < tolerance * length / TANGENT_LENGTH**2:
            return outcome.failure
        return self._metric.unit(tangent).scaled(self._units)

    @cached_property
    def _borders(self) -> list[Border]:
        """Those that hold the linear invariants, scaled like the other terms of F."""
        if not self._conserves:
            return []
        forcings = invariant_forcings(self._context.problem, self._loop)
        return [conserved_border(each.with_local(self._sigma * each.local)) for each in forcings]

    def _arclength_system(
        self, kind: type[Bordered], normal: ExtendedState, phase: str
    ) -> Bordered:
        # The hyperplane's equation is given the size of the others, as they share one tolerance.
        normal = self._metric.unit(normal.scaled(1 / self._units)).times(self._term_size)
        return kind(
            self._context.problem,
            self._parameter,
            self._guess,
            normal,
            self._metric,
            phase=phase,
            borders=self._borders,
        )

    def _newton(self, system: System, tighter: float = 1.0) -> Array | Failure:
        """Solve to the usual tolerance, or to round-off where large terms cancel."""
        round_off = ARITHMETIC_ROUND_OFF * size_before_cancelling(system)
        tolerance = max(
            tolerance_for(self._loop, self._sigma),
            SMALL_STATE * TOLERANCES.fine_residual * self._term_size,
            round_off,
        )
        outcome = run_snes(
            system,
            Stage.REFINE,
            max(tolerance / tighter, round_off),
            self._sigma,
            self._context.solver,
            deadline=self._context.deadline,
        )
        # A small field's equation may hold constants, whose round-off its scale magnifies.
        if outcome.failure and not outcome.residual < 2 * tolerance / self._units.min():
            return outcome.failure
        return outcome.vector

    def _result(self, solved: ExtendedState) -> ExtendedState | Failure:
        if not solved.velocities[-1] > 0:
            return Failure(SolverFailure.PERIOD_RAN_AWAY)
        return solved.scaled(self._units)


class _TangentSystem(ArclengthSystem):
    """The linear system F' t = 0, ⟨normal, t⟩ = offset, for the step t from the start."""

    def freeze(self, offset: float) -> None:
        """Take the Jacobian at the start. This must be called before a solve."""
        super().linearise(self.start)
        extras = np.append(np.zeros(self.borders - 1), offset)
        self._right_side = self.pack(np.zeros_like(self.beta), extras)

    def linearise(self, vector: Array) -> None:
        """The Jacobian of a linear system does not change."""

    def residual(self, vector: Array) -> Array:
        image = np.empty_like(self.start)
        self.product(vector - self.start, image)
        return image - self._right_side
