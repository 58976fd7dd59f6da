"""Equal time steps: how long they may be, and what a path of them has come to."""

import numpy as np

from rpo.core.arrays import Array
from rpo.equation.problem import Problem
from rpo.symmetry.alignment import align
from rpo.timestepping.etdrk4 import Etdrk4

# A state that changes by less than this share in the time 1/σ is at rest.
AT_REST = 1e-5
# An oscillation below this share of the state cannot be told from the errors of a path.
SMALLEST_SWING = 1e-8
# A state that has grown this many times beyond the larger of 1 and its start has blown up.
BLOWN_UP = 1e12
# The numbers of steps that are tried. Each divides the error of the last by four.
LADDER = sorted({round(2 ** (k / 2)) for k in range(2, 30)})


def accurate_step(
    problem: Problem, states: Array, duration: float, error: float, longest: float = np.inf
) -> float:
    """The step with which each state gets through `duration` to a relative `error`; 0 if none.

    Args:
        problem: The equation.
        states: Where to try, as (count, field, *modes).
        duration: The time over which the error is measured, against the next longer step.
        error: The root mean square error that is allowed, relative to the states.
        longest: No longer step is tried.
    """
    shape, previous = states.shape[2:], None
    for steps in (steps for steps in LADDER if duration / steps <= longest):
        flow = Etdrk4(problem, shape, duration, duration / steps)
        ends = np.array([flow.path(state, 1)[1] for state in states])
        size = np.linalg.norm(problem.group.modulo_offsets(ends))
        if previous is not None and np.linalg.norm(ends - previous) <= 3 * error * size < np.inf:
            return duration / steps
        previous = ends
    return 0.0


def is_bounded(path: Array, start: Array) -> bool:
    """Whether a path from `start` ends in a finite state that has not grown without measure."""
    return bool(np.abs(path[-1]).max() < BLOWN_UP * max(1.0, np.abs(start).max()))


def is_at_rest(problem: Problem, path: Array, interval: float, amplitude: float) -> bool:
    """Whether a path ends decayed, or moving along the group only. `interval` is in units of 1/σ.

    The vector field would not tell: the time step's error leaves a travelling wave slightly off.
    """
    if problem.space.forced:
        return False
    size = float(problem.space.norm(problem.group.modulo_offsets(path[-1])))
    allowed = AT_REST * interval * max(size, 1e-3 * amplitude)
    if size < allowed:
        return True
    # An earlier state as well, since a relaxation cycle creeps for most of its period.
    back = max(1, len(path) // 8)
    for lag in (1, back):
        if size * align(problem.group, path[-1], path[-1 - lag])[1] >= allowed * lag:
            return False
    return not _keeps_swinging(problem.group.modulo_offsets(path))


def _keeps_swinging(path: Array) -> bool:
    """Whether the moduli of the modes go to and fro undamped, however slightly."""
    _, early, _, late = np.array_split(np.abs(path).reshape(len(path), -1), 4)
    if len(late) < 4:
        return False
    before, swing = np.ptp(early, axis=0).max(), np.ptp(late, axis=0).max()
    travelled = np.abs(np.diff(late, axis=0)).sum(axis=0).max()
    return bool(swing > max(before / 2, SMALLEST_SWING * late.max()) and travelled > 2 * swing)
