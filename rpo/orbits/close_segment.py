"""Turn a segment of a trajectory that nearly closes into a periodic curve in a moving frame."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rpo.core.arrays import TAU, Array, flatten
from rpo.parallel.layout import ONE_RANK, Layout
from rpo.parallel.partition import Partition
from rpo.symmetry.group import Element, Group

# A path says nothing about the drift along a generator that hardly moves it. Eigenvalues of the
# tangents' Gram matrix below this share of the largest are ignored.
SINGULAR_GRAM = 1e-6


@dataclass(frozen=True, eq=False)
class SampledPath:
    """States at even times, with both ends of the segment included.

    The `count` intervals between them are divided among the time ranks of `layout`. There must be
    at least one interval for each.
    """

    local: Array
    """The states at both ends of this rank's intervals: (time, field, *modes)."""
    layout: Layout
    count: int

    @classmethod
    def whole(cls, states: Array) -> SampledPath:
        """The path of a rank that holds all its states."""
        return cls(states, ONE_RANK, len(states) - 1)

    @cached_property
    def intervals(self) -> Partition:
        """Which rank holds each interval."""
        return self.layout.times(self.count)

    @property
    def indices(self) -> Array:
        """The number of each local state along the whole path."""
        first = self.intervals.local[0] if self.count else 0
        return first + np.arange(len(self.local))

    def with_local(self, local: Array) -> SampledPath:
        """The path through other states at the same times."""
        return replace(self, local=local)

    def ends(self) -> tuple[Array, Array]:
        """The first state and the last, on every rank."""
        return self.intervals.row(0, self.local[0]), self.intervals.row(-1, self.local[-1])

    def norm(self) -> float:
        """The 2-norm of all states."""
        return float(np.hypot(self.intervals.norm(self.local[:-1]), np.linalg.norm(self.ends()[1])))


class ClosedSegment:
    """β(s) for a path with z(0) ≈ closing · z(T), followed by its images under a discrete part.

    A linear ramp removes the jump between the ends. Another removes the whole turns of each angle.

    Args:
        group: The symmetry group.
        path: The segment.
        closing: The element that nearly maps its end to its start.
        relift: Add whole turns to the drift, so as to centre the temporal spectrum.
    """

    def __init__(self, group: Group, path: SampledPath, closing: Element, relift: bool) -> None:
        self._group, space = group, group.space
        closing, self._centring = group.centred(closing)
        self._discrete, self.parts = closing.discrete, group.order(closing.discrete)
        path = path.with_local(group.move(self._centring, path.local))
        self.drift = _smoothest_lift(group, path, closing) if relift else closing.drift
        """The drift of one part."""
        first, last = group.carry(self.drift, np.array([0.0, 1.0]), np.array(path.ends()))
        self._gap = space.wrapped(self._image(first, 1) - last)
        self._angle_shifts, end = [], space.wrapped(first)
        for part in range(self.parts):  # each part's angles start where the last part's ended
            self._angle_shifts.append(space.whole_turns(end - self._image(first, part)))
            end = self._image(last + self._gap, part) + self._angle_shifts[-1]
        self._ramp = space.whole_turns(end - space.wrapped(first))
        self.turns: Array = space.means(self._ramp) / TAU
        """The whole turns that each field gains over all parts. Only an angle has any."""

    def frames(self, states: Array, fractions: Array, part: int) -> Array:
        """β in one part, from the path's states at these fractions of its duration."""
        frames = self._group.carry(self.drift, fractions, self._group.move(self._centring, states))
        frames = self._image(frames + np.multiply.outer(fractions, self._gap), part)
        frames += self._angle_shifts[part]
        frames -= np.multiply.outer((part + fractions) / self.parts, self._ramp)
        return frames

    def _image(self, states: Array, part: int) -> Array:
        return self._group.reflect(self._discrete, states, -part) if part else states


def _smoothest_lift(group: Group, path: SampledPath, closing: Element) -> Array:
    """Among the drifts that give the same element, the one whose frame best follows `path`."""
    fixed = np.isclose(group.conjugation(closing.discrete).diagonal(), 1)
    liftable = group.wraps & fixed
    if not liftable.any():
        return closing.drift
    states = path.local
    tangents = flatten(group.tangents((states[1:] + states[:-1]) / 2))
    motion = flatten(np.diff(states, axis=0)[None])[0] * path.count
    # The least change of the drift with which the frame follows the motion, by least squares.
    gram = path.intervals.sum(tangents @ tangents.T)
    mismatch = path.intervals.sum(-tangents @ motion) - gram @ closing.drift
    change = np.linalg.pinv(gram, SINGULAR_GRAM, hermitian=True) @ mismatch
    return closing.drift + liftable * group.periods * np.round(change / group.periods)
