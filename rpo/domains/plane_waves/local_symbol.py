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
from rpo.domains.plane_waves.growth import (
    Tail,
    WaveGrowth,
    axis_profiles,
    eigenvalues,
    growth_beyond,
)
from rpo.domains.plane_waves.impulses import Impulses, PairedImpulses, generic_places
from rpo.domains.space import Space

Derivative: TypeAlias = Callable[[Array, Array, bool], Array]
"""Gives X'(z) v for one state z and a batch of tangents v with the same modes. If the last argument
is true, the coefficients of X'(z) are replaced by their means over the domain."""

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
# A wave runs nearly along a wall if its wavenumber across the wall is below this share of |k|. The
# error of any other wave's growth is at most a few times the rate of shear.
GRAZING = 1 / 3
# Growth rates are alike if they differ by less than this share of their size.
ALIKE = 0.1
# As shares of the terms without derivatives: a growth rate that counts as zero beside them, the
# accuracy that a bound needs, and a change that round-off may cause.
SMALL, RESOLVED, NOISE = 1e-3, 1e-6, 1e-9
# Where the growth levels off, its limit is sought to this share, with up to so many modes.
EDGE_ERROR, EDGE_MODES = 1e-4, 2**14
# The outermost waves are then not damped away, and truncation distorts them. Only this share of
# the modes counts as resolved.
TRUSTED_SHARE = 0.75


class LocalSymbol(WaveGrowth):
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
        # With one axis, the false growth of standing waves costs only a few more modes.
        self._is_paired = not space.domain.is_periodic and len(space.axes) > 1
        peaks = _last_peaks(space, linear_part)
        least = FIRST_MODES_1D if len(peaks) == 1 and not is_uniform else FIRST_MODES
        self._shape = tuple(max(least, 2 * peak + 1) for peak in peaks)
        while not _is_affordable(self._shape):
            self._shape = tuple(max(FIRST_MODES, count) for count in _halved(self._shape))
        self._seeks_edge = False
        self._scan()
        while self._widen(~self._derivatives_dominate()):
            pass
        if not is_uniform and (self._change() > -ALIKE).any():
            self._seeks_edge = True
            self._scan()
        change = self._change()
        while self._widen((change > -ALIKE) & (abs(change) > EDGE_ERROR), EDGE_MODES):
            change = self._change()
        self._is_level = (change > -ALIKE) & (change < 1)
        """For each axis, whether the growth tends to a finite limit. It is decided here once, since
        the scatter between places can make any short stretch of a profile look level."""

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
        while self._widen((self._beyond() >= level) & ~self._is_level):
            pass
        degrees = []
        for profile, beyond, is_level in zip(self._profiles, self._beyond(), self._is_level):
            threshold, share = level, TRUSTED_SHARE if is_level else 1
            if is_level or beyond >= level:
                threshold = max(level, beyond + max(ALIKE * abs(beyond), RESOLVED * self._rate))
            last = np.flatnonzero(profile >= threshold).max(initial=0)
            degrees.append(math.ceil((last + 1) / share))
        return self._space.domain.shape_up_to(degrees)

    def tail(self, shape: Shape) -> Tail:
        """What is known of the waves that the modes of `shape` do not resolve."""
        beyond, is_level = self._beyond(), self._is_level
        degrees = (np.array(shape) // 2 * np.where(is_level, TRUSTED_SHARE, 1)).astype(int)
        bound = max(
            profile[degree + 1 :].max(initial=last)
            for profile, degree, last in zip(self._profiles, degrees, beyond)
        )
        if not is_level.any():
            return Tail(bound)
        frequencies = [line[: n + 1][-1] for line, n in zip(self._frequencies, degrees)]
        edge = beyond[is_level].max()
        return Tail(bound, edge, ALIKE * abs(edge), np.array(frequencies)[is_level].min())

    def growth_of_fastest(self, count: int) -> float:
        """The growth of the `count`-th fastest wave, and no more than zero."""
        growth = np.sort(self._growth[np.isfinite(self._growth)])
        return float(growth[-count:].min(initial=0))

    def _beyond(self) -> Array:
        """For each axis, a bound on the growth beyond the scan."""
        return np.array([growth_beyond(profile) for profile in self._profiles])

    def _change(self) -> Array:
        """For each axis, the relative change in growth over the outer half of the scan."""
        last, middle = np.array([(each[-1], each[len(each) // 2]) for each in self._profiles]).T
        with np.errstate(all="ignore"):
            return (last - middle) / np.maximum(np.abs(last), SMALL * self._rate)

    def _widen(self, axes: Array, at_most: int = MAX_MODES) -> bool:
        """Scan twice as far along the flagged axes. Tells whether there were any, within limits."""
        wider = tuple(2 * count + 1 if more else count for count, more in zip(self._shape, axes))
        if wider == self._shape or not _is_affordable(wider, at_most):
            return False
        self._shape = wider
        self._scan()
        return True

    def _scan(self) -> None:
        """Measure the growth and the diagonal of S, and its size on the longest waves."""
        longest = tuple(slice(count // 2 - 1, count // 2 + 2) for count in self._shape)
        growths, diagonals, self._rate = [], [], 0.0
        for state in self._states:
            symbols, held = self._symbols(state, self._places(state))
            diagonals.append(np.abs(np.einsum("...cc->...c", symbols)).max(axis=0))
            # √|S_ij S_ji| does not depend on the fields' units.
            sizes = np.abs(symbols[(slice(None), *longest)])
            self._rate = max(self._rate, np.sqrt(sizes * sizes.swapaxes(-1, -2)).max())
            growth, frequency = self._growth_and_frequency(state, eigenvalues(symbols), held)
            growths.append(growth)
        self._growth, self._diagonal = np.mean(growths, axis=0), np.max(diagonals, axis=0)
        self._profiles = axis_profiles(self._growth)
        self._frequencies = [frequency[line] for line in self._axis_lines()]

    def _growth_and_frequency(self, state: Array, local: Array, held: Array) -> tuple[Array, Array]:
        """Each wave's growth; and its least frequency if it travels, and otherwise infinity.

        `local` holds the eigenvalues of S, as (place, *modes, component). A wave that travels
        fast passes all places before it can grow, and so feels only the mean of S over them.
        """

        def travels(values: Array) -> Array:
            limit = DOMINANT * self._rate
            return (np.abs(values.imag) > limit) & (values.real > -limit)

        growth = self._over_places(local.real.max(axis=-1), held)
        if not self._seeks_edge or not travels(local).any():
            return growth, np.full(growth.shape, np.inf)
        symbols, is_read = self._symbols(state, generic_places(self._space, 1), averaged=True)
        mean = eigenvalues(symbols[0])
        is_fast = travels(mean) & is_read[0, ..., None]
        slow = self._over_places(np.where(travels(local), -np.inf, local.real).max(axis=-1), held)
        fast = np.where(is_fast, mean.real, -np.inf).max(axis=-1)
        frequency = np.where(is_fast, np.abs(mean.imag), np.inf).min(axis=-1)
        return np.where(is_fast.any(axis=-1), np.maximum(slow, fast), growth), frequency

    def _axis_lines(self) -> list[tuple[int | slice, ...]]:
        """For each axis, the index of the waves that point along it, the longest first."""
        centre = tuple(count // 2 for count in self._shape)
        return [(*centre[:a], slice(n, None), *centre[a + 1 :]) for a, n in enumerate(centre)]

    def _derivatives_dominate(self) -> Array:
        """For each axis, whether they do so at the end of the scan, in each field that has any."""
        dominate = []
        for diagonal in (self._diagonal[line] for line in self._axis_lines()):
            middle = (len(diagonal) - 1) // 2
            whole, half = (np.abs(diagonal[end] - diagonal[0]) for end in (-1, middle))
            has_derivatives = (whole > UNBOUNDED * half) & (whole > NOISE * self._rate)
            dominate.append((diagonal[-1] > DOMINANT * self._rate)[has_derivatives].all())
        return np.array(dominate)

    def _over_places(self, growth: Array, held: Array) -> Array:
        """The largest growth of each wave over the places at which it could be read.

        In a shear u(z), `PairedImpulses` add about u' k_x / k_z to the growth. That is large for a
        wave that runs nearly along a wall, and cancels in the mean with its reflection.
        """
        if self._is_paired:
            domain = self._space.domain
            wavenumbers = domain.wavenumbers(self._shape)
            grazes = np.abs(wavenumbers) < GRAZING * np.linalg.norm(wavenumbers, axis=0)
            for axis, basis, is_grazing in zip(domain.axes, domain.bases, grazes):
                if not basis.is_periodic:
                    growth = np.where(is_grazing, (growth + np.flip(growth, axis)) / 2, growth)
        return np.asarray(np.where(held, growth, -np.inf).max(axis=0))

    def _symbols(self, state: Array, places: Array, averaged: bool = False) -> tuple[Array, Array]:
        """S at some places (place, *modes, component, component), and where it could be read."""
        space = self._space
        margins = [0 if self._is_uniform else max(2 * count, MARGIN) for count in state.shape[1:]]
        shape = space.domain.next_shape(np.add(self._shape, margins))
        inner = tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(shape, self._shape))
        kind = PairedImpulses if self._is_paired else Impulses
        probes = [kind(space, shape, place) for place in places]
        tangents = np.concatenate([probe.states for probe in probes])
        images = self._derivative(space.resize(state, shape), tangents, averaged)
        responses = np.split(images, len(probes))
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
        count = ORBIT_PLACES if len(self._states) > 1 else STEADY_PLACES
        places = [_shares(sorted(extremes), values.shape[1:]), generic_places(space, count)]
        if self._seeks_edge:  # a field that does not diffuse decays slowest at one place
            state = space.resize(state, tuple(map(max, self._shape, space.shape_of(state))))
            constants = [space.uniform(row, state.shape[1:]) for row in np.eye(len(state))]
            rates = space.values(self._derivative(state, np.array(constants), False)).real
            slowest = [rates[field, field].argmax() for field in range(len(state))]
            places.append(_shares(slowest, rates.shape[2:]))
        return np.concatenate(places)


def _shares(indices: list, points: Shape) -> Array:
    """The places of some points of a flattened grid, as shares of the box: (point, axis)."""
    return np.array(np.unravel_index(indices, points)).T / points


def _halved(shape: Shape) -> Shape:
    return tuple(count // 4 * 2 + 1 for count in shape)


def _is_affordable(shape: Shape, at_most: int = MAX_MODES) -> bool:
    return max(shape) <= MAX_AXIS_MODES and math.prod(shape) <= at_most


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
