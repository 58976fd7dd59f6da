"""Hold conserved quantities fixed, so as to pick one solution from their family.

If the equation conserves a quantity, its solutions come in families, along which the Jacobian is
singular. The remedy is an unfolding: for each quantity, a forcing f that would change it is added
to the equation with an unknown amount, and the loop may not move along f. No closed loop can
sustain such a forcing, so on a solution every amount is zero.
"""

import numpy as np

from rpo.convergence.context import Context, options_for
from rpo.convergence.solves import Iterate, newton
from rpo.convergence.verification.residual import residual_of
from rpo.core.tolerances import STRUCTURAL_ZERO
from rpo.equation.problem import Problem
from rpo.orbits.loop import Loop
from rpo.solvers.outcome import SolverFailure
from dataclasses import replace

# Each further quantity costs a solve, and few equations have more than this many.
MAX_CONSERVED = 4
# The unfolded solution must solve the equation itself to this many times the tolerance.
SLACK = 10.0


def may_conserve(problem: Problem, loop: Loop) -> bool:
    """Whether it is worth looking for conserved quantities, as it is not in a dissipative PDE."""
    if not options_for(problem).damping_excludes_families:
        return True
    wavenumbers = problem.space.wavenumbers(loop.shape).reshape(problem.space.dimension, -1)
    values = problem.linear_operator(wavenumbers).eigenvalues()
    return bool(np.abs(values.real).max() <= STRUCTURAL_ZERO * np.abs(values).max())


def member_of_family(context: Context, loop: Loop, relative: float) -> Iterate | None:
    """A solution near `loop` with some conserved quantities held; None if there are none.

    Their number is not known, so it is raised until the unfolded system can be solved.
    """
    problem = context.problem
    freedom = problem.space.degrees_of_freedom(loop.shape) - (not loop.is_steady)
    for count in range(1, min(MAX_CONSERVED, freedom) + 1):
        held = newton(context, loop, relative, conserved=[loop] * count)
        if held.reason is SolverFailure.OUT_OF_TIME:
            return None
        if held.residual < SLACK * held.tolerance and held.loop.period > 0:
            unforced = residual_of(problem, held.loop.on(problem.group), context.comm)
            return replace(held, failure=None) if unforced < SLACK * held.tolerance else None
    return None
