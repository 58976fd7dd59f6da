"""Turn states that come from outside, such as a user's trajectory, into a guess."""

import math

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from rpo.core.arrays import TAU, Array, Shape
from rpo.core.errors import InputError, NotFound, Reason
from rpo.equation.problem import Problem
from rpo.io.trajectory.arrays import Arrays
from rpo.io.trajectory.axis_order import LEAST_STATES, AxisOrder, axis_orders
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm
from rpo.parallel.partition import Partition, splits
from rpo.timestepping.etdrk4 import Etdrk4
from rpo.timestepping.rates import nonlinear_rate
from rpo.timestepping.step_size import accurate_step

# An imaginary part above this share of the largest value is no round-off.
NOT_REAL = 1e-8
# Times that span the period to this share are one period: it is known only to a few digits.
ONE_PERIOD = 0.1
# Times whose steps differ by less than this share need no interpolation.
EVEN_TIMES = 1e-3
# A reading is tested on this many pieces, each this share of the trajectory long.
PIECES, PIECE_LENGTH = 4, 1 / 16
# The right reading misses by less than it moves, and by this factor less than any other.
CLEARLY_BETTER = 0.6
# Steps of that test, in units of 1/σ. It only has to tell sense from nonsense.
ROUGH_STEP, MAX_ROUGH_STEPS = 0.1, 400


class StartFailure(Reason):
    """Why a user's state gives no guess."""

    BLOWS_UP = "the trajectory from that state blows up"


def intervals_of(comm: Comm, shape: Shape) -> Partition:
    """Who takes each interval of a path (time, field, ...): all ranks all, unless it is large."""
    is_shared = splits(comm, shape) and comm.size < shape[0]
    return Partition.of_times(comm if is_shared else None, shape[0] - 1)


def states_of(
    problem: Problem, guess: ArrayLike | Arrays, period: float | None, comm: Comm = MPI.COMM_SELF
) -> tuple[Array, Partition]:
    """The coefficients (time, field, *modes) of a user's state, or of states at even times.

    Args:
        problem: What they are states of.
        guess: Values ([time,] [field,] *grid), in any of the layouts that docs/formats.md lists.
        period: The time that they should span, if they are meant for an orbit.
        comm: The ranks that call this together.

    Returns:
        The states at both ends of this rank's intervals, and who has which. One state has none.

    Raises:
        InputError: They do not fit the problem, or can be read in more than one way.
    """
    if not isinstance(guess, Arrays):
        try:
            guess = Arrays("the guess", {"trajectory": np.asarray(guess)})
        except ValueError as error:
            raise InputError("the rows of the guess differ in length") from error
    layout = _likeliest(problem, guess, axis_orders(problem.space.declared, guess), period)
    values, start = layout.values, 0 if layout.times is None else layout.times[0]
    grid = values.shape[2:]
    rows = Partition.of_times(intervals_of(comm, values.shape).comm, len(values))
    # Interpolation needs all times, so meanwhile each rank takes some points of the grid.
    values = values[rows.local].astype(np.result_type(values, float), copy=False)
    values = rows.to_columns(values.reshape(*values.shape[:2], -1))
    if layout.times is not None and period and len(values) >= LEAST_STATES:
        values = _at_even_times(_unwrapped(problem, values), layout.times, period, guess.origin)
    imaginary = np.abs(values[:, np.array(problem.space.declared.real)].imag).max(initial=0)
    if rows.largest(imaginary) > NOT_REAL * rows.largest(np.abs(values).max()):
        raise InputError(f"{guess.origin} is complex, but {problem.name} has real fields")
    instants = start + np.linspace(0, period or 0, len(values))
    times = Partition.of_times(rows.comm if rows.ranks < len(values) else None, len(values) - 1)
    if times.comm:
        ends, which = times.with_ends()
        values, instants = ends.to_rows(values[which], math.prod(grid)), instants[which[ends.local]]
    elif rows.comm:  # interpolation has left fewer intervals than ranks
        values = np.concatenate(comm.allgather(values), axis=-1)
    return _states(problem, values.reshape(*values.shape[:2], *grid), instants, times.comm), times


def states_along(
    problem: Problem, loop: Loop, duration: float, period: float | None
) -> tuple[Array, Partition]:
    """As `states_of`, for the values that a shared loop with like fields takes in `duration`."""
    path, times = loop.own_path(duration, 2 * loop.resolution[-1] + 8)
    space = loop.group.space.declared
    instants = np.append(times.local, times.local[-1] + 1) / len(times) * (period or 0)
    return _states(problem, space.values(path[:, : len(space.fields)]), instants, times.comm), times


def _states(problem: Problem, values: Array, times: Array, comm: Comm | None = None) -> Array:
    """States from the user's fields at these times: angles unwrapped, and any forcing's phase.

    With `comm`, each rank's times begin with the last of the rank before.
    """
    space = problem.space
    if space.forced:
        phases = (TAU * times / problem.forcing_period).reshape(-1, *[1] * (values.ndim - 1))
        values = np.concatenate([values, np.broadcast_to(phases, values[:, :1].shape)], axis=1)
    states = space.from_values(values)
    if not space.angles:
        return states
    jumps = space.whole_turns(np.diff(states, axis=0, prepend=states[:1]))
    jumps[:, len(space.declared.fields) :] = 0
    if comm and (earlier := MPI.Intracomm(comm).exscan(jumps.sum(axis=0))) is not None:
        jumps[0] = earlier
    return states - np.cumsum(jumps, axis=0)


def _unwrapped(problem: Problem, values: Array) -> Array:
    """Values without the jumps of whole turns in their angles, which would spoil interpolation."""
    angles, values = list(problem.space.declared.angles), values.astype(complex)
    values[:, angles] = np.unwrap(values[:, angles].real, axis=0)
    return values


def _likeliest(
    problem: Problem, guess: Arrays, candidates: list[AxisOrder], period: float | None
) -> AxisOrder:
    """The one reading that fits, or that follows the equation, or that convention prescribes."""
    if len(candidates) == 1:
        return candidates[0]
    if period:
        misses = np.array([_miss(problem, layout, period) for layout in candidates])
        best, second = np.sort(misses)[:2]
        if best < min(1, CLEARLY_BETTER * second):
            return candidates[misses.argmin()]
        timed = [c for c in candidates if c.times is not None and _spans(c.times, period)]
        if len(timed) == 1:
            return timed[0]
    if guess.time_is_first and candidates[0].is_as_stored:
        return candidates[0]
    counts = " or ".join(str(len(layout.values)) for layout in candidates)
    raise InputError(
        f"{guess.origin} may hold {counts} times, depending on whether its rows or its columns are "
        "states, and the equation does not tell; add the times as a column or variable named t"
    )


def _miss(problem: Problem, layout: AxisOrder, period: float) -> float:
    """The median over some pieces of ‖φ(start) - end‖/‖end - start‖, with φ the equation's flow."""
    space, count = problem.space, len(layout.values)
    if count < LEAST_STATES:
        return math.inf
    times = np.linspace(0, period, count) if layout.times is None else layout.times
    lag = max(1, round(PIECE_LENGTH * (count - 1) * min(1, period / np.ptp(times))))
    misses = []
    for first in np.linspace(0, count - 1 - lag, PIECES).astype(int):
        start, end = _states(
            problem, layout.values[[first, first + lag]], times[[first, first + lag]]
        )
        duration = float(times[first + lag] - times[first])
        with np.errstate(all="ignore"):
            step = max(
                duration / MAX_ROUGH_STEPS, ROUGH_STEP / nonlinear_rate(problem, start[None])
            )
            reached = Etdrk4(problem, start.shape[1:], duration, step).path(start, 1)[1]
            misses.append(space.norm(reached - end) / space.norm(end - start))
    return float(np.median(np.nan_to_num(misses, nan=np.inf, posinf=np.inf)))


def _spans(times: Array, period: float) -> bool:
    return bool(abs(np.ptp(times) / period - 1) < ONE_PERIOD + 1 / len(times))


def _at_even_times(values: Array, times: Array, period: float, origin: str) -> Array:
    """The first period of a trajectory, at even times."""
    from scipy.interpolate import CubicSpline  # slow to import

    span = float(np.ptp(times))
    if _spans(times, period):
        if np.ptp(np.diff(times)) < EVEN_TIMES * span / len(times):
            return values
        period = span
    elif span < period or np.sum(times - times[0] <= period) < LEAST_STATES:
        raise InputError(
            f"the {len(times)} times in {origin} span {span:g}, "
            f"but must cover the period {period:g} with at least {LEAST_STATES} states"
        )
    count = 2 * int(np.sum(times - times[0] <= period))
    return CubicSpline(times, values)(times[0] + np.linspace(0, period, count))


def integrated(
    problem: Problem, starts: Array, duration: float, intervals: int, error: float
) -> Array:
    """A path through `duration`, which restarts from each of `starts` in turn at even times."""
    each = -(-intervals // len(starts))
    flow = _flow(problem, starts, duration, each * len(starts), error)
    pieces = [flow.path(start, each) for start in starts]
    path = np.concatenate([piece[:-1] for piece in pieces] + [pieces[-1][-1:]])
    if not np.isfinite(path).all():
        raise NotFound(StartFailure.BLOWS_UP)
    return path


def relayed(
    problem: Problem, state: Array, duration: float, times: Partition, error: float
) -> Array:
    """This rank's stretch of the path from a state. Each rank starts where the one before ends."""
    flow, path = _flow(problem, state[None], duration, len(times), error), state[None]
    for first in np.unique(times.owners, return_index=True)[1].tolist():
        if first == times.local[0]:
            path = flow.path(state, len(times.local))
        if not np.isfinite(state := times.row(first, path[-1])).all():
            raise NotFound(StartFailure.BLOWS_UP)
    return path


def _flow(problem: Problem, starts: Array, duration: float, intervals: int, error: float) -> Etdrk4:
    rate = nonlinear_rate(problem, starts)
    with np.errstate(all="ignore"):
        step = accurate_step(problem, starts, min(duration, 4 / rate), error) or duration
    return Etdrk4(problem, starts.shape[2:], duration / intervals, step)
