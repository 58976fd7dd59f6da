"""Search for solutions with no guess from the user: blindly, or for those with given means."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

from rpo.convergence.context import Context
from rpo.convergence.problems import ProblemLike, as_problem
from rpo.core.deadline import Deadline
from rpo.core.errors import Failure, InputError, unknown
from rpo.equation.problem import Problem
from rpo.io import inputs
from rpo.io.inputs import PathLike
from rpo.io.solution import ORBIT, RELATIVE_EQUILIBRIUM, Solution
from rpo.io.tables.means import Means
from rpo.orbits.subspace import Subspace
from rpo.parallel.job import Comm, job
from rpo.searching.closings import closing_sought
from rpo.searching.goals import period as targeted
from rpo.searching.goals.count import fill_catalogue
from rpo.searching.goals.means import match_means
from rpo.searching.guesses.select import GUESSES
from rpo.searching.plan import SearchPlan
from rpo.searching.stopping import Limits
from rpo.solvers.options import SolverOptions
from rpo.survey.consistency import require_sound

DEFAULT_COUNT, DEFAULT_MINUTES = 10, 10.0


def search(
    problem: ProblemLike,
    output: PathLike,
    *,
    period: Sequence[float] | None = None,
    count: int | None = None,
    minutes: float | None = None,
    seed: int = 0,
    kind: str = ORBIT,
    discrete: str | None = None,
    subspace: str | Sequence[str] = (),
    guesses: str = "returns",
    group_size: int = 1,
    solver: str = "auto",
    phase: str = "orthogonal",
    comm: Comm | None = None,
) -> list[Solution]:
    """Add to the catalogue `output` until it holds `count` solutions or `minutes` have passed.

    It ends sooner if the trajectories have nothing more to give, and logs why it ended. The same
    call goes on with new guesses. docs/searching.md describes the method.

    Args:
        problem: A `Problem`, a registered name, the path of a Python file, or a function.
        output: The catalogue's folder, which is made if need be.
        period: The shortest and the longest period to keep. By default the range is estimated,
            and all orbits are kept.
        count: How many solutions of this kind, problem and parameters the catalogue is to hold.
        minutes: The limit on the wall time. If neither limit is given, both are 10.
        seed: Selects the series of guesses.
        kind: "orbit", "relative-equilibrium" or "equilibrium".
        discrete: The discrete symmetry after which the orbits close, "any" or "none". The default
            is "none", but see docs/symmetry.md for fields of several dimensions.
        subspace: The name of a fixed subspace to search in, or several for their intersection.
        guesses: "returns" of typical trajectories, or "near" or "joined" to start from the
            catalogue's orbits.
        group_size: The number of ranks that share one solve.
        solver: "auto", "dense" or "krylov".
        phase: The phase conditions of Newton's method, "orthogonal" or "arguments".
        comm: The ranks that take part, by default all.

    Returns:
        All verified solutions of that kind, problem and parameters that the catalogue then holds.

    Raises:
        NotFound: There are none. The message says why the search ended.
        InputError: An argument or the equation is at fault.

    Example:
        >>> orbits = rpo.search("lorenz", "out/lorenz", period=(1, 2.5), count=2)
        >>> round(orbits[0].period, 6)
        1.558652
    """
    with job(comm) as world:
        limits = _limits(count, minutes)
        problem, options = as_problem(problem), SolverOptions(solver, phase)
        if guesses not in GUESSES:
            raise unknown("source of guesses", guesses, GUESSES)
        if world.size % inputs.whole("the group size", group_size, 1):
            raise InputError(f"the group size {group_size} does not divide the {world.size} ranks")
        discrete, any_closing = closing_sought(problem, discrete)
        plan = SearchPlan(
            periods=inputs.period_range(period),
            seed=inputs.whole("seed", seed, 0),
            kind=inputs.as_kind(kind),
            discrete=discrete,
            any_closing=any_closing,
            subspace=tuple(inputs.listed(subspace)),
            guesses=guesses,
        )
        inside = _checked_subspace(problem, plan)
        group = world.Split(world.rank // group_size)
        try:
            context = Context(problem, group, options, subspace=inside, deadline=limits.deadline)
            if minutes is None:  # the limit is only a default, and a solution under way is finished
                context = replace(context, overtime=math.inf)
            found = fill_catalogue(context, plan, limits, output, world)
        finally:
            group.Free()
        if isinstance(found, Failure):
            raise found.error()
        return found


def search_by_means(
    problem: Problem,
    output: PathLike,
    rows: Sequence[Means],
    *,
    minutes: float = targeted.DEFAULT_MINUTES,
    seed: int = 0,
    subspace: str | Sequence[str] = (),
    solver: str = "auto",
    phase: str = "orthogonal",
) -> dict[Means, Solution | None]:
    """The steady solution that `output` holds in the end, for each of the rows that it lacked.

    The rows share their guesses, and so their `minutes` too. The other arguments are `search`'s.
    """
    with job() as world:
        seconds = 60 * inputs.positive("minutes", minutes)
        plan = SearchPlan(
            seed=inputs.whole("seed", seed, 0),
            kind=RELATIVE_EQUILIBRIUM,
            subspace=tuple(inputs.listed(subspace)),
            method="solve",
        )
        inside = _checked_subspace(problem, plan)
        context = Context(problem, MPI.COMM_SELF, SolverOptions(solver, phase), subspace=inside)
        found = match_means(context, plan, rows, seconds, output, world)
        if isinstance(found, Failure):
            raise found.error()
        return found


def _checked_subspace(problem: Problem, plan: SearchPlan) -> Subspace:
    """The plan's subspace, once it is clear that the equation can have what the plan seeks."""
    subspace = Subspace(problem.group, plan.subspace)
    require_sound(problem)
    problem.forcing.require_possible(problem, plan.kind != ORBIT, plan.periods)
    return subspace


def _limits(count: int | None, minutes: float | None) -> Limits:
    if count is None and minutes is None:
        return Limits(DEFAULT_COUNT, Deadline.after(60 * DEFAULT_MINUTES), are_given=False)
    return Limits(
        math.inf if count is None else inputs.whole("count", count, 1),
        Deadline.after(math.inf if minutes is None else 60 * inputs.positive("minutes", minutes)),
        are_given=True,
    )
