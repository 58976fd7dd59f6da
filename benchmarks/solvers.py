"""The measurements behind the automatic choices: dense or Krylov, and which preconditioner."""

from pathlib import Path

from petsc4py import PETSc

import rpo
from benchmarks.tools import best_time, report
from rpo.convergence.verification.residual import tolerance_for
from rpo.core.arrays import Shape
from rpo.core.tolerances import TOLERANCES
from rpo.orbits.decay import trimmed
from rpo.orbits.loop import Loop
from rpo.solvers.driver import run_snes
from rpo.solvers.options import SolverOptions, Stage
from rpo.systems.system import System
from rpo.timestepping.rates import rate_of

TABLE_ROWS = (4, 14, 37, 61, 74)


def run(_: Path) -> None:
    _dense_or_krylov(rpo.solve("lorenz", period=2.3059), [(n,) for n in (32, 64, 128, 256)])
    _dense_or_krylov(rpo.published("cgle", 14), [(14, 8), (16, 12), (16, 16), (22, 22), (32, 32)])
    _preconditioners()


def _dense_or_krylov(orbit: rpo.Solution, resolutions: list[Shape]) -> None:
    problem, loop = rpo.Problem(orbit.problem), trimmed(orbit.load_loop(), 1e-2)
    for guess in map(loop.resized, resolutions):
        ratios = [
            _solve(problem, guess, stage, "dense")[0] / _solve(problem, guess, stage, "krylov")[0]
            for stage in Stage
        ]
        unknowns = guess.frequencies * problem.space.degrees_of_freedom(guess.shape)
        report(
            f"{problem.name}, {unknowns} unknowns",
            f"dense takes {ratios[0]:.2f} (rough) and {ratios[1]:.2f} (refine) of Krylov's time",
        )


def _preconditioners() -> None:
    problem = rpo.Problem("cgle")
    for row in TABLE_ROWS:
        loop, figures = rpo.published("cgle", row).load_loop(), []
        for name, shoots in (("two-level", False), ("coarse shooting", True)):
            PETSc.Options().setValue("pc_sweep", shoots)
            seconds, iterations = _solve(
                problem, trimmed(loop, 3e-4).resized(loop.resolution), Stage.REFINE, "krylov"
            )
            figures.append(f"{name} {iterations:.0f} iterations a step and {seconds:.3f} s")
        PETSc.Options().delValue("pc_sweep")
        report(
            f"T={loop.period:.3f}, σT={rate_of(problem, loop) * loop.period:.0f}",
            "; ".join(figures),
        )


def _solve(problem: rpo.Problem, guess: Loop, stage: Stage, solver: str) -> tuple[float, float]:
    """The seconds for one solve, and its linear iterations in each step."""
    rate, outcomes = rate_of(problem, guess), []
    relative = TOLERANCES.rough_residual if stage is Stage.ROUGH else TOLERANCES.fine_residual
    tolerance, options = tolerance_for(guess, rate, relative), SolverOptions(solver)

    def task() -> None:
        outcomes.append(run_snes(System(problem, guess), stage, tolerance, rate, options))

    return best_time(task, repeat=3), outcomes[0].linear_iterations / outcomes[0].steps
