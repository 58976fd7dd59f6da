"""The result of a nonlinear solve, and the reasons for which one fails."""

from dataclasses import dataclass

from rpo.core.arrays import Array
from rpo.core.errors import Failure, Reason


class SolverFailure(Reason):
    """Why a stage gave up."""

    STALLED = "stalled at a local minimum"
    PERIOD_RAN_AWAY = "the period ran away"
    DIVERGED = "Newton's method diverged"
    OUT_OF_TIME = "time ran out"
    NOT_FINITE = "the residual is not finite"
    OUT_OF_ITERATIONS = "out of iterations"
    LINE_SEARCH = "the line search failed"
    LINEAR_SOLVE = "the linear solver failed"
    OTHER = "SNES diverged; -snes_converged_reason says why"


@dataclass(frozen=True)
class Outcome:
    """Where a stage ended, whether or not it converged, and what it cost."""

    vector: Array
    residual: float
    """‖F‖₂ at `vector`."""
    failure: Failure | None
    """Why the solver gave up, or None if it converged."""
    steps: int
    linear_iterations: int
