"""Solve a stored solution again at another resolution, with all ranks on the one loop."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from rpo.convergence.analysis.solution import analyse, options_for_stored
from rpo.convergence.attempts import converge
from rpo.convergence.context import Context
from rpo.convergence.failures import ConvergenceFailure
from rpo.convergence.memory import require_memory
from rpo.convergence.problems import ProblemLike, problem_of
from rpo.convergence.resolution import resolve
from rpo.core.deadline import Deadline
from rpo.core.errors import Failure, InputError
from rpo.core.resolution import Resolution
from rpo.core.tolerances import SOLVE_ROUND_OFF, STRUCTURAL_ZERO
from rpo.equation.problem import Problem
from rpo.io import inputs
from rpo.io.catalogue.writer import CatalogueWriter
from rpo.io.hdf5.checkpoint import Checkpoint
from rpo.io.settings import Settings
from rpo.io.solution import Solution
from rpo.orbits.decay import trimmed
from rpo.orbits.identity import invariants
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm
from rpo.solvers.options import SolverOptions

log = logging.getLogger("rpo")

# No truncation changes an invariant by this much, so a larger change means another solution.
DIFFERENT = 0.1
# Solves with this many coefficients take long enough to be worth saving on the way.
CHECKPOINT_FROM = 50_000


@dataclass(frozen=True)
class Refinement:
    """A request to refine solutions. `rpo.refine` describes its members."""

    comm: Comm
    output: CatalogueWriter | None
    resolution: Sequence[int] | None
    problem: ProblemLike | None
    solver: SolverOptions
    deadline: Deadline

    def of(self, solution: Solution) -> Solution | Failure:
        """The refined solution. If it is not stored, its loop is still distributed over `comm`."""
        problem, output = problem_of(solution, self.problem, comm=self.comm), self.output
        if output:
            output.require_equation(problem)
        context = Context(problem, self.comm, self.solver, deadline=self.deadline)
        loop = solution.distributed_loop(self.comm).on(problem.group)
        checkpoint = None
        if self.resolution is None:
            solved = resolve(context, loop, SOLVE_ROUND_OFF)
        else:
            wanted = checked_resolution(problem, loop, self.resolution)
            if done := self._earlier_result(solution, wanted):
                return done
            require_memory(context, wanted)
            start = loop.resized(wanted)
            if output and start.size >= CHECKPOINT_FROM:
                checkpoint = Checkpoint(output.path, problem, loop, wanted, self.comm)
                start, context = (
                    checkpoint.resumed(start),
                    replace(context, checkpoint=checkpoint.save),
                )
            solved = converge(context, start)
            del start  # its memory is needed for the analysis
        refined = solved if isinstance(solved, Failure) else _analyse(context, solved, solution)
        if isinstance(refined, Failure):
            return Failure(refined.reason, f"cannot refine {solution.file or solution}: {refined}")
        if not refined.verified:
            self._warn(f"not verified: at this resolution it closes only to {refined.closure:.0e}")
        if output:
            stored = output.store(refined)
            if checkpoint:
                checkpoint.discard()
            if stored.resolution == refined.resolution:
                return stored
            self._warn(f"not stored: {stored.file} already holds a copy that is at least as fine")
        return refined

    def _earlier_result(self, solution: Solution, resolution: Resolution) -> Solution | None:
        """What an earlier run of the same refinement has stored."""
        stored = self.output.copy_of(solution) if self.output else None
        is_done = stored and stored.resolution == resolution and "refined_from" in stored.settings
        return stored if is_done else None

    def _warn(self, message: str) -> None:
        if self.comm.rank == 0:
            log.warning("%s", message)


def checked_resolution(problem: Problem, loop: Loop, resolution: Sequence[int]) -> Resolution:
    """The user's resolution as (Nx, ..., Nt). A steady solution needs no Nt."""
    names = [*(f"N{x}" for x in problem.space.domain.coordinates), "Nt"]
    values = inputs.listed(resolution)
    if loop.is_steady and len(values) in (len(names) - 1, len(names)):
        values = [*values[: len(names) - 1], 2]
    if len(values) != len(names):
        raise InputError(f"the resolution of {problem.name} is {' '.join(names)}, not {values}")
    for name, value in zip(names[: len(names) - loop.is_steady], values):
        if inputs.whole(name, value, 4) % 2:
            raise InputError(f"{name} must be even, not {value}")
    return Resolution(map(int, values))


def _analyse(context: Context, loop: Loop, original: Solution) -> Solution | Failure:
    """The solution of a refined loop, if it is still the original one."""
    # Dropping the modes that change no invariant saves time at a high resolution.
    change = np.abs(invariants(trimmed(loop, STRUCTURAL_ZERO)) - original.invariants).max()
    if change > DIFFERENT:
        return Failure(ConvergenceFailure.ANOTHER_SOLUTION)
    settings = cast(Settings, {**original.settings, "refined_from": list(original.resolution)})
    return analyse(context, loop, original.discrete, settings, options=options_for_stored(original))
