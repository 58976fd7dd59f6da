"""`rpo.refine`."""

from __future__ import annotations

from collections.abc import Sequence

from rpo.convergence.problems import ProblemLike
from rpo.convergence.stored.refinement import Refinement
from rpo.core.errors import Failure
from rpo.io import inputs
from rpo.io.catalogue.writer import CatalogueWriter
from rpo.io.inputs import PathLike
from rpo.io.solution import Solution
from rpo.parallel.job import Comm, job
from rpo.solvers.options import SolverOptions


def refine(
    solution: Solution | PathLike,
    output: PathLike | None = None,
    *,
    resolution: Sequence[int] | None = None,
    problem: ProblemLike | None = None,
    minutes: float | None = None,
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
        minutes: A limit on the wall time. By default there is none.
        solver: "dense", "krylov", or "auto" to choose by size.
        phase: The phase conditions, "orthogonal" or "arguments".
        comm: The ranks that call this together, by default all.

    Returns:
        The solution at exactly that resolution. If that is too low for it to close under time
        integration, it is marked as not verified. If it is not stored, each rank holds all of it.

    Raises:
        InputError: The resolution is malformed or will not fit in memory, or the equation is not
            the one that the solution, or `output`, was made with.
        NotFound: Newton's method fails or leads to another solution, or time runs out.

    Example:
        >>> orbit = rpo.solve("ks", period=16.3148, drift=[2.8634])
        >>> finer = rpo.refine(orbit, resolution=(128, 96))
        >>> finer.resolution, round(finer.period, 4)
        ((128, 96), 16.3148)
    """
    with job(comm) as world:
        deadline, loaded = inputs.deadline_after(minutes), inputs.one_solution(solution)
        options = SolverOptions(solver, phase)
        catalogue = (
            None if output is None else CatalogueWriter.open(output, world, deadline=deadline)
        )
        refined = Refinement(world, catalogue, resolution, problem, options, deadline).of(loaded)
        if isinstance(refined, Failure):
            raise refined.error()
        return refined.gathered()
