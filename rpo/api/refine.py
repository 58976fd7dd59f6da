"""Solve a stored solution again at another resolution, with all ranks on the one orbit."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from rpo.convergence import arguments
from rpo.convergence.arguments import Output, ProblemLike
from rpo.convergence.memory import require_memory
from rpo.convergence.pipeline import Pipeline
from rpo.core.arrays import Shape
from rpo.core.errors import InputError, NotFound, Reason
from rpo.equation.problem import Problem
from rpo.io import inputs
from rpo.io.hdf5.checkpoint import Checkpoint
from rpo.io.inputs import PathLike
from rpo.io.settings import Settings
from rpo.io.solution import Solution
from rpo.orbits.decay import trimmed
from rpo.orbits.identity import invariants
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm, job
from rpo.solvers.snes import Method

log = logging.getLogger("rpo")

# A result whose invariants differ by more than this is some other solution.
DIFFERENT = 0.1
# Solves with this many coefficients take long enough to be worth saving on the way.
CHECKPOINT_FROM = 50_000
# Spectra level off at round-off, some hundred times below this.
ROUND_OFF_DECAY = 1e-13
# Modes this small change no invariant, and dropping them saves time at a high resolution.
NEGLIGIBLE = 1e-10


class RefinementFailure(Reason):
    """Why a converged refinement is refused."""

    ANOTHER_SOLUTION = "it turns into another solution"


def refine(
    solution: Solution | PathLike,
    output: PathLike | None = None,
    *,
    resolution: Sequence[int] | None = None,
    problem: ProblemLike | None = None,
    solver: str = "auto",
    phase: str = "orthogonal",
    comm: Comm | None = None,
) -> Solution:
    """Solve a solution again at another resolution. The ranks share the one orbit.

    Args:
        solution: A solution, its file, or a catalogue that holds only it.
        output: A catalogue to store the result in, unless that has a finer copy. A long
            refinement saves its steps there, and the same call resumes it.
        resolution: The even numbers (Nx, ..., Nt). Without it, the resolution is raised until the
            spectra reach round-off.
        problem: A problem to use in place of the equation that the solution carries.
        solver: "dense", "krylov", or "auto" to choose by size.
        phase: The phase conditions, "orthogonal" or "arguments".
        comm: The ranks that call this together, by default all.

    Returns:
        The solution at exactly that resolution. If that is too low for it to close under time
        integration, it is marked as not verified. If it is not stored, each rank holds all of it.

    Raises:
        InputError: The resolution is malformed or will not fit in memory, or the equation is not
            the one that the solution, or `output`, was made with.
        NotFound: Newton's method fails, or leads to another solution.

    Example:
        >>> orbit = rpo.solve("ks", period=16.3148, drift=[2.8634])
        >>> finer = rpo.refine(orbit, resolution=(128, 96))
        >>> finer.resolution, round(finer.period, 4)
        ((128, 96), 16.3148)
    """
    with job(comm) as world:
        loaded = inputs.one_solution(solution)
        catalogue = None if output is None else Output(output, world)
        refined = refine_into(catalogue, loaded, resolution, problem, Method(solver, phase), world)
        return arguments.released(refined)


def refine_into(
    output: Output | None, solution: Solution, resolution: Sequence[int] | None,
    given: ProblemLike | None, method: Method, comm: Comm,
) -> Solution:  # fmt: skip
    """`refine`, with its arguments checked and its catalogue open.

    A large result that was not stored is still shared by `comm`.
    """
    problem = arguments.problem_of(solution, given, comm=comm)
    if output:
        output.require_equation(problem)
    pipeline = Pipeline(problem, method, comm)
    loop = solution.loop_among(comm).on(problem.group)
    settings = cast(Settings, {**solution.settings, "refined_from": list(solution.resolution)})
    try:
        if resolution is None:
            loop = pipeline.resolved(loop, ROUND_OFF_DECAY)
        else:
            wanted = checked_resolution(problem, loop, resolution)
            if output and (done := _done(output, solution, wanted)):
                return done
            require_memory(problem, wanted, method.solver == "dense", comm, shares_loops=True)
            loop = _resumable(pipeline, loop, wanted, output, comm)
        if np.abs(invariants(trimmed(loop, NEGLIGIBLE)) - solution.invariants).max() > DIFFERENT:
            raise NotFound(RefinementFailure.ANOTHER_SOLUTION)
        refined = pipeline.analyse(loop, solution.discrete, settings)
    except NotFound as failure:
        raise NotFound(
            f"cannot refine {solution.file or solution}: {failure}", failure.reason
        ) from None
    if not refined.verified and comm.rank == 0:
        log.warning("not verified: at this resolution it closes only to %.0e", refined.closure)
    if output and (stored := output.add(refined)).resolution == refined.resolution:
        return stored
    if output and comm.rank == 0:
        log.warning("not stored: %s already holds a copy that is at least as fine", stored.file)
    return refined


def _done(output: Output, solution: Solution, resolution: Shape) -> Solution | None:
    """What an earlier run of the same refinement has stored."""
    stored = output.copy_of(solution)
    is_done = stored and stored.resolution == resolution and "refined_from" in stored.settings
    return stored if is_done else None


def checked_resolution(problem: Problem, loop: Loop, resolution: Sequence[int]) -> Shape:
    """The user's resolution as (Nx, ..., Nt). A steady solution needs no Nt."""
    names = [*(f"N{x}" for x in problem.space.coordinates), "Nt"]
    values = inputs.listed(resolution)
    if loop.is_steady and len(values) in (len(names) - 1, len(names)):
        values = [*values[: len(names) - 1], 2]
    if len(values) != len(names):
        raise InputError(f"the resolution of {problem.name} is {' '.join(names)}, not {values}")
    for name, value in zip(names[: len(names) - loop.is_steady], values):
        if inputs.whole(name, value, 4) % 2:
            raise InputError(f"{name} must be even, not {value}")
    return tuple(map(int, values))


def _resumable(
    pipeline: Pipeline, loop: Loop, resolution: Shape, output: Output | None, comm: Comm
) -> Loop:
    """Newton's method, saving each iterate of a large solve so that the same call resumes it."""
    size = loop.whole_shape[1] * math.prod(points - 1 for points in resolution)
    if output is None or size < CHECKPOINT_FROM:
        return pipeline.converged(loop.resized(resolution))
    checkpoint = Checkpoint(output.path / ".rpo", pipeline.problem, loop, resolution, comm)
    pipeline.checkpoint = checkpoint.save
    result = pipeline.converged(checkpoint.resumed(loop.resized(resolution)))
    checkpoint.discard()
    return result
