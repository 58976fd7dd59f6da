"""The rough stage: Levenberg-Marquardt with conjugate gradients on the normal equations."""

import math
import sys
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from rpo.core.arrays import Array
from rpo.solvers.adapters import PCAdapter, SnesAdapter, event, owned
from rpo.solvers.levenberg.damped_step import DampedProblem
from rpo.solvers.levenberg.normal_operator import NormalOperator, NormalOperator64
from rpo.solvers.levenberg.normal_operator32 import NormalOperator32, suits_simd
from rpo.solvers.levenberg.scalings import Scalings
from rpo.solvers.levenberg.snes_context import CORRECT_BELOW, REASONS, Trial, TrustRegion
from rpo.solvers.task import SolveTask

# The scaled normal matrix has a diagonal near 1, so this damping starts with cautious steps.
FIRST_DAMPING = 0.3
# A damped step need not be accurate, and CG usually stops sooner, once its gain dwindles.
STEP_TOLERANCE, MAX_LINEAR_ITERATIONS = 1e-3, 400
# A guess that will converge may crawl along a valley for about this many steps.
PATIENCE = 12
# With the period and drift held, the residual cannot vanish, and only its rough size matters.
HELD_PATIENCE = 3


class LevenbergMarquardt(TrustRegion):
    """Each step δ minimises ‖W (F + J δ)‖² + μ ‖S δ‖², with Nielsen's rule for the damping μ.

    Let ρ be a step's actual gain over the gain that the linear model predicts. If ρ > 0 the step
    is taken, and μ is multiplied by max(1/3, 1 - (2ρ - 1)³). Otherwise μ is multiplied by 2, by 4
    after a second refusal in a row, and so on.

    Args:
        task: What to solve.
        adapter: The system's callbacks.
        snes: The SNES, with its prefix. Its KSP gets our defaults; options are read afterwards.
        stack: Destroys the PETSc objects that are made here.
    """

    title = "Levenberg-Marquardt"
    least_progress = 0.025

    def __init__(
        self, task: SolveTask, adapter: SnesAdapter, snes: PETSc.SNES, stack: ExitStack
    ) -> None:
        system = task.system
        is_held = not system.borders and not system.template.is_steady
        super().__init__(task, adapter, FIRST_DAMPING, HELD_PATIENCE if is_held else PATIENCE)
        self._is_dense = task.is_dense
        system.linearise(system.start)
        scalings = Scalings(system, task.sigma)
        self._normal = self._fastest_operator(scalings, PETSc.Options(snes.getOptionsPrefix()))
        self._linear = DampedProblem(task, scalings, self._normal)
        self._matrix = owned(stack, self._linear.matrix())
        self._vectors = tuple(owned(stack, vector) for vector in self._matrix.createVecs())
        self._configure(snes.getKSP())

    def _fastest_operator(self, scalings: Scalings, given: PETSc.Options) -> NormalOperator:
        """Single precision if it applies, and has the digits that the tolerance asks for."""
        system, tolerance = self._system, self._task.tolerance
        double = NormalOperator64(system, scalings)
        if self._is_dense or self._task.defaults.has_small_states or not suits_simd(system):
            return double
        tolerance = min(tolerance, given.getReal("snes_atol", tolerance))
        single = NormalOperator32(system, scalings)
        return single if single.agrees_with(double, system.start, tolerance) else double

    def _configure(self, ksp: PETSc.KSP) -> None:
        ksp.setOperators(self._matrix)
        ksp.setTolerances(rtol=STEP_TOLERANCE, max_it=MAX_LINEAR_ITERATIONS)
        if self._is_dense:
            ksp.setType("preonly")
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(PCAdapter(self._linear.cholesky))
        else:
            ksp.setType("cg")
            ksp.pc.setType("none")
            ksp.setConvergenceTest(self._linear.converged)

    def _iterates(self, snes: PETSc.SNES, start: Array) -> Iterator[tuple[Array, float]]:
        normal, ksp = self._normal, snes.getKSP()
        ksp.setOperators(self._matrix)
        if (ksp.getType(), ksp.pc.getType()) == ("cg", "none"):
            ksp.setPCSide(PETSc.PC.Side.LEFT)  # its only side, and with no PC all are the same
        here = self._trial(normal.inward(start), np.zeros(normal.size))
        damping, growth = self._first_damping or FIRST_DAMPING, 2.0
        costs, has_moved = [], True
        while True:
            costs.append(here.cost)
            yield normal.outward(here.point), self._system.norm(here.residual)
            if self._has_stalled(costs):
                snes.setConvergedReason(REASONS.DIVERGED_LOCAL_MIN)
                return
            if has_moved:
                normal.linearise(here.point)
            self._linear.prepare(damping)
            self._matrix.assemble()  # tells the PC that the matrix has changed
            step, there, ratio = self._try_step(ksp, here)
            if math.isfinite(ratio) and not self._is_dense:
                self._linear.remember(step)
            has_moved = ratio > 0
            if has_moved:
                here = there
                damping, growth = damping * max(1 / 3, 1 - (2 * min(ratio, 1) - 1) ** 3), 2.0
            else:
                damping, growth = damping * growth, 2 * growth

    def _try_step(self, ksp: PETSc.KSP, here: Trial) -> tuple[Array, Trial, float]:
        """A step, where it leads, and its ratio ρ of actual to predicted gain."""
        step = self._damped_step(ksp, here.residual)
        expected_residual, expected_cost = self._normal.model(here.residual, step)
        predicted_gain = max(here.cost - expected_cost, sys.float_info.min)
        there = self._trial(here.point, step)
        if here.cost - there.cost < CORRECT_BELOW * predicted_gain:
            corrected = step + self._damped_step(ksp, there.residual - expected_residual)
            second = self._trial(here.point, corrected)
            if second.cost < there.cost:
                step, there = corrected, second
        return step, there, (here.cost - there.cost) / predicted_gain

    def _trial(self, point: Array, step: Array) -> Trial:
        self._evaluations += 1
        with event("Residual"):
            return Trial(*self._normal.trial(point, step))

    def _damped_step(self, ksp: PETSc.KSP, residual: Array) -> Array:
        step = self._linear.step(ksp, self._vectors, residual)
        self.linear_iterations += ksp.getIterationNumber()
        return step

    def _has_plausible_period(self, vector: Array) -> bool:
        is_wanted = self._frequency(vector) > 1 / self._task.options.longest_period
        return is_wanted and super()._has_plausible_period(vector)
