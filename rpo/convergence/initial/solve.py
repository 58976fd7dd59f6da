"""Take a user's guess through the steps to a solution.

Unlike a search, it has only this one guess. So it tries again if the coarse solve goes astray,
says so if the result is not the one that was meant, and keeps the best iterate of a failure.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rpo.convergence import steps
from rpo.convergence.context import Context
from rpo.convergence.failures import ConvergenceFailure
from rpo.convergence.initial.best_iterate import Unsolved
from rpo.convergence.initial.start import Start, starting_point
from rpo.convergence.initial.trajectory import PERIOD_DOUBT
from rpo.convergence.reduction import reduce_coarse
from rpo.convergence.solves import descend
from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.core.tolerances import NEGLIGIBLE
from rpo.io.settings import Settings
from rpo.io.solution import EQUILIBRIUM, ORBIT, Solution
from rpo.io.trajectory.arrays import Arrays
from rpo.orbits.loop import Loop
from rpo.orbits.target import Target
from rpo.symmetry.group import Element
from rpo.timestepping.vector_field import vector_field

log = logging.getLogger("rpo")

# A solution that keeps less than this share of its guess's pattern has lost it.
PATTERN_LOST = 1e-2
# The factors by which a weak pattern is amplified. Each is well within the basin of the next, and a
# pattern that needs more than the last is noise.
AMPLIFICATIONS = 2 ** np.arange(0, 10.1, 0.5)


def solve_from(
    context: Context,
    source: Arrays | Solution,
    target: Target,
    kind: str,
    settings: Settings,
    has_target: bool,
) -> Solution | Unsolved:
    """The solution that a guess leads to, which must be of the kind that was asked for.

    `has_target` says whether the user gave the period, so that another one deserves a warning.
    """
    start = starting_point(context, source, target, kind)
    if isinstance(start, Failure):
        return Unsolved(start)
    result = _solution(context, start, settings)
    if isinstance(result, Unsolved):
        return replace(result, doubts=start.doubts)
    if (result.kind == ORBIT) != (start.kind == ORBIT):
        text = f"it converged to a steady state, the {result.kind}, and not to an orbit"
        return Unsolved(Failure(ConvergenceFailure.OTHER_KIND, text), doubts=start.doubts)
    remark = _remark_on(result, start) if has_target or result.kind != ORBIT else None
    if remark and context.comm.rank == 0:
        log.warning("%s", "; ".join([remark, *start.doubts]))
    return result


def _solution(context: Context, start: Start, settings: Settings) -> Solution | Unsolved:
    """The four steps. If one fails, the result of the one before is the best iterate."""
    coarse = (
        _coarse_orbit(context, start) if start.kind == ORBIT else _coarse_steady(context, start)
    )
    if isinstance(coarse, Unsolved):
        return coarse
    finer = steps.refine_once(context, coarse)
    if isinstance(finer, Failure):
        return Unsolved(finer, coarse)
    finest = steps.refine_fully(context, finer, start.target.discrete)
    if isinstance(finest, Failure):
        return Unsolved(finest, finer)
    solution = steps.finish(context, finest, start.target.discrete, settings)
    return Unsolved(solution, finest) if isinstance(solution, Failure) else solution


def _coarse(context: Context, guess: Loop, hold: bool = False) -> Loop | Unsolved:
    """As `steps.solve_coarsely`, but a failure comes with its last iterate."""
    if not guess.time_map.is_uniform:
        coarse = steps.solve_coarsely(context, guess)
        return Unsolved(coarse, guess) if isinstance(coarse, Failure) else coarse.loop
    iterate = descend(context, guess, hold)
    if iterate.failure:
        return Unsolved(iterate.failure, iterate.loop)
    return reduce_coarse(context, iterate.loop)


def _coarse_orbit(context: Context, start: Start) -> Loop | Unsolved:
    """The coarse solution, with nearly the period of the guess if that can be had.

    A trajectory that has strayed from its orbit leaves a wide gap. The cheapest way to close it is
    to lengthen the period, which gives the loop time to come back. So if the period runs away, it
    is held until the gap has closed.
    """
    guess = start.loop
    first = _coarse(context, guess)
    can_hold = guess.time_map.is_uniform and context.problem.forcing.is_autonomous
    if _has_period_of(guess, first) or not can_hold:
        return first
    for loop in _frames(start):
        if context.deadline.passed(context.comm):
            break
        held = descend(context, loop, hold=True).loop
        result = _coarse(context, held)
        if _has_period_of(guess, result):
            return result
        if loop is guess and isinstance(first, Unsolved) and not _has_period_of(guess, first.best):
            first = replace(first, best=held)  # of more use than a loop with a wild period
    return first


def _frames(start: Start) -> Iterator[Loop]:
    """The guess, and then the same with a whole turn more or less in each drift.

    A trajectory that has strayed is a poor guide to those turns.
    """
    guess, group = start.loop, start.loop.group
    yield guess
    if start.path:
        turns = np.diag(group.periods)[group.wraps]
        for drift in guess.drift + np.concatenate([-turns, turns]):
            loop = Loop.from_trajectory(
                group, start.path, guess.period, Element(drift), relift=False
            )
            yield loop.distributed_like(guess).resized(guess.resolution)


def _has_period_of(guess: Loop, result: Loop | Unsolved | None) -> bool:
    """Whether some number of turns of a solution has about the period of the guess."""
    if not isinstance(result, Loop) or result.is_steady:
        return False
    turns = max(1.0, np.round(guess.period / result.period))
    return bool(abs(turns * result.period / guess.period - 1) < PERIOD_DOUBT)


def _coarse_steady(context: Context, start: Start) -> Loop | Unsolved:
    """The coarse solution, with the pattern of the guess if that can be had.

    A weak pattern lies in the basin of the uniform state. It is then amplified until the nonlinear
    term balances its growth or decay, as in an amplitude equation.
    """
    guess, hold = start.loop, start.kind == EQUILIBRIUM
    first = _coarse(context, guess, hold)
    if isinstance(first, Unsolved) or not _has_lost_pattern(guess, first):
        return first
    pattern = _pattern(guess)
    uniform = context.problem.space.resize(first.mean_state(), guess.shape)
    for factor in context.ranks.agree(_balancing_factors(context, uniform, pattern)):
        result = _coarse(context, guess.with_harmonics({0: uniform + factor * pattern}), hold)
        if isinstance(result, Loop) and not _has_lost_pattern(guess, result):
            return result
    return first


def _balancing_factors(context: Context, uniform: Array, pattern: Array) -> list[float]:
    """The factors a at which p · X(u + a p) has just changed its sign."""
    problem, signs = context.problem, []
    with np.errstate(all="ignore"):
        for factor in AMPLIFICATIONS:
            rates = vector_field(problem, (uniform + factor * pattern)[None], context.comm)[0]
            signs.append(np.sign(problem.space.dot(pattern, rates)))
    return list(AMPLIFICATIONS[1:][np.multiply(signs[:-1], signs[1:]) < 0])


def _pattern(loop: Loop) -> Array:
    """The state of a steady loop, less its uniform part."""
    space, state = loop.group.space, loop.mean_state()
    return state - space.resize(space.uniform_part(state), loop.shape)


def _has_lost_pattern(guess: Loop, solution: Loop) -> bool:
    before, after = (float(np.linalg.norm(_pattern(loop))) for loop in (guess, solution))
    return before > NEGLIGIBLE * guess.norm() and after < PATTERN_LOST * before


def _remark_on(solution: Solution, start: Start) -> str | None:
    """How a solution differs from what the user seems to have meant, if it does."""
    loop, target = solution.load_loop(), start.target
    if solution.kind != ORBIT:
        if not _has_lost_pattern(start.loop, loop):
            return None
        state = "a uniform state" if loop.norm() else "the zero state"
        return f"the guess led to {state}, and amplifying its pattern led to no other solution"
    if target.misses(loop)[1] <= 1:
        return None
    found, asked = f"T={solution.period:.7g}", f"T={target.period:.7g}"
    if target.drift is not None:
        found += f" and drift {np.round(solution.drift, 4).tolist()}"
        asked += f" and drift {target.drift.tolist()}"
    turns = round(target.period / solution.period)
    if turns > 1 and target.could_be(turns * solution.period):
        return f"the guess goes {turns} times round an orbit with {found}"
    return f"the guess led to an orbit with {found}, which is not the {asked} that was asked for"
