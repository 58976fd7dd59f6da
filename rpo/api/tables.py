"""Rebuild verified solutions from the rows of a table."""

from __future__ import annotations

import logging
from functools import cache
from importlib.metadata import entry_points
from importlib.resources import files
from pathlib import Path

from mpi4py import MPI

from rpo.convergence import arguments
from rpo.convergence.arguments import Output, ProblemLike
from rpo.convergence.initial import from_states
from rpo.convergence.memory import require_memory
from rpo.convergence.pipeline import Pipeline
from rpo.core.errors import InputError, NotFound, Reason, unknown
from rpo.equation.problem import Problem
from rpo.io.catalogue.catalogue import Catalogue
from rpo.io.inputs import PathLike
from rpo.io.settings import Settings
from rpo.io.solution import ORBIT, Solution, system_key
from rpo.io.tables.table import TableRow, entry_of, read_table
from rpo.io.text import Row
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm, job, on_leader
from rpo.solvers.snes import Method
from rpo.survey.consistency import require_sound
from rpo.survey.ode_segment import spiking_loop
from rpo.symmetry.group import Element

log = logging.getLogger("rpo")

TABLES_GROUP = "rpo.tables"
# The error of the trajectory from a row's state, which a table gives to nine digits.
PATH_ERROR = 1e-8


class RebuildFailure(Reason):
    """Why a table did not give its solutions."""

    OTHER_SOLUTION = "it leads to another solution"
    ROWS_FAILED = "some rows did not rebuild"


def import_table(
    problem: ProblemLike, table: PathLike, output: PathLike, *, comm: Comm | None = None
) -> list[Solution]:
    """Rebuild each row into the catalogue `output`, with the rows spread over the ranks.

    Args:
        problem: The equation. A row's own parameters apply.
        table: A CSV file, as `export` writes it.
        output: The catalogue. Rows already there are skipped, so the same call resumes.
        comm: The ranks that share the rows; all by default.

    Returns:
        The stored solution of each row.

    Raises:
        InputError: If a row does not fit the problem.
        NotFound: If some rows did not rebuild. The others are stored all the same.

    Example:
        >>> rpo.import_table("lorenz", "lorenz.csv", "lorenz")  # doctest: +SKIP
    """
    with job(comm) as world:
        problem = arguments.as_problem(problem)
        entries = [_checked(problem, row) for row in read_table(Path(table))]
        require_sound(problem)
        catalogue = Output(output, MPI.COMM_SELF, problem).catalogue
        # Tables round to nine digits, so a row's period tells whether it is there already.
        present = {
            (s.system_key, s.kind, f"{s.period:.7g}", s.settings.get("row")): s for s in catalogue
        }
        world.Barrier()
        failures, names = [], []
        for done, (bound, entry) in enumerate(entries[world.rank :: world.size], start=1):
            key = system_key(bound.name, bound.parameters), entry.kind, f"{entry.target.period:.7g}"
            try:
                stored = present.get((*key, _label(entry.row))) or _store(catalogue, bound, entry)
                names.append(stored.file)
            except NotFound as failure:
                failures.append(f"{entry.row.place}: {failure}")
                log.warning("%s", failures[-1])
            if world.rank == 0 and done % 25 == 0:
                log.info("rebuilt about %d of %d rows", done * world.size, len(entries))
        failures, rebuilt = world.allreduce(failures), set(world.allreduce(names))
        if failures:
            raise NotFound(
                f"{len(failures)} of {len(entries)} rows did not rebuild, such as {failures[0]}",
                RebuildFailure.ROWS_FAILED,
            )
        return on_leader(world, lambda: [s for s in catalogue.catch_up() if s.file in rebuilt])


def published(problem: str, id: int) -> Solution:
    """Rebuild the solution with this id from the table that ships with a problem.

    Args:
        problem: A registered name.
        id: The row's id in that table.

    Returns:
        The verified solution, which is not stored.

    Raises:
        InputError: If the problem has no table, or the table no such id.

    Example:
        >>> round(rpo.published("cgle", 14).period, 5)
        0.11282
    """
    rows = {row.count("id"): row for row in _shipped(problem)}
    if id not in rows:
        raise InputError(
            f"the table of {problem} has no id {id!r}; its ids run from {min(rows)} to {max(rows)}"
        )
    with job(MPI.COMM_SELF):
        return rebuild(*_checked(Problem(problem), rows[id]))


def rebuild(problem: Problem, entry: TableRow) -> Solution:
    """Integrate from an entry's states, solve, and require that its period and drift return."""
    pipeline, target = Pipeline(problem, Method(), MPI.COMM_SELF), entry.target
    assert target.drift is not None
    states = problem.space.project(
        problem.space.resize(entry.states, tuple(n - 1 for n in entry.resolution[:-1]))
    )
    closing = Element(target.drift, target.discrete)
    if entry.kind != ORBIT:
        loop = Loop.steady(problem.group, states[0], target.drift)
    elif spiking := spiking_loop(problem, states, target.period, closing):
        loop = spiking  # a table holds no clock, so it is fitted again
    else:
        intervals = entry.resolution[-1] + 2
        path = from_states.integrated(problem, states, target.period, intervals, PATH_ERROR)
        loop = Loop.from_trajectory(problem.group, path, target.period, closing)
    settings: Settings = {
        "method": "import",
        "row": _label(entry.row),
        "found_by": entry.row.text("method", "import"),
    }
    solution = pipeline.refine_and_verify(
        pipeline.converged(loop if loop.clock else loop.resized(entry.resolution)),
        target.discrete,
        settings,
    )
    if solution.kind != entry.kind or (
        entry.kind == ORBIT and target.misses(solution.load_loop())[1] > 1
    ):
        reason = RebuildFailure.OTHER_SOLUTION
        raise NotFound(f"{reason}, {solution}", reason)
    return solution


def _store(catalogue: Catalogue, problem: Problem, entry: TableRow) -> Solution:
    stored = catalogue.add(rebuild(problem, entry))[0]
    assert stored is not None
    catalogue.sighted(stored, entry.found - stored.found)
    return stored


def _label(row: Row) -> str:
    return row.text("id", row.place.rpartition(" ")[2])


def _checked(problem: Problem, row: Row) -> tuple[Problem, TableRow]:
    """A row's entry and the problem at its parameters, once the two are known to fit."""
    if row.text("problem", problem.name).casefold() != problem.name.casefold():
        raise InputError(
            f"{row.place} is a solution of {row.text('problem')}, not of {problem.name}"
        )
    entry, space = entry_of(row, problem.group.names), problem.space
    for name, value in entry.parameters.items():
        if name in problem.given and problem.parameters[name] != value:
            raise InputError(f"{row.place} has {name}={value:g}, not {problem.parameters[name]:g}")
    if (entry.states.ndim - 2, len(entry.resolution) - 1) != (
        space.dimension,
    ) * 2 or entry.states.shape[1] != len(space.fields):
        raise InputError(f"{row.place}: the state or the resolution does not fit {problem.name}")
    bound = _bound(problem, tuple(entry.parameters.items()))
    bound.group.order(entry.target.discrete)
    require_memory(bound, entry.resolution, False, MPI.COMM_SELF)
    return bound, entry


@cache
def _bound(problem: Problem, parameters: tuple[tuple[str, float], ...]) -> Problem:
    return problem.with_parameters(**dict(parameters))


@cache
def _shipped(problem: str) -> list[Row]:
    points = {point.name: point for point in entry_points(group=TABLES_GROUP)}
    if problem not in points:
        raise unknown("problem with a table", problem, points)
    return read_table(Path(str(files(points[problem].module) / f"{problem}.csv")))
