"""Make the loop that a solve starts from, out of a user's state, trajectory or solution."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from rpo.convergence.context import Context
from rpo.convergence.initial.integration import integrate
from rpo.convergence.initial.trajectory import (
    PERIOD_DOUBT,
    Trajectory,
    trajectory_in,
    trajectory_of,
)
from rpo.convergence.memory import require_memory
from rpo.core.arrays import Array
from rpo.core.errors import Failure, InputError
from rpo.core.fourier import ladder
from rpo.core.resolution import Resolution
from rpo.core.tolerances import STRUCTURAL_ZERO, TOLERANCES
from rpo.equation.problem import Problem
from rpo.io.solution import EQUILIBRIUM, ORBIT, Solution
from rpo.io.trajectory.arrays import Arrays
from rpo.orbits.close_segment import SampledPath
from rpo.orbits.decay import trimmed
from rpo.orbits.loop import Loop
from rpo.orbits.target import Target
from rpo.survey.ode_segment import spiking_loop
from rpo.symmetry.alignment import align
from rpo.symmetry.group import Element
from rpo.timestepping.rates import frame_velocity

log = logging.getLogger("rpo")

# A guess keeps its modes down to this share of the largest, which is about the accuracy of the
# coarse solve. It has at least this many points along each axis, so that harmonics have room.
GUESS_DECAY, GUESS_POINTS = 1e-4, 16
# The path from a single state has this many intervals, which resolve any smooth orbit, and an error
# that is well below that of the coarse solve.
INTERVALS, PATH_ERROR = 512, 1e-6
# A state on a needlessly fine grid is integrated with twice the modes that it fills. Its orbit may
# have sharper states, so it keeps at least the modes up to this degree.
LEAST_DEGREE = 64
# A guess that loses more than this share of its norm to the subspace was not meant to lie in it.
OUTSIDE = 0.5


@dataclass(frozen=True, eq=False)
class Start:
    """A loop to solve from, and what the user hopes to find near it."""

    loop: Loop
    target: Target
    kind: str
    path: SampledPath | None = None
    """The trajectory that the loop was made of, if it may be closed in other moving frames too."""
    doubts: tuple[str, ...] = ()
    """What seems to be wrong with the guess, to be told if it leads to no solution."""


def stated_in(
    source: Arrays | Solution | None, kind: str | None, period: float | None, discrete: str | None
) -> tuple[str, float | None, str | None]:
    """The kind, period and discrete symmetry: as the user gives them, or else as the guess does."""
    if not isinstance(source, Solution):
        return kind or ORBIT, source.period if source and period is None else period, discrete
    if source.kind != ORBIT:
        return kind or (source.kind if period is None else ORBIT), period, discrete
    if period is None or abs(period / source.period - 1) < PERIOD_DOUBT:
        discrete = discrete or source.discrete
    return kind or ORBIT, source.period if period is None else period, discrete


def starting_point(
    context: Context, source: Arrays | Solution, target: Target, kind: str
) -> Start | Failure:
    """The start for a solution of this kind. All ranks of the context call this together.

    Raises:
        InputError: The guess does not fit the problem, or its loop does not fit in memory.
    """
    if isinstance(source, Arrays):
        trajectory = trajectory_in(context, source, target if kind == ORBIT else None)
    else:
        if source.file and context.comm.rank == 0:
            log.info("read %s: the %s of %s", source.file, source.kind, source.system)
        loop = source.distributed_loop(context.comm)
        # Without its discrete symmetry, an orbit closes only after its whole loop.
        duration = source.period if target.discrete == source.discrete else loop.period
        if kind == ORBIT and _keeps_its_time_map(context.problem, loop):
            period = loop.period * target.period / duration
            return Start(replace(loop, group=context.problem.group, period=period), target, kind)
        trajectory = trajectory_of(context, source, duration, target.period)
    trajectory = _in_subspace(context, trajectory)
    if kind == ORBIT:
        start = _orbit(context, trajectory, target)
    else:
        start = Start(_steady(context, trajectory.path.ends()[0], target, kind), target, kind)
    if isinstance(start, Failure):
        return start
    resolution = Resolution.of_modes(
        context.problem.resolving(start.loop.shape), start.loop.frequencies
    )
    require_memory(context, resolution)
    loop = start.loop.distributed(context.comm).resized(resolution)
    return replace(start, loop=loop, doubts=trajectory.doubts)


def _keeps_its_time_map(problem: Problem, loop: Loop) -> bool:
    """Whether a loop has spikes that even samples would miss, and can be used as it is."""
    ours, theirs = problem.group, loop.group
    return not loop.time_map.is_uniform and (ours.space, ours.names) == (theirs.space, theirs.names)


def _in_subspace(context: Context, trajectory: Trajectory) -> Trajectory:
    subspace, given = context.subspace, trajectory.path
    if not (subspace and subspace.names):
        return trajectory
    path, names = given.with_local(subspace.project(given.local)), " and ".join(subspace.names)
    before, after = (float(np.linalg.norm(each.ends()[0])) for each in (given, path))
    if after < TOLERANCES.fixed_by_symmetry * before:
        raise InputError(f"nothing of the guess lies in the subspace {names}")
    doubts = trajectory.doubts
    if after**2 < (1 - OUTSIDE**2) * before**2:
        share = after / before
        doubts += (f"the guess lies outside the subspace {names}, which keeps {share:.0%} of it",)
    return replace(trajectory, path=path, doubts=doubts)


def _steady(context: Context, state: Array, target: Target, kind: str) -> Loop:
    velocity = target.drift
    if velocity is None:
        velocity = context.ranks.agree(frame_velocity(context.problem, state, context.comm)[0])
    return Loop.steady(context.problem.group, state, velocity * (kind != EQUILIBRIUM))


def _orbit(context: Context, trajectory: Trajectory, target: Target) -> Start | Failure:
    problem, group = context.problem, context.problem.group
    path, duration = trajectory.path, trajectory.duration
    if not path.count:
        state, closing = path.local[0], group.identity(target.discrete)
        if not len(group) and (spiking := spiking_loop(problem, state[None], duration, closing)):
            return Start(spiking, target, ORBIT)
        integrated = integrate(
            context, _resized(problem, state)[None], duration, INTERVALS, PATH_ERROR
        )
        if isinstance(integrated, Failure):
            return integrated
        path = integrated
    if target.drift is not None and target.discrete is None:
        closing = Element(target.drift)
    else:
        closing = align(group, *path.ends(), target.discrete)[0]
    loop = Loop.from_trajectory(group, path, duration, closing).distributed(context.comm)
    loop = trimmed(loop.agreed(), GUESS_DECAY)
    loop = loop.resized(tuple(ladder(max(GUESS_POINTS, points)) for points in loop.resolution))
    # A loop that the ranks split is too large to keep its trajectory in memory beside it.
    has_other_frames = target.discrete is None and not loop.layout.is_split
    return Start(loop, target, ORBIT, path if has_other_frames else None)


def _resized(problem: Problem, state: Array) -> Array:
    """A state with the modes that it is to be integrated with."""
    space, domain = problem.space, problem.space.domain
    filled = domain.refined(domain.shape_above(state, STRUCTURAL_ZERO, LEAST_DEGREE // 2), 2)
    return space.resize(state, problem.resolving(tuple(map(min, filled, space.shape_of(state)))))
