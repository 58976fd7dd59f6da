"""How a computed path ends: in a blow-up, at rest, or still moving."""

import numpy as np

from rpo.core.arrays import Array
from rpo.equation.problem import Problem
from rpo.symmetry.alignment import align

# A state that changes by less than this share in the time 1/σ is at rest.
AT_REST = 1e-5
# A state below this share of the usual amplitude is judged by that size, and not by its own.
# Otherwise a steady decay to zero would never count as rest.
DECAYED = 1e-3
# An oscillation below this share of the state cannot be told from the errors of a path.
SMALLEST_OSCILLATION = 1e-8
# A state that has grown this many times beyond the larger of 1 and its start has blown up.
BLOWN_UP = 1e12


def is_bounded(path: Array, start: Array) -> bool:
    """Whether a path from `start` ends in a finite state that has not grown enormously."""
    return bool(np.abs(path[-1]).max() < BLOWN_UP * max(1.0, np.abs(start).max()))


def is_at_rest(problem: Problem, path: Array, interval: float, amplitude: float) -> bool:
    """Whether a path ends decayed, or moving along the group only. `interval` is in units of 1/σ.

    The vector field would not tell: the time step's error leaves a travelling wave slightly off.
    """
    if not problem.forcing.is_autonomous:
        return False
    size = float(problem.space.norm(problem.group.modulo_offsets(path[-1])))
    allowed = AT_REST * interval * max(size, DECAYED * amplitude)
    if size < allowed:
        return True
    # An earlier state as well, since a relaxation cycle creeps for most of its period.
    back = max(1, len(path) // 8)
    for lag in (1, back):
        if size * align(problem.group, path[-1], path[-1 - lag])[1] >= allowed * lag:
            return False
    return not _keeps_oscillating(problem.group.modulo_offsets(path))


def _keeps_oscillating(path: Array) -> bool:
    """Whether the moduli of the modes oscillate without damping, however slightly."""
    _, early, _, late = np.array_split(np.abs(path).reshape(len(path), -1), 4)
    if len(late) < 4:
        return False
    before, swing = np.ptp(early, axis=0).max(), np.ptp(late, axis=0).max()
    travelled = np.abs(np.diff(late, axis=0)).sum(axis=0).max()
    return bool(
        swing > max(before / 2, SMALLEST_OSCILLATION * late.max()) and travelled > 2 * swing
    )
