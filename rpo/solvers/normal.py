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

    def product(self, vector: Array) -> Array:
        self.expect(vector)
        self.function(self.struct.c, pointer(vector), pointer(image := np.empty_like(vector)))
        return image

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
    def expect(self, vector: Array) -> None:
        """Get ready for vectors of about this size."""

    @abstractmethod
    def deflate(self, images: Array) -> None:
        """Set the rows Z."""


class Exact(Normal):
    """In double precision, on the system's own vectors, with any number of ranks."""

    def __init__(self, system: System, unscale: Scaling, squared_weights: Scaling) -> None:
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

    def inward(self, vector: Array) -> Array:
        return vector

    def outward(self, vector: Array) -> Array:
        return vector

    def linearise(self) -> None:
        """It reads the system's own Jacobian."""

    def expect(self, vector: Array) -> None:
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
        self._kept = np.append(series.kept, series.size + np.arange(system.borders))
        self._sources = np.append(series.sources, system.size + np.arange(system.borders))
        self._pitch = 2 * lanes * math.ceil(self.size / (2 * lanes))
        blocks, points = math.ceil(series.times / lanes), math.prod(term.padded)
        self._slopes = aligned_zeros((blocks, len(term.slopes), points, lanes), SINGLE)
        self._columns = aligned_zeros((system.borders, series.size), SINGLE)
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

    def inward(self, vector: Array) -> Array:
        result = np.zeros(self.size)
        result[self._kept] = vector[self._sources]
        return result

    def outward(self, vector: Array) -> Array:
        result = np.zeros(len(self._system.start))
        result[self._sources] = vector[self._kept]
        return result

    def linearise(self) -> None:
        system, series, lanes = self._system, self._series, self._slopes.shape[-1]
        self.struct.set(diagonal=series.operator(system.diagonal))
        self._columns[:, series.kept] = system.columns[:, series.sources] * self._border[:, None]
        slopes = system.term.slopes.reshape(self._slopes.shape[1], series.times, -1)
        for lane in range(lanes):
            rows = slopes[:, lane::lanes].swapaxes(0, 1)
            self._slopes[: len(rows), ..., lane] = rows

    def expect(self, vector: Array) -> None:
        self.struct.c.scale = math.sqrt(vector @ vector) or 1.0

    def deflate(self, images: Array) -> None:
        rows = aligned_zeros((len(images), self._pitch), SINGLE)
        rows[:, : self.size] = images
        self.struct.set(deflated=rows, count=len(images))


def fastest(system: System, unscale: Scaling, squared_weights: Scaling, probe: Array) -> Normal:
    """`Single` where it applies and agrees with `Exact` on the vector `probe`; else `Exact`."""
    exact, sampler = Exact(system, unscale, squared_weights), system.sampler
    is_suited = system.comm.size == 1 and system.problem.space.dimension and system.term.slopes.size
    if not (is_suited and sampler.times > sampler.parts):
        return exact
    single = Single(system, unscale, squared_weights)
    image = exact.product(probe)
    error = single.outward(single.product(single.inward(probe))) - image
    return single if np.linalg.norm(error) < SINGLE_ERROR * np.linalg.norm(image) else exact
