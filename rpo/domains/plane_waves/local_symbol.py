"""How fast waves of each length grow on a solution, which tells what perturbations must resolve.

The linearised equation with its coefficients frozen at x multiplies the wave k by a matrix S(x, k).
The largest real part of its eigenvalues is the local growth rate of that wave. This is exact for a
uniform steady state, and otherwise holds for short waves.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from rpo.core.arrays import TAU, Array, Shape
from rpo.domains.linear_operator import LinearOperator
from rpo.domains.modes import Modes
from rpo.domains.plane_waves.growth import axis_profiles, growth_beyond, growth_rates
from rpo.domains.plane_waves.impulses import Impulses, generic_places
from rpo.domains.space import Space

Derivative: TypeAlias = Callable[[Array, Array], Array]
"""Gives X'(z) v for one state z and a batch of tangents v with the same modes."""

# The scan starts with this many modes along each axis. With one axis, a scan of the second number
# takes no longer.
FIRST_MODES, FIRST_MODES_1D = 15, 127
# It may reach this many along one axis and in all, which takes about a second.
MAX_AXIS_MODES, MAX_MODES = 2**14, 2**19
# Once derivatives outweigh the other terms by this factor, no new band of growth can open.
DOMINANT = 10.0
# A term has derivatives if it changes this many times as much over all modes as over the first
# half. A first derivative gives 2, and a bounded term about 1.
UNBOUNDED = 1.5
# By parametric resonance, a wave may grow faster on an orbit than on any of its states: by up to
# about this share of the terms without derivatives.
RESONANCE = 0.5
# Each state of an orbit is probed at this many places beside its extremes, and a steady state at
# the second number.
ORBIT_PLACES, STEADY_PLACES = 3, 9
# Truncation spoils the response in the outer modes, so the impulses have at least so many more.
MARGIN = 16
# Growth rates are alike if they differ by less than this share of their size.
ALIKE = 0.1
# As shares of the terms without derivatives: a growth rate that counts as zero beside them, the
# accuracy that a bound needs, and a change that round-off may cause.
SMALL, RESOLVED, NOISE = 1e-3, 1e-6, 1e-9


class LocalSymbol:
    """The growth of waves on a solution: the largest over some places, averaged over time.

    Args:
        space: The fields and their domain, which has plane waves.
        states: A steady state, or some states along an orbit, as (time, field, *modes).
        derivative: The linearised equation.
        linear_part: Gives the operator L on any modes.
        is_uniform: Whether plane waves diagonalise the linearised equation.
    """

    def __init__(
        self,
        space: Space,
        states: Array,
        derivative: Derivative,
        linear_part: Callable[[Modes], LinearOperator],
        is_uniform: bool,
    ) -> None:
        self._space, self._states, self._derivative = space, states, derivative
        self._is_uniform = is_uniform
        peaks = _last_peaks(space, linear_part)
        least = FIRST_MODES_1D if len(peaks) == 1 and not is_uniform else FIRST_MODES
        self._shape = tuple(max(least, 2 * peak + 1) for peak in peaks)
        while not _is_affordable(self._shape):
            self._shape = tuple(max(FIRST_MODES, count) for count in _halved(self._shape))
        self._scan()
        while self._widen(~self._derivatives_dominate()):
            pass

    def scanned(self, at_most: float) -> Shape:
        """The modes scanned so far, halved along each axis until there are `at_most` in all."""
        shape = self._shape
        while math.prod(shape) > max(at_most, 1):
            shape = _halved(shape)
        return shape

    def shape_for(self, level: float) -> Shape:
        """The modes beyond which no wave grows faster than `level`.

        Even the shortest waves may do so, if a field does not diffuse. The result is then the
        modes beyond which none grows much faster than they do.
        """
        if len(self._states) > 1:
            level -= RESONANCE * self._rate
        while self._widen(np.array([growth_beyond(each) >= level for each in self._profiles])):
            pass
        degrees = []
        for profile in self._profiles:
            beyond, threshold = growth_beyond(profile), level
            if beyond >= level:
                threshold = beyond + max(ALIKE * abs(beyond), RESOLVED * self._rate)
            degrees.append(int(np.flatnonzero(profile >= threshold).max(initial=0)) + 1)
        return tuple(2 * degree + 1 for degree in degrees)

    def tail_bound(self, shape: Shape) -> float:
        """The fastest growth of any wave beyond the modes of `shape`."""
        return max(
            profile[count // 2 + 1 :].max(initial=growth_beyond(profile))
            for profile, count in zip(self._profiles, shape)
        )

    @property
    def short_wave_limit(self) -> float:
        """The growth of the shortest waves if it levels off, and minus infinity if it falls."""
        for profile in self._profiles:
            last, middle = profile[-1], profile[len(profile) // 2]
            if last > middle - ALIKE * max(abs(last), SMALL * self._rate):
                return self.tail_bound(self._shape)
        return -np.inf

    def growth_of_fastest(self, count: int) -> float:
        """The growth of the `count`-th fastest wave, and no more than zero."""
        growth = np.sort(self._growth[np.isfinite(self._growth)])
        return float(growth[-count:].min(initial=0))

    def _widen(self, axes: Array) -> bool:
        """Scan twice as far along the flagged axes. Tells whether there were any, within limits."""
        wider = tuple(2 * count + 1 if more else count for count, more in zip(self._shape, axes))
        if wider == self._shape or not _is_affordable(wider):
            return False
        self._shape = wider
        self._scan()
        return True

    def _scan(self) -> None:
        """Measure the growth and the diagonal of S, and its size on the longest waves."""
        longest = tuple(slice(count // 2 - 1, count // 2 + 2) for count in self._shape)
        growths, diagonals, self._rate = [], [], 0.0
        for state in self._states:
            symbols, held = self._symbols(state)
            growths.append(self._over_places(np.ma.masked_array(growth_rates(symbols), ~held)))
            diagonals.append(np.abs(np.einsum("...cc->...c", symbols)).max(axis=0))
            # √|S_ij S_ji| does not depend on the fields' units.
            sizes = np.abs(symbols[(slice(None), *longest)])
            self._rate = max(self._rate, np.sqrt(sizes * sizes.swapaxes(-1, -2)).max())
        self._growth, self._diagonal = np.mean(growths, axis=0), np.max(diagonals, axis=0)
        self._profiles = axis_profiles(self._growth)

    def _derivatives_dominate(self) -> Array:
        """For each axis, whether they do so at the end of the scan, in each field that has any."""
        centre, dominate = tuple(count // 2 for count in self._shape), []
        for axis, middle in enumerate(centre):
            diagonal = self._diagonal[(*centre[:axis], slice(middle, None), *centre[axis + 1 :])]
            whole, half = (np.abs(diagonal[end] - diagonal[0]) for end in (-1, middle // 2))
            has_derivatives = (whole > UNBOUNDED * half) & (whole > NOISE * self._rate)
            dominate.append((diagonal[-1] > DOMINANT * self._rate)[has_derivatives].all())
        return np.array(dominate)

    def _over_places(self, growth: np.ma.MaskedArray) -> Array:
        """The largest growth of each wave; or the median, with walls and several axes.

        A standing wave cos(kx) that is carried at the speed u seems to grow at u k tan(kx), with a
        sign that varies from place to place. The largest would ask for thousands of modes.
        """
        is_carried = not self._space.domain.is_periodic and len(self._shape) > 1
        chosen = np.ma.median(growth, axis=0) if is_carried else growth.max(axis=0)
        return np.asarray(np.ma.filled(chosen, -np.inf))

    def _symbols(self, state: Array) -> tuple[Array, Array]:
        """S at some places (place, *modes, component, component), and where it could be read."""
        space = self._space
        margins = [0 if self._is_uniform else max(2 * count, MARGIN) for count in state.shape[1:]]
        shape = space.domain.next_shape(np.add(self._shape, margins))
        inner = tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(shape, self._shape))
        probes = [Impulses(space, shape, place) for place in self._places(state)]
        tangents = np.concatenate([probe.states for probe in probes])
        responses = np.split(self._derivative(space.resize(state, shape), tangents), len(probes))
        symbols = np.array([probe.symbols(each)[inner] for probe, each in zip(probes, responses)])
        held = np.array([probe.holds[inner].all(axis=-1) for probe in probes])
        return np.nan_to_num(symbols), held

    def _places(self, state: Array) -> Array:
        """Where each field is least and largest, and some generic places."""
        space = self._space
        if self._is_uniform:
            return generic_places(space, 1)
        values, extremes = space.values(state), set()
        for field, is_real in zip(values, space.declared.real):
            sizes = field.real if is_real else np.abs(field)
            extremes |= {int(sizes.argmin()), int(sizes.argmax())}
        places = np.array(np.unravel_index(sorted(extremes), values.shape[1:])).T / values.shape[1:]
        count = ORBIT_PLACES if len(self._states) > 1 else STEADY_PLACES
        return np.concatenate([places, generic_places(space, count)])


def _halved(shape: Shape) -> Shape:
    return tuple(count // 4 * 2 + 1 for count in shape)


def _is_affordable(shape: Shape) -> bool:
    return max(shape) <= MAX_AXIS_MODES and math.prod(shape) <= MAX_MODES


def _last_peaks(space: Space, linear_part: Callable[[Modes], LinearOperator]) -> list[int]:
    """Along each axis, twice the mode number of the last peak in the growth rate of L."""
    periods, numbers = space.domain.periods, np.geomspace(1, MAX_AXIS_MODES, 200)
    peaks = []
    for direction, period in zip(np.eye(len(periods)), periods):
        modes = Modes(np.outer(direction, TAU / period * numbers))
        values = np.nan_to_num(linear_part(modes).eigenvalues())
        slopes = np.diff(np.sort(values.real, axis=0))
        noise = NOISE * np.abs(values).max(axis=0)[1:]
        falls_later = np.logical_or.accumulate((slopes < -noise)[:, ::-1], axis=1)[:, ::-1]
        rising = np.flatnonzero(((slopes > noise) & falls_later).any(axis=0))
        peaks.append(math.ceil(2 * numbers[rising.max(initial=0)]))
    return peaks
