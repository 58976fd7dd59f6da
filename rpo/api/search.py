"""The blind search: guess, solve, recognise, refine, verify, store."""

from __future__ import annotations

import logging
import math
import time
from collections import Counter
from collections.abc import Sequence

from rpo.convergence import arguments
from rpo.convergence.arguments import Output, ProblemLike
from rpo.convergence.memory import require_memory
from rpo.convergence.pipeline import Pipeline
from rpo.core.errors import InputError, NotFound, unknown
from rpo.io import inputs
from rpo.io.inputs import PathLike
from rpo.io.solution import ORBIT, Solution
from rpo.orbits.subspace import Subspace
from rpo.parallel.job import Comm, job, on_leader
from rpo.searching.closings import sought
from rpo.searching.driver import Searcher
from rpo.searching.guesses.seed_orbits import scales_for
from rpo.searching.guesses.source import GUESSES, Plan, Supply
from rpo.searching.stopping import Limits, SearchEnding
from rpo.solvers.snes import Method
from rpo.survey.consistency import require_sound
from rpo.survey.scales import estimate, require_possible
from rpo.survey.trajectories import Trajectories

log = logging.getLogger("rpo")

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
        guesses: "returns" of typical trajectories, or "near" or "joined" to breed from the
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
        began = time.monotonic()
        problem, method = arguments.as_problem(problem), Method(solver, phase)
        limits = _limits(count, minutes, began)
        if guesses not in GUESSES:
            raise unknown("source of guesses", guesses, GUESSES)
        if world.size % inputs.whole("the group size", group_size, 1):
            raise InputError(f"the group size {group_size} does not divide the {world.size} ranks")
        discrete, any_closing = sought(problem.group, discrete)
        bounds = inputs.period_range(period)
        names, seed = tuple(inputs.listed(subspace)), inputs.whole("seed", seed, 0)
        kind, inside = inputs.as_kind(kind), Subspace(problem.group, names)
        require_sound(problem)
        require_possible(problem, kind != ORBIT, bounds)
        team = world.Split(world.rank // group_size) if world.size > 1 else world
        catalogue = Output(output, team, problem)
        scales = on_leader(world, lambda: estimate(problem, limits.deadline))
        plan = Plan(bounds or scales.periods, seed, kind, discrete, names, guesses)
        if kind == ORBIT:
            scales = scales_for(problem, plan.periods, scales)
            longest = (*scales.resolution, scales.time_points(plan.periods[1]))
            require_memory(problem, tuple(4 * n for n in longest), False, team, shares_loops=True)
            require_memory(problem, longest, solver == "dense", team)
        if world.rank == 0:
            scope = f" with {plan.periods[0]:g} ≤ T ≤ {plan.periods[1]:g}" * (kind == ORBIT)
            log.info(
                "searching %s%s, on %d rank%s", problem, scope, world.size, "s" * (world.size > 1)
            )
        pipeline = Pipeline(problem, method, team, inside)
        supply = Supply(
            Trajectories(problem, scales, inside), plan, bounds is not None, any_closing
        )
        searcher = Searcher(pipeline, supply, catalogue, team)
        ending = searcher.run(limits, reports=world.rank == 0)
        tally = world.allreduce(searcher.tally if team.rank == 0 else Counter())
        ending = min(
            world.allgather(ending), key=lambda each: list(SearchEnding).index(each.reason)
        )
        found = on_leader(world, searcher.results)
        if team is not world:
            team.Free()
        if world.rank == 0 and tally:
            log.info("%s", format_tally(tally))
        if not found:
            raise NotFound(f"no {kind} of {problem} was found: {ending.text}", ending.reason)
        if world.rank == 0 and ending.reason in (SearchEnding.COUNT, SearchEnding.TIME):
            log.info("the search ended: %s", ending.text)
        elif world.rank == 0:
            log.warning("the search ended early: %s", ending.text)
        return found


def format_tally(tally: Counter[str]) -> str:
    """How many guesses met each fate, as lines of text."""
    lines = [f"{number:7d}  {fate}" for fate, number in tally.most_common()]
    return "\n".join([f"what became of {tally.total()} guesses:", *lines])


def _limits(count: int | None, minutes: float | None, began: float) -> Limits:
    if count is None and minutes is None:
        return Limits(DEFAULT_COUNT, began + 60 * DEFAULT_MINUTES, given=False)
    return Limits(
        math.inf if count is None else inputs.whole("count", count, 1),
        math.inf if minutes is None else began + 60 * inputs.positive("minutes", minutes),
        given=True,
    )
