"""Follow a solution through a parameter, by pseudo-arclength continuation."""

from __future__ import annotations

from dataclasses import replace

from mpi4py import MPI

from rpo.continuation.curve import Curve
from rpo.continuation.driver import Continuation
from rpo.continuation.events.detect import Unresolved
from rpo.continuation.events.exponents import SWITCHABLE
from rpo.continuation.options import ContinuationOptions
from rpo.continuation.reasons import BranchEnd, BranchEnding
from rpo.convergence.context import Context
from rpo.convergence.problems import ProblemLike, problem_of
from rpo.core.errors import Failure, InputError
from rpo.io import inputs
from rpo.io.catalogue.writer import CatalogueWriter
from rpo.io.inputs import PathLike
from rpo.io.solution import Solution
from rpo.parallel.job import Comm, job
from rpo.solvers.options import SolverOptions
from rpo.survey.consistency import require_sound


class Branch:
    """An iterator over the solutions along a branch, its bifurcation points among them.

    `rpo.follow` makes it. Each solution is computed when it is asked for.

    Attributes:
        bifurcations: The bifurcation points met so far, in order.
        unresolved: The parts met so far on which the stability changes, or the parameter turns,
            at a point that the spectra were not accurate enough to locate and name.

    Example:
        >>> start = rpo.solve(rpo.Problem("lorenz", rho=20), guess=[7, 7, 19], kind="equilibrium")
        >>> branch = rpo.follow(start, "rho", 28)
        >>> list(branch)[-1].parameters["rho"], branch.ending
        (28.0, 'reached the target')
    """

    def __init__(self, continuation: Continuation, comm: Comm) -> None:
        self._solutions, self._comm = continuation.run(), comm
        self._end: BranchEnd | None = None
        self.bifurcations: list[Solution] = []
        self.unresolved: list[Unresolved] = []

    @property
    def ending(self) -> str | None:
        """How and where the branch has ended, to follow the words "the branch"; None till then."""
        return str(self._end) if self._end else None

    @property
    def reason(self) -> BranchEnding | None:
        """The same as a member of an enumeration, such as `reason.name == "REACHED"`."""
        return self._end.reason if self._end else None

    def __iter__(self) -> Branch:
        return self

    def __next__(self) -> Solution:
        with job(self._comm):
            solution = self._next_or_none()
        if solution is None:
            raise StopIteration
        if solution.bifurcation:
            self.bifurcations.append(solution)
        for first, last, before, after in solution.settings.get("unresolved", ()):
            self.unresolved.append(Unresolved((first, last), (int(before), int(after))))
        return solution

    def _next_or_none(self) -> Solution | None:
        try:
            return next(self._solutions)
        except StopIteration as stop:
            if isinstance(stop.value, Failure):
                raise stop.value.error() from None
            self._end = self._end or stop.value
            return None


def follow(
    solution: Solution | PathLike,
    parameter: str,
    to: float,
    output: PathLike | None = None,
    *,
    switch: bool = False,
    max_step: float = ContinuationOptions.max_step,
    max_points: int = ContinuationOptions.max_points,
    problem: ProblemLike | None = None,
    solver: str = "auto",
    phase: str = "orthogonal",
    comm: Comm | None = None,
) -> Branch:
    """Follow a solution until `parameter` equals `to`, or until the branch ends.

    Args:
        solution: An orbit, relative equilibrium or equilibrium, or its file.
        parameter: The name of the parameter to vary.
        to: The value to reach.
        output: A catalogue in which points are stored as they come. What it already holds of the
            branch is not computed again, so the same call resumes and a further target extends it.
        switch: Whether to take the other branch at `solution`, which is then a bifurcation point.
        max_step: The longest step, as a relative change of the fields, period and parameter.
        max_points: The number of steps after which to stop.
        problem: The equation, if it cannot be found from the solution's record of its source.
        solver: "dense", "krylov" or "auto".
        phase: The phase condition of Newton's method, "orthogonal" or "arguments".
        comm: The ranks that share each solve and each large loop; all of them by default.

    Returns:
        An iterator over the verified solutions along the branch. If they are not stored, each rank
        holds all of each.

    Raises:
        InputError: If an argument is at fault.
        NotFound: While iterating, if not even the first point can be found.

    Example:
        >>> start = rpo.solve(rpo.Problem("lorenz", rho=20), guess=[7, 7, 19], kind="equilibrium")
        >>> [hopf] = [point for point in rpo.follow(start, "rho", 28) if point.bifurcation]
        >>> hopf.bifurcation, round(hopf.parameters["rho"], 6)
        ('hopf', 24.736842)
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    with job(comm):  # the job's own copy of `comm` would not outlive this call
        start, solver_options = inputs.one_solution(solution), SolverOptions(solver, phase)
        problem = problem_of(start, problem, comm=comm)
        parameter = problem.parameter_named(parameter)
        at_target = problem.with_parameters(**{parameter: to})
        require_sound(at_target, symmetries_only=True)
        to = at_target.parameters[parameter]
        if switch and start.bifurcation not in SWITCHABLE:
            what = f"a {start.bifurcation}" if start.bifurcation else "no bifurcation point"
            raise InputError(
                f"{start.file or start} is {what}; branches start at: {', '.join(SWITCHABLE)}"
            )
        options = ContinuationOptions(
            inputs.positive("the longest step", max_step),
            inputs.whole("the number of points", max_points, 1),
        )
        loop = replace(start.distributed_loop(comm), group=problem.group)
        context = Context(problem, comm, solver_options)
        curve = Curve.through(loop, context, parameter, to, start.discrete, options)
        writer = None if output is None else CatalogueWriter.open(output, comm)
        return Branch(Continuation(curve, start, switch, writer), comm)
