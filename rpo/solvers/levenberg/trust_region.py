"""A Levenberg-Marquardt trust region, as a SNES of type `python`."""

import math
import sys
import time
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from rpo.core.arrays import Array
from rpo.core.errors import OptionError
from rpo.solvers.adapters import Preconditioner, event, owned
from rpo.solvers.levenberg.damped_step import DampedProblem
from rpo.solvers.levenberg.normal_operator import NormalOperator, NormalOperator64, Scalings
from rpo.solvers.levenberg.normal_operator32 import NormalOperator32
from rpo.systems.system import System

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


class Iterate(NamedTuple):
    """A point with F and ‖W F‖² there."""

    point: Array
    residual: Array
    cost: float


class LevenbergMarquardt:
    """Minimises the weighted residual, with Nielsen's rule for the damping μ.

    Let ρ be a step's actual gain over the gain that the linear model predicts. If ρ > 0 the step
    is taken, and μ is multiplied by max(1/3, 1 - (2ρ - 1)³). Otherwise μ is multiplied by 2, by 4
    after a second refusal in a row, and so on.
    """

    def __init__(
        self, stack: ExitStack, snes: PETSc.SNES, system: System, sigma: float, dense: bool,
        deadline: float, longest: float,
    ) -> None:  # fmt: skip
        """`snes` already has its prefix and our default tolerance."""
        self._system, self._dense, self._deadline = system, dense, deadline
        self._least_speed = max(1 / PERIOD_LEASH, system.template.period / longest)
        system.linearise(system.start)
        scalings = Scalings(system, sigma)
        self._squares: NormalOperator = NormalOperator64(system, scalings)
        if not dense and NormalOperator32.suits(system):
            given = PETSc.Options(snes.getOptionsPrefix()).getReal("snes_atol", snes.atol)
            single = NormalOperator32(system, scalings)
            if single.agrees_with(self._squares, system.start, min(snes.atol, given)):
                self._squares = single
        self._linear = DampedProblem(system, scalings, self._squares)
        self._matrix = owned(stack, self._linear.matrix())
        self._vectors = tuple(owned(stack, vector) for vector in self._matrix.createVecs())
        self._damping, self._patience, self._evaluations = FIRST_DAMPING, PATIENCE, 0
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
        squares, linear, ksp = self._squares, self._linear, snes.getKSP()
        ksp.setOperators(self._matrix)
        if (ksp.getType(), ksp.pc.getType()) == ("cg", "none"):
            ksp.setPCSide(PETSc.PC.Side.LEFT)  # its only side, and with no PC all are the same
        here = self._trial(squares.inward(solution.array_r), np.zeros(squares.size))
        costs, damping, growth, moved = [here.cost], self._damping, 2.0, True
        while True:
            iteration = len(costs) - 1
            if moved:
                solution.array_w[:] = squares.outward(here.point)
            reason = self._report(snes, iteration, here.residual)
            if reason := reason or self._hopeless(snes, solution.array_r, costs):
                break
            if moved:
                squares.linearise(here.point)
            linear.prepare(damping)
            self._matrix.assemble()  # tells the PC that the matrix has changed
            step, there, ratio = self._try(ksp, here)
            if math.isfinite(ratio) and not self._dense:
                linear.remember(step)
            if moved := ratio > 0:
                here = there
                damping, growth = damping * max(1 / 3, 1 - (2 * min(ratio, 1) - 1) ** 3), 2.0
            else:
                damping, growth = damping * growth, 2 * growth
            costs.append(here.cost)
        snes.setConvergedReason(reason)

    def _try(self, ksp: PETSc.KSP, here: Iterate) -> tuple[Array, Iterate, float]:
        """A step, where it leads, and its ratio of actual to predicted gain."""
        step = self._solve(ksp, here.residual)
        model, expected = self._squares.model(here.residual, step)
        predicted, there = (
            max(here.cost - expected, sys.float_info.min),
            self._trial(here.point, step),
        )
        if here.cost - there.cost < CORRECT_BELOW * predicted:
            # What the linear model missed is the curvature of the valley: cancel that too.
            corrected = step + self._solve(ksp, there.residual - model)
            if (second := self._trial(here.point, corrected)).cost < there.cost:
                step, there = corrected, second
        return step, there, (here.cost - there.cost) / predicted

    def _trial(self, point: Array, step: Array) -> Iterate:
        self._evaluations += 1
        with event("Residual"):
            return Iterate(*self._squares.trial(point, step))

    def _solve(self, ksp: PETSc.KSP, residual: Array) -> Array:
        step = self._linear.step(ksp, self._vectors, residual)
        self.linear_iterations += ksp.getIterationNumber()
        return step

    def _report(self, snes: PETSc.SNES, iteration: int, residual: Array) -> int:
        """Run the monitors and the convergence test, and return a reason to stop or zero."""
        norm = self._system.norm(residual)
        snes.setIterationNumber(iteration)
        snes.setFunctionNorm(norm)
        snes.logConvergenceHistory(norm)
        snes.monitor(iteration, norm)
        return int(snes.callConvergenceTest(iteration, 0.0, 1.0, norm))

    def _hopeless(self, snes: PETSc.SNES, point: Array, costs: list[float]) -> int:
        """A reason to give up, or zero. PETSc has no reasons of ours, so its nearest stand in."""
        system, reasons = self._system, PETSc.SNES.ConvergedReason
        speed = system.velocities(system.unpack(point)[1])[-1] * system.template.period
        if not self._least_speed < speed < PERIOD_LEASH:
            return int(reasons.DIVERGED_FUNCTION_DOMAIN)
        is_late = system.total(float(time.monotonic() > self._deadline))
        if is_late or 0 <= snes.max_funcs <= self._evaluations:
            return int(reasons.DIVERGED_FUNCTION_COUNT)
        earlier = costs[-1 - self._patience] if len(costs) > self._patience else np.inf
        if costs[-1] > (1 - LEAST_PROGRESS) ** 2 * earlier:
            return int(reasons.DIVERGED_LOCAL_MIN)
        return int(reasons.DIVERGED_MAX_IT) if len(costs) > snes.max_it else 0
