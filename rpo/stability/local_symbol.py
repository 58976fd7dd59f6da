"""How fast waves of each length grow on a solution, which tells what perturbations must resolve.

The response of the linearised equation to an impulse at x holds, at each wavenumber k, the matrix
S(x, k) that the equation would be if its coefficients were frozen at x. The largest real part of
its eigenvalues is the local growth rate of short waves. For a uniform state it is exact.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.ndimage import maximum_filter1d

from rpo.core import fourier
from rpo.core.arrays import TAU, Array, Shape
from rpo.domains.space import Space
from rpo.equation.problem import Problem
from rpo.orbits.decay import trimmed
from rpo.orbits.loop import Loop
from rpo.stability.coordinates import in_frame

# The scan starts with this many modes along each axis, and may reach this many in all.
FIRST_COUNT, MAX_MODES_ON_A_LINE, MAX_MODES = 15, 2**14, 2**19
# On a line, a scan of fewer modes than this takes no less time.
FIRST_ON_A_LINE = 127
# Once derivatives outweigh the other terms by this factor, no new band of growth can open.
DOMINANT = 10.0
# By parametric resonance, a wave may grow faster on an orbit than on any of its states: by up to
# about this share of the terms without derivatives.
RESONANCE = 0.5
# Modes of the solution below this share of the largest hardly change the growth of short waves.
COARSE = 1e-3
# Orbits are probed at this many times, and each state at this many places beside its extremes.
TIMES, PLACES = 5, 3
# A mode is readable if the impulse has this share of its largest coefficient there.
READABLE = 0.3
ROUND_OFF = 1e-14


class Impulses:
    """An impulse in each real component of the fields: a complex field has two components."""

    def __init__(self, space: Space, shape: Shape, place: Array) -> None:
        """`place` gives the position as a share of the box along each axis."""
        self._space = space
        fields = enumerate(space.declared.real)
        self.components = [(field, unit) for field, real in fields for unit in (1, 1j)[: 2 - real]]
        points = np.array(shape) + 1
        values = np.zeros((len(self.components), len(space.fields), *points), complex)
        for row, (field, unit) in enumerate(self.components):
            values[(row, field, *(place * points).astype(int))] = unit
        self.states = space.from_values(values)
        self._sizes = np.einsum("...cc->...c", self.split(self.states))
        sizes = np.abs(self._sizes)
        self.readable = sizes > READABLE * sizes.max(axis=tuple(range(len(shape))))
        """Which components have each mode, as (*modes, component). A held mean is missing."""

    def split(self, states: Array) -> Array:
        """The components of states (count, field, *modes), as (*modes, component, count)."""
        mirrored = self._space.conjugate(states)
        parts = [
            (states[:, field] / unit + mirrored[:, field] * unit) / 2
            for field, unit in self.components
        ]
        return np.moveaxis(np.array(parts), (0, 1), (-2, -1))

    def symbols(self, responses: Array) -> Array:
        """The matrices (*modes, component, component) that take the impulses to `responses`."""
        inverse = np.divide(1, self._sizes, out=np.zeros_like(self._sizes), where=self.readable)
        return self.split(responses) * inverse[..., None, :]


class LocalSymbol:
    """The growth of waves on a solution: the largest over some places, averaged over time."""

    def __init__(self, problem: Problem, loop: Loop, uniform: bool = False) -> None:
        self._problem, self._uniform = problem, uniform
        light = trimmed(loop, COARSE)
        self._states = light.states(np.arange(1 if loop.is_steady else TIMES) / TIMES * loop.period)
        self._velocity = loop.drift * loop.is_steady
        first = FIRST_ON_A_LINE if problem.space.dimension == 1 and not uniform else FIRST_COUNT
        self.shape = tuple(max(first, 2 * count + 1) for count in _peak_modes(problem))
        """The modes scanned so far."""
        while not _fits(self.shape):
            self.shape = tuple(max(FIRST_COUNT, count // 4 * 2 + 1) for count in self.shape)
        while self._widen(~self._scan()):
            pass

    def shape_for(self, level: float) -> Shape:
        """The modes beyond which no wave grows faster than `level`.

        Where even the shortest waves do, as they may if a field does not diffuse, it is the modes
        beyond which none grows much faster than they do.
        """
        if len(self._states) > 1:
            level -= RESONANCE * self._rate
        while self._widen(np.array([edge_of(line) >= level for line in self._profiles])):
            self._scan()
        counts = []
        for line in self._profiles:
            edge = edge_of(line)
            floor = level if edge < level else edge + max(0.1 * abs(edge), 1e-6 * self._rate)
            counts.append(2 * int(np.flatnonzero(line >= floor).max(initial=0)) + 3)
        return tuple(counts)

    def ceiling(self, shape: Shape) -> float:
        """The fastest growth of any wave beyond the modes of `shape`."""
        return max(
            line[count // 2 + 1 :].max(initial=edge_of(line))
            for line, count in zip(self._profiles, shape)
        )

    @property
    def limit(self) -> float:
        """The growth of the shortest waves if it levels off, and minus infinity if it falls."""
        flat = [
            line[-1] > line[len(line) // 2] - 0.1 * max(abs(line[-1]), COARSE * self._rate)
            for line in self._profiles
        ]
        return self.ceiling(self.shape) if any(flat) else -np.inf

    def level_of(self, count: int) -> float:
        """The growth of the `count`-th fastest wave, and no more than zero."""
        growth = np.sort(self._growth[np.isfinite(self._growth)])
        return float(growth[-count:].min(initial=0))

    def _widen(self, axes: Array) -> bool:
        wider = tuple(2 * count + 1 if more else count for count, more in zip(self.shape, axes))
        if wider == self.shape or not _fits(wider):
            return False
        self.shape = wider
        return True

    def _scan(self) -> Array:
        """Measure the growth. Gives, for each axis, whether derivatives dominate at its end."""
        growths, diagonals, self._rate = [], [], 0.0
        centre = tuple(count // 2 for count in self.shape)
        for state in self._states:
            symbols, readable = self._symbols(state)
            growths.append(self._over_places(np.ma.masked_array(growth_of(symbols), ~readable)))
            diagonals.append(np.abs(np.einsum("...cc->...c", symbols)).max(axis=0))
            longest = np.abs(symbols[(slice(None), *(slice(c - 1, c + 2) for c in centre))])
            self._rate = max(self._rate, np.sqrt(longest * longest.swapaxes(-1, -2)).max())
        self._growth = np.mean(growths, axis=0)
        self._profiles = profiles_of(self._growth)
        diagonal, settled = np.max(diagonals, axis=0), []
        for axis, middle in enumerate(centre):
            line = diagonal[(*centre[:axis], slice(middle, None), *centre[axis + 1 :])]
            rising = np.abs(line[-1] - line[0]) > 1.5 * np.abs(line[middle // 2] - line[0])
            rising &= np.abs(line[-1] - line[0]) > COARSE**3 * self._rate
            settled.append((line[-1] > DOMINANT * self._rate)[rising].all())
        return np.array(settled)

    def _over_places(self, growth: np.ma.MaskedArray) -> Array:
        """The largest growth of each wave; or the median, between walls on a plane.

        A standing wave cos(kx) that is carried at the speed u seems to grow at u k tan(kx), with a
        sign that varies from place to place. The largest would ask for thousands of modes.
        """
        space = self._problem.space
        is_carried = space.walls and space.dimension > 1 and not self._uniform
        chosen = np.ma.median(growth, axis=0) if is_carried else growth.max(axis=0)
        return np.asarray(np.ma.filled(chosen, -np.inf))

    def _symbols(self, state: Array) -> tuple[Array, Array]:
        """S at some places (place, *modes, component, component), and where it could be read."""
        space = self._problem.space
        # An impulse lacks the modes beyond the grid, which spoils the response near its edge.
        margins = [0 if self._uniform else max(2 * count, 16) for count in state.shape[1:]]
        shape = tuple(fourier.ladder(n + 1 + more) - 1 for n, more in zip(self.shape, margins))
        inner = tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(shape, self.shape))
        probes = [Impulses(space, shape, place) for place in self._places(state)]
        tangents = np.concatenate([probe.states for probe in probes])
        responses = in_frame(self._problem, space.resize(state, shape), self._velocity, tangents)
        pairs = zip(probes, np.split(responses, len(probes)))
        symbols = np.array([probe.symbols(response)[inner] for probe, response in pairs])
        readable = np.array([probe.readable[inner].all(axis=-1) for probe in probes])
        return np.nan_to_num(symbols), readable

    def _places(self, state: Array) -> Array:
        space = self._problem.space
        if self._uniform:
            return scattered(space.dimension, 1)
        values = space.values(state)
        sizes = [
            field.real if real else np.abs(field)
            for field, real in zip(values, space.declared.real)
        ]
        extremes = {int(pick(size)) for size in sizes for pick in (np.argmin, np.argmax)}
        places = np.array(np.unravel_index(sorted(extremes), values.shape[1:])).T / values.shape[1:]
        count = PLACES * (1 if len(self._states) > 1 else 3)
        return np.concatenate([places, scattered(space.dimension, count)])


def scattered(dimension: int, count: int) -> Array:
    """Places in general position, spread evenly, as shares of the box: (count, dimension)."""
    steps = np.sqrt([2, 3, 5, 7, 11][:dimension])
    return np.outer(np.arange(1, count + 1), steps) % 1


def growth_of(symbols: Array) -> Array:
    """The largest real part of the eigenvalues of each matrix, less its round-off.

    So of waves that grow alike, as purely dispersive ones do, the longest comes first.
    """
    return _abscissa(symbols) - ROUND_OFF * np.abs(symbols).max(axis=(-1, -2))


def _abscissa(symbols: Array) -> Array:
    if symbols.shape[-1] != 2:
        values = symbols[..., 0] if symbols.shape[-1] == 1 else np.linalg.eigvals(symbols)
        return values.real.max(axis=-1)
    (a, b), (c, d) = np.moveaxis(symbols, (-2, -1), (0, 1))
    mean, root = (a + d) / 2, np.sqrt((a - d) ** 2 / 4 + b * c + 0j)
    # The larger eigenvalue is free of cancellation, and the determinant gives the other.
    larger = np.where(np.abs(mean + root) > np.abs(mean - root), mean + root, mean - root)
    smaller = np.divide(a * d - b * c, larger, out=np.zeros_like(larger), where=larger != 0)
    return np.maximum(larger.real, smaller.real)


def profiles_of(growth: Array) -> list[Array]:
    """For each axis, the fastest growth at each |mode number| along it."""
    lines = [
        np.moveaxis(growth, axis, 0).reshape(count, -1).max(axis=1)
        for axis, count in enumerate(growth.shape)
    ]
    folded = [np.maximum(line, line[::-1])[len(line) // 2 :] for line in lines]
    # Between walls, an impulse misses the modes that have a node at its place.
    return [np.where(np.isfinite(line), line, maximum_filter1d(line, 5)) for line in folded]


def edge_of(profile: Array) -> float:
    """The growth that waves beyond a profile may reach: if it still rises, by as much again."""
    last, middle = profile[-2:].max(), profile[len(profile) // 2 - 1 : len(profile) // 2 + 1].max()
    return float(last + max(0.0, last - middle)) if np.isfinite(last + middle) else float(last)


def _fits(shape: Shape) -> bool:
    return max(shape) <= MAX_MODES_ON_A_LINE and math.prod(shape) <= MAX_MODES


def _peak_modes(problem: Problem) -> list[int]:
    """Along each axis, twice the mode number of the last peak in the linear part's growth."""
    space, numbers = problem.space, np.geomspace(1, MAX_MODES_ON_A_LINE, 200)
    counts = []
    for axis, length in enumerate(space.periods):
        wavenumbers = np.outer(np.arange(space.dimension) == axis, TAU / length * numbers)
        values = np.nan_to_num(problem.linear_operator(wavenumbers).eigenvalues())
        growth = np.sort(values.real, axis=0)
        slopes, noise = np.diff(growth), COARSE**3 * np.abs(values).max(axis=0)[1:]
        falls_later = np.logical_or.accumulate((slopes < -noise)[:, ::-1], axis=1)[:, ::-1]
        rising = np.flatnonzero(((slopes > noise) & falls_later).any(axis=0))
        counts.append(math.ceil(2 * numbers[rising.max(initial=0)]))
    return counts
