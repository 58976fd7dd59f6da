"""Single runs of SNES on a loop, at the resolution that it has.

Each solve works in the units of its context's problem, and returns a loop in those of its input.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from rpo.convergence.context import Context
from rpo.convergence.verification.residual import (
    ROUND_OFF_MARGIN,
    jacobian_round_off,
    largest_residual,
    term_size,
    tolerance_for,
)
from rpo.core.errors import Failure, Reason
from rpo.core.tolerances import TOLERANCES
from rpo.equation.problem import Problem
from rpo.orbits.decay import units_of
from rpo.orbits.least_period import unsteadiness
from rpo.orbits.loop import Loop
from rpo.solvers.driver import Watch, run_snes
from rpo.solvers.options import NEAR_ROUND_OFF, Stage
from rpo.solvers.outcome import SolverFailure
from rpo.systems.conserved import conserved_border
from rpo.systems.system import System
from rpo.timestepping.rates import rate_of

# The coarse residual must also fall to this share of the loop's relative amplitude, or any small
# oscillation on a large mean would pass as a solution.
SHARE_OF_AMPLITUDE = 1e-3
# A smaller amplitude is that of a steady state, and would ask for a residual below round-off.
SMALLEST_AMPLITUDE = 1e-9
# A loop's error is about σT times its residual, so a long loop may pass with no orbit near it.
# Beyond this σT the tolerance can be lowered in proportion, as far as single precision allows.
USUAL_LENGTH, MAX_TIGHTENING = 15.0, 6.0
# A refinement to an intermediate residual needs only two digits from each linear solve.
INTERMEDIATE_LINEAR_TOLERANCE = 1e-2
# `polish` lowers the residual by this factor.
POLISH = 100


@dataclass(frozen=True, eq=False)
class Iterate:
    """Where a solve ended, whether or not it converged."""

    loop: Loop
    problem: Problem
    """The problem in the units of the solve, which are those of the next two numbers."""
    residual: float
    """‖F‖₂."""
    tolerance: float
    failure: Failure | None

    @property
    def reason(self) -> Reason | None:
        """Why the solve failed, if it did."""
        return self.failure.reason if self.failure else None

    @property
    def result(self) -> Loop | Failure:
        return self.failure or self.loop


def balanced(context: Context, loop: Loop, even_if_steady: bool = False) -> Context:
    """The context with its fields in units in which those of `loop` have similar sizes."""
    units = units_of(loop, even_if_steady)
    if (units == 1).all():
        return context
    return replace(context, problem=context.problem.scaled(units * loop.group.space.units.ravel()))


def descend(
    context: Context, guess: Loop, hold: bool = False, watch: Watch | None = None
) -> Iterate:
    """Minimise ‖F‖₂ by Levenberg-Marquardt, which converges from afar, to the coarse tolerance.

    Its damped steps need no phase condition. The grid is padded only as for a quadratic term,
    since at this resolution aliasing is no worse than truncation.

    Args:
        context: The problem and the options.
        guess: Where to start.
        hold: Whether to keep the period and the drift as they are.
        watch: Sees each iterate, and may end the solve by returning a failure.
    """
    problem = balanced(context, guess).problem
    start = guess.distributed(context.comm).on(problem.group)
    rate = rate_of(problem, start)
    tolerance = term_size(start, rate) * _coarse_tolerance(context, start, rate)
    options = (
        replace(context.solver, longest_period=math.inf) if guess.is_steady else context.solver
    )
    with System(problem, start, hold=hold, degree=2) as system:
        outcome = run_snes(
            system, Stage.ROUGH, tolerance, rate, options, deadline=context.deadline, watch=watch
        )
        loop = system.loop(outcome.vector).on(guess.group)
    return Iterate(loop, problem, outcome.residual, tolerance, outcome.failure)


def newton(
    context: Context,
    loop: Loop,
    relative: float = TOLERANCES.fine_residual,
    conserved: Sequence[Loop] = (),
) -> Iterate:
    """Solve F = 0 by Newton's method from nearby.

    Args:
        context: The problem and the options.
        loop: Where to start.
        relative: The residual to reach, relative to the size of the terms of F.
        conserved: A forcing for each conserved quantity that is to be held, in the context's units.
    """
    problem = context.problem
    start = loop.distributed(context.comm).on(problem.group)
    rate, round_off = rate_of(problem, start), jacobian_round_off(problem, start)
    tolerance = max(tolerance_for(start, rate, relative), round_off)
    options = replace(context.solver, longest_period=math.inf)
    if relative > TOLERANCES.fine_residual:
        options = replace(options, linear_tolerance=INTERMEDIATE_LINEAR_TOLERANCE)
    deadline, watch = context.last_deadline, _saving(context, loop)
    borders = [conserved_border(forcing) for forcing in conserved]
    with System(problem, start, phase=options.phase, borders=borders) as system:
        outcome = run_snes(
            system, Stage.REFINE, tolerance, rate, options, deadline=deadline, watch=watch
        )
        solved = system.loop(outcome.vector).on(loop.group)

    # Round-off may stop Newton's method just short of the last digits that were asked for.
    enough = min(TOLERANCES.verified_residual, NEAR_ROUND_OFF * tolerance)
    enough = max(enough, ROUND_OFF_MARGIN * round_off)
    if outcome.failure and enough <= outcome.residual < NEAR_ROUND_OFF * tolerance:
        enough = context.ranks.agree(largest_residual(problem, solved.on(problem.group)))
    failure = None if outcome.residual < enough else outcome.failure
    if not failure and not solved.period > 0:
        failure = Failure(SolverFailure.PERIOD_RAN_AWAY)
    return Iterate(solved, problem, outcome.residual, tolerance, failure)


def polish(context: Context, solution: Loop) -> Loop:
    """Where Newton's method takes a solution when it is asked for two more digits."""
    problem, options = balanced(context, solution).problem, context.solver
    start = solution.distributed(context.comm).on(problem.group)
    rate, deadline = rate_of(problem, start), context.last_deadline
    with System(problem, start, phase=options.phase) as system:
        tolerance = system.norm(system.residual(system.start)) / POLISH
        outcome = run_snes(system, Stage.REFINE, tolerance, rate, options, deadline=deadline)
        return system.loop(outcome.vector).on(solution.group)


def _coarse_tolerance(context: Context, guess: Loop, rate: float) -> float:
    """The relative residual at which a guess counts as a coarse solution."""
    tolerance = TOLERANCES.rough_residual
    amplitude = unsteadiness(guess, at_most=tolerance / SHARE_OF_AMPLITUDE)
    if amplitude > SMALLEST_AMPLITUDE:
        tolerance = min(tolerance, SHARE_OF_AMPLITUDE * amplitude)
    if context.policy.tightens_long_loops and not guess.is_steady:
        tolerance /= min(max(rate * guess.period / USUAL_LENGTH, 1), MAX_TIGHTENING)
    return tolerance


def _saving(context: Context, loop: Loop) -> Watch | None:
    """The watch that hands each iterate to the context's checkpoint, in the units of `loop`."""
    save = context.checkpoint
    return None if save is None else lambda iterate: save(iterate.on(loop.group))
