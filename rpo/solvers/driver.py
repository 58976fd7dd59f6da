"""Solve a moving-frame system with SNES: roughly from afar, or finely from nearby."""

import logging
import math
import sys
import traceback
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from typing import TypeAlias

import numpy as np
from petsc4py import PETSc

from rpo.core.deadline import NEVER, Deadline
from rpo.core.errors import Failure
from rpo.orbits.loop import Loop
from rpo.parallel import petsc, progress
from rpo.parallel.progress import SolveProgress
from rpo.solvers import adapters, linear_solver, petsc_options
from rpo.solvers.adapters import ScaledSnesAdapter, SnesAdapter, owned
from rpo.solvers.diagnose_options import diagnose, explain_error
from rpo.solvers.levenberg.hookstep import Hookstep
from rpo.solvers.levenberg.rough import LevenbergMarquardt
from rpo.solvers.levenberg.snes_context import DIVERGED_NOT_FINITE, REASONS, TrustRegion
from rpo.solvers.options import SolverOptions, Stage
from rpo.solvers.outcome import Outcome, SolverFailure
from rpo.solvers.task import SolveTask
from rpo.systems.system import System

Watch: TypeAlias = Callable[[Loop], Failure | None]
"""Is shown each iterate that has not converged. A `Failure` that it returns ends the solve."""

DEFAULT_OPTIONS = SolverOptions()
# The limits on the number of steps. A long loop has more to correct, so it may take this many
# for each unit of σT. As a rule, the test for a stall ends a hopeless solve long before.
LEAST_STEP_LIMIT, MOST_STEP_LIMIT, STEPS_PER_UNIT = 150, 400, 6
# Full Newton steps with no trust region converge within this many, or hardly ever.
NEWTONLS_STEPS = 9
ACTIVITIES = {Stage.ROUGH: "solving coarsely", Stage.REFINE: "refining"}
FAILURES = {
    REASONS.DIVERGED_LOCAL_MIN: SolverFailure.STALLED,
    REASONS.DIVERGED_FUNCTION_DOMAIN: SolverFailure.PERIOD_RAN_AWAY,
    REASONS.DIVERGED_DTOL: SolverFailure.DIVERGED,
    REASONS.DIVERGED_FUNCTION_COUNT: SolverFailure.OUT_OF_ITERATIONS,
    REASONS.DIVERGED_MAX_IT: SolverFailure.OUT_OF_ITERATIONS,
    REASONS.DIVERGED_LINE_SEARCH: SolverFailure.LINE_SEARCH,
    REASONS.DIVERGED_LINEAR_SOLVE: SolverFailure.LINEAR_SOLVE,
    DIVERGED_NOT_FINITE: SolverFailure.NOT_FINITE,
}


def run_snes(
    system: System,
    stage: Stage,
    tolerance: float,
    sigma: float,
    options: SolverOptions = DEFAULT_OPTIONS,
    *,
    deadline: Deadline = NEVER,
    watch: Watch | None = None,
) -> Outcome:
    """Run one stage from `system.start`. All ranks of the system call this together.

    Args:
        system: The equations F = 0.
        stage: Which stage's method and PETSc options to use.
        tolerance: The ‖F‖₂ to reach. A refinement reaches it or fails, whatever the options say.
        sigma: The loop's σ = ‖N‖/‖z‖, in inverse units of time.
        options: How to solve.
        deadline: When to give up.
        watch: May save the iterates, or end the solve. It must answer alike on all ranks.

    Raises:
        OptionError: PETSc cannot run with the user's options.
    """
    petsc.start(system.comm)
    petsc_options.require_real_doubles(PETSc.ScalarType)
    if not math.isfinite(tolerance):
        return Outcome(system.start, math.inf, Failure(SolverFailure.NOT_FINITE), 0, 0)
    petsc.require_indexable(int(system.total(float(len(system.start)))))
    petsc_options.share_report_files(system.comm)
    task = SolveTask(system, stage, tolerance, sigma, options, deadline)
    monitor = _Monitor(task, watch)
    with petsc_options.stage_prefix(stage) as prefix, progress.stage(ACTIVITIES[stage]):
        outcome = _solve(task, prefix, monitor)

    def succeeds_under(trial_prefix: str) -> bool:
        return not _solve(task, trial_prefix, _Monitor(task)).failure

    if outcome.failure and not (monitor.interruption or options.fail_fast or task.is_out_of_time()):
        diagnose(stage, outcome.failure, succeeds_under, system.layout)
    # Ranks that each repeat a small solve may differ by round-off, and so in what they do next.
    return system.layout.agree(outcome)


class _Monitor:
    """Reports the progress of one solve, and ends it at the deadline or when the watch says so."""

    def __init__(self, task: SolveTask, watch: Watch | None = None) -> None:
        self._task, self._watch = task, watch
        loop = task.system.template
        sizes = [str(points) for points in loop.resolution if points > 2]
        subject = f"{task.stage} stage at {'x'.join(sizes) or 'one state'}"
        self._progress = SolveProgress(subject, task.tolerance)
        self._norms: list[float] = []
        self.interruption: Failure | None = None
        """Why this monitor ended the solve, if it did."""

    def __call__(self, snes: PETSc.SNES, step: int, norm: float, adapter: SnesAdapter) -> None:
        task, system = self._task, self._task.system
        self._progress.report(step, norm)
        self._norms.append(norm)
        if self._watch and step and norm > task.tolerance:
            self.interruption = self._watch(system.loop(adapter.vector(snes.getSolution())))
        if not self.interruption and task.is_out_of_time():
            self.interruption = Failure(SolverFailure.OUT_OF_TIME)
        if self.interruption or task.has_met_round_off(self._norms):
            # Every type of SNES heeds this limit, and stops in good order.
            snes.setMaxFunctionEvaluations(0)


def _solve(task: SolveTask, prefix: str, monitor: _Monitor) -> Outcome:
    """Make a SNES that reads the options with this prefix, run it, and destroy it."""
    try:
        with ExitStack() as stack, adapters.stage(task.stage), np.errstate(all="ignore"):
            return _Snes(task, prefix, stack).run(monitor)
    except BaseException as error:
        _release_frames(error)
        if isinstance(error, PETSc.Error):
            raise explain_error(error, task.stage) from None
        raise


def _release_frames(error: BaseException) -> None:
    """Drop the local variables that an exception, and those that led to it, keep alive.

    A callback's frame holds a reference to the SNES. If that survived until the interpreter shut
    down, PETSc would then call the SNES's Python context, and crash.
    """
    traceback.clear_frames(error.__traceback__)
    if earlier := error.__cause__ or error.__context__:
        _release_frames(earlier)


class _Snes:
    """A SNES with our defaults, and the PETSc objects that it needs, which `stack` destroys."""

    def __init__(self, task: SolveTask, prefix: str, stack: ExitStack) -> None:
        self._task, system, given = task, task.system, PETSc.Options(prefix)
        wants_line_search = task.stage is Stage.REFINE and given.hasName("snes_linesearch_type")
        kind = given.getString("snes_type", "newtonls" if wants_line_search else "python")
        is_rough_default = kind == "python" and task.stage is Stage.ROUGH
        if is_rough_default or linear_solver.uses_our_pc(given):
            self._adapter = SnesAdapter(system)
        else:
            self._adapter = ScaledSnesAdapter(system, task.sigma)
        jacobian = adapters.shell(stack, system, self._adapter)
        self._solution, residual = (owned(stack, vector) for vector in jacobian.createVecs())

        self._snes = snes = owned(stack, PETSc.SNES().create(system.comm))
        snes.setOptionsPrefix(prefix or None)
        snes.setFunction(self._adapter.residual, residual)
        snes.setJacobian(self._adapter.linearise, jacobian)
        snes.setType("python" if kind == "python" else "newtonls")
        step_limit = task.iteration_limit(LEAST_STEP_LIMIT, MOST_STEP_LIMIT, STEPS_PER_UNIT)
        snes.setTolerances(rtol=0, atol=task.tolerance, stol=0, max_it=step_limit)

        self._trust_region: TrustRegion | None = None
        defaults: dict[str, object] = {}
        if is_rough_default:
            self._trust_region = LevenbergMarquardt(task, self._adapter, snes, stack)
        else:
            defaults |= linear_solver.configure(snes.getKSP(), task, given)
        if task.stage is Stage.REFINE and kind == "python":
            self._trust_region = Hookstep(task, self._adapter, snes, stack)
            defaults["snes_divergence_tolerance"] = sys.float_info.max  # it has its own test
        elif task.stage is Stage.REFINE and kind == "newtonls":
            defaults |= _full_steps(task.options)
        if self._trust_region:
            snes.setPythonContext(self._trust_region)
        stack.enter_context(petsc_options.defaults(prefix, **defaults))
        snes.setFromOptions()

    def run(self, monitor: _Monitor) -> Outcome:
        task, snes = self._task, self._snes
        snes.setMonitor(monitor, args=(self._adapter,))
        self._adapter.assign(self._solution, task.system.start)
        snes.solve(None, self._solution)
        steps, iterations = snes.getIterationNumber(), snes.getLinearSolveIterations()
        if self._has_stopped_short():
            _warn_of_loose_tolerances(task.system.layout.pool.rank)
            snes.setTolerances(rtol=0, atol=task.tolerance, stol=0)
            snes.solve(None, self._solution)
            steps += snes.getIterationNumber()
            iterations += snes.getLinearSolveIterations()
        if self._trust_region:
            iterations = self._trust_region.linear_iterations
        vector = self._adapter.vector(self._solution).copy()
        norm = task.system.norm(task.system.residual(vector))
        # SNES may have failed only because the user asked for more than round-off allows.
        failure = None if norm <= task.tolerance else monitor.interruption or self._failure()
        return Outcome(vector, norm, failure, steps, iterations)

    def _has_stopped_short(self) -> bool:
        """Whether the user's tolerances have ended a refinement before ours was reached."""
        task, snes = self._task, self._snes
        is_short = not snes.getFunctionNorm() <= task.tolerance
        return bool(task.stage is Stage.REFINE and snes.getConvergedReason() > 0 and is_short)

    def _failure(self) -> Failure | None:
        if self._has_stopped_short():
            return Failure(SolverFailure.OUT_OF_ITERATIONS)
        reason = self._snes.getConvergedReason()
        if reason < 0 and self._task.is_out_of_time():  # in the middle of a linear solve
            return Failure(SolverFailure.OUT_OF_TIME)
        return None if reason > 0 else Failure(FAILURES.get(reason, SolverFailure.OTHER))


def _full_steps(options: SolverOptions) -> dict[str, object]:
    """The defaults that make `newtonls` take full steps, with no line search."""
    return {
        "snes_linesearch_type": "none",
        "snes_max_it": NEWTONLS_STEPS,
        "snes_divergence_tolerance": options.limits.rise,
    }


@cache
def _warn_of_loose_tolerances(rank: int) -> None:
    """Warn, once, that the user's tolerances would end a refinement too soon."""
    tolerances = ("snes_atol", "snes_rtol", "snes_stol")
    given = petsc_options.steering(Stage.REFINE)
    loose = {name: value for name, value in given.items() if name.endswith(tolerances)}
    if rank == 0 and loose:
        logging.getLogger("rpo").warning(
            "rpo: warning: %s stops short of a verified solution, so refinement goes on from there",
            petsc_options.spelled(loose),
        )
