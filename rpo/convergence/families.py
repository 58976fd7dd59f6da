"""Hold conserved quantities fixed, so as to pick one solution from their family.

If the equation conserves a quantity, its solutions come in families, along which the Jacobian is
singular. The remedy is an unfolding: for each quantity, a forcing f that would change it is added
to the equation with an unknown amount, and the loop may not move along f. No closed loop can
sustain such a forcing, so on a solution every amount is zero.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rpo.convergence.context import Context, options_for
from rpo.convergence.solves import Iterate, newton
from rpo.core.tolerances import STRUCTURAL_ZERO
from rpo.equation.problem import Problem
from rpo.orbits.loop import Loop
from rpo.solvers.outcome import SolverFailure
from rpo.stability.invariants import linear_invariants
from rpo.systems.system import residual_norm

# Each further quantity costs a solve, and few equations have more than this many.
MAX_CONSERVED = 4
# The unfolded solution must solve the equation itself to this many times the tolerance.
SLACK = 10.0
# A forcing along the loop's oscillation changes quadratic invariants, such as an energy. A constant
# part of this relative size changes linear ones too.
CONSTANT_PART = 0.3


def invariant_forcings(problem: Problem, loop: Loop) -> list[Loop]:
    """The forcing f = c for each linear invariant c·z, which then keeps its value exactly."""
    return [loop.with_harmonics({0: state}) for state in linear_invariants(problem, loop)]


def may_conserve(problem: Problem, loop: Loop) -> bool:
    """Whether it is worth looking for conserved quantities, as it is not in a dissipative PDE."""
    if not options_for(problem).damping_excludes_families:
        return True
    values = problem.linear_eigenvalues(loop.shape)
    return bool(np.abs(values.real).max() <= STRUCTURAL_ZERO * np.abs(values).max())


def member_of_family(context: Context, loop: Loop, relative: float) -> Iterate | None:
    """A solution near `loop` with some conserved quantities held; None if there are none.

    Their number is not known, so it is raised until the unfolded system can be solved.
    """
    problem = context.problem
    for forcings in _trial_forcings(loop.on(problem.group).projected()):
        held = newton(context, loop, relative, conserved=forcings)
        if held.reason is SolverFailure.OUT_OF_TIME:
            return None
        if held.residual < SLACK * held.tolerance and held.loop.period > 0:
            unforced = context.ranks.agree(residual_norm(problem, held.loop.on(problem.group)))
            return replace(held, failure=None) if unforced < SLACK * held.tolerance else None
    return None


def _trial_forcings(loop: Loop) -> Iterator[list[Loop]]:
    """One forcing that would change almost any quantity, then two independent ones, and so on."""
    space, rng = loop.group.space, np.random.default_rng(0)
    forcings: list[Loop] = []
    mean = 0 if loop.is_steady else loop.constant(loop.mean_state())
    oscillation = loop.with_local(loop.local - mean)
    freedom = space.degrees_of_freedom(loop.shape) - (not loop.is_steady)
    for index in range(min(MAX_CONSERVED, freedom)):
        gains = rng.normal(size=len(space.fields)) if index else np.ones(len(space.fields))
        varying = space.per_field(gains) * oscillation.local / (oscillation.norm() or 1.0)
        constant = CONSTANT_PART * loop.constant(space.random(rng, loop.shape))
        forcings = [*forcings, loop.with_local(varying + constant).projected()]
        yield forcings
