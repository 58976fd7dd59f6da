"""Match the orbits of a catalogue with the rows of a table, such as a published one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rpo.core.errors import InputError
from rpo.io.inputs import readable_loops
from rpo.io.solution import ORBIT, Solution
from rpo.io.tables.rows import Row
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
    solution: Solution | None = None
    truncated: Loop | None = None
    """The solution at the table's own resolution, if only that has the row's figures."""


def match_orbits(solutions: Sequence[Solution], rows: Sequence[Match]) -> list[Match]:
    """The rows, each with the `nearest_orbit` among solutions of the table's equation."""
    return [replace(row, solution=nearest_orbit(solutions, row.target)) for row in rows]


def nearest_orbit(solutions: Sequence[Solution], target: Target) -> Solution | None:
    """The solution that hits a target best, if any does."""
    near = (s for s in solutions if target.could_be(s.period) and _closes_after(s, target.discrete))
    misses = {solution: target.misses(loop) for solution, loop in readable_loops(near)}
    return min((s for s in misses if misses[s][1] <= 1), key=misses.__getitem__, default=None)


def neighbours(solutions: Sequence[Solution], target: Target) -> list[Solution]:
    """The orbits that truncation could have turned into the target, nearest first."""
    near = (s for s in solutions if abs(s.period / target.period - 1) < TRUNCATION_REACH)
    distances = {
        solution: np.abs(target.gaps(loop) / [target.period, *loop.group.periods]).max()
        for solution, loop in readable_loops(s for s in near if _closes_after(s, target.discrete))
    }
    within_reach = (s for s in distances if distances[s] < TRUNCATION_REACH)
    return sorted(within_reach, key=distances.__getitem__)


def _closes_after(solution: Solution, discrete: str | None) -> bool:
    """Whether this is an orbit, and it or a mirror image of it closes after this element."""
    if solution.kind != ORBIT:
        return False
    if solution.discrete == discrete or None in (solution.discrete, discrete):
        return solution.discrete == discrete
    try:
        finite = solution.group.finite
        images = {finite.conjugate(solution.discrete, by) for by in (None, *finite.names)}
        return finite.product(discrete) in images
    except InputError:  # the file is damaged
        return False
