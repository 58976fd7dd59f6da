"""The refining stage: Newton-GMRES with a Levenberg-Marquardt trust region on the Krylov space."""

from collections.abc import Generator, Iterator
from contextlib import ExitStack
from operator import attrgetter

import numpy as np
from petsc4py import PETSc

from rpo.core.arrays import Array
from rpo.solvers.adapters import SnesAdapter, event, owned
from rpo.solvers.levenberg.scalings import Scalings
from rpo.solvers.levenberg.snes_context import CORRECT_BELOW, REASONS, Trial, TrustRegion
from rpo.solvers.levenberg.subspace_model import Directions, SubspaceModel
from rpo.solvers.task import SolveTask

# A step that moves a spike of a stiff ODE a little multiplies a tiny residual many times. So a
# full step may always raise ‖F‖ to this share of σ‖β‖, the size of each of its terms.
HARMLESS_RESIDUAL = 1e-3
# The model takes so many of GMRES's vectors at most, which bounds its memory. The first ones hold
# the directions in which J is nearly singular, and Newton's step stands for the rest.
MAX_KRYLOV_DIRECTIONS = 40
# The usual thresholds on the ratio ρ of actual to predicted gain (Nocedal and Wright, §4.1).
SHRINK_BELOW, GROW_ABOVE = 0.25, 0.75
# After so many refusals in a row the radius is hundreds of times shorter, and only a local
# minimum or round-off can be the cause.
MAX_REFUSALS = 8


class Hookstep(TrustRegion):
    """Newton's method, which falls back on a trust region once full steps have failed.

    Full steps come first, and cost what they do in `newtonls`. They may raise ‖F‖ for a while.
    If they do not pay off, the solver returns to the best iterate so far, as in a watchdog method.

    From there each step δ minimises ‖W (F + J δ)‖ subject to ‖S δ‖ ≤ Δ, with W and S as in
    `Scalings`. It is sought in the span of the vectors z that the KSP multiplies by J while it
    solves for Newton's step. For GMRES with a right preconditioner M, those span M⁻¹ times its
    Krylov space, so this is Viswanath's hookstep. But Δ bounds the true step, and not M δ. A good
    M leaves few vectors, and dense LU none, so Newton's step and the steepest descent are added.

    Args:
        task: What to solve.
        adapter: The system's callbacks, which see the KSP's products.
        snes: The SNES, with its function set.
        stack: Destroys the PETSc objects that are made here.
    """

    title = "Levenberg-Marquardt on the Krylov space (hookstep)"

    def __init__(
        self, task: SolveTask, adapter: SnesAdapter, snes: PETSc.SNES, stack: ExitStack
    ) -> None:
        self._limits = task.options.limits
        super().__init__(task, adapter, None, self._limits.patience)
        self.least_progress = self._limits.least_progress
        self._right_side = owned(stack, snes.getFunction()[0])
        self._linear_solution = owned(stack, self._right_side.duplicate())
        self._linear_failures = 0
        snes.setMaxKSPFailures(self._limits.linear_failures)

    def _iterates(self, snes: PETSc.SNES, start: Array) -> Iterator[tuple[Array, float]]:
        best = yield from self._full_steps(snes, start)
        yield from self._trust_region_steps(snes, best)
        has_stalled = self._linear_failures < snes.getMaxKSPFailures()
        snes.setConvergedReason(
            REASONS.DIVERGED_LOCAL_MIN if has_stalled else REASONS.DIVERGED_LINEAR_SOLVE
        )

    def _full_steps(
        self, snes: PETSc.SNES, point: Array
    ) -> Generator[tuple[Array, float], None, Array]:
        """Yield the iterates of Newton's method until they fail, and then go back to the best."""
        system, limits = self._system, self._limits
        residual = self._residual(point)
        best, best_norm = point, system.norm(residual)
        harmless = HARMLESS_RESIDUAL * self._task.sigma * system.norm(point)
        largest_norm = max(limits.rise * best_norm, harmless)
        yield point, best_norm
        poor_steps = 0
        while poor_steps < limits.poor_steps:
            self._linearise(snes, residual)
            trial = point + self._newton_step(snes)
            residual = self._residual(trial)
            norm = system.norm(residual)
            if not (norm < largest_norm and self._has_plausible_period(trial)):
                break
            point = trial
            poor_steps += norm > best_norm / 2
            if norm < best_norm:
                best, best_norm = point, norm
            yield point, norm
            if self._linear_failures:
                break
        if point is not best:
            yield best, best_norm
        return best

    def _trust_region_steps(self, snes: PETSc.SNES, point: Array) -> Iterator[tuple[Array, float]]:
        """Yield iterates whose cost falls, until it stalls or too many linear solves fail."""
        system, sigma = self._system, self._task.sigma
        residual = self._residual(point)
        self._linearise(snes, residual)
        # The constraints get the weight of a mode whose D is zero.
        self._scalings = Scalings(system, sigma, border_weight=sigma**-0.5)
        here = Trial(point, residual, self._scalings.cost(residual))
        costs, radius = [here.cost], None
        while self._linear_failures < snes.getMaxKSPFailures():
            there, radius = self._trust_region_step(snes, here, radius)
            if there is here:
                return
            here = there
            costs.append(here.cost)
            yield here.point, system.norm(here.residual)
            if self._has_stalled(costs):
                return
            self._linearise(snes, here.residual)

    def _trust_region_step(
        self, snes: PETSc.SNES, here: Trial, radius: float | None
    ) -> tuple[Trial, float]:
        """The next iterate, or `here` if no step gains; and the next radius Δ."""
        newton, model = self._newton_step_and_model(snes, here.residual)
        newton_length = self._system.norm(self._scalings.scale(newton))
        gradient = model.gradient(here.residual)
        if radius is None and self._first_damping:
            radius = float(np.linalg.norm(model.minimiser(gradient, self._first_damping)))
        elif radius is None:
            radius = newton_length / 2
        for _ in range(MAX_REFUSALS):
            damping = model.damping_within(gradient, radius)
            coordinates = model.minimiser(gradient, damping)
            predicted_gain = model.gain(gradient, coordinates)
            if not predicted_gain > 0:
                break
            if newton_length <= radius:  # it has more digits than the model
                step, length = newton, newton_length
            else:
                step, length = model.step(coordinates), float(np.linalg.norm(coordinates))
            there = self._trial(here.point + step)
            if here.cost - there.cost < CORRECT_BELOW * predicted_gain:
                missed = there.residual - here.residual - self._image(step)
                correction = model.step(model.minimiser(model.gradient(missed), damping))
                there = min(there, self._trial(there.point + correction), key=attrgetter("cost"))
            ratio = (here.cost - there.cost) / predicted_gain
            radius = _next_radius(radius, length, ratio)
            if ratio > 0:
                return there, radius
        return here, radius

    def _newton_step_and_model(
        self, snes: PETSc.SNES, residual: Array
    ) -> tuple[Array, SubspaceModel]:
        system, scalings = self._system, self._scalings
        directions = Directions(system, scalings)

        def record(step: Array, image: Array) -> None:
            if len(directions.steps) < MAX_KRYLOV_DIRECTIONS:
                directions.add(step, image)

        with self._adapter.observing(record):
            newton = self._newton_step(snes)
        gradient = np.empty_like(newton)
        system.product(scalings.squared_weights(residual), gradient, transpose=True)
        steepest_ascent = scalings.unscale(scalings.unscale(gradient))
        for step in (newton, steepest_ascent):
            directions.add(step, self._image(step))
        return newton, SubspaceModel(system, scalings, directions)

    def _linearise(self, snes: PETSc.SNES, residual: Array) -> None:
        """Make the KSP's system J δ = F, at the iterate that was yielded last."""
        self._right_side.array_w[:] = residual
        jacobian, matrix, _ = snes.getJacobian()
        snes.computeJacobian(snes.getSolution(), jacobian, matrix)
        snes.getKSP().setOperators(jacobian, matrix)

    def _newton_step(self, snes: PETSc.SNES) -> Array:
        """-J⁻¹F, as far as the KSP gets."""
        ksp = snes.getKSP()
        ksp.solve(self._right_side, self._linear_solution)
        self.linear_iterations += ksp.getIterationNumber()
        self._linear_failures += ksp.getConvergedReason() < 0
        return -self._adapter.step(self._linear_solution)

    def _image(self, step: Array) -> Array:
        image = np.empty_like(step)
        self._system.product(step, image)
        return image

    def _residual(self, point: Array) -> Array:
        self._evaluations += 1
        with event("Residual"):
            return self._system.residual(point)

    def _trial(self, point: Array) -> Trial:
        residual = self._residual(point)
        return Trial(point, residual, self._scalings.cost(residual))


def _next_radius(radius: float, length: float, ratio: float) -> float:
    """The trust radius after a step of this length, whose gain was `ratio` of that predicted."""
    if ratio > GROW_ABOVE:
        return max(radius, 2 * length)
    if ratio > SHRINK_BELOW:
        return radius
    return length / 2 if ratio > -1 else length / 4
