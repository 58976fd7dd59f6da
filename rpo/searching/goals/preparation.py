"""The preparations that searches for different goals share."""

from __future__ import annotations

from dataclasses import replace

from rpo.convergence.context import Context, search_policy
from rpo.convergence.memory import require_memory
from rpo.convergence.reduction import Audits
from rpo.core.errors import Failure
from rpo.parallel.job import Comm, on_leader
from rpo.parallel.progress import stage
from rpo.searching.driver import Search
from rpo.searching.evaluation import Evaluation
from rpo.searching.goals.goal import Goal
from rpo.searching.guesses.select import guess_context, select_source
from rpo.searching.guesses.source import GuessContext
from rpo.searching.known import CataloguedSolutions, KnownSolutions
from rpo.searching.plan import SearchPlan
from rpo.searching.stopping import StoppingRule
from rpo.survey.scales import estimate_scales

# A refined orbit has up to about this many times the modes of its guess along each axis.
USUAL_REFINEMENT = 4


@stage("estimating the scales")
def survey(
    context: Context, plan: SearchPlan, known: KnownSolutions, world: Comm
) -> GuessContext | Failure:
    """What the sources of guesses need. The first rank of `world` estimates the scales for all."""
    scales = on_leader(world, lambda: estimate_scales(context.problem, context.deadline))
    if isinstance(scales, Failure):
        return scales
    return guess_context(context.problem, plan, scales, known, context.deadline)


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
    scales, iterative = guessing.scales, replace(context.solver, solver="krylov")
    longest = (*scales.resolution, scales.time_points(guessing.periods[1]))
    refined = tuple(USUAL_REFINEMENT * points for points in longest)
    require_memory(replace(context, comm=finishing, solver=iterative), refined)
    require_memory(context, longest)
