"""Recognise a solution again, whatever its position along the group, in time or in a mirror."""

from bisect import bisect_left, insort
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import Array, flatten
from rpo.orbits.least_period import FRACTIONS, moduli, truncation
from rpo.orbits.loop import Loop
from rpo.orbits.series import Series
from rpo.symmetry.alignment import FLAT, align, polish
from rpo.symmetry.group import Element, Group
from rpo.symmetry.registration import register

# The invariants of refined copies of one solution agree a hundred times better than this.
SAME = 5e-6
# States are less accurate than the invariants, which are means over them.
MARGIN = 10
# In theory one state settles it, but two long orbits may run side by side for a while.
COMPARED_STATES = 4
# How many of a curve's passages near a state are looked at, and the steps that each one gets.
PASSAGES_TRIED, GAUSS_NEWTON_STEPS = 8, 6
Item = TypeVar("Item")


def invariants(loop: Loop) -> Array:
    """Numbers that no symmetry changes, scaled so that differences in them are relative.

    They are log T, the logarithm of the mean energy, the energy's coefficient of variation, and
    the logarithm of its mean square wavenumber. A steady loop has its speed in place of T.
    """
    space = loop.group.space
    times = loop.times_of(2 * loop.frequencies)
    power = (np.abs(loop.group.modulo_offsets(loop.own_frames(times)) * space.units) ** 2).sum(
        axis=1
    )
    energy, weights = times.joined(power.sum(axis=space.axes)), loop.weights(len(times))
    mean = weights @ energy
    if mean == 0:
        return np.array([0, -700.0, 0, 0])
    squares = (space.wavenumbers(loop.shape) ** 2).sum(axis=0)
    lowest = (2 * np.pi / max(space.periods, default=1.0)) ** 2
    roughness = times.total((power.sum(axis=0) * squares).sum()) / len(times) / mean / lowest
    time = loop.period
    if loop.is_steady:
        motion = np.tensordot(loop.drift, loop.group.tangents(loop.coefficients), 1)
        time = 1 + float(np.linalg.norm(motion * space.units)) / np.sqrt(mean)
    spread = np.sqrt(weights @ (energy - mean) ** 2)
    return np.array([np.log(time), np.log(mean), spread / mean, np.log1p(roughness)])


def coincide(first: Loop, second: Loop, tolerance: float = SAME) -> bool:
    """Whether one loop is an image of the other, under the whole group and a shift in time.

    Equal invariants do not settle this: mirror images under a symmetry that was not declared share
    them, and so, nearly, do the orbits on the two sides of a symmetry breaking.

    Args:
        first: A solution.
        second: A solution of the same equation, at any resolution.
        tolerance: The accuracy of their invariants. Their states may differ by MARGIN times this,
            plus what their truncation leaves out.
    """
    group = first.group
    if group.space.scales != second.group.space.scales:
        second = second.on(group)
    if first.is_steady != second.is_steady:
        return False
    if group.linear is not group:
        return any(
            coincide(_anchored(first.moved(group.identity(name))), _anchored(second), tolerance)
            for name in (None, *group.elements)
        )
    if not all(norms := (first.norm(), second.norm())):
        return not any(norms)
    allowed = MARGIN * (tolerance + truncation(first) + truncation(second))
    shape = tuple(map(min, first.shape, second.shape))
    curve = _Curve(group, second.resized((*(n + 1 for n in shape), second.resolution[-1])))
    fractions = FRACTIONS[: 1 if first.is_steady else COMPARED_STATES]
    states = group.space.resize(first.at(fractions), shape)
    return any(
        all(curve.passes(group.reflect(name, state), allowed) for state in states)
        for name in (None, *group.elements)
    )


def _anchored(loop: Loop) -> Loop:
    """The loop of the `modulo_offsets` states, on which only rotations and translations act."""
    times = loop.times_of(1 if loop.is_steady else fourier.ladder(4 * loop.frequencies))
    linear = replace(loop.group.linear, discrete={})
    bare = replace(loop, group=linear, closing=None, clock=None, turns=None)
    return bare.analysed([loop.group.modulo_offsets(loop.own_frames(times))], times)


class _Curve:
    """The states of a loop as a set, with their images under the continuous group."""

    def __init__(self, group: Group, series: Series) -> None:
        self._group, self._series = group, series
        self._times = series.times_of(
            1 if series.is_steady else fourier.ladder(2 * series.frequencies)
        )
        own = moduli(group, series.sampled(self._times))
        self._moduli, self._columns = (
            self._times.to_columns(own),
            self._times.own_columns(own.shape[1]),
        )
        steps = self._gaps(np.roll(self._moduli, 1, axis=0))
        self._steps = np.maximum(steps, np.roll(steps, -1))

    def passes(self, state: Array, allowed: float) -> bool:
        """Whether the curve comes within a relative distance `allowed` of a state."""
        # The moduli are no farther apart than the states, and need no search over the group.
        gaps = self._gaps(moduli(self._group, state[None])[:, self._columns])
        near = gaps <= self._steps + allowed * np.linalg.norm(state)
        near &= (gaps <= np.roll(gaps, 1)) & (gaps <= np.roll(gaps, -1))
        starts = sorted(np.flatnonzero(near), key=lambda index: gaps[index])[:PASSAGES_TRIED]
        return any(self._distance(state, index, allowed) < allowed for index in starts)

    def _gaps(self, others: Array) -> Array:
        """How far the moduli at each time are from `others`, which are this rank's columns."""
        return np.sqrt(self._times.total(np.linalg.norm(self._moduli - others, axis=1) ** 2))

    def _distance(self, state: Array, index: int, enough: float) -> float:
        """The least distance near one frame."""
        fraction = index / len(self._times)
        element = align(self._group, state, self._series.at(np.array([fraction]))[0])[0]
        distance = self._descend(state, fraction, element, enough)
        # The moduli tell the time even where the element is on the wrong one of several maxima.
        if distance >= enough and len(self._group):
            fraction = self._time_by_moduli(state, index)
            point = self._series.at(np.array([fraction]))[0]
            gap = np.linalg.norm(moduli(self._group, np.array([state, point])).T @ [1, -1])
            if gap < enough * np.linalg.norm(state):
                element = register(self._group, state, point, None, enough)[0]
                distance = self._descend(state, fraction, element, enough)
        return distance

    def _time_by_moduli(self, state: Array, index: int) -> float:
        """The s within one frame of this one at which the moduli are nearest to the state's."""
        from scipy.optimize import fminbound  # slow to import, and rarely needed

        wanted, count = moduli(self._group, state[None]), len(self._times)

        def mismatch(offset: float) -> float:
            point = self._series.at(np.array([(index + offset) / count]))
            return float(((moduli(self._group, point) - wanted) ** 2).sum())

        return (index + float(fminbound(mismatch, -1, 1))) / count

    def _descend(self, state: Array, fraction: float, element: Element, enough: float) -> float:
        """The distance that Gauss-Newton steps along the curve and the group reach."""
        group, series, slopes = self._group, self._series, self._series.derivative()
        for _ in range(GAUSS_NEWTON_STEPS):
            point, slope = (each.at(np.array([fraction])) for each in (series, slopes))
            element, distance = polish(group, state, point[0], element)
            if distance < enough or series.is_steady:
                break
            directions = flatten(np.concatenate([slope, group.tangents(point[0])]))
            gap = flatten(group.undo(element, state) - point)[0]
            fraction += np.linalg.lstsq(directions.T, gap, rcond=FLAT)[0][0]
        return distance


class Index(Generic[Item]):
    """Items by their invariants. A look-up takes logarithmic time."""

    def __init__(self) -> None:
        self._entries: list[tuple[float, Array, Item]] = []

    def add(self, key: Array, item: Item) -> None:
        """File an item under its invariants."""
        insort(self._entries, (key[0], key, item), key=lambda entry: entry[0])

    def find(self, key: Array, tolerance: float = SAME) -> list[Item]:
        """The items whose invariants all lie within `tolerance`, nearest first."""
        start, stop = (
            bisect_left(self._entries, key[0] + side * tolerance, key=lambda entry: entry[0])
            for side in (-1, 1)
        )
        near = [(np.abs(other - key).max(), item) for _, other, item in self._entries[start:stop]]
        return [item for gap, item in sorted(near, key=lambda pair: pair[0]) if gap < tolerance]
