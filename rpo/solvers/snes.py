"""Solve a moving-frame system with SNES: roughly from afar, or finely from nearby."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cache

import numpy as np
from petsc4py import PETSc

from rpo.core.arrays import Array
from rpo.core.errors import OptionError, Reason, unknown
from rpo.orbits.loop import Loop
from rpo.parallel import petsc
from rpo.parallel.progress import SolveProgress
from rpo.solvers import adapters, diagnose_options, newton, petsc_options
from rpo.solvers.adapters import SnesAdapter, owned, shell
from rpo.solvers.levenberg.trust_region import LevenbergMarquardt
from rpo.systems.phase import PHASE_CONDITIONS
from rpo.systems.system import System


class Stage(StrEnum):
    """The two stages of a solve. Each value is also the prefix of the stage's PETSc options."""

    ROUGH = "rough"
    """From a guess to a coarse solution, by Levenberg-Marquardt."""
    REFINE = "refine"
    """From there to full accuracy, by Newton's method."""


SOLVERS = ("auto", "dense", "krylov")
# The real unknowns up to which the dense path is used: see docs/benchmarks.md.
DENSE_UP_TO = {Stage.ROUGH: 32, Stage.REFINE: 350}
# Full Newton steps converge quickly or not at all. Any other method gets longer.
NEWTON_STEPS, PATIENT_STEPS = 9, 150
# A long loop has more to mend. On a line it gets this many steps for each unit of σT, to a limit.
STEPS_A_UNIT, MOST_STEPS = 6, 400
# Within this factor of the tolerance, two full steps that do not halve ‖F‖ have met round-off.
NEAR_ROUND_OFF = 100
# Near a bifurcation the valley is curved, and a line search would only crawl along it. So steps
# are full, and the residual may rise a thousandfold on the way.
FULL_STEPS = {"snes_linesearch_type": "basic", "snes_divergence_tolerance": 1e3}
# Where the trust region can take over cheaply, Newton's method gets less rope: this much of a
# rise, and this many linear iterations, or on a line one for each unit of σT.
HASTY_RISE, HASTY_ITERATIONS = 10, 60
# The relative residual of each Newton step's linear system: so many digits does a step gain.
FORCING = 1e-4
_TOLERANCES = ("snes_atol", "snes_rtol", "snes_stol")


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
class Method:
    """The user's choices that apply to every solve."""

    solver: str = "auto"
    phase: str = "orthogonal"

    def __post_init__(self) -> None:
        if self.solver not in SOLVERS:
            raise unknown("solver", self.solver, SOLVERS)
        if self.phase not in PHASE_CONDITIONS:
            raise unknown("phase condition", self.phase, PHASE_CONDITIONS)

    def is_dense(self, unknowns: int, stage: Stage) -> bool:
        return self.solver == "dense" or (self.solver == "auto" and unknowns <= DENSE_UP_TO[stage])


@dataclass(frozen=True)
class Outcome:
    """Where a stage ended, with ‖F‖₂ there and what it cost."""

    vector: Array
    residual: float
    failure: SolverFailure | None
    """Why the solver gave up, or None if it converged."""
    steps: int
    linear_iterations: int


def run_snes(
    system: System,
    stage: Stage | str,
    method: Method,
    tolerance: float,
    sigma: float,
    forcing: float = FORCING,
    checkpoint: Callable[[Loop], None] | None = None,
    deadline: float = math.inf,
    hasty: bool = False,
    longest: float = math.inf,
) -> Outcome:
    """Run one stage from `system.start`. All ranks of the system call this together.

    Args:
        system: The equations F = 0.
        stage: Which stage's method and options to use.
        method: The user's choice of the dense or the matrix-free path.
        tolerance: The ‖F‖₂ to reach. A refinement reaches it or fails, whatever the options say.
        sigma: The σ in the residual's weights, in inverse units of time.
        forcing: The relative tolerance of each Newton step's linear solve.
        checkpoint: Called with each iterate that has not yet converged.
        deadline: When to give up, by `time.monotonic`.
        hasty: Whether Newton's method gives up at the first sign of trouble.
        longest: The period at which Levenberg-Marquardt gives up.

    Raises:
        OptionError: PETSc cannot run with the user's options.
    """
    petsc.start(system.comm)
    petsc_options.require_real_doubles(PETSc.ScalarType)
    if not np.isfinite(tolerance):
        return Outcome(system.start, np.inf, SolverFailure.NOT_FINITE, 0, 0)
    petsc_options.share_report_files(system.comm)
    limits = deadline, hasty, longest
    task = _Task(system, Stage(stage), method, tolerance, sigma, forcing, checkpoint, *limits)
    try:
        outcome = task.run(petsc_options.prefix_for(f"{stage}_"))
    finally:
        petsc_options.settle()
    if outcome.failure not in (None, SolverFailure.OUT_OF_TIME) and not hasty:
        trial = replace(task, checkpoint=None)
        diagnose_options.diagnose(
            stage, outcome.failure, lambda p: not trial.run(p).failure, system.comm
        )
    return outcome


@dataclass(frozen=True)
class _Task:
    """The arguments of `run_snes`, which may have to be run again under other options."""

    system: System
    stage: Stage
    method: Method
    tolerance: float
    sigma: float
    forcing: float
    checkpoint: Callable[[Loop], None] | None
    deadline: float
    hasty: bool
    longest: float

    def run(self, prefix: str) -> Outcome:
        try:
            with ExitStack() as stack, adapters.stage(self.stage), np.errstate(all="ignore"):
                return self._run(stack, prefix)
        except PETSc.Error as error:
            raise _explained(error, self.stage) from error

    def _run(self, stack: ExitStack, prefix: str) -> Outcome:
        system, given = self.system, PETSc.Options(prefix)
        kind = given.getString("snes_type", "python" if self.stage is Stage.ROUGH else "newtonls")
        ours = kind == "python" or given.getString("pc_type", "python") == "python"
        unknowns = SnesAdapter(system, None if ours else self.sigma)
        jacobian = shell(stack, system, unknowns)
        solution, residual = (owned(stack, vector) for vector in jacobian.createVecs())
        snes = owned(stack, PETSc.SNES().create(system.comm))
        snes.setOptionsPrefix(prefix or None)
        snes.setFunction(unknowns.residual, residual)
        snes.setJacobian(unknowns.linearise, jacobian)
        trust_region = self._configure(stack, snes, kind)
        snes.setMonitor(self._monitor(lambda: unknowns.vector(solution)))
        solution.array_w[:] = unknowns.start
        snes.setFromOptions()
        snes.solve(None, solution)
        steps, iterations = snes.getIterationNumber(), snes.getLinearSolveIterations()
        is_fine = self.stage is Stage.REFINE
        if is_fine and snes.getConvergedReason() > 0 and snes.getFunctionNorm() > self.tolerance:
            _note_looseness(system.comm.rank)
            snes.setTolerances(rtol=0, atol=self.tolerance, stol=0)
            snes.solve(None, solution)
            steps += snes.getIterationNumber()
            iterations += snes.getLinearSolveIterations()
        vector = unknowns.vector(solution).copy()
        norm, failure = system.norm(system.residual(vector)), _failure(snes.getConvergedReason())
        if norm <= self.tolerance:  # the user may have asked for more than round-off allows
            failure = None
        elif failure is SolverFailure.OUT_OF_TIME and not self._is_late():
            failure = SolverFailure.OUT_OF_ITERATIONS  # it was -snes_max_funcs, or round-off
        elif is_fine and not snes.getFunctionNorm() <= self.tolerance:
            failure = failure or SolverFailure.OUT_OF_ITERATIONS
        iterations = trust_region.linear_iterations if trust_region else iterations
        return Outcome(vector, norm, failure, steps, iterations)

    def _configure(
        self, stack: ExitStack, snes: PETSc.SNES, kind: str
    ) -> LevenbergMarquardt | None:
        """Give a SNES of this type our defaults. Returns its trust region, if it is ours."""
        system = self.system
        size = system.counts[0] * system.problem.space.degrees_of_freedom(system.counts[1:])
        dense = self.method.is_dense(size, self.stage)
        full_steps = self.stage is Stage.REFINE and kind == "newtonls"
        is_on_a_line = len(system.counts) == 2 and system.counts[0] > 1
        span = self.sigma * system.template.period if is_on_a_line else 0
        patient = int(np.clip(STEPS_A_UNIT * span, PATIENT_STEPS, MOST_STEPS))
        most = NEWTON_STEPS if full_steps else patient
        snes.setTolerances(rtol=0, atol=self.tolerance, stol=0, max_it=most)
        if kind == "python":
            trust_region = LevenbergMarquardt(
                stack, snes, system, self.sigma, dense, self.deadline, self.longest
            )
            snes.setType("python")
            snes.setPythonContext(trust_region)
            trust_region.configure(snes.getKSP())
            return trust_region
        defaults = newton.configure(snes, system, dense, self.sigma, self.tolerance, self.forcing)
        defaults |= FULL_STEPS if full_steps else {}
        if full_steps and self.hasty:
            iterations = int(np.clip(span, HASTY_ITERATIONS, newton.MAX_LINEAR_ITERATIONS))
            defaults |= {"snes_divergence_tolerance": HASTY_RISE, "ksp_max_it": iterations}
        stack.enter_context(petsc_options.defaults(snes.getOptionsPrefix() or "", **defaults))
        return None

    def _monitor(self, iterate: Callable[[], Array]) -> Callable[[PETSc.SNES, int, float], None]:
        counts = self.system.counts
        resolution = "x".join(str(count + 1) for count in (*counts[1:], counts[0]) if count > 1)
        progress = SolveProgress(
            f"{self.stage} stage at {resolution or 'one state'}", self.tolerance
        )

        norms: list[float] = []

        def monitor(snes: PETSc.SNES, step: int, norm: float) -> None:
            progress.report(step, norm)
            norms.append(norm)
            is_stuck = len(norms) > 2 and norms[-3] / 2 < norm < NEAR_ROUND_OFF * self.tolerance
            if self.checkpoint and step and norm > self.tolerance:
                self.checkpoint(self.system.loop(iterate()))
            # Every type of SNES heeds this limit, and stops in good order.
            if self._is_late() or (is_stuck and self._takes_full_steps(snes)):
                snes.setMaxFunctionEvaluations(0)

        return monitor

    def _takes_full_steps(self, snes: PETSc.SNES) -> bool:
        return bool(self.stage is Stage.REFINE and snes.getType() == "newtonls")

    def _is_late(self) -> bool:
        if self.deadline == math.inf:
            return False
        return bool(self.system.total(float(time.monotonic() > self.deadline)))


@cache
def _note_looseness(rank: int) -> None:
    """Warn, once, that the user's tolerances would end a refinement too soon."""
    given = petsc_options.steering(Stage.REFINE)
    loose = {name: value for name, value in given.items() if name.endswith(_TOLERANCES)}
    if rank == 0 and loose:
        logging.getLogger("rpo").warning(
            "rpo: warning: %s stops short of a verified solution, so refinement goes on from there",
            petsc_options.spelled(loose),
        )


def _failure(reason: int) -> SolverFailure | None:
    reasons = PETSc.SNES.ConvergedReason
    failures = {
        reasons.DIVERGED_LOCAL_MIN: SolverFailure.STALLED,
        reasons.DIVERGED_FUNCTION_DOMAIN: SolverFailure.PERIOD_RAN_AWAY,
        reasons.DIVERGED_DTOL: SolverFailure.DIVERGED,
        reasons.DIVERGED_FUNCTION_COUNT: SolverFailure.OUT_OF_TIME,
        -4: SolverFailure.NOT_FINITE,  # its name differs between PETSc's releases
        reasons.DIVERGED_MAX_IT: SolverFailure.OUT_OF_ITERATIONS,
        reasons.DIVERGED_LINE_SEARCH: SolverFailure.LINE_SEARCH,
        reasons.DIVERGED_LINEAR_SOLVE: SolverFailure.LINEAR_SOLVE,
    }
    return None if reason > 0 else failures.get(reason, SolverFailure.OTHER)


def _explained(error: PETSc.Error, stage: Stage) -> BaseException:
    """What a PETSc error means to the user: an exception of ours, or an option that cannot work."""
    if isinstance(error.__cause__, PETSc.Error):  # from a KSP inside our own SNES
        return _explained(error.__cause__, stage)
    if error.__cause__ is not None:
        return error.__cause__
    lines = [
        line.partition("] ")[2] for line in str(error).splitlines()[1:] if "() at " not in line
    ]
    if not (suspects := petsc_options.steering(stage) or PETSc.Options().getAll()):
        return RuntimeError(f"PETSc failed: {' '.join(lines)}")
    return OptionError(
        f"PETSc cannot run the {stage} stage with {petsc_options.spelled(suspects)}: "
        + " ".join(lines)
    )
