"""Turn the arrays of a user's guess into states at even times across one period.

The arrays may fit the problem in several ways. The equation then decides: only the right reading
follows its flow.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from rpo.convergence.context import Context
from rpo.core.arrays import Array
from rpo.core.errors import InputError
from rpo.equation.problem import Problem
from rpo.io.solution import Solution
from rpo.io.trajectory.arrays import Arrays
from rpo.io.trajectory.readings import LEAST_STATES, Reading, readings_of
from rpo.orbits.close_segment import SampledPath
from rpo.orbits.target import Target
from rpo.parallel.layout import choose_layout
from rpo.symmetry.alignment import align
from rpo.timestepping.etdrk4 import Etdrk4
from rpo.timestepping.rates import nonlinear_rate
from rpo.timestepping.vector_field import vector_field

log = logging.getLogger("rpo")

# An imaginary part above this share of the largest value is no round-off, even in single precision.
NOT_REAL = 1e-8
# A user knows the period to this share, so times that span so nearly as long may be one period.
PERIOD_DOUBT = 0.1
# Times whose steps differ by less than this share are even, but for the digits that were printed.
EVEN_TIMES = 1e-3
# A cubic spline forgets its ends by a factor of 3.7 at each knot, so this many more make it exact.
SPLINE_MARGIN = 16
# A reading is tested on this many pieces, each this share of the period long.
PIECES, PIECE_LENGTH = 4, 1 / 16
# The right reading misses by less than it moves, and by this factor less than any other.
CLEARLY_BETTER = 0.6
# The steps of that test in units of 1/σ, and their most. It only has to tell sense from nonsense.
ROUGH_STEP, MAX_ROUGH_STEPS = 0.1, 400
# A difference of states that makes this cosine with X(z) is a short step along the flow.
ALONG_FLOW = 0.9
# States that the equation takes so many times the period to pass, or so small a part, are not one.
WRONG_SPAN = 1.5


@dataclass(frozen=True, eq=False)
class Trajectory:
    """States at even times. A single state is a path with no interval."""

    path: SampledPath
    duration: float
    doubts: tuple[str, ...] = ()
    """What seems to be wrong with it, to be told if it leads to no solution."""


def trajectory_in(context: Context, arrays: Arrays, target: Target | None) -> Trajectory:
    """The first period of the states in some arrays, or with no `target` their first state.

    Each rank reads only its own times. One line of the log says how the arrays were read.

    Raises:
        InputError: They do not fit the problem, or can be read in more than one way.
    """
    problem = context.problem
    candidates = readings_of(problem.space.declared, arrays, problem.parameters)
    if target:
        candidates += _with_scaled_times(candidates, target.period)
    reading = candidates[context.ranks.agree(_likeliest(problem, arrays, candidates, target))]
    values, count = _unwrapped(problem, reading.values), len(reading.values)
    if target and 1 < count < LEAST_STATES:
        raise InputError(f"a trajectory needs one state or at least {LEAST_STATES}, not {count}")
    if target is None or count == 1:
        start = np.zeros(1) if reading.times is None else reading.times[:1]
        _report(context, arrays, reading, "; the first is used" if count > 1 else "")
        _require_real(context, arrays, values[:1])
        path = SampledPath.whole(_states(problem, values[:1], start))
        return Trajectory(path, target.period if target else 0.0)

    if reading.times is None:
        times, duration = np.linspace(0, target.period, count), target.period
        doubts, used = (
            _doubts_on_span(problem, values, times),
            ", taken as one period at even times",
        )
    else:
        times, doubts = reading.times, ()
        duration = context.ranks.agree(_duration(problem, arrays.origin, values, times, target))
        used = f"; those up to {times[0] + duration:g} are used" * bool(duration < np.ptp(times))
    _report(context, arrays, reading, used)
    return Trajectory(_even_path(context, arrays, values, times, duration), duration, doubts)


def trajectory_of(
    context: Context, solution: Solution, duration: float, period: float
) -> Trajectory:
    """Another solution's fields for some `duration`, stretched in time to `period`."""
    problem, loop = context.problem, solution.distributed_loop(context.comm)
    theirs = loop.group.space.declared
    if not theirs.is_like(problem.space.declared):
        raise InputError(
            f"{solution.file or solution} has the fields {', '.join(theirs.fields)} of "
            f"{solution.problem}, which are not like those of {problem.name}"
        )
    if loop.is_steady:
        path = SampledPath.whole(loop.mean_state()[None])
    else:
        path = loop.sample_path(duration, 2 * loop.resolution.time + LEAST_STATES)
    values = theirs.values(path.local[:, : len(theirs.fields)])
    times = path.indices / max(path.count, 1) * period
    return Trajectory(path.with_local(_states(problem, values, times)), period)


def _states(problem: Problem, values: Array, times: Array) -> Array:
    """States from the user's fields (time, field, *grid) at these times."""
    values = values.astype(np.result_type(values, float), copy=False)
    return problem.space.from_values(problem.forcing.with_phase(values, times))


def _unwrapped(problem: Problem, values: Array) -> Array:
    """The values without the jumps of whole turns in their angles."""
    angles = list(problem.space.declared.angles)
    if angles:
        values = values.astype(np.result_type(values, float))
        values[:, angles] = np.unwrap(values[:, angles].real, axis=0)
    return values


def _require_real(context: Context, arrays: Arrays, values: Array) -> None:
    problem, ranks = context.problem, context.ranks
    imaginary = np.abs(values[:, np.array(problem.space.declared.real)].imag).max(initial=0)
    if ranks.max(float(imaginary)) > NOT_REAL * ranks.max(float(np.abs(values).max())):
        raise InputError(f"{arrays.origin} is complex, but {problem.name} has real fields")


def _report(context: Context, arrays: Arrays, reading: Reading, use: str) -> None:
    if arrays.is_file and context.comm.rank == 0:
        log.info(
            "read %s: %s%s", arrays.origin, reading.description(context.problem.space.declared), use
        )


def _even_path(
    context: Context, arrays: Arrays, values: Array, times: Array, duration: float
) -> SampledPath:
    """The states at even times from the first to `duration` later, interpolated if need be."""
    steps = np.diff(times)
    is_even = duration == np.ptp(times) and np.ptp(steps) < EVEN_TIMES * steps.mean()
    count = len(steps) if is_even else 2 * int(np.sum(times <= times[0] + duration))
    layout = choose_layout(context.comm, (count, *values.shape[1:]))
    first, last = layout.times(count).local[[0, -1]].tolist()
    own_times = times[0] + duration * np.arange(first, last + 2) / count
    if is_even:
        own = values[first : last + 2]
    else:
        from scipy.interpolate import CubicSpline  # slow to import

        low, high = np.searchsorted(times, own_times[[0, -1]])
        near = slice(max(low - SPLINE_MARGIN, 0), high + SPLINE_MARGIN)
        own = CubicSpline(times[near], values[near])(own_times)
    _require_real(context, arrays, own)
    return SampledPath(_states(context.problem, own, own_times), layout, count)


def _duration(problem: Problem, origin: str, values: Array, times: Array, target: Target) -> float:
    """The time to use: the stated period, or else the whole span if that closes better."""
    span, period = float(np.ptp(times)), target.period
    if not _spans(times, period):
        if span < period or np.sum(times <= times[0] + period) < LEAST_STATES:
            raise InputError(
                f"the {len(times)} times in {origin} span {span:g}, "
                f"but must cover the period {period:g} with at least {LEAST_STATES} states"
            )
        return period
    if span <= period:
        return span
    after = min(int(np.searchsorted(times, times[0] + period)), len(times) - 1)
    chosen = [0, after - 1, after, -1]
    start, before, later, end = _states(problem, values[chosen], times[chosen])
    share = (times[0] + period - times[after - 1]) / (times[after] - times[after - 1])
    at_period, at_span = (
        align(problem.group, start, state, target.discrete)[1]
        for state in (before + share * (later - before), end)
    )
    return period if at_period < at_span else span


def _spans(times: Array, period: float) -> bool:
    return bool(abs(np.ptp(times) / period - 1) < PERIOD_DOUBT + 1 / len(times))


def _with_scaled_times(readings: list[Reading], period: float) -> list[Reading]:
    """Further readings for times that run from 0 to 1, and so may be fractions of the period."""
    return [
        replace(
            each, times=period * each.times, times_source=f"{each.times_source}, times the period"
        )
        for each in readings
        if each.times is not None
        and each.times[0] == 0
        and 1 - 2 / len(each.times) < each.times[-1] <= 1
        and not _spans(each.times, period)
    ]


def _likeliest(
    problem: Problem, arrays: Arrays, readings: list[Reading], target: Target | None
) -> int:
    """Which reading alone fits, or follows the equation, or is the conventional one."""
    if len(readings) == 1:
        return 0
    if target:
        misses = np.array([_miss(problem, each, target.period) for each in readings])
        best, second = np.sort(misses)[:2]
        if best < min(1, CLEARLY_BETTER * second):
            return int(misses.argmin())
        timed = [each.times is not None and _spans(each.times, target.period) for each in readings]
        if sum(timed) == 1:
            return timed.index(True)
    if arrays.time_is_first and readings[0].is_as_stored:
        return 0
    counts = " or ".join(str(len(each.values)) for each in readings)
    raise InputError(
        f"{arrays.origin} may hold {counts} times, depending on whether its rows or its columns "
        "are states, and the equation does not tell; add the times as a column or variable named t"
    )


def _miss(problem: Problem, reading: Reading, period: float) -> float:
    """The median over some pieces of ‖φ(start) - end‖/‖end - start‖, with φ the equation's flow."""
    space, count = problem.space, len(reading.values)
    if count < LEAST_STATES:
        return math.inf
    times = np.linspace(0, period, count) if reading.times is None else reading.times
    lag = max(1, round(PIECE_LENGTH * (count - 1) * min(1, period / np.ptp(times))))
    misses = []
    for first in np.linspace(0, count - 1 - lag, PIECES).astype(int):
        pair = [first, first + lag]
        start, end = _states(problem, _unwrapped(problem, reading.values[pair]), times[pair])
        duration = float(np.ptp(times[pair]))
        with np.errstate(all="ignore"):
            step = max(
                duration / MAX_ROUGH_STEPS, ROUGH_STEP / nonlinear_rate(problem, start[None])
            )
            reached = Etdrk4(problem, space.shape_of(start), duration, step).path(start, 1)[1]
            misses.append(space.norm(reached - end) / space.norm(end - start))
    return float(np.median(np.nan_to_num(misses, nan=np.inf, posinf=np.inf)))


def _doubts_on_span(problem: Problem, values: Array, times: Array) -> tuple[str, ...]:
    """A remark if states with no times of their own are far from one period by the equation.

    Between neighbouring states, Δt ≈ Δz · X/‖X‖², with X taken midway.
    """
    space, first = problem.space, np.linspace(0, len(values) - 2, PIECES).astype(int)
    before, after = (_states(problem, values[each], times[each]) for each in (first, first + 1))
    with np.errstate(all="ignore"):
        rates, change = vector_field(problem, (before + after) / 2), after - before
        cosines = space.dot(change, rates) / (space.norm(change) * space.norm(rates))
        periods = np.median(space.dot(change, rates) / space.dot(rates, rates)) / times[1]
    if not np.median(cosines) > ALONG_FLOW or 1 / WRONG_SPAN < periods < WRONG_SPAN:
        return ()
    return (
        f"its {len(values)} states were taken as one period, but by the equation they span about "
        f"{periods:.1f} periods: add their times as t, or give exactly one period",
    )
