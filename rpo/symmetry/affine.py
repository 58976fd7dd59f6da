"""Groups that also add constants to fields: declared offsets, and whole turns of angles."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from rpo.core.arrays import Array
from rpo.domains.space import Space
from rpo.symmetry.discrete import DiscreteMap
from rpo.symmetry.group import Group


def make_group(
    space: Space,
    names: tuple[str, ...],
    matrices: Array,
    shifts: Array,
    discrete: dict[str, DiscreteMap],
    offsets: Array | None = None,
) -> Group:
    """The group with these members, of the class that they need."""
    kind = Group if offsets is None and not space.angles else AffineGroup
    return kind(space, names, matrices, shifts, discrete, offsets)


class AffineGroup(Group):
    """A group in which the generator j also adds `offsets[j]`, or whose space has angles.

    The norm of a state then means nothing, since a symmetry can make it as large as one likes.
    So sizes and distances are measured `modulo_offsets`, where the `linear` group acts.
    """

    @property
    def is_linear(self) -> bool:
        return False

    @cached_property
    def linear(self) -> Group:
        space = replace(self.space, angles=())
        return Group(space, self.names, self.matrices, self.shifts, self.discrete)

    def tangents(self, states: Array) -> Array:
        tangents = super().tangents(states)
        for tangent, constant in zip(tangents, self.offset_states(self.space.shape_of(states))):
            tangent += constant
        return tangents

    def offset_levels(self, states: Array) -> Array:
        return np.asarray(self.space.means(states) @ self._levels_from_means)

    def without_offsets(self, states: Array) -> Array:
        return states - self.offset(self.offset_levels(states), self.space.shape_of(states))

    def modulo_offsets(self, states: Array) -> Array:
        return self.space.embedded(self.without_offsets(states))

    def carry(self, drift: Array, times: Array | float, states: Array) -> Array:
        added = np.multiply.outer(times, self.offset(drift, self.space.shape_of(states)))
        return self.flow(drift, times, states) + added

    @cached_property
    def _levels_from_means(self) -> Array:
        """The matrix (field, generator) that gives the `offset_levels` from the fields' means.

        A level is the mean of the offset's fields that are no angles. A mean of angles is not
        defined, so an offset of angles alone takes its first angle.
        """
        gauges = self.added * ~self.space.is_angle
        for row in np.flatnonzero(self.added.any(axis=1) & ~gauges.any(axis=1)):
            gauges[row, self.added[row].argmax()] = 1
        return np.linalg.pinv(gauges)
