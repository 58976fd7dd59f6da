"""Complete one state, or a few, to a path by time integration."""

from __future__ import annotations

import math

import numpy as np

from rpo.convergence.context import Context
from rpo.convergence.failures import ConvergenceFailure
from rpo.core.arrays import Array, Shape
from rpo.core.errors import Failure
from rpo.core.resolution import Resolution
from rpo.orbits.close_segment import SampledPath
from rpo.orbits.loop import Loop
from rpo.parallel.layout import choose_layout
from rpo.parallel.progress import stage
from rpo.solvers.outcome import SolverFailure
from rpo.survey.ode_segment import spiking_loop
from rpo.symmetry.group import Element
from rpo.timestepping.etdrk4 import Etdrk4
from rpo.timestepping.rates import nonlinear_rate
from rpo.timestepping.step_size import accurate_step

# The error of the path from a table's states, which are given to nine digits.
TABLE_ERROR = 1e-8
# The time step is tried over this many times 1/σ, in which the state changes completely.
TRIAL_DURATION = 4


def loop_from_states(
    context: Context, starts: Array, period: float, closing: Element, resolution: Shape
) -> Loop | Failure:
    """The loop through accurate states (count, field, *modes) at even times of an orbit.

    It has the given resolution, unless it has spikes and so gets a time map of its own.
    """
    if spiking := spiking_loop(context.problem, starts, period, closing):
        return spiking
    path = integrate(context, starts, period, Resolution(resolution).time + 2, TABLE_ERROR)
    if isinstance(path, Failure):
        return path
    return Loop.from_trajectory(context.problem.group, path, period, closing).resized(resolution)


def integrate(
    context: Context, starts: Array, duration: float, intervals: int, error: float
) -> SampledPath | Failure:
    """A path through `duration`, which restarts from each of `starts` in turn at even times.

    Every rank follows the whole path, and keeps only its own times.

    Args:
        context: The problem, the ranks and the deadline.
        starts: States (count, field, *modes).
        duration: The length of the path.
        intervals: The least number of intervals between its samples.
        error: The relative error that is allowed over a few times 1/σ.
    """
    problem, comm, deadline = context.problem, context.comm, context.deadline
    each = math.ceil(intervals / len(starts))
    count = each * len(starts)
    layout = choose_layout(comm, (count, *starts.shape[1:]))
    first, last = layout.times(count).local[[0, -1]].tolist()
    local = np.empty((last + 2 - first, *starts.shape[1:]), complex)

    with np.errstate(all="ignore"), stage("integrating from the guess"):
        trial = min(duration, TRIAL_DURATION / nonlinear_rate(problem, starts))
        step = accurate_step(problem, starts, trial, error, comm=comm, deadline=deadline)
        shape, step = problem.space.shape_of(starts), context.ranks.agree(step) or duration
        flow, state = Etdrk4(problem, shape, duration / count, step, comm=comm), starts[0]
        for index in range(count + 1):
            if deadline.passed(comm):
                return Failure(SolverFailure.OUT_OF_TIME)
            if index % each == 0 and index < count:
                state = starts[index // each]
            else:
                state = flow.path(state, 1)[1]
            if not context.ranks.agree(np.isfinite(state).all()):
                return Failure(ConvergenceFailure.BLOWS_UP)
            if first <= index <= last + 1:
                local[index - first] = state
    return SampledPath(local, layout, count)
