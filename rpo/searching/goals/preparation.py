"""The preparations that searches for different goals share."""

from __future__ import annotations

import logging
import math
from dataclasses import replace

from rpo.convergence.context import Context, search_policy
from rpo.convergence.memory import require_memory
from rpo.convergence.reduction import Audits
from rpo.core.errors import Failure
from rpo.io.inputs import PathLike
from rpo.io.solution import ORBIT, Solution
from rpo.orbits.least_period import closing_share
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm, on_leader
from rpo.searching.closings import with_closing
from rpo.searching.driver import Search
from rpo.searching.evaluation import Evaluation
from rpo.searching.goals.goal import Convergence, Goal
from rpo.searching.guesses.select import guess_context, select_source
from rpo.searching.guesses.source import GuessContext
from rpo.searching.known import CataloguedSolutions
from rpo.searching.options import SearchOptions
from rpo.searching.outcome import Dropped, Tally, format_tally
from rpo.searching.plan import SearchPlan
from rpo.searching.stopping import ExhaustionRule, Limits, SearchEnding, StopDecision, StoppingRule
from rpo.survey.scales import estimate_scales

# A refined orbit has up to about this many times the modes of its guess along each axis.
USUAL_REFINEMENT = 4


def catalogue_search(
    context: Context,
    guessing: GuessContext,
    known: CataloguedSolutions,
    goal: Goal,
    rule: StoppingRule,
) -> Search:
    """A search that stores its solutions, and goes on from where earlier runs of its plan ended."""
    plan, periods = guessing.plan, guessing.periods
    context = replace(context, policy=search_policy(context.problem))
    evaluation = Evaluation(
        context, goal, known, guessing.options, plan.settings(periods), Audits()
    )
    numbers = known.claimed_numbers(plan.series(known.system, periods))
    return Search(evaluation, select_source(guessing), rule, numbers)


def require_memory_for(context: Context, guessing: GuessContext, finishing: Comm) -> None:
    """Raise InputError unless the longest guess fits in memory, and its refined orbit too.

    `finishing` holds the ranks that share a refined orbit.
    """
    problem, scales = context.problem, guessing.scales
    longest = (*scales.resolution, scales.time_points(guessing.periods[1]))
    refined = tuple(USUAL_REFINEMENT * points for points in longest)
    require_memory(problem, refined, False, finishing, shares_loops=True)
    require_memory(problem, longest, context.solver.solver == "dense", context.comm)


