"""Make a loop of the user's state or trajectory. The ranks share a large one from the start."""

import os
from pathlib import Path

from numpy.typing import ArrayLike

from rpo.flow.motion import frame_velocity
from rpo.flow.tracing import spiking_loop
from rpo.orbit.deal import Deal
from rpo.orbit.loop import Loop
from rpo.orbit.resolution import trimmed
from rpo.orbit.target import Target
from rpo.runtime.errors import InputError
from rpo.solving import starts
from rpo.solving.layouts import LEAST_STATES
from rpo.solving.pipeline import Pipeline
from rpo.solving.rescue import InFrame
from rpo.space.alignment import align
from rpo.space.group import Element
from rpo.space.modes import Array, ladder
from rpo.storage.arrays import large_solution, read_arrays
from rpo.storage.inputs import PathLike
from rpo.storage.solution import EQUILIBRIUM, ORBIT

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
        times = starts.intervals_of(comm, (INTERVALS + 1, *states.shape[1:]))
        states = starts.relayed(problem, states[0], target.period, times, PATH_ERROR)
    elif len(times) + 1 < LEAST_STATES:
        raise InputError(
            f"a trajectory needs one state or at least {LEAST_STATES}, not {len(times) + 1}"
        )
    first, last = (times.row(end, states[end]) for end in (0, -1))
    closing = align(group, first, last, target.discrete)[0]
    if target.drift is not None and target.discrete is None:
        closing = Element(target.drift)
    loop = Loop.through(group, states, target.period, closing, times=times)
    loop = trimmed(loop.among(comm), GUESS_DECAY)
    loop = loop.resized(tuple(ladder(max(GUESS_POINTS, points)) for points in loop.resolution))

    def in_frame(drift: Array) -> Loop:
        bent = Loop.through(group, states, target.period, Element(drift), False, times=times)
        return bent.among(comm)

    # A shared loop is too large to keep its trajectory in memory beside it.
    return loop, None if target.discrete or loop.shared else in_frame


def _read(
    pipeline: Pipeline, guess: ArrayLike | PathLike, period: float | None
) -> tuple[Array, Deal]:
    problem, comm = pipeline.problem, pipeline.comm
    if not isinstance(guess, str | os.PathLike):
        return starts.states_of(problem, guess, period, comm)
    if comm.size > 1 and (solution := large_solution(Path(guess))):
        theirs, ours = solution.group.space.declared, problem.space.declared
        fits = (theirs.real, theirs.dimension) == (ours.real, ours.dimension)
        if fits and (loop := solution.loop_among(comm)).shared:
            return starts.states_along(problem, loop, solution.period, period)
    return starts.states_of(problem, read_arrays(Path(guess)), period, comm)
