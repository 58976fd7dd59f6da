"""What is tried, and in which order, to converge a loop at the resolution that it has.

Newton's method comes first, and nearly always suffices. `RETRIES` lists all that may follow.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from rpo.convergence import families
from rpo.convergence.context import Context
from rpo.convergence.solves import Iterate, balanced, descend, newton
from rpo.core.errors import Failure
from rpo.core.tolerances import TOLERANCES
from rpo.orbits.loop import Loop
from rpo.solvers.options import NEAR_ROUND_OFF
from rpo.solvers.outcome import SolverFailure

# If Newton's method changes the period by this share, it may have slid along a family of orbits.
SLIDE = 1e-3
# A loop with more points in time is stiff and fails for other reasons than a conserved quantity.
MAX_FAMILY_POINTS = 1024
# A time map spoils the preconditioner of Levenberg-Marquardt, which crawls beyond this many points.
MAX_MAPPED_DESCENT_POINTS = 400


def converge(
    context: Context, loop: Loop, relative: float = TOLERANCES.fine_residual
) -> Loop | Failure:
    """The solution near `loop`, with a residual of `relative` times the size of its terms.

    After each solve, the first of the `RETRIES` that applies is made. None is made twice.
    """
    loop = loop.distributed(context.comm)
    task = _Task.of(context, loop, relative)
    latest = task.newton(task.first_units, loop)
    untried = list(RETRIES)
    while latest.reason is not SolverFailure.OUT_OF_TIME:
        retry = next((retry for retry in untried if retry.applies(task, latest)), None)
        if retry is None:
            break
        untried.remove(retry)
        latest = retry.run(task, latest)
    if latest.failure:
        return Failure(latest.failure.reason, f"lost in refinement: {latest.failure}")
    return latest.loop


@dataclass(frozen=True, eq=False)
class _Task:
    """The arguments of `converge`, and the two sets of units in which it may solve."""

    context: Context
    loop: Loop
    relative: float
    first_units: Context
    other_units: Context

    @classmethod
    def of(cls, context: Context, loop: Loop, relative: float) -> _Task:
        # Units that make the fields alike condition the system, unless a field vanishes on the
        # solution. That is common in a steady state, which therefore starts in the caller's units.
        scaled = balanced(context, loop, even_if_steady=True)
        units = (context, scaled) if loop.is_steady else (scaled, context)
        return cls(context, loop, relative, *units)

    @property
    def is_first_refinement(self) -> bool:
        """Whether the loop comes from the coarse stage, and so may have no solution near it."""
        return self.relative > TOLERANCES.fine_residual

    def newton(self, units: Context, start: Loop) -> Iterate:
        """Newton's method, which gives up early where a doubtful loop would waste its time."""
        if self.is_first_refinement and units.options.first_refinement_fails_fast:
            units = replace(units, solver=replace(units.solver, fail_fast=True))
        return newton(units, start, self.relative)


def _stalled_in_scaled_units(task: _Task, latest: Iterate) -> bool:
    """Scaling up a small field magnifies its round-off, which may then exceed the tolerance."""
    is_scaled = latest.problem is not task.context.problem
    is_near = latest.residual < NEAR_ROUND_OFF * latest.tolerance
    return bool(latest.failure) and is_scaled and is_near


def _finish_unscaled(task: _Task, latest: Iterate) -> Iterate:
    return task.newton(task.context, latest.loop)


def _may_lie_in_family(task: _Task, latest: Iterate) -> bool:
    """On a family of solutions the Jacobian is singular, so Newton's method fails or slides."""
    has_slid = abs(latest.loop.period / task.loop.period - 1) > SLIDE
    if not (latest.failure or has_slid) or task.loop.resolution.time > MAX_FAMILY_POINTS:
        return False
    return families.may_conserve(task.context.problem, task.loop)


def _hold_conserved_quantities(task: _Task, latest: Iterate) -> Iterate:
    return families.member_of_family(task.first_units, task.loop, task.relative) or latest


def _has_other_units(task: _Task, latest: Iterate) -> bool:
    return bool(latest.failure) and task.other_units is not task.first_units


def _change_units(task: _Task, latest: Iterate) -> Iterate:
    return task.newton(task.other_units, task.loop)


def _is_worth_descending(task: _Task, latest: Iterate) -> bool:
    """The loop may be too far from its solution, but Levenberg-Marquardt can be expensive."""
    context, loop = task.context, task.loop
    is_doubtful = task.is_first_refinement and not loop.is_steady
    if not latest.failure or (is_doubtful and not context.policy.retries_first_refinement):
        return False
    if not loop.time_map.is_uniform:
        return loop.resolution.time <= MAX_MAPPED_DESCENT_POINTS
    return loop.resolution.time <= context.options.max_descent_points


def _descend_first(task: _Task, latest: Iterate) -> Iterate:
    nearer = descend(task.context, task.loop)
    if nearer.reason is SolverFailure.OUT_OF_TIME:
        return nearer
    return latest if nearer.failure else newton(task.first_units, nearer.loop, task.relative)


class Retry(NamedTuple):
    """Something to try after a solve. Both functions are given the latest solve's outcome."""

    applies: Callable[[_Task, Iterate], bool]
    run: Callable[[_Task, Iterate], Iterate]


RETRIES = (
    Retry(applies=_stalled_in_scaled_units, run=_finish_unscaled),
    Retry(applies=_may_lie_in_family, run=_hold_conserved_quantities),
    Retry(applies=_has_other_units, run=_change_units),
    Retry(applies=_is_worth_descending, run=_descend_first),
)
