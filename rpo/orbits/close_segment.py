"""Bend a piece of a trajectory that nearly closes into a periodic curve in a moving frame."""

import numpy as np

from rpo.core.arrays import TAU, Array, flatten
from rpo.parallel.partition import Partition
from rpo.symmetry.group import Element, Group

# Along a direction whose tangent is this much shorter than the longest, a path tells no drift.
NO_TANGENT = 1e-6


class ClosedSegment:
    """β(s) for a path with z(0) ≈ closing · z(T), followed by its images under a discrete part.

    A linear ramp removes the jump at the seam. Another removes the whole `turns` of each angle.
    """

    def __init__(
        self, group: Group, path: Array, closing: Element, relift: bool, times: Partition
    ) -> None:
        """`path` is sampled evenly, with both ends of this rank's `times`. With `relift`, whole
        turns are added to the drift so as to centre the temporal spectrum."""
        self._group, space = group, group.space
        closing, self._mover = group.centred(closing)
        self._discrete, self.parts = closing.discrete, group.order(closing.discrete)
        path = group.move(self._mover, path)
        self.drift = _smoothest_lift(group, path, closing, times) if relift else closing.drift
        """That of one part."""
        ends = np.array([times.row(end, path[end]) for end in (0, -1)])
        first, last = group.carry(self.drift, np.array([0.0, 1.0]), ends)
        self._gap = space.wrapped(self._image(first, 1) - last)
        self._shifts, end = [], space.wrapped(first)
        for part in range(self.parts):  # each part takes up the angles where the last one ended
            self._shifts.append(space.whole_turns(end - self._image(first, part)))
            end = self._image(last + self._gap, part) + self._shifts[-1]
        self._ramp = space.whole_turns(end - space.wrapped(first))
        self.turns: Array | None = space.means(self._ramp) / TAU if self._ramp.any() else None

    def frames(self, states: Array, fractions: Array, part: int) -> Array:
        """β in one part, from the path's states at these fractions of its duration."""
        frames = self._group.carry(self.drift, fractions, self._group.move(self._mover, states))
        frames = self._image(frames + np.multiply.outer(fractions, self._gap), part)
        if self._group.space.angles:
            ramp = np.multiply.outer((part + fractions) / self.parts, self._ramp)
            frames = frames + self._shifts[part] - ramp
        return frames

    def _image(self, states: Array, part: int) -> Array:
        return self._group.reflect(self._discrete, states, -part) if part else states


def _smoothest_lift(group: Group, path: Array, closing: Element, times: Partition) -> Array:
    """Among the drifts that give the same element, the one whose frame best follows `path`."""
    fixed = np.isclose(group.conjugation(closing.discrete).diagonal(), 1)
    liftable = group.wraps & fixed
    if not liftable.any():
        return closing.drift
    tangents = flatten(group.tangents((path[1:] + path[:-1]) / 2))
    motion = flatten(np.diff(path, axis=0)[None])[0] * len(times)
    # The least-squares frame, pulled weakly towards the given drift where the path cannot tell.
    gram = times.total(tangents @ tangents.T)
    mismatch = times.total(-tangents @ motion) - gram @ closing.drift
    ideal = np.linalg.pinv(gram, NO_TANGENT, hermitian=True) @ mismatch
    return closing.drift + liftable * group.periods * np.round(ideal / group.periods)
