"""The least-squares problem of a PDE's orbit in single precision, by the lane kernels."""

from __future__ import annotations

import math

import numpy as np

from rpo.core.arrays import Array
from rpo.domains.linear_operator import LinearOperator
from rpo.kernels.native import Struct, aligned_zeros, pointer
from rpo.kernels.simd.batches import (
    SINGLE,
    SINGLE_ERROR,
    bundles,
    lane_library,
    lane_plan,
    lane_term,
    lanes_of,
)
from rpo.kernels.simd.series import LaneSeries
from rpo.solvers.levenberg.normal_operator import NormalOperator
from rpo.solvers.levenberg.scalings import Scalings
from rpo.systems.system import System

# The round-off in F may be this share of the ‖F‖₂ that is to be reached.
NOISE_SHARE = 0.1


class NormalOperator32(NormalOperator):
    """Faster than double precision, and good to six digits, where a rough solve needs five.

    Points stay in double precision, so that small steps add up.
    """

    def __init__(self, system: System, scalings: Scalings) -> None:
        self._library, term, unscale = lane_library(SINGLE), system.term, scalings.unscale
        series = LaneSeries(system.sampler, system.free, unscale.operator.coupled)
        self.product, lanes = self._library.lane_normal_product, lanes_of(SINGLE)
        self.size = series.size + system.borders
        kept = np.append(series.kept, series.size + np.arange(system.borders))
        sources = np.append(series.sources, system.size + np.arange(system.borders))
        self._inward = _Gather(kept, sources, self.size)
        self._outward = _Gather(sources, kept, len(system.start))
        self._deflated = aligned_zeros((0, 2 * lanes * math.ceil(self.size / 2 / lanes)), SINGLE)
        blocks, slopes = math.ceil(series.times / lanes), len(term.slopes) * math.prod(term.padded)
        diagonals = np.stack([series.operator(each) for each in _diagonals(system)])
        terms = aligned_zeros((len(diagonals) + 2, *diagonals.shape[1:]), SINGLE)
        terms[2:] = diagonals
        self.struct = Struct(
            "LaneNormal",
            term=lane_term(system.problem, system.counts[1:], term.padded, SINGLE, shared=False),
            plan=lane_plan(series.times, SINGLE),
            fields=series.fields,
            groups=series.groups,
            frequencies=series.frequencies,
            negative=series.negative,
            links=len(series.link),
            link=series.link,
            twists=series.twists,
            borders=system.borders,
            border_unscale=unscale.border,
            slopes=aligned_zeros((blocks, slopes, lanes), SINGLE),
            slope_pitch=slopes,
            unscale=series.operator(unscale.operator),
            squared_weights=series.operator(scalings.squared_weights.operator),
            diagonal=terms[0],
            trial_diagonal=terms[1],
            diagonal_terms=terms[2:],
            columns=aligned_zeros((system.borders, series.size), SINGLE),
            work=aligned_zeros((4, self._deflated.shape[1]), SINGLE),
            lines=bundles((3, blocks * lanes), SINGLE),
            samples=bundles((blocks, series.groups * lanes), SINGLE),
            states=bundles((2, system.free.size), SINGLE),
        )

    @staticmethod
    def suits(system: System) -> bool:
        """Whether F is D β - N(β) on one rank, with only the velocities for further unknowns."""
        problem, sampler = system.problem, system.sampler
        is_plain = (
            problem.group.linear is problem.group and len(system.directions) == system.borders
        )
        is_orbit = problem.space.dimension and sampler.times > sampler.parts
        return bool(system.comm.size == 1 and is_plain and is_orbit and system.term.slopes.size)

    def agrees_with(self, exact: NormalOperator, start: Array, tolerance: float) -> bool:
        """Whether single precision has the digits and the range for a solve from `start`.

        `exact` is linearised there.
        """
        self.linearise(point := self.inward(start))
        residual = exact.trial(start, np.zeros_like(start))[1]
        noise = self.outward(self.trial(point, np.zeros_like(point))[1]) - residual
        probe = start / (np.linalg.norm(start) or 1.0)
        image = exact.products(probe[None])[0]
        error = self.outward(self.products(self.inward(probe)[None])[0]) - image
        return bool(
            np.linalg.norm(noise) < NOISE_SHARE * tolerance
            and np.linalg.norm(error) < SINGLE_ERROR * np.linalg.norm(image)
        )

    def inward(self, vector: Array) -> Array:
        return self._inward(vector)

    def outward(self, vector: Array) -> Array:
        return self._outward(vector)

    def linearise(self, point: Array) -> None:
        self._library.lane_linearise(self.struct.c, pointer(point))

    def trial(self, point: Array, step: Array) -> tuple[Array, Array, float]:
        moved, residual = point.copy(), np.zeros(self.size)
        cost = self._library.lane_trial(self.struct.c, *map(pointer, (step, moved, residual)))
        # The kernel also fills places that stand for no coefficient, such as frequencies beyond
        # the truncation. W ignores those, and so must ‖F‖.
        residual *= self._inward.mask
        return moved, residual, cost

    def model(self, residual: Array, step: Array) -> tuple[Array, float]:
        expected = residual.copy()
        return expected, self._library.lane_model(self.struct.c, pointer(step), pointer(expected))

    def descent(self, residual: Array) -> Array:
        self._library.lane_descent(
            self.struct.c, pointer(residual), pointer(out := np.empty(self.size))
        )
        self._expect(math.sqrt(out @ out))
        return out

    def deflate(self, images: Array) -> None:
        if len(images) > len(self._deflated):
            self._deflated = aligned_zeros((len(images), self._deflated.shape[1]), SINGLE)
            self.struct.set(deflated=self._deflated)
        self._deflated[: len(images), : self.size] = images
        self.struct.c.count = len(images)

    def _expect(self, length: float) -> None:
        self.struct.c.scale = length or 1.0


class _Gather:
    """Makes vectors of some `size`, with the entries `sources` of others at `places` and else 0."""

    def __init__(self, places: Array, sources: Array, size: int) -> None:
        self._sources, self.mask = np.zeros(size, int), np.zeros(size)
        self._sources[places], self.mask[places] = sources, 1

    def __call__(self, vector: Array) -> Array:
        return np.asarray(vector.take(self._sources) * self.mask)


def _diagonals(system: System) -> list[LinearOperator]:
    """D at the start, and what a unit of each unknown on the border adds to it."""
    start = system.velocities(np.zeros(system.borders))
    at_rest = system.linear_parts(0 * start)[0].times(-1)
    changes = (system.linear_parts(direction)[0] + at_rest for direction in system.directions)
    return [system.linear_parts(start)[0], *changes]
