"""Read off a linear operator's matrix for every plane wave from its response to impulses.

An impulse at x holds every wave. If the operator commutes with translations, the waves do not mix,
and the response divided by the impulse is the operator's symbol S(k). So one tangent for each real
component of the fields gives S(k) for all k, however large the box. Otherwise the quotient is
S(x, k), the symbol with the operator's coefficients frozen at x.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product

import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.core.tolerances import SOLVE_ROUND_OFF
from rpo.domains.space import Space

# An impulse holds a mode if it has this share of its largest coefficient there. Dividing by less,
# as near a node of a standing wave, would magnify the coupling to other modes.
HELD = 0.3
# The test for homogeneity has about 250 to 1000 modes in all, by the number of axes.
TEST_MODES = {1: 255, 2: 31}
LEAST_TEST_MODES = 7


class Impulses:
    """An impulse in each real component of the fields. A complex field has two components.

    Args:
        space: The fields and their domain.
        shape: The modes that the impulses have.
        place: Their position, as a share of the box along each axis.
    """

    def __init__(self, space: Space, shape: Shape, place: Array) -> None:
        self._space, self.shape = space, shape
        self.components = [
            (field, unit)
            for field, is_real in enumerate(space.declared.real)
            for unit in ((1,) if is_real else (1, 1j))
        ]
        self.states = self._at((place * (np.array(shape) + 1)).astype(int))
        """The impulses, as (component, field, *modes)."""
        self._amplitudes = np.einsum("...cc->...c", self.split(self.states))
        sizes = np.abs(self._amplitudes)
        self.holds = sizes > HELD * sizes.max(axis=tuple(range(len(shape))))
        """Which components have each mode, as (*modes, component). A fixed mean is missing."""
        self.mean_mode = tuple(count // 2 for count in shape)
        """The index of k = 0."""

    def split(self, states: Array) -> Array:
        """The components of states (count, field, *modes), as (*modes, component, count)."""
        conjugates = self._space.conjugate(states)
        parts = [
            (states[:, field] / unit + conjugates[:, field] * unit) / 2
            for field, unit in self.components
        ]
        return np.moveaxis(np.array(parts), (0, 1), (-2, -1))

    def symbols(self, responses: Array) -> Array:
        """The matrices (*modes, component, component) that take the impulses to `responses`."""
        inverse = np.zeros_like(self._amplitudes)
        np.divide(1, self._amplitudes, out=inverse, where=self.holds)
        return self.split(responses) * inverse[..., None, :]

    def waves(self, mode: Shape, vectors: Array, is_real: bool) -> Array:
        """The states v exp(ikx), as (vector, real or imaginary part, field, *modes).

        `vectors` v is (vector, component that the mode holds). If the mode's symbol `is_real`, the
        waves ±k share their eigenvectors, and give v cos(kx) and v sin(kx) instead. A real
        eigenvalue then has a real eigenvector.
        """
        space = self._space
        wave = np.zeros((1, *self.shape), complex)
        wave[(0, *mode)] = 1
        if is_real and mode != self.mean_mode:
            wave = wave * (1 if mode > self.mean_mode else 1j)
            wave = (wave + space.conjugate(wave)) / math.sqrt(2)
        parts = np.zeros((len(vectors), 2, len(space.fields), *self.shape), complex)
        for component, amplitudes in zip(np.flatnonzero(self.holds[mode]), vectors.T):
            field, unit = self.components[component]
            own = np.multiply.outer(amplitudes, wave)
            parts[:, 0, field] += unit * (own + space.conjugate(own))[:, 0] / 2
            parts[:, 1, field] += unit * (own - space.conjugate(own))[:, 0] / 2j
        return parts

    def _at(self, point: Array) -> Array:
        """The impulses at a point of the grid that has one more point than modes on each axis."""
        points = np.array(self.shape) + 1
        values = np.zeros((len(self.components), len(self._space.fields), *points), complex)
        for row, (field, unit) in enumerate(self.components):
            values[(row, field, *point)] = unit
        return self._space.from_values(values)


class PairedImpulses(Impulses):
    """Impulses at two neighbouring points along each axis with walls, which cancel their images.

    A wall adds a mirror image to an impulse, so that its waves stand. The quotient then mixes S(k)
    with S(-k), and a wave that is only carried, at the speed u, seems to grow at u k tan(kx). But
    if a(x) = p exp(-ikx) + q exp(ikx) is the coefficient of an impulse at x, or of its response,
    then a(x + h) - exp(ikh) a(x) is free of the image q. The price is an error of about ∂S/∂x / k,
    so the longest waves are left standing.

    `states` holds the impulses of one point after those of another, and `split` combines them.
    """

    def __init__(self, space: Space, shape: Shape, place: Array) -> None:
        factors = [
            [np.ones(count)] if basis.is_periodic else _weights_of_pair(count)
            for basis, count in zip(space.domain.bases, shape)
        ]
        self._offsets = list(np.ndindex(*map(len, factors)))
        self._weights = [reduce(np.multiply.outer, lines) for lines in product(*factors)]
        super().__init__(space, shape, place)

    def split(self, states: Array) -> Array:
        at_points = np.split(super().split(states), len(self._offsets), axis=-1)
        return np.asarray(sum(w[..., None, None] * a for w, a in zip(self._weights, at_points)))

    def _at(self, point: Array) -> Array:
        first, single = np.minimum(point, np.subtract(self.shape, self._offsets[-1])), super()._at
        return np.concatenate([single(first + offset) for offset in self._offsets])


def _weights_of_pair(count: int) -> list[Array]:
    """The weights of a(x) and a(x + h) that give p exp(-ikx), for `count` modes between walls."""
    numbers = np.arange(count) - count // 2
    phases, is_long = np.exp(1j * np.pi * numbers / (count + 1)), np.abs(numbers) <= 1
    second = np.divide(1j, 2 * phases.imag, out=np.zeros(count, complex), where=~is_long)
    return [np.where(is_long, 1 / 2, -phases * second), second]


def generic_places(space: Space, count: int) -> Array:
    """Evenly spread places with no symmetry, as shares of the box: (count, axis)."""
    irrational = np.sqrt([2, 3, 5, 7, 11][: len(space.axes)])
    return np.outer(np.arange(1, count + 1), irrational) % 1


def are_homogeneous(
    space: Space, operators: Sequence[Callable[[Array], Array]], tolerance: float
) -> bool:
    """Whether plane waves diagonalise some linear maps of batches of states.

    They do if each map has the same symbol at two places, to a relative `tolerance`.
    """
    domain = space.domain
    if not (domain.has_plane_waves and domain.is_periodic):
        return False
    shape = domain.cube(TEST_MODES.get(len(space.axes), LEAST_TEST_MODES))
    probes = [Impulses(space, shape, place) for place in generic_places(space, 2)]
    if any((~probe.holds.all(axis=-1)).sum() > 1 for probe in probes):  # more than the mean
        return False
    for operator in operators:
        first, second = (probe.symbols(operator(probe.states)) for probe in probes)
        sizes = np.abs(first).max(axis=(-1, -2), keepdims=True)
        if not (np.abs(first - second) <= tolerance * sizes + SOLVE_ROUND_OFF * sizes.max()).all():
            return False
    return True
