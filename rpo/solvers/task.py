"""One nonlinear solve, as the methods that may carry it out see it."""

from collections.abc import Sequence
from dataclasses import dataclass

from rpo.core.deadline import NEVER, Deadline
from rpo.solvers.options import (
    NEAR_ROUND_OFF,
    REGIME_DEFAULTS,
    SolverDefaults,
    SolverOptions,
    Stage,
)
from rpo.systems.system import System


@dataclass(frozen=True)
class SolveTask:
    """Bring ‖F‖₂ of `system` down to `tolerance`, starting from `system.start`."""

    system: System
    stage: Stage
    tolerance: float
    sigma: float
    """σ = ‖N‖/‖z‖, the rate at which the nonlinear term acts."""
    options: SolverOptions
    deadline: Deadline = NEVER

    @property
    def is_dense(self) -> bool:
        """Whether the whole Jacobian is factorised."""
        if self.options.solver != "auto":
            return self.options.solver == "dense"
        loop = self.system.template
        unknowns = loop.frequencies * loop.group.space.degrees_of_freedom(loop.shape)
        return self.stage is Stage.REFINE and unknowns <= self.options.dense_unknowns

    @property
    def defaults(self) -> SolverDefaults:
        """Those for this class of equation."""
        return REGIME_DEFAULTS[self.system.problem.space.regime]

    @property
    def length(self) -> float:
        """σT: how many times the nonlinear term has had time to act in one period."""
        return self.sigma * self.system.template.period

    def is_out_of_time(self) -> bool:
        """Whether the deadline has passed on any rank of the system. They all call this."""
        return self.deadline != NEVER and self.system.total(float(self.deadline.passed())) > 0

    def iteration_limit(self, least: int, most: int, per_unit: float = 1.0) -> int:
        """A limit between `least` and `most` that may grow by `per_unit` for each unit of σT."""
        if self.system.template.is_steady or not self.defaults.limits_grow_with_period:
            return least
        return int(min(most, max(least, per_unit * self.length)))

    def has_met_round_off(self, norms: Sequence[float]) -> bool:
        """Whether, close to the tolerance, the last two Newton steps have not halved ‖F‖₂."""
        if self.stage is Stage.ROUGH or len(norms) < 3:
            return False
        return norms[-3] / 2 < norms[-1] < NEAR_ROUND_OFF * self.tolerance
