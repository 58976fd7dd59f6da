"""The least-squares problem of a loop in single precision: the Python side of normal_operator.c."""

import math

import numpy as np

from rpo.core.arrays import Array
from rpo.domains.linear_operator import LinearOperator
from rpo.kernels.codegen.variants import SIMD_LINEAR, SIMD_VALUES
from rpo.kernels.native import (
    Native,
    Struct,
    aligned_zeros,
    collective_callback,
    pointer,
    sum_callback,
)
from rpo.kernels.nonlinear_operator import NonlinearOperator
from rpo.kernels.simd.arrays import SINGLE, lanes_of, simd_library, vcomplex_zeros
from rpo.kernels.simd.fft import fft_members
from rpo.kernels.simd.nonlinear_operator import simd_nonlinear
from rpo.kernels.simd.series import SimdSeries
from rpo.parallel import work
from rpo.parallel.ranks import RankGroup


class SimdNormalOperator:
    """F = D β - N(β), its Jacobian J, and S⁻¹ Jᵀ W² J S⁻¹ + damping - Z Zᵀ.

    A vector is an array of doubles. It holds the coefficients in the layout of `series`, and on the
    first rank the unknowns of the border. The ranks of `series` call each method together.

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
        ranks = series.ranks
        self.size = series.size + (borders if ranks.rank == 0 else 0)
        pitch = series.size + 2 * lanes * math.ceil(borders / (2 * lanes))
        self._deflated = aligned_zeros((0, pitch), SINGLE)
        batches = math.ceil(series.times / lanes)
        by_series = vcomplex_zeros((batches, series.groups * lanes), SINGLE)
        by_time, transpose = _transposed(by_series, ranks) if ranks.size > 1 else (by_series, None)
        partials = len(nonlinear.partials) * math.prod(nonlinear.padded)
        entries = [series.operator(each) for each in diagonals]
        terms = aligned_zeros((len(entries), *entries[0].shape), SINGLE)
        terms[...] = entries
        self.struct = Struct(
            "SimdNormal",
            nonlinear=simd_nonlinear(nonlinear, SINGLE, SIMD_LINEAR, SIMD_VALUES),
            fft=fft_members(series.times, SINGLE),
            borders=borders,
            owned_borders=self.size - series.size,
            own_batches=len(by_time),
            all_groups=ranks.size * series.groups,
            by_series=by_series,
            by_time=by_time,
            transpose=transpose,
            sum_over_ranks=sum_callback(ranks),
            partials=aligned_zeros((len(by_time), partials, lanes), SINGLE),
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


def _transposed(by_series: Array, ranks: RankGroup) -> tuple[Array, Native]:
    """The array `by_time` of a `SimdNormal`, and the C function that moves the samples."""
    shares = [len(block) for block in np.array_split(by_series, ranks.size)]
    batch = by_series.shape[1:]
    by_time = aligned_zeros((shares[ranks.rank], ranks.size, *batch), SINGLE)
    by_sender = np.empty((ranks.size, len(by_time), *batch), SINGLE)
    ours = [by_series, [share * math.prod(batch) for share in shares]]
    theirs = [by_sender, [by_sender[0].size] * ranks.size]

    def transpose(back: int) -> None:
        work.counts[work.BYTES] += by_series.nbytes
        if back:
            by_sender[...] = by_time.swapaxes(0, 1)
            ranks.comm.Alltoallv(theirs, ours)
        else:
            ranks.comm.Alltoallv(ours, theirs)
            by_time[...] = by_sender.swapaxes(0, 1)

    return by_time, collective_callback("void(int)", ranks.comm, transpose)
