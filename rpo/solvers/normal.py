"""The normal matrix of a damped step, as C computes it: exactly, or fast in single precision."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from rpo.kernels.lanes import (
    SINGLE,
    SINGLE_ERROR,
    bundles,
    lane_library,
    lane_plan,
    lane_term,
    lanes_of,
)
from rpo.kernels.native import Native, Struct, aligned_zeros, library, pointer
from rpo.kernels.series import Series
from rpo.space.linear import LinearOperator
from rpo.space.modes import Array
from rpo.system.system import System


class Scaling:
    """A Hermitian operator on a vector's coefficients, and a diagonal one on its border."""

    def __init__(self, system: System, operator: LinearOperator, border: Array) -> None:
        self._system, self.operator, self.border = system, operator, border
        self.diagonal = system.pack(operator.diagonal.real * (1 + 1j), border)

    def __call__(self, vector: Array) -> Array:
        result, coefficients = self.diagonal * vector, self._system.coefficients
        if self.operator.coupled:
            coefficients(result)[...] = self.operator(coefficients(vector))
        return result


class Normal(ABC):
    """S⁻¹ Jᵀ W² J S⁻¹ + μ - Z Zᵀ, on vectors in a layout of its own."""

    struct: Struct
    function: Native
    """The C function that gives a product."""
    size: int
    """The length of this rank's share of a vector."""

    def products(self, units: Array) -> Array:
        """The matrix times each row, all of which are about 1 long."""
        self._expect(1.0)
        images, width = np.empty_like(units), units.shape[1]
        source, target = pointer(units), pointer(images)
        for row in range(len(units)):
            self.function(self.struct.c, source + row * width, target + row * width)
        return images

    @abstractmethod
    def descent(self, residual: Array) -> Array:
        """-S⁻¹ Jᵀ W² r. Products then expect vectors of its size."""

    @abstractmethod
    def inward(self, vector: Array) -> Array:
        """A system's vector in this layout."""

    @abstractmethod
    def outward(self, vector: Array) -> Array:
        """The inverse of `inward`."""

    @abstractmethod
    def linearise(self) -> None:
        """Follow the system to the point at which it is now linearised."""

    @abstractmethod
    def deflate(self, images: Array) -> None:
        """Set the rows Z."""

    @abstractmethod
    def _expect(self, length: float) -> None:
        """Get ready for vectors of about this length."""


class Exact(Normal):
    """In double precision, on the system's own vectors, with any number of ranks."""

    def __init__(self, system: System, unscale: Scaling, squared_weights: Scaling) -> None:
        self._system, self._unscale, self._squared_weights = system, unscale, squared_weights
        self.function, self.size = library().normal_product, len(system.start)
        self.struct = Struct(
            "Normal",
            jacobian=system.struct,
            unscale=unscale.diagonal,
            squared_weights=squared_weights.diagonal,
            work=np.empty((2, self.size)),
        )
        if unscale.operator.coupled:
            self.struct.set(
                coupled_unscale=unscale.operator, coupled_weights=squared_weights.operator
            )

    def descent(self, residual: Array) -> Array:
        self._system.product(-self._squared_weights(residual), out := np.empty_like(residual), True)
        return self._unscale(out)

    def inward(self, vector: Array) -> Array:
        return vector

    def outward(self, vector: Array) -> Array:
        return vector

    def linearise(self) -> None:
        """It reads the system's own Jacobian."""

    def _expect(self, length: float) -> None:
        """Doubles hold any size."""

    def deflate(self, images: Array) -> None:
        self.struct.set(deflated=images, count=len(images))


class Single(Normal):
    """By the lane kernels, for an orbit of a PDE on one rank.

    A damped step is solved to three digits at best, and is judged by the exact residual. So the
    precision of its matrix costs no accuracy.
    """

    def __init__(self, system: System, unscale: Scaling, squared_weights: Scaling) -> None:
        self._system, self._border, term = system, unscale.border, system.term
        self._series = series = Series(system.sampler, system.free, unscale.operator.coupled)
        self.function = lane_library(SINGLE).lane_normal_product
        self.size, lanes = series.size + system.borders, lanes_of(SINGLE)
        kept = np.append(series.kept, series.size + np.arange(system.borders))
        sources = np.append(series.sources, system.size + np.arange(system.borders))
        self._inward = _Gather(kept, sources, self.size)
        self._outward = _Gather(sources, kept, len(system.start))
        self._to_columns = _Gather(series.kept, series.sources, series.size)
        self._pitch = 2 * lanes * math.ceil(self.size / (2 * lanes))
        blocks, points = math.ceil(series.times / lanes), math.prod(term.padded)
        self._slopes = aligned_zeros((blocks, len(term.slopes), points, lanes), SINGLE)
        self._columns = aligned_zeros((system.borders, series.size), SINGLE)
        self._deflated = aligned_zeros((0, self._pitch), SINGLE)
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
            slopes=self._slopes,
            slope_pitch=len(term.slopes) * points,
            unscale=series.operator(unscale.operator),
            squared_weights=series.operator(squared_weights.operator),
            columns=self._columns,
            work=aligned_zeros((4, self._pitch), SINGLE),
            lines=bundles((3, blocks * lanes), SINGLE),
            samples=bundles((blocks, series.groups * lanes), SINGLE),
            states=bundles((2, system.free.size), SINGLE),
        )
        self.linearise()

    def descent(self, residual: Array) -> Array:
        given, result = self.inward(residual), np.empty(self.size)
        self._expect(math.sqrt(given @ given))
        lane_library(SINGLE).lane_descent(self.struct.c, pointer(given), pointer(result))
        self._expect(math.sqrt(result @ result))
        return result

    def inward(self, vector: Array) -> Array:
        return self._inward(vector)

    def outward(self, vector: Array) -> Array:
        return self._outward(vector)

    def linearise(self) -> None:
        system, term = self._system, self._system.term
        self.struct.set(diagonal=self._series.operator(system.diagonal))
        self._columns[...] = self._to_columns(system.columns) * self._border[:, None]
        lane_library(SINGLE).lane_slopes(self.struct.c, pointer(term.slopes), len(term.slopes))

    def deflate(self, images: Array) -> None:
        if len(images) > len(self._deflated):
            self._deflated = aligned_zeros((len(images), self._pitch), SINGLE)
            self.struct.set(deflated=self._deflated)
        self._deflated[: len(images), : self.size] = images
        self.struct.c.count = len(images)

    def _expect(self, length: float) -> None:
        self.struct.c.scale = length or 1.0


class _Gather:
    """Makes vectors of some `size`, with the entries `sources` of others at `places` and else 0."""

    def __init__(self, places: Array, sources: Array, size: int) -> None:
        self._sources, self._mask = np.zeros(size, int), np.zeros(size)
        self._sources[places], self._mask[places] = sources, 1

    def __call__(self, vectors: Array) -> Array:
        return np.asarray(vectors.take(self._sources, -1, mode="wrap") * self._mask)


def fastest(system: System, unscale: Scaling, squared_weights: Scaling, probe: Array) -> Normal:
    """`Single` where it applies and agrees with `Exact` on the vector `probe`; else `Exact`."""
    exact, sampler = Exact(system, unscale, squared_weights), system.sampler
    is_suited = system.comm.size == 1 and system.problem.space.dimension and system.term.slopes.size
    if not (is_suited and sampler.times > sampler.parts):
        return exact
    single = Single(system, unscale, squared_weights)
    probe = probe / (np.linalg.norm(probe) or 1.0)
    image = exact.products(probe[None])[0]
    error = single.outward(single.products(single.inward(probe)[None])[0]) - image
    return single if np.linalg.norm(error) < SINGLE_ERROR * np.linalg.norm(image) else exact
