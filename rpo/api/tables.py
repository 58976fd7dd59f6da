"""Rebuild verified solutions from the rows of a table."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from functools import cache
from importlib.metadata import entry_points
from importlib.resources import files
from pathlib import Path

from mpi4py import MPI

from rpo.convergence.attempts import converge
from rpo.convergence.context import Context
from rpo.convergence.initial.integration import loop_from_states
from rpo.convergence.memory import require_memory
from rpo.convergence.problems import ProblemLike, as_problem
from rpo.convergence.steps import refine_and_finish
from rpo.core.errors import Failure, InputError, NotFound, Reason, unknown
from rpo.core.resolution import Resolution
from rpo.equation.problem import Problem
from rpo.io.catalogue.writer import CatalogueWriter
from rpo.io.inputs import PathLike
from rpo.io.progress import with_progress
from rpo.io.settings import Settings
from rpo.io.solution import ORBIT, Solution, SystemKey, system_key
from rpo.io.tables.rows import Row, read_rows
from rpo.io.tables.state_cell import decode_states
from rpo.io.tables.targets import TableSubject, kind_of, resolution_of, target_of
from rpo.orbits.loop import Loop
from rpo.orbits.target import Target
from rpo.parallel.job import Comm, job, on_leader
from rpo.survey.consistency import require_sound
from rpo.symmetry.group import Element

log = logging.getLogger("rpo")

TABLES_GROUP = "rpo.tables"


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
        >>> rpo.export_table(rpo.published("cgle", 14), "table.csv")
        >>> [round(s.period, 5) for s in rpo.import_table("cgle", "table.csv", "imported")]
        [0.11282]
    """
    with job(comm) as world:
        problem = as_problem(problem)
        entries = [_Entry.of(problem, row) for row in _read(Path(table))]
        if world.rank == 0:
            lines = f"lines {entries[0].row.line} to {entries[-1].row.line}"
            log.info(
                "read %d of %s's solutions from %s, %s", len(entries), problem.name, table, lines
            )
        require_sound(problem)
        writer = CatalogueWriter.open(output, MPI.COMM_SELF, problem)
        present = {
            _key(s.system_key, s.kind, s.period, s.settings.get("row")): s
            for s in writer.solutions()
        }
        world.Barrier()
        failures, paths = [], []
        share = entries[world.rank :: world.size]
        for entry in with_progress(share, "rebuilding") if world.rank == 0 else share:
            solution = present.get(entry.key) or _rebuild(entry)
            if isinstance(solution, Failure):
                failures.append(f"{entry.row.place}: {solution}")
                log.warning("%s", failures[-1])
                continue
            stored = solution if solution.file else writer.store(solution)
            writer.record_sighting(stored, entry.found - stored.found)
            paths.append(stored.file)
        failures, rebuilt = world.allreduce(failures), set(world.allreduce(paths))
        if failures:
            raise NotFound(
                f"{len(failures)} of {len(entries)} rows did not rebuild, such as {failures[0]}",
                RebuildFailure.ROWS_FAILED,
            )
        return on_leader(world, lambda: [s for s in writer.solutions() if s.file in rebuilt])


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
    rows = {row.id: row for row in _shipped(problem)}
    if id not in rows:
        raise InputError(
            f"the table of {problem} has no id {id!r}; its ids run from {min(rows)} to {max(rows)}"
        )
    with job(MPI.COMM_SELF):
        solution = _rebuild(_Entry.of(Problem(problem), rows[id]))
        if isinstance(solution, Failure):
            raise solution.error(f"row {id} of the table of {problem}")
        return solution


@dataclass(frozen=True, eq=False)
class _Entry:
    """A row that fits its problem, with what is needed to rebuild its solution."""

    row: Row
    problem: Problem
    """At the row's own parameters."""
    kind: str
    target: Target
    resolution: Resolution
    found: int

    @classmethod
    def of(cls, problem: Problem, row: Row) -> _Entry:
        """Check a row, so that a fault in the last one shows before the first is solved."""
        own = TableSubject.of_problem(problem).parameters_in(row)
        # The row sets the parameters that the user did not.
        free = [
            (k, v) for k, v in own.items() if k in problem.parameters and k not in problem.given
        ]
        problem = _bound(problem, tuple(free))
        if objection := TableSubject.of_problem(problem).objection(row):
            raise InputError(objection)
        kind, target = kind_of(row), target_of(row, problem.group)
        resolution, states, space = (
            Resolution(resolution_of(row)),
            decode_states(row),
            problem.space,
        )
        ranks_fit = states.ndim - 1 == len(resolution) == len(space.state_axes)
        if not (ranks_fit and states.size and states.shape[1] == len(space.fields)):
            raise InputError(
                f"{row.place}: the state or the resolution does not fit {problem.name}"
            )
        require_memory(Context(problem), resolution)
        found = row.count("found") if row.has("found") else 0
        return cls(row, problem, kind, target, resolution, found)

    @property
    def label(self) -> str:
        """What the solution's settings call the row."""
        return self.row.text("id", str(self.row.line))

    @property
    def key(self) -> tuple[object, ...]:
        system = system_key(self.problem.name, self.problem.parameters)
        return _key(system, self.kind, self.target.period, self.label)


def _key(system: SystemKey, kind: str, period: float, label: str | None) -> tuple[object, ...]:
    """What tells that a row has been imported before. A table gives nine digits of the period."""
    return system, kind, f"{period:.7g}", label


def _rebuild(entry: _Entry) -> Solution | Failure:
    """Integrate from a row's states, solve, and require that its period and drift return."""
    context, target, space = Context(entry.problem), entry.target, entry.problem.space
    assert target.drift is not None
    states = space.project(space.resize(decode_states(entry.row), entry.resolution.shape))
    if entry.kind == ORBIT:
        closing = Element(target.drift, target.discrete)
        guess = loop_from_states(context, states, target.period, closing, entry.resolution)
    else:
        guess = Loop.steady(entry.problem.group, states[0], target.drift)
    loop = guess if isinstance(guess, Failure) else converge(context, guess)
    if isinstance(loop, Failure):
        return loop
    found_by = entry.row.text("method", "import")
    settings: Settings = {"method": "import", "row": entry.label, "found_by": found_by}
    solution = refine_and_finish(context, loop, target.discrete, settings)
    if isinstance(solution, Failure):
        return solution
    is_off = entry.kind == ORBIT and target.misses(solution.load_loop())[1] > 1
    if is_off or solution.kind != entry.kind:
        reason = RebuildFailure.OTHER_SOLUTION
        return Failure(reason, f"{reason}, the {solution}")
    return solution


def _read(table: Path) -> list[Row]:
    return read_rows(table, ["period"], required=["state", "resolution"])


@cache
def _bound(problem: Problem, parameters: tuple[tuple[str, float], ...]) -> Problem:
    return problem.with_parameters(**dict(parameters))


@cache
def _shipped(problem: str) -> list[Row]:
    points = {point.name: point for point in entry_points(group=TABLES_GROUP)}
    if problem not in points:
        raise unknown("problem with a table", problem, points)
    return _read(Path(str(files(points[problem].module) / f"{problem}.csv")))
