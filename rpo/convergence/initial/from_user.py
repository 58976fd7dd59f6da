"""Make a loop of the user's state or trajectory. The ranks share a large one from the start."""

import os
from pathlib import Path

from numpy.typing import ArrayLike

from rpo.convergence.fixed_period_retry import InFrame
from rpo.convergence.initial import from_states
from rpo.convergence.pipeline import Pipeline
from rpo.core.arrays import Array
from rpo.core.errors import InputError
from rpo.core.fourier import ladder
from rpo.io.inputs import PathLike
from rpo.io.solution import EQUILIBRIUM, ORBIT
from rpo.io.trajectory.arrays import large_solution, read_arrays
from rpo.io.trajectory.axis_order import LEAST_STATES
from rpo.orbits.decay import trimmed
from rpo.orbits.loop import Loop
from rpo.orbits.target import Target
from rpo.parallel.partition import Partition
from rpo.survey.ode_segment import spiking_loop
from rpo.symmetry.alignment import align
from rpo.symmetry.group import Element
from rpo.timestepping.rates import frame_velocity

# A user's guess keeps its modes down to this share of the largest, which is about the accuracy of
# the rough stage, and has at least this many points along each axis.
GUESS_DECAY, GUESS_POINTS = 1e-4, 16
# The path from a single state has this many intervals, and this error over the time 1/σ.
INTERVALS, PATH_ERROR = 512, 1e-6


def guessed_loop(
    pipeline: Pipeline, guess: ArrayLike | PathLike, target: Target, kind: str
) -> tuple[Loop, InFrame | None]:
    """The loop to start from, and a way to bend it anew. All ranks call this together."""
    problem, group, comm = pipeline.problem, pipeline.problem.group, pipeline.comm
    states, times = _read(pipeline, guess, target.period if kind == ORBIT else None)
    states = pipeline.subspace.project(states)
    if kind != ORBIT:
        state, velocity = times.row(0, states[0]), target.drift
        velocity = frame_velocity(problem, state, comm)[0] if velocity is None else velocity
        return Loop.steady(group, state, velocity * (kind != EQUILIBRIUM)), None
    if not len(times) and not len(group):
        closing = group.identity(target.discrete)
        if spiking := spiking_loop(problem, states, target.period, closing):
            return spiking, None
    if not len(times):
        times = from_states.intervals_of(comm, (INTERVALS + 1, *states.shape[1:]))
        states = from_states.relayed(problem, states[0], target.period, times, PATH_ERROR)
    elif len(times) + 1 < LEAST_STATES:
        raise InputError(
            f"a trajectory needs one state or at least {LEAST_STATES}, not {len(times) + 1}"
        )
    first, last = (times.row(end, states[end]) for end in (0, -1))
    closing = align(group, first, last, target.discrete)[0]
    if target.drift is not None and target.discrete is None:
        closing = Element(target.drift)
    loop = Loop.from_trajectory(group, states, target.period, closing, times=times)
    loop = trimmed(loop.among(comm), GUESS_DECAY)
    loop = loop.resized(tuple(ladder(max(GUESS_POINTS, points)) for points in loop.resolution))

    def in_frame(drift: Array) -> Loop:
        bent = Loop.from_trajectory(
            group, states, target.period, Element(drift), False, times=times
        )
        return bent.among(comm)

    # A shared loop is too large to keep its trajectory in memory beside it.
    return loop, None if target.discrete or loop.shared else in_frame


def _read(
    pipeline: Pipeline, guess: ArrayLike | PathLike, period: float | None
) -> tuple[Array, Partition]:
    problem, comm = pipeline.problem, pipeline.comm
    if not isinstance(guess, str | os.PathLike):
        return from_states.states_of(problem, guess, period, comm)
    if comm.size > 1 and (solution := large_solution(Path(guess))):
        theirs, ours = solution.group.space.declared, problem.space.declared
        fits = (theirs.real, theirs.dimension) == (ours.real, ours.dimension)
        if fits and (loop := solution.loop_among(comm)).shared:
            return from_states.states_along(problem, loop, solution.period, period)
    return from_states.states_of(problem, read_arrays(Path(guess)), period, comm)
