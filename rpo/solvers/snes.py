"""SHIM: the old interface of `rpo.solvers.driver`."""
# SHIM

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from rpo.core.arrays import Array
from rpo.core.deadline import Deadline
from rpo.orbits.loop import Loop
from rpo.solvers import driver
from rpo.solvers.options import NEAR_ROUND_OFF, SOLVERS, Stage
from rpo.solvers.options import SolverOptions as Method
from rpo.solvers.outcome import SolverFailure
from rpo.systems.system import System

__all__ = ["NEAR_ROUND_OFF", "SOLVERS", "Method", "SolverFailure", "Stage", "run_snes"]


@dataclass(frozen=True)
class OldOutcome:
    vector: Array
    residual: float
    failure: SolverFailure | None
    steps: int
    linear_iterations: int


def run_snes(
    system: System, stage: Stage | str, method: Method, tolerance: float, sigma: float,
    forcing: float = 1e-4, checkpoint: Callable[[Loop], None] | None = None,
    deadline: float = math.inf, hasty: bool = False, longest: float = math.inf,
) -> OldOutcome:  # fmt: skip
    options = replace(method, linear_tolerance=forcing, fail_fast=hasty, longest_period=longest)
    new = driver.run_snes(
        system, Stage(stage), tolerance, sigma, options,
        deadline=Deadline(deadline), watch=checkpoint,
    )  # fmt: skip
    reason = SolverFailure(new.failure.reason) if new.failure else None
    return OldOutcome(new.vector, new.residual, reason, new.steps, new.linear_iterations)
