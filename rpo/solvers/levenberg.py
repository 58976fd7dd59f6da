"""A Levenberg-Marquardt trust region, as a SNES of type `python`."""

import sys
import time
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from rpo.runtime.errors import OptionError
from rpo.solvers.damped import DampedProblem
from rpo.solvers.shells import Preconditioner, owned
from rpo.space.modes import Array
from rpo.system.system import System

# The scaled normal matrix has a diagonal near 1, so this damping starts with cautious steps.
FIRST_DAMPING = 0.3
# A damped step need not be accurate, and CG usually stops sooner, once its gain dwindles.
STEP_TOLERANCE, MAX_LINEAR_ITERATIONS = 1e-3, 400
# Below this ratio of actual to predicted gain, a step gets a second-order correction.
CORRECT_BELOW = 0.7
# An attempt has stalled when this many steps cut the weighted residual by less than this share.
PATIENCE, LEAST_PROGRESS = 12, 0.025
# With the period and drift held, the residual cannot vanish, and only its rough size matters.
HELD_PATIENCE = 3
# The period may grow or shrink by this factor before the guess counts as lost.
PERIOD_LEASH = 3.0


class LevenbergMarquardt:
    """Minimises the weighted residual, with Nielsen's rule for the damping μ.

    Let ρ be a step's actual gain over the gain that the linear model predicts. If ρ > 0 the step
    is taken, and μ is multiplied by max(1/3, 1 - (2ρ - 1)³). Otherwise μ is multiplied by 2, by 4
    after a second refusal in a row, and so on.
    """

    def __init__(
        self, stack: ExitStack, system: System, sigma: float, dense: bool, deadline: float
    ) -> None:
        self._system, self._dense, self._deadline = system, dense, deadline
        system.linearise(system.start)
        self._linear = DampedProblem(system, sigma, exact=dense)
        self._matrix = owned(stack, self._linear.matrix())
        self._vectors = tuple(owned(stack, vector) for vector in self._matrix.createVecs())
        sizes = (len(system.start), PETSc.DETERMINE)
        self._points = [
            owned(stack, PETSc.Vec().createMPI(sizes, comm=system.comm)) for _ in range(2)
        ]
        self._damping, self._patience = FIRST_DAMPING, PATIENCE
        if not system.borders and system.counts[0] > 1:
            self._patience = HELD_PATIENCE
        self.linear_iterations = 0

    def configure(self, ksp: PETSc.KSP) -> None:
        """Give the KSP our defaults; options are read afterwards."""
        ksp.setOperators(self._matrix)
        ksp.setTolerances(rtol=STEP_TOLERANCE, max_it=MAX_LINEAR_ITERATIONS)
        if self._dense:
            ksp.setType("preonly")
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(Preconditioner("dense Cholesky", self._linear.cholesky))
        else:
            ksp.setType("cg")
            ksp.pc.setType("none")
            ksp.setConvergenceTest(self._linear.converged)

    def setFromOptions(self, snes: PETSc.SNES) -> None:
        options = PETSc.Options(snes.getOptionsPrefix())
        self._damping = options.getReal("snes_lm_damping", self._damping)
        self._patience = options.getInt("snes_lm_patience", self._patience)
        if not (0 < self._damping < np.inf and self._patience > 0):
            raise OptionError("-snes_lm_damping and -snes_lm_patience must be positive")
        if PETSc.Options().hasName("help"):
            start = f"  -{snes.getOptionsPrefix() or ''}snes_lm"
            PETSc.Sys.Print(
                f"{start}_damping <{self._damping:g}>: The first damping\n"
                f"{start}_patience <{self._patience}>: Give up when so many steps gain too little",
                comm=snes.comm,
            )

    def view(self, _: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(
            f"  Levenberg-Marquardt: first damping {self._damping:g}, patience {self._patience}\n"
        )

    def solve(self, snes: PETSc.SNES, _: PETSc.Vec | None, solution: PETSc.Vec) -> None:
        linear, reasons = self._linear, PETSc.SNES.ConvergedReason
        ksp = snes.getKSP()
        ksp.setOperators(self._matrix)
        if (ksp.getType(), ksp.pc.getType()) == ("cg", "none"):
            ksp.setPCSide(PETSc.PC.Side.LEFT)  # its only side, and with no PC all are the same
        point = solution.array_r.copy()
        residual = self._residual(snes, point)
        costs, damping, growth = [linear.cost(residual)], self._damping, 2.0
        moved = True
        while True:
            iteration = len(costs) - 1
            solution.array_w[:] = point
            if reason := self._report(snes, iteration, residual) or self._hopeless(point, costs):
                break
            if iteration >= snes.max_it:
                reason = reasons.DIVERGED_MAX_IT
                break
            if moved and iteration:
                linear.linearise(point)
            linear.prepare(damping)
            self._matrix.assemble()  # tells the PC that the matrix has changed
            step, trial, ratio = self._try(snes, ksp, point, residual, costs[-1])
            if np.isfinite(ratio):
                linear.remember(step)
            if moved := ratio > 0:
                point, residual = point + step, trial
                damping, growth = damping * max(1 / 3, 1 - (2 * min(ratio, 1) - 1) ** 3), 2.0
            else:
                damping, growth = damping * growth, 2 * growth
            costs.append(linear.cost(residual))
        snes.setConvergedReason(reason)

    def _try(
        self, snes: PETSc.SNES, ksp: PETSc.KSP, point: Array, residual: Array, cost: float
    ) -> tuple[Array, Array, float]:
        """A step, the residual after it, and its ratio of actual to predicted gain."""
        linear = self._linear
        step = self._solve(ksp, residual)
        model = np.empty_like(residual)
        self._system.product(step, model)
        model += residual
        predicted = max(cost - linear.cost(model), sys.float_info.min)
        trial = self._residual(snes, point + step)
        gain = cost - linear.cost(trial)
        if gain < CORRECT_BELOW * predicted:
            # What the linear model missed is the curvature of the valley: cancel that too.
            corrected = step + self._solve(ksp, trial - model)
            second = self._residual(snes, point + corrected)
            if cost - linear.cost(second) > gain:
                step, trial, gain = corrected, second, cost - linear.cost(second)
        return step, trial, gain / predicted

    def _solve(self, ksp: PETSc.KSP, residual: Array) -> Array:
        step = self._linear.step(ksp, self._vectors, residual)
        self.linear_iterations += ksp.getIterationNumber()
        return step

    def _residual(self, snes: PETSc.SNES, point: Array) -> Array:
        trial, residual = self._points
        trial.array_w[:] = point
        snes.computeFunction(trial, residual)
        return residual.array_r.copy()

    def _report(self, snes: PETSc.SNES, iteration: int, residual: Array) -> int:
        """Run the monitors and the convergence test, and return a reason to stop or zero."""
        norm = self._system.norm(residual)
        snes.setIterationNumber(iteration)
        snes.setFunctionNorm(norm)
        snes.logConvergenceHistory(norm)
        snes.monitor(iteration, norm)
        return int(snes.callConvergenceTest(iteration, 0.0, 1.0, norm))

    def _hopeless(self, point: Array, costs: list[float]) -> int:
        """A reason to give up, or zero. PETSc has no reasons of ours, so its nearest stand in."""
        system, reasons = self._system, PETSc.SNES.ConvergedReason
        stretch = (
            system.velocities(system.unpack(point)[1])[-1]
            / system.velocities(np.zeros(system.borders))[-1]
        )
        if not 1 / PERIOD_LEASH < stretch < PERIOD_LEASH:
            return int(reasons.DIVERGED_FUNCTION_DOMAIN)
        if system.total(float(time.monotonic() > self._deadline)):
            return int(reasons.DIVERGED_FUNCTION_COUNT)
        earlier = costs[-1 - self._patience] if len(costs) > self._patience else np.inf
        stalled = costs[-1] > (1 - LEAST_PROGRESS) ** 2 * earlier
        return int(reasons.DIVERGED_LOCAL_MIN) if stalled else 0
