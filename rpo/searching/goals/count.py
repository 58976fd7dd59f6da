"""The blind search: fill a catalogue with a number of solutions of one kind."""

from __future__ import annotations

import logging
import math
from collections import Counter

from rpo.convergence.context import Context
from rpo.core.errors import Failure
from rpo.io.inputs import PathLike
from rpo.io.solution import ORBIT, Solution
from rpo.orbits.least_period import closing_share
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm, on_leader
from rpo.searching.closings import with_closing
from rpo.searching.goals.goal import Convergence, Goal
from rpo.searching.goals.preparation import catalogue_search, require_memory_for, survey
from rpo.searching.known import CataloguedSolutions
from rpo.searching.options import SearchOptions
from rpo.searching.outcome import Dropped, Result, Tally
from rpo.searching.plan import SearchPlan
from rpo.searching.stopping import ExhaustionRule, Limits, SearchEnding

log = logging.getLogger("rpo")

# The share by which a period may lie outside the range, at each stage at which it is tested.
PERIOD_SLACK = {Convergence.COARSE: 0.03, Convergence.FINAL: 0.0}


class CountGoal(Goal):
    """A catalogue is to hold `count` solutions of the plan's kind, in its range of periods.

    Solutions of other kinds are stored as well, but do not count.
    """

    def __init__(
        self, plan: SearchPlan, count: float, known: CataloguedSolutions, options: SearchOptions
    ) -> None:
        self._plan, self._count, self._known, self._options = plan, count, known, options

    def objection(self, loop: Loop, stage: Convergence) -> Failure | None:
        if not self._may_be_in_range(loop, stage):
            return Failure(Dropped.OUT_OF_RANGE)
        # Another group may have filled the catalogue meanwhile, and is waiting for this one.
        return Failure(Dropped.NOT_NEEDED) if self.is_met() else None

    def accept(self, solution: Solution) -> Result:
        limit = self._count if solution.kind == self._plan.kind else math.inf
        return self._known.add(solution, limit)

    def stored(self) -> int:
        """How many of the wanted solutions the catalogue holds."""
        return self._known.count(self._plan.kind)

    def is_met(self) -> bool:
        return self.stored() >= self._count

    def status(self) -> str:
        return f"{self.stored()} in the catalogue"

    def longest_period(self, guess: Loop) -> float:
        plan = self._plan
        if plan.periods is None or plan.any_closing or guess.is_steady:
            return math.inf
        longest = plan.periods[1] * guess.group.order(plan.discrete)
        return self._options.period_overshoot * max(longest, guess.period)

    def final_form(self, loop: Loop) -> tuple[Loop, str | None]:
        return with_closing(loop) if self._plan.any_closing else (loop, self._plan.discrete)

    def _may_be_in_range(self, loop: Loop, stage: Convergence) -> bool:
        if self._plan.periods is None or loop.is_steady or stage not in PERIOD_SLACK:
            return True
        (shortest, longest), slack = self._plan.periods, PERIOD_SLACK[stage]
        period = loop.period * closing_share(loop, self.final_form(loop)[1])
        return bool(shortest * (1 - slack) <= period <= longest * (1 + slack))


def fill_catalogue(
    context: Context, plan: SearchPlan, limits: Limits, output: PathLike, world: Comm
) -> list[Solution] | Failure:
    """Search, and return all that the catalogue then holds of the plan's kind.

    `context.comm` is this rank's group within `world`. The groups search independently.
    """
    problem = context.problem
    known = CataloguedSolutions(output, context, world)
    guessing = survey(context, plan, known, world)
    if isinstance(guessing, Failure):
        return guessing
    scope = ""
    if plan.kind == ORBIT:
        scope = " with {:g} ≤ T ≤ {:g}".format(*guessing.periods)
        require_memory_for(context, guessing, context.comm)
    if world.rank == 0:
        log.info("searching %s%s, on %d rank%s", problem, scope, world.size, "s" * (world.size > 1))

    goal = CountGoal(plan, limits.count, known, guessing.options)
    rule = ExhaustionRule(goal, limits, goal.stored, guessing)
    search = catalogue_search(context, guessing, known, goal, rule)
    order = list(SearchEnding)
    decision = min(world.allgather(search.run()), key=lambda each: order.index(each.reason))
    tally: Tally = sum(world.allgather(search.tally), Counter())
    found = on_leader(world, lambda: [each for each in known.stored() if each.kind == plan.kind])

    if world.rank == 0 and tally:
        lines = (f"{number:7d}  {label}" for label, number in tally.most_common())
        log.info("what became of %d guesses:\n%s", tally.total(), "\n".join(lines))
    if not found:
        text = f"no {plan.kind} of {problem} was found: {decision.text}"
        for label, number in tally.most_common(1):
            text += f"; the commonest outcome, with {number} of {tally.total()} guesses: {label}"
        return Failure(decision.reason, text)
    if world.rank == 0 and decision.reason in (SearchEnding.COUNT, SearchEnding.TIME):
        log.info("the search ended: %s", decision.text)
    elif world.rank == 0:
        log.warning("the search ended early: %s", decision.text)
    return found
