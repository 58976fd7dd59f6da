"""What the two Levenberg-Marquardt methods share as contexts of a SNES of type `python`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from petsc4py import PETSc

from rpo.core.arrays import Array
from rpo.core.errors import OptionError
from rpo.solvers.adapters import SnesAdapter
from rpo.solvers.task import SolveTask

REASONS = PETSc.SNES.ConvergedReason
# This reason's name differs between PETSc's releases.
DIVERGED_NOT_FINITE = -4
# What the linear model misses of F after a step is the curvature of the valley. A second-order
# correction cancels that too. It pays if the step gained less than this share of the prediction.
CORRECT_BELOW = 0.7


class Trial(NamedTuple):
    """A point x, with F and the cost ‖W F‖² there."""

    point: Array
    residual: Array
    cost: float


class TrustRegion(ABC):
    """Runs SNES's monitors and stopping tests on the iterates that a subclass generates."""

    title: str
    """The method's name, for -snes_view."""
    least_progress: float
    """A solve has stalled if `patience` steps cut ‖W F‖ by less than this share."""

    def __init__(
        self, task: SolveTask, adapter: SnesAdapter, damping: float | None, patience: int
    ) -> None:
        self._task, self._system, self._adapter = task, task.system, adapter
        self._first_damping, self._patience = damping, patience
        self._evaluations = 0
        self.linear_iterations = 0
        """The sum over all linear solves so far. SNES counts them only for its own types."""

    @abstractmethod
    def _iterates(self, snes: PETSc.SNES, start: Array) -> Iterator[tuple[Array, float]]:
        """Yield `start` and then each iterate, as a system's vector with its ‖F‖₂.

        To give up, set the reason on `snes` and return.
        """

    def solve(self, snes: PETSc.SNES, _: PETSc.Vec | None, solution: PETSc.Vec) -> None:
        start = self._adapter.vector(solution).copy()
        for iteration, (vector, norm) in enumerate(self._iterates(snes, start)):
            if not math.isfinite(norm):
                snes.setConvergedReason(DIVERGED_NOT_FINITE)
                return
            self._adapter.assign(solution, vector)
            snes.setIterationNumber(iteration)
            snes.setFunctionNorm(norm)
            snes.logConvergenceHistory(norm)
            snes.monitor(iteration, norm)
            reason = snes.callConvergenceTest(iteration, 0.0, 1.0, norm)
            reason = reason or self._reason_to_give_up(snes, vector)
            if reason:
                snes.setConvergedReason(reason)
                return

    def setFromOptions(self, snes: PETSc.SNES) -> None:
        options = PETSc.Options(snes.getOptionsPrefix())
        if options.hasName("snes_lm_damping"):
            self._first_damping = options.getReal("snes_lm_damping", math.nan)
        self._patience = options.getInt("snes_lm_patience", self._patience)
        has_valid_damping = self._first_damping is None or 0 < self._first_damping < math.inf
        if not (has_valid_damping and self._patience > 0):
            raise OptionError("-snes_lm_damping and -snes_lm_patience must be positive")
        if PETSc.Options().hasName("help"):
            start = f"  -{snes.getOptionsPrefix() or ''}snes_lm"
            PETSc.Sys.Print(
                f"{start}_damping <{self._first_damping or 'automatic'}>: The first damping\n"
                f"{start}_patience <{self._patience}>: Give up when so many steps gain too little",
                comm=snes.comm,
            )

    def view(self, _: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        damping = self._first_damping or "automatic"
        viewer.printfASCII(f"  {self.title}: first damping {damping}, patience {self._patience}\n")

    def _has_stalled(self, costs: Sequence[float]) -> bool:
        """Whether the latest of the costs after each step show too little progress."""
        if len(costs) <= self._patience:
            return False
        return costs[-1] > (1 - self.least_progress) ** 2 * costs[-1 - self._patience]

    def _has_plausible_period(self, vector: Array) -> bool:
        """Whether the period at `vector` is within the allowed factor of that at the start."""
        factor = self._task.options.period_factor
        return 1 / factor < self._frequency(vector) * self._system.template.period < factor

    def _frequency(self, vector: Array) -> float:
        """1/T."""
        return float(self._system.velocities(self._system.unpack(vector)[1])[-1])

    def _reason_to_give_up(self, snes: PETSc.SNES, vector: Array) -> int:
        """One of PETSc's reasons, or zero to go on."""
        if not self._has_plausible_period(vector):
            return int(REASONS.DIVERGED_FUNCTION_DOMAIN)
        if 0 <= snes.max_funcs <= self._evaluations:
            return int(REASONS.DIVERGED_FUNCTION_COUNT)
        if snes.getIterationNumber() >= snes.max_it:
            return int(REASONS.DIVERGED_MAX_IT)
        return 0
