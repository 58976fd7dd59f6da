"""The two checks that make a loop a verified solution.

The residual shows that its coefficients solve the truncated equations. The closure gap shows, by
time integration on a finer grid, that the truncation does not matter.
"""

from dataclasses import dataclass

from rpo.convergence.context import Context
from rpo.convergence.verification.closure import Closure, closure
from rpo.convergence.verification.residual import largest_residual
from rpo.core.errors import Failure
from rpo.core.tolerances import TOLERANCES
from rpo.orbits.loop import Loop
from rpo.parallel.progress import stage
from rpo.solvers.adapters import event
from rpo.systems.system import residual_norm


@dataclass(frozen=True)
class Checks:
    """What `verify_loop` has measured."""

    residual: float
    """‖F‖₂."""
    residual_bound: float
    closure: Closure

    @property
    def has_small_residual(self) -> bool:
        return self.residual <= self.residual_bound

    @property
    def closes(self) -> bool:
        return self.closure.gap < TOLERANCES.closure

    @property
    def passed(self) -> bool:
        return self.has_small_residual and self.closes


def verify_loop(context: Context, loop: Loop, period: float, exponent: float) -> Checks | Failure:
    """Check a loop over `period`. `exponent` is its leading Floquet exponent.

    It fails only if time runs out.
    """
    problem = context.problem
    with event("Verify"), stage("verifying the solution"):
        gap = closure(context, loop, period, exponent)
        if isinstance(gap, Failure):
            return gap
        residual = context.ranks.agree(residual_norm(problem, loop))
        checks = Checks(residual, largest_residual(problem, loop, residual), gap)
    return context.ranks.agree(checks)
