"""Choose the metric along a branch from the branch itself, so that units do not matter."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from rpo.core.arrays import Array
from rpo.symmetry.group import Group
from rpo.systems.extended_state import ExtendedState, Metric

# A field below this share of the largest may be the solver's error, so its own size says nothing.
ABSENT = 1e-7
# A field that grows from nothing is measured against at most this many times its growth so far.
# At the usual step it then gains a third each time, not 3%.
LOOK_AHEAD = 12
# The size of an angle, in radians.
ANGLE = 2.0


class ArclengthScaling:
    """The range of each field and of the parameter over the points seen so far.

    Args:
        group: The symmetries. Fields that they turn into each other share one size.
        target: The value that the parameter is to reach.
    """

    def __init__(self, group: Group, target: float) -> None:
        self._space, self._target = group.space, target
        fields = len(group.space.fields)
        mixing = np.eye(fields) + np.abs(group.matrices).sum(axis=0)
        labels = connected_components(mixing, directed=False)[1]
        self._shared = labels[:, None] == labels
        self._least, self._most = np.full(fields + 1, np.inf), np.full(fields + 1, -np.inf)

    def see(self, position: ExtendedState) -> None:
        """Take a point of the branch into account."""
        loop = position.template
        power = loop.deal.total((np.abs(position.coefficients) ** 2).sum(axis=loop.axes))
        norms = np.sqrt(self._shared @ power)
        seen = np.append(norms, position.value)
        self._least, self._most = np.minimum(self._least, seen), np.maximum(self._most, seen)

    @property
    def span(self) -> float:
        """The size of the parameter."""
        return float(max(abs(self._target), -self._least[-1], self._most[-1])) or 1.0

    @property
    def sizes(self) -> Array:
        """The largest norm of each field, or what it would gain over the span if that is more."""
        largest, (*gains, travelled) = self._most[:-1], self._most - self._least
        ahead = self.span / max(travelled, self.span / LOOK_AHEAD)
        sizes = np.maximum(largest, ahead * np.array(gains))
        angles = list(self._space.angles)  # they have a unit of their own, and no origin
        sizes[angles] = 0
        beside = np.delete(largest, angles).max(initial=ABSENT * bool(angles))
        sizes[largest <= ABSENT * beside] = 0
        sizes[sizes == 0] = sizes.max() or 1.0
        sizes[angles] = ANGLE
        return sizes

    def metric(self, position: ExtendedState) -> Metric:
        """The metric for steps that start at `position`."""
        sizes = self.sizes * np.sqrt(len(self.sizes))  # the mean over the fields, not the sum
        return Metric(self._space.per_field(sizes), position.velocities[-1], self.span)
