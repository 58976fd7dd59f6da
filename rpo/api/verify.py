"""`rpo.verify`."""

from mpi4py import MPI

from rpo.convergence.problems import ProblemLike
from rpo.convergence.stored.verdict import Verdict, verdict_on
from rpo.io import inputs
from rpo.io.inputs import PathLike
from rpo.io.solution import Solution
from rpo.parallel.job import Comm, job


def verify(
    solution: Solution | PathLike,
    *,
    problem: ProblemLike | None = None,
    update: bool = False,
    comm: Comm | None = None,
) -> Verdict:
    """Check a solution's residual, closure, period, drift and spectrum afresh.

    The residual is evaluated by the compiled term, and again by the user's own expression.

    Args:
        solution: A solution, its file, or a catalogue of one.
        problem: Its equation, if that cannot be found from the file.
        update: Whether to store the new spectrum in the file if the old one is wrong and all else
            is right. The file is replaced in one step, and keeps everything else.
        comm: The ranks that call this together and share the work. By default each works alone.

    Returns:
        A verdict that is true if the solution passed. A spectrum that was replaced is no fault.

    Raises:
        InputError: The solution or its equation cannot be read, or there is no file to update.

    Example:
        >>> verdict = rpo.verify(rpo.published("cgle", 14))
        >>> bool(verdict), verdict.faults, verdict.spectrum.unstable_dimension
        (True, (), 4)
    """
    with job(MPI.COMM_SELF if comm is None else comm) as world:
        return verdict_on(inputs.one_solution(solution), problem, update, world)
