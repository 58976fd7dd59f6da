"""The distance from a state to an orbit, and the test of whether two solutions are the same.

Two solutions are the same if a symmetry and a shift in time map one to the other. Four
`invariants` rule out most pairs at once, and `coincide` decides the rest.
"""

from __future__ import annotations

from bisect import bisect_left, insort
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import Array, flatten
from rpo.core.resolution import Resolution
from rpo.core.tolerances import TOLERANCES
from rpo.orbits.decay import truncation
from rpo.orbits.least_period import FRACTIONS
from rpo.orbits.loop import Loop
from rpo.symmetry.alignment import FLAT, align, polish
from rpo.symmetry.group import Element, Group
from rpo.symmetry.invariants import moduli

# States are about this much less accurate than the invariants, which are means over them.
STATE_MARGIN = 10
# In theory one state settles it, but two long orbits may run side by side for a while.
COMPARED_STATES = 4
# A long orbit passes near a state several times. The true passage ranks among the first few.
PASSAGES_TRIED = 8
# From the nearest frame, so many Gauss-Newton steps reach round-off if the orbit meets the state.
GAUSS_NEWTON_STEPS = 6
# What stands for the logarithm of zero energy: about that of the smallest float.
LOG_OF_ZERO = -700.0
Item = TypeVar("Item")


def invariants(loop: Loop) -> Array:
    """Four numbers that no symmetry changes, scaled so that differences in them are relative.

    They are log T, the logarithm of the mean energy, the energy's coefficient of variation, and
    log(1 + the mean `Box.roughness`). A steady loop has 1 + its relative speed in place of T.
    Files store these numbers, so their definition must not change.
    """
    group, space = loop.group, loop.group.space
    roughness = space.domain.roughness(loop.shape)

    def energies(frames: Array) -> Array:
        power = (np.abs(group.modulo_offsets(frames) * space.units) ** 2).sum(axis=1)
        return np.stack([power.sum(axis=space.axes), (power * roughness).sum(axis=space.axes)], 1)

    energy, rough_energy = loop.map_frames(2 * loop.frequencies, energies).T
    weights = loop.weights(len(energy))
    mean = weights @ energy
    if mean == 0:
        return np.array([0, LOG_OF_ZERO, 0, 0])
    time = loop.period
    if loop.is_steady:
        motion = np.tensordot(loop.drift, group.tangents(loop.mean_state()), 1)
        time = 1 + float(np.linalg.norm(motion * space.units)) / np.sqrt(mean)
    variation = np.sqrt(weights @ (energy - mean) ** 2) / mean
    return np.array([np.log(time), np.log(mean), variation, np.log1p(rough_energy.mean() / mean)])


def coincide(first: Loop, second: Loop, tolerance: float = TOLERANCES.same_solution) -> bool:
    """Whether one loop is an image of the other, under the whole group and a shift in time.

    Equal invariants do not settle this: mirror images under a symmetry that was not declared share
    them, and so, nearly, do the orbits on the two sides of a symmetry breaking.
    """
    return Witness.of(first).lies_on(second, tolerance)


@dataclass(frozen=True, eq=False)
class Witness:
    """A few states of a solution, which are all that is needed to recognise it in another loop."""

    group: Group
    states: Array
    """(time, field, *modes). A steady solution has one."""
    truncation: float

    @classmethod
    def of(cls, loop: Loop) -> Witness:
        fractions = FRACTIONS[: 1 if loop.is_steady else COMPARED_STATES]
        states = loop.unwound(loop.at(fractions), loop.time_map.time(fractions))
        return cls(loop.group, states, truncation(loop))

    def lies_on(self, loop: Loop, tolerance: float = TOLERANCES.same_solution) -> bool:
        """Whether one image of the states under a discrete symmetry lies on the loop's group orbit.

        Args:
            loop: A solution of the same equation, at any resolution.
            tolerance: The accuracy of their invariants. The states may be off by STATE_MARGIN times
                the sum of this and of what the two truncations leave out.
        """
        group, space = self.group, self.group.space
        if (len(self.states) == 1) != loop.is_steady:
            return False
        loop = loop.on(group)
        if not group.is_linear:
            # exp(iθ) has a wider spectrum than the angle θ, and so needs more frames.
            loop = loop.through_frames(_frame_count(loop, 4), group.modulo_offsets)
            loop = replace(loop, group=group.linear)
        if not all(norms := (np.linalg.norm(group.modulo_offsets(self.states)), loop.norm())):
            return not any(norms)
        allowed = STATE_MARGIN * (tolerance + self.truncation + truncation(loop))
        shape = tuple(map(min, space.shape_of(self.states), loop.shape))
        distance = OrbitDistance(loop.resized(Resolution.of_modes(shape, loop.frequencies)))
        states = space.resize(self.states, shape)
        images = (group.reflect(name, states) for name in (None, *group.elements))
        return any(
            all(distance(state, allowed) < allowed for state in group.modulo_offsets(image))
            for image in images
        )


class OrbitDistance:
    """d(z) = min ‖z - exp(ξ) β(s)‖/‖z‖ over all drifts ξ and all s, for one loop β.

    The `moduli` of two states are no farther apart than the states, and need no search over the
    group. So they pick the few frames near which the minimum can lie. The loop's group must be
    linear, and all its ranks call the object together.
    """

    def __init__(self, loop: Loop) -> None:
        self._group, self._loop = loop.group, loop
        self._times = loop.layout.times(_frame_count(loop, 2))
        local = moduli(loop.group, loop.sampled(self._times))
        self._moduli = self._times.to_columns(local)
        self._columns = self._times.own_columns(local.shape[1])
        steps = self._moduli_gaps(np.roll(self._moduli, 1, axis=0))
        self._steps = np.maximum(steps, np.roll(steps, -1))

    def __call__(self, state: Array, within: float) -> float:
        """A value of the norm below `within` if there is one, and otherwise infinity."""
        gaps = self._moduli_gaps(moduli(self._group, state[None])[:, self._columns])
        is_near = gaps <= self._steps + within * np.linalg.norm(state)
        is_nearest = (gaps <= np.roll(gaps, 1)) & (gaps <= np.roll(gaps, -1))
        passages = sorted(np.flatnonzero(is_near & is_nearest), key=gaps.__getitem__)
        distances = (self._near_frame(state, frame, within) for frame in passages[:PASSAGES_TRIED])
        return next((distance for distance in distances if distance < within), np.inf)

    def _moduli_gaps(self, others: Array) -> Array:
        """How far the moduli of each frame are from `others`, which are this rank's columns."""
        return np.sqrt(self._times.sum(np.linalg.norm(self._moduli - others, axis=1) ** 2))

    def _near_frame(self, state: Array, frame: int, enough: float) -> float:
        """The least distance near one frame."""
        group, fraction = self._group, frame / len(self._times)
        element = align(group, state, self._point(fraction))[0]
        distance = self._minimise(state, fraction, element, enough)
        if distance < enough or not len(group):
            return distance
        # The element may lie at the wrong one of several maxima of the overlap. The moduli give the
        # time without it, and at that time the right maximum stands out as an exact match.
        fraction, gap = self._time_by_moduli(state, frame)
        if gap >= enough:
            return distance
        element = align(group, state, self._point(fraction), enough=enough)[0]
        return self._minimise(state, fraction, element, enough)

    def _time_by_moduli(self, state: Array, frame: int) -> tuple[float, float]:
        """The s within one frame at which the moduli are nearest, and their relative distance."""
        from scipy.optimize import minimize_scalar  # slow to import, and rarely needed

        wanted, count = moduli(self._group, state[None]), len(self._times)

        def mismatch(offset: float) -> float:
            point = self._point((frame + offset) / count)
            return float(((moduli(self._group, point[None]) - wanted) ** 2).sum())

        best = minimize_scalar(mismatch, bounds=(-1, 1), method="bounded")
        return (frame + best.x) / count, float(np.sqrt(best.fun) / np.linalg.norm(state))

    def _minimise(self, state: Array, fraction: float, element: Element, enough: float) -> float:
        """The distance that Gauss-Newton steps in s and ξ reach."""
        group, derivative = self._group, self._loop.derivative()
        for _ in range(GAUSS_NEWTON_STEPS):
            point = self._point(fraction)
            element, distance = polish(group, state, point, element)
            if distance < enough or self._loop.is_steady:
                break
            directions = np.concatenate(
                [derivative.at(np.array([fraction])), group.tangents(point)]
            )
            gap = flatten((group.undo(element, state) - point)[None])[0]
            fraction += np.linalg.lstsq(flatten(directions).T, gap, rcond=FLAT)[0][0]
        return distance

    def _point(self, fraction: float) -> Array:
        return self._loop.at(np.array([fraction]))[0]


class InvariantIndex(Generic[Item]):
    """Items by their `invariants`, or by any other few numbers. A look-up is a bisection."""

    def __init__(self) -> None:
        self._entries: list[tuple[float, Array, Item]] = []

    def add(self, key: Array, item: Item) -> None:
        """File an item under its invariants."""
        insort(self._entries, (key[0], key, item), key=lambda entry: entry[0])

    def find(self, key: Array, tolerance: float = TOLERANCES.same_solution) -> list[Item]:
        """The items whose invariants all lie within `tolerance`, nearest first."""
        start, stop = (
            bisect_left(self._entries, key[0] + side * tolerance, key=lambda entry: entry[0])
            for side in (-1, 1)
        )
        near = [(np.abs(other - key).max(), item) for _, other, item in self._entries[start:stop]]
        return [item for gap, item in sorted(near, key=lambda pair: pair[0]) if gap < tolerance]


def _frame_count(loop: Loop, per_frequency: int) -> int:
    return 1 if loop.is_steady else fourier.ladder(per_frequency * loop.frequencies)
