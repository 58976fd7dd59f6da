"""Choose the source of guesses that suits a plan and an equation."""

from __future__ import annotations

from rpo.core.deadline import NEVER, Deadline
from rpo.equation.problem import Problem
from rpo.io.solution import ORBIT
from rpo.orbits.subspace import Subspace
from rpo.searching.guesses.cycles import AttractingCycles
from rpo.searching.guesses.from_orbits import JoinedOrbits, NearOrbits
from rpo.searching.guesses.gluing import GluedOrbits, scales_for_periods
from rpo.searching.guesses.recurrent import RandomRecurrences, RankedRecurrences
from rpo.searching.guesses.source import GuessContext, GuessSource
from rpo.searching.guesses.steady import SteadyGuesses
from rpo.searching.known import KnownSolutions
from rpo.searching.options import search_options
from rpo.searching.plan import SearchPlan
from rpo.survey.estimates import ScaleEstimates
from rpo.survey.trajectories import Trajectories

_FROM_ORBITS = {source.origin: source for source in (NearOrbits, JoinedOrbits)}
GUESSES = ("returns", *_FROM_ORBITS)
"""The values of `--guesses`."""


def guess_context(
    problem: Problem,
    plan: SearchPlan,
    scales: ScaleEstimates,
    known: KnownSolutions | None = None,
    deadline: Deadline = NEVER,
) -> GuessContext:
    """What the sources need, with the options that suit the equation."""
    options = search_options(problem)
    if plan.kind == ORBIT and plan.method == "search" and options.refines_long_guesses:
        scales = scales_for_periods(problem, plan.periods or scales.periods, scales)
    trajectories = Trajectories(problem, scales, Subspace(problem.group, plan.subspace), deadline)
    return GuessContext(trajectories, plan, options, known or KnownSolutions())


def select_source(context: GuessContext) -> GuessSource:
    """The source for a search with no target period. Each wrapper falls back on what it wraps."""
    plan, options = context.plan, context.options
    if plan.kind != ORBIT:
        return SteadyGuesses(context)
    source: GuessSource
    # A jump between orbits would leave a subspace, and their closings would have to match.
    if options.glues_orbits and not (plan.subspace or plan.any_closing):
        source = GluedOrbits(context)
    elif options.ranks_recurrences:
        source = RankedRecurrences(context)
    else:
        source = RandomRecurrences(context)
    if context.follows_to_cycles:
        source = AttractingCycles(context, source)
    if plan.guesses in _FROM_ORBITS:
        source = _FROM_ORBITS[plan.guesses](context, source)
    return source
