"""The search for steady solutions whose means are known, as from the rows of a published table.

A coarse steady solve costs a hundredth of a refinement with its spectrum. So by refining only what
comes near a row, this gets through many more guesses than a blind search.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from rpo.convergence.analysis.solution import averages_of
from rpo.convergence.context import Context
from rpo.core.deadline import Deadline
from rpo.core.errors import Failure
from rpo.equation.problem import Problem
from rpo.io.inputs import PathLike
from rpo.io.solution import Solution
from rpo.io.tables.means import MEAN_SLACK, Means
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm, on_leader
from rpo.searching.goals.goal import Convergence, Goal
from rpo.searching.goals.preparation import catalogue_search, survey
from rpo.searching.known import CataloguedSolutions
from rpo.searching.outcome import Dropped, Result
from rpo.searching.plan import SearchPlan
from rpo.searching.stopping import StoppingRule

# The share by which refinement may still move a mean, at the stages before the last.
UNREFINED_SLACK = {Convergence.COARSE: 0.03, Convergence.INTERMEDIATE: 3e-3}


class MeansGoal(Goal):
    """A catalogue is to hold a steady solution for each row. Each rank has its own such goal."""

    def __init__(self, problem: Problem, rows: Sequence[Means], known: CataloguedSolutions) -> None:
        self._problem, self._rows, self._known = problem, rows, known

    def missing(self) -> list[Means]:
        """The rows that the catalogue lacks."""
        stored = self._known.stored()
        return [row for row in self._rows if not row.nearest(stored)]

    def objection(self, loop: Loop, stage: Convergence) -> Failure | None:
        averages, slack = averages_of(self._problem, loop), UNREFINED_SLACK.get(stage, MEAN_SLACK)
        if any(row.miss(averages, slack) <= 1 for row in self.missing()):
            return None
        return Failure(Dropped.OTHER_MEANS)

    def accept(self, solution: Solution) -> Result:
        return self._known.add(solution)

    def is_met(self) -> bool:
        return not self.missing()

    def status(self) -> str:
        return f"rows still missing: {len(self.missing())}"


def match_means(
    context: Context,
    plan: SearchPlan,
    rows: Sequence[Means],
    seconds_per_row: float,
    output: PathLike,
    world: Comm,
) -> dict[Means, Solution | None] | Failure:
    """Search, and return what the catalogue then holds for each row that it lacked.

    `context.comm` is this rank alone. The ranks of `world` search independently.
    """
    known = CataloguedSolutions(output, context, world)
    goal = MeansGoal(context.problem, rows, known)
    lacked = on_leader(world, goal.missing)
    if not lacked:
        return {}
    deadline = Deadline.after(seconds_per_row * len(lacked))
    context = replace(context, deadline=deadline)
    guessing = survey(context, plan, known, world)
    if isinstance(guessing, Failure):
        return guessing
    catalogue_search(context, guessing, known, goal, StoppingRule(goal, deadline)).run()
    world.Barrier()
    return on_leader(world, lambda: {row: row.nearest(known.stored()) for row in lacked})
