"""`rpo.floquet`."""

from dataclasses import replace

from rpo.convergence.analysis.fundamental_period import Periodic
from rpo.convergence.analysis.solution import options_for_stored, spectrum_of
from rpo.convergence.context import Context
from rpo.convergence.problems import ProblemLike, problem_of
from rpo.core.errors import Failure, unknown
from rpo.io import inputs
from rpo.io.inputs import PathLike
from rpo.io.solution import Solution
from rpo.parallel.job import Comm, job
from rpo.solvers.options import SOLVERS
from rpo.stability.spectrum import Spectrum


def floquet(
    solution: Solution | PathLike,
    count: int | None = None,
    *,
    vectors: bool = False,
    solver: str = "auto",
    problem: ProblemLike | None = None,
    comm: Comm | None = None,
) -> Spectrum:
    """Compute the leading Floquet values of an orbit, or eigenvalues of a steady state, afresh.

    Args:
        solution: A solution, its file, or a catalogue of one.
        count: How many values. By default at least 18, all unstable ones, and enough to give the
            Kaplan-Yorke dimension.
        vectors: Whether to find the Floquet vectors too.
        solver: "dense" for a whole basis, "krylov" for iteration on a few vectors, or "auto".
        problem: Its equation, if that cannot be found from the file.
        comm: The ranks that share the tangent vectors; by default all.

    Returns:
        The spectrum, in units of 1/time, with an error for each value.

    Raises:
        InputError: An argument is wrong, or the solution or its equation cannot be read.
        NotFound: The linearised equation could not be integrated.

    Example:
        >>> spectrum = rpo.floquet(rpo.published("cgle", 14), 8)
        >>> spectrum.unstable_dimension, round(spectrum.leading_exponent, 3)
        (4, 1.882)
    """
    with job(comm) as world:
        if solver not in SOLVERS:
            raise unknown("solver", solver, SOLVERS)
        count = None if count is None else inputs.whole("count", count, 1)
        solution = inputs.one_solution(solution)
        problem = problem_of(solution, problem, comm=world)
        loop = solution.distributed_loop(world).on(problem.group)
        spectrum = spectrum_of(
            Context(problem, world),
            Periodic(loop, solution.period, solution.closing),
            solution.settings,
            replace(options_for_stored(solution), count=count, solver=solver, vectors=vectors),
        )
        if isinstance(spectrum, Failure):
            raise spectrum.error()
    if spectrum.vectors is None:
        return spectrum
    return replace(spectrum, vectors=spectrum.vectors[:, :, : len(problem.space.declared.fields)])
