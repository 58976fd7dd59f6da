"""The least-squares problem of a loop in single precision: the Python side of normal_operator.c."""

import math

import numpy as np

from rpo.core.arrays import Array
from rpo.domains.linear_operator import LinearOperator
from rpo.kernels.codegen.variants import SIMD_LINEAR, SIMD_VALUES
from rpo.kernels.native import Native, Struct, aligned_zeros, pointer
from rpo.kernels.nonlinear_operator import NonlinearOperator
from rpo.kernels.simd.arrays import SINGLE, lanes_of, simd_library, vcomplex_zeros
from rpo.kernels.simd.fft import fft_members
from rpo.kernels.simd.nonlinear_operator import simd_nonlinear
from rpo.kernels.simd.series import SimdSeries


class SimdNormalOperator:
    """F = D β - N(β), its Jacobian J, and S⁻¹ Jᵀ W² J S⁻¹ + damping - Z Zᵀ, on one rank.

    A vector is an array of doubles. It holds the coefficients in the layout of `series`, and then
    the unknowns of the border.

    Args:
        nonlinear: The operator whose equation and grid are used for N.
        series: The layout of the coefficients.
        diagonals: D where the border is zero, and what a unit of each of its unknowns adds to D.
        unscale: S⁻¹ on the coefficients.
        border_unscale: S⁻¹ on the border.
        squared_weights: W² on the coefficients. It is zero on the border.
    """

    def __init__(
        self,
        nonlinear: NonlinearOperator,
        series: SimdSeries,
        diagonals: list[LinearOperator],
        unscale: LinearOperator,
        border_unscale: Array,
        squared_weights: LinearOperator,
    ) -> None:
        self._library = simd_library(SINGLE)
        self.product: Native = self._library.simd_normal_product
        """The C function that multiplies by the normal matrix. It takes `struct`."""
        borders, lanes = len(diagonals) - 1, lanes_of(SINGLE)
        self.size = series.size + borders
        pitch = 2 * lanes * math.ceil(self.size / (2 * lanes))
        self._deflated = aligned_zeros((0, pitch), SINGLE)
        batches = math.ceil(series.times / lanes)
        partials = len(nonlinear.partials) * math.prod(nonlinear.padded)
        entries = [series.operator(each) for each in diagonals]
        terms = aligned_zeros((len(entries), *entries[0].shape), SINGLE)
        terms[...] = entries
        self.struct = Struct(
            "SimdNormal",
            nonlinear=simd_nonlinear(nonlinear, SINGLE, SIMD_LINEAR, SIMD_VALUES),
            fft=fft_members(series.times, SINGLE),
            borders=borders,
            partials=aligned_zeros((batches, partials, lanes), SINGLE),
            partials_pitch=partials,
            unscale=series.operator(unscale),
            border_unscale=border_unscale,
            squared_weights=series.operator(squared_weights),
            diagonal_terms=terms,
            diagonal=aligned_zeros(terms.shape[1:], SINGLE),
            trial_diagonal=aligned_zeros(terms.shape[1:], SINGLE),
            columns=aligned_zeros((borders, series.size), SINGLE),
            work=aligned_zeros((4, pitch), SINGLE),
            lines=vcomplex_zeros((3, batches * lanes), SINGLE),
            samples=vcomplex_zeros((batches, series.groups * lanes), SINGLE),
            states=vcomplex_zeros((2, nonlinear.discretisation.free.size), SINGLE),
            **series.members,
        )

    def linearise(self, point: Array) -> None:
        """Make J the Jacobian at `point`."""
        self._library.simd_linearise(self.struct.c, pointer(point))

    def trial(self, point: Array, step: Array) -> tuple[Array, Array, float]:
        """The point moved by S⁻¹ step, F there, and ‖W F‖².

        F may be nonzero in places that stand for no coefficient. W is zero there.
        """
        moved, residual = point.copy(), np.zeros(self.size)
        cost = self._library.simd_trial(self.struct.c, *map(pointer, (step, moved, residual)))
        return moved, residual, cost

    def model(self, residual: Array, step: Array) -> tuple[Array, float]:
        """The linear model m = residual + J S⁻¹ step, and ‖W m‖²."""
        expected = residual.copy()
        return expected, self._library.simd_model(self.struct.c, pointer(step), pointer(expected))

    def descent(self, residual: Array) -> Array:
        """-S⁻¹ Jᵀ W² residual."""
        direction = np.empty(self.size)
        self._library.simd_descent(self.struct.c, pointer(residual), pointer(direction))
        return direction

    def deflate(self, images: Array) -> None:
        """Make these rows the columns of Z."""
        if len(images) > len(self._deflated):
            self._deflated = aligned_zeros((len(images), self._deflated.shape[1]), SINGLE)
            self.struct.set(deflated=self._deflated)
        self._deflated[: len(images), : self.size] = images
        self.struct.c.count = len(images)
