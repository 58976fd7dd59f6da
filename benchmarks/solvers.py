"""The measurements behind the automatic choices: dense or Krylov, and block or sweep."""

from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import rpo
from benchmarks.tools import best_time, report
from rpo.convergence.verification.residual import ROUGH, tolerance_for
from rpo.core.arrays import Shape
from rpo.orbits.decay import trimmed
from rpo.orbits.loop import Loop
from rpo.solvers.snes import Method, run_snes
from rpo.systems.system import System
from rpo.timestepping.rates import rate_of

TABLE_ROWS = (4, 14, 37, 61, 74)


def run(_: Path) -> None:
    _dense_or_krylov(rpo.solve("lorenz", period=2.3059), [(n,) for n in (32, 64, 128, 256)])
    _dense_or_krylov(rpo.published("cgle", 14), [(14, 8), (16, 12), (16, 16), (22, 22), (32, 32)])
    _block_or_sweep()


def _dense_or_krylov(orbit: rpo.Solution, resolutions: list[Shape]) -> None:
    problem, loop = rpo.Problem(orbit.problem), trimmed(orbit.load_loop(), 1e-2)
    for guess in map(loop.resized, resolutions):
        ratios = [
            _solve(problem, guess, phase, "dense")[0] / _solve(problem, guess, phase, "krylov")[0]
            for phase in ("rough", "refine")
        ]
        unknowns = len(guess.coefficients) * problem.space.degrees_of_freedom(guess.shape)
        report(
            f"{problem.name}, {unknowns} unknowns",
            f"dense takes {ratios[0]:.2f} (rough) and {ratios[1]:.2f} (refine) of Krylov's time",
        )


def _block_or_sweep() -> None:
    problem = rpo.Problem("cgle")
    for row in TABLE_ROWS:
        loop, figures = rpo.published("cgle", row).load_loop(), []
        for name, sweep in (("block", False), ("sweep", True)):
            PETSc.Options().setValue("pc_sweep", sweep)
            seconds, iterations = _solve(
                problem, trimmed(loop, 3e-4).resized(loop.resolution), "refine", "krylov"
            )
            figures.append(f"{name} {iterations:.0f} iterations a step and {seconds:.3f} s")
        PETSc.Options().delValue("pc_sweep")
        report(
            f"T={loop.period:.3f}, σT={rate_of(problem, loop) * loop.period:.0f}",
            "; ".join(figures),
        )


def _solve(problem: rpo.Problem, guess: Loop, phase: str, solver: str) -> tuple[float, float]:
    rate, outcomes = rate_of(problem, guess), []
    tolerance = (
        tolerance_for(guess, rate, ROUGH) if phase == "rough" else tolerance_for(guess, rate)
    )

    def task() -> None:
        outcomes.append(
            run_snes(System(problem, guess, MPI.COMM_SELF), phase, Method(solver), tolerance, rate)
        )

    return best_time(task, repeat=3), outcomes[0].linear_iterations / outcomes[0].steps
