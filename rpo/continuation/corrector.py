"""Newton's method on a curve of solutions, and the linear solve for its tangent."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

import numpy as np

from rpo.continuation.linear_invariants import totals_of
from rpo.continuation.reasons import StepFailure
from rpo.convergence.pipeline import Pipeline
from rpo.convergence.verification.residual import FINE, tolerance_for
from rpo.core.arrays import Array
from rpo.core.errors import InputError, NotFound, OptionError
from rpo.solvers.snes import SolverFailure, Stage, run_snes
from rpo.systems.arclength import ArclengthSystem
from rpo.systems.extended_state import ExtendedState, Metric
from rpo.systems.system import System
from rpo.timestepping.rates import rate_of

# No residual can be asked to fall below this share of the terms that cancel in it.
ROUND_OFF = 1e-15
# The relative change of the coefficients by which the size of those terms is measured.
NUDGE = 1e-7
# A state far below the branch's size is solved to this share of the branch's tolerance.
SMALL_STATE = 0.01
# The tangent is solved for at this length, to this relative residual.
TANGENT_LENGTH, TANGENT_RESIDUAL = 1e-2, 1e-8
Bordered = TypeVar("Bordered", bound=ArclengthSystem)
AnySystem = TypeVar("AnySystem", bound=System)


class Corrector:
    """The solves that start from one guess. Each raises NotFound if it fails.

    Arguments and results are in the user's units. The solves are in those of the pipeline's
    problem, where the fields have like sizes and so can share one tolerance.

    Args:
        pipeline: The problem at the guess's value of the parameter, with the user's method.
        parameter: The name of the parameter that varies.
        guess: Where to start.
        metric: The metric in which directions are normal to each other.
        conserves: Whether the equation has conserved totals, which then keep the guess's values.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        parameter: str,
        guess: ExtendedState,
        metric: Metric,
        conserves: bool,
    ) -> None:
        self._problem, self._method, self._parameter = pipeline.problem, pipeline.method, parameter
        self._units = self._problem.space.units
        self._guess = _forward(guess).scaled(1 / self._units)
        self._metric = replace(metric, size=metric.size / self._units)
        self._loop = self._guess.loop(self._problem)
        self._comm = pipeline.ranks_for(self._loop)
        with np.errstate(all="ignore"):
            self._rate = rate_of(self._problem, self._loop)
        if not np.isfinite(self._rate):
            raise NotFound(SolverFailure.NOT_FINITE)
        size = max(self._metric.size.max(), self._loop.norm())
        self._term_size = self._rate * float(size)
        self._totals = totals_of(self._problem, self._loop, self._metric.size) if conserves else []
        self._borders = [total.border for total in self._totals]

    def on_hyperplane(self, normal: ExtendedState, tighter: float = 1.0) -> ExtendedState:
        """The solution on the hyperplane through the guess that is normal to `normal`.

        The residual is `tighter` times smaller than usual, if round-off allows.
        """
        with inside_domain(), self._bordered(ArclengthSystem, normal, self._method.phase) as system:
            return _forward(system.position(self._newton(system, tighter))).scaled(self._units)

    def at_own_value(self) -> ExtendedState:
        """The solution at the guess's value of the parameter."""
        system = System(
            self._problem, self._loop, self._comm, phase=self._method.phase, borders=self._borders
        )
        with self._bound(system):
            loop = system.loop(self._newton(system))
        return _forward(ExtendedState.of(loop, self._guess.value)).scaled(self._units)

    def tangent(self, heading: ExtendedState) -> ExtendedState:
        """The unit vector t with F' t = 0 and ⟨heading, t⟩ > 0, if the guess is a solution.

        It is orthogonal to the symmetries whatever phase condition the other solves use: it must
        vary smoothly, and the sets whose arguments are summed do not.
        """
        with inside_domain(), self._bordered(_Linearised, heading, "orthogonal") as system:
            system.freeze(TANGENT_LENGTH * self._term_size)
            tolerance = TANGENT_RESIDUAL * TANGENT_LENGTH * self._term_size
            outcome = run_snes(
                system, Stage.REFINE, self._method, tolerance, self._rate, TANGENT_RESIDUAL
            )
            tangent = system.position(outcome.vector).minus(system.position(system.start))
        # Round-off grows with the solution, which is very long if `heading` lies across the branch.
        length = max(self._metric.length(tangent), TANGENT_LENGTH)
        if outcome.failure and not outcome.residual < tolerance * length / TANGENT_LENGTH**2:
            raise NotFound(outcome.failure)
        return self._metric.unit(tangent).scaled(self._units)

    def _bordered(self, kind: type[Bordered], normal: ExtendedState, phase: str) -> Bordered:
        # The hyperplane's equation is given the size of the others, as they share one tolerance.
        normal = self._metric.unit(normal.scaled(1 / self._units)).times(self._term_size)
        setting = self._problem, self._parameter, self._guess, normal, self._metric
        return self._bound(kind(*setting, self._comm, phase, self._borders))

    def _bound(self, system: AnySystem) -> AnySystem:
        for total in self._totals:
            total.bind(system, self._rate)
        return system

    def _newton(self, system: System, tighter: float = 1.0) -> Array:
        """Solve to the usual tolerance, or to round-off where large terms cancel."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(system.start))
        with np.errstate(all="ignore"):
            nudged = system.residual(system.start * (1 + NUDGE * signs))
            terms = system.norm(nudged - system.residual(system.start)) / NUDGE
        tolerance = max(
            tolerance_for(self._loop, self._rate),
            SMALL_STATE * FINE * self._term_size,
            ROUND_OFF * terms,
        )
        goal = max(tolerance / tighter, ROUND_OFF * terms)
        outcome = run_snes(system, Stage.REFINE, self._method, goal, self._rate)
        # A small field's equation may hold constants, whose round-off its scale magnifies.
        if outcome.failure and not outcome.residual < 2 * tolerance / self._units.min():
            raise NotFound(outcome.failure)
        return outcome.vector


class _Linearised(ArclengthSystem):
    """The linear system F' t = 0, ⟨normal, t⟩ = offset, for the step t from the start."""

    _offset: float | None = None

    def freeze(self, offset: float) -> None:
        """Take the Jacobian at the start, and keep it."""
        self.linearise(self.start)
        self._offset = offset

    def linearise(self, vector: Array) -> None:
        if self._offset is None:
            super().linearise(vector)

    def residual(self, vector: Array) -> Array:
        if self._offset is None:
            return super().residual(vector)
        self.product(vector - self.start, residual := np.empty_like(self.start))
        if self.comm.rank == 0:
            residual[-1] -= self._offset
        return residual


@contextmanager
def inside_domain() -> Iterator[None]:
    """Make a failed step of a value that the problem refuses, such as a negative length."""
    try:
        yield
    except OptionError:
        raise
    except InputError as error:
        raise NotFound(str(error), StepFailure.OUTSIDE) from None


def _forward(position: ExtendedState) -> ExtendedState:
    if not position.velocities[-1] > 0:
        raise NotFound(SolverFailure.PERIOD_RAN_AWAY)
    return position
