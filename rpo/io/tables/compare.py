"""Match the solutions of a catalogue with the rows of a table, such as a published one."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rpo.core.errors import InputError
from rpo.io.solution import ORBIT, Solution
from rpo.io.tables.means import Means
from rpo.io.tables.table import read_table, target_of
from rpo.io.text import Row
from rpo.orbits.loop import Loop
from rpo.orbits.target import Target

# A truncation that still deserves printing moves the period by less than this share of itself,
# and the drift by less than this share of a turn.
TRUNCATION_REACH = 0.01


@dataclass(frozen=True, eq=False)
class Match:
    """A row of a table, and the solution that has its period and drift, if any."""

    row: Row
    id: int
    target: Target
    solution: Solution | None
    truncated: Loop | None = None
    """The solution at the table's own resolution, if only that has the row's figures."""


def match_rows(
    solutions: Sequence[Solution], table: Path, generators: Sequence[str]
) -> list[Match]:
    """For each orbit in the table, the nearest solution with its period and drift, if any."""
    matches = []
    for position, row in enumerate(read_table(table), start=1):
        if row.text("kind", ORBIT).lower() != ORBIT:
            continue
        target = target_of(row, generators)
        near = [
            s
            for s in solutions
            if s.kind == ORBIT and target.could_be(s.period) and _closes_after(s, target.discrete)
        ]
        ranked = sorted(
            ((target.misses(s.load_loop()), s) for s in near), key=lambda pair: pair[0][0]
        )
        best = next((solution for misses, solution in ranked if misses[1] <= 1), None)
        matches.append(Match(row, _id(row, position), target, best))
    return matches


def neighbours(solutions: Sequence[Solution], target: Target) -> list[Solution]:
    """The orbits that truncation could have turned into the target, nearest first."""
    distances = {}
    for s in solutions:
        is_near = s.kind == ORBIT and abs(s.period / target.period - 1) < TRUNCATION_REACH
        if is_near and _closes_after(s, target.discrete):
            loop = s.load_loop()
            distances[s] = np.abs(target.gaps(loop) / [target.period, *loop.group.periods]).max()
    return sorted(
        (s for s in distances if distances[s] < TRUNCATION_REACH), key=distances.__getitem__
    )


def _id(row: Row, position: int) -> int:
    return row.count("id") if row.has("id") else position


def _closes_after(solution: Solution, discrete: str | None) -> bool:
    """Whether a solution or a mirror image of it closes after this element, however spelled."""
    if solution.discrete == discrete or None in (solution.discrete, discrete):
        return solution.discrete == discrete
    group = solution.group
    images = {group.finite.conjugate(solution.discrete, by) for by in (None, *group.elements)}
    try:
        return group.product(discrete) in images
    except InputError:  # the table names a symmetry that this solution's equation lacks
        return False


def ids_like(solutions: Sequence[Solution], table: Path) -> list[int]:
    """An id for each solution: the table's own where it has the solution, or else a new one."""
    rows = {_id(row, position): row for position, row in enumerate(read_table(table), start=1)}
    matches = match_rows(solutions, table, solutions[0].generators)
    known = {match.solution: match.id for match in matches[::-1]}
    for number, row in reversed(rows.items()):
        if (kind := row.text("kind", ORBIT).lower()) != ORBIT:
            alike = [s for s in solutions if s.kind == kind]
            known[Means.of(row, "", solutions[0].averages).nearest(alike, slack=0)] = number
    fresh = iter(range(max(rows) + 1, 2**62))
    return [known[solution] if solution in known else next(fresh) for solution in solutions]
