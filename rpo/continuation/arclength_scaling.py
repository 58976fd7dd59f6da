"""Scale the arclength by the sizes seen on the branch itself, so that units do not matter."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from rpo.core.arrays import Array
from rpo.domains.space import Space
from rpo.symmetry.group import Group
from rpo.systems.extended_state import ExtendedState, Metric

# A field below this share of the largest may be the solver's error, so its own size says nothing.
ABSENT = 1e-7
# A field that grows from zero is measured against at most this many times its growth so far.
# At the default step it then grows by a third each time, and not by 3%.
LOOK_AHEAD = 12
# The size of an angle, in radians.
ANGLE = 2.0


@dataclass(frozen=True, eq=False)
class ArclengthScaling:
    """The range of each field's norm, and of the parameter, over the points seen so far."""

    space: Space
    target: float
    """The value that the parameter is to reach."""
    rotated: Array
    """Whether a rotation mixes each two fields, which then share one size: (field, field)."""
    least: Array
    most: Array
    """The extremes of the fields' norms, followed by those of the parameter."""

    @classmethod
    def empty(cls, group: Group, target: float) -> ArclengthScaling:
        """The scaling before any point has been seen."""
        fields = len(group.space.fields)
        mixing = np.eye(fields) + np.abs(group.matrices).sum(axis=0)
        labels = connected_components(mixing, directed=False)[1]
        unseen = np.full(fields + 1, np.inf)
        return cls(group.space, target, labels[:, None] == labels, unseen, -unseen)

    def including(self, state: ExtendedState) -> ArclengthScaling:
        """The scaling that takes one more point of the branch into account."""
        norms = np.sqrt(self.rotated @ state.series().field_powers())
        seen = np.append(norms, state.value)
        return replace(self, least=np.minimum(self.least, seen), most=np.maximum(self.most, seen))

    @property
    def span(self) -> float:
        """The size of the parameter."""
        return float(max(abs(self.target), -self.least[-1], self.most[-1])) or 1.0

    @property
    def sizes(self) -> Array:
        """The largest norm of each field, or what it would gain over the span if that is more."""
        largest, ranges = self.most[:-1], self.most - self.least
        extrapolation = self.span / max(ranges[-1], self.span / LOOK_AHEAD)
        sizes = np.maximum(largest, extrapolation * ranges[:-1])
        is_angle = self.space.is_angle  # an angle has no origin, so its norm means nothing
        reference = largest[~is_angle].max(initial=ABSENT * is_angle.any())
        sizes[is_angle | (largest <= ABSENT * reference)] = 0
        sizes[sizes == 0] = sizes.max() or 1.0
        sizes[is_angle] = ANGLE
        return sizes

    def metric(self, state: ExtendedState) -> Metric:
        """The metric for steps that start at `state`."""
        sizes = self.sizes
        sizes *= np.sqrt(len(sizes))  # for the mean over the fields, and not their sum
        return Metric(self.space.per_field(sizes), state.velocities[-1], self.span)
