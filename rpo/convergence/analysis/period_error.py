"""Estimate the error of a period in the two cases in which it exceeds round-off.

Those are an equation with corners, whose Fourier series converge slowly, and a cycle on which a
variable nearly vanishes.
"""

import math

from rpo.convergence.analysis import near_extinction
from rpo.convergence.attempts import converge
from rpo.convergence.context import Context
from rpo.core.errors import Failure
from rpo.core.tolerances import TOLERANCES
from rpo.orbits.loop import Loop

# The orbit is solved again with these shares of its points. One change may be small by chance.
COARSER = (0.7, 0.5)


def with_period_error(context: Context, loop: Loop) -> tuple[Loop, float]:
    """The loop, with its period corrected where possible, and the relative error that is left.

    The error is zero if the period is as accurate as Newton's method can make it.
    """
    if loop.is_steady:
        return loop, 0.0
    problem, error = context.problem, 0.0
    if context.options.has_small_jacobian and near_extinction.has_deep_minimum(problem, loop):
        period = near_extinction.return_time(problem, loop)
        if period is None:
            return loop, _change_with_resolution(context, loop)
        error = abs(period / loop.period - 1)
        if error < TOLERANCES.verified_residual:
            error = 0.0
        elif corrected := near_extinction.with_period(problem, loop, period):
            loop, error = corrected, 0.0
    if problem.definition.has_corners:
        error = _change_with_resolution(context, loop)
    return loop, error


def _change_with_resolution(context: Context, loop: Loop) -> float:
    """The largest relative change of the period when the loop is solved with fewer points."""
    changes = []
    for share in COARSER:
        resolution = tuple(2 * math.ceil(share * points / 2) for points in loop.resolution)
        coarser = converge(context, loop.resized(resolution))
        if not isinstance(coarser, Failure):
            changes.append(abs(coarser.period / loop.period - 1))
    return max(changes, default=math.inf) + TOLERANCES.fine_residual
