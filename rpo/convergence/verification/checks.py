"""The two checks that make a loop a verified solution.

The residual shows that its coefficients solve the truncated equations. The closure gap shows, by
time integration on a finer grid, that the truncation does not matter.
"""

from dataclasses import dataclass

from rpo.convergence.verification.closure import closure
from rpo.convergence.verification.residual import largest_residual, residual_of
from rpo.core.tolerances import TOLERANCES
from rpo.equation.problem import Problem
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm


@dataclass(frozen=True)
class Checks:
    """What `verify_loop` has measured."""

    residual: float
    """‖F‖₂."""
    residual_bound: float
    closure: float
    """The relative gap that time integration leaves after one period."""

    @property
    def has_small_residual(self) -> bool:
        return self.residual <= self.residual_bound

    @property
    def closes(self) -> bool:
        return self.closure < TOLERANCES.closure

    @property
    def passed(self) -> bool:
        return self.has_small_residual and self.closes


def verify_loop(problem: Problem, loop: Loop, period: float, exponent: float, comm: Comm) -> Checks:
    """Check a loop over `period`. `exponent` is its leading Floquet exponent."""
    return Checks(
        residual=residual_of(problem, loop, comm),
        residual_bound=largest_residual(problem, loop),
        closure=closure(problem, loop, period, exponent, comm),
    )
