"""Tangent vectors that ETDRK4 advances along with a state, one in each SIMD lane."""

import math

import numpy as np

from rpo.core.arrays import Array
from rpo.domains.linear_operator import LinearOperator
from rpo.kernels.codegen.variants import TANGENTS_DOUBLE, TANGENTS_SINGLE
from rpo.kernels.etdrk4_weights import WORK_VECTORS, in_precision
from rpo.kernels.native import Native, Struct
from rpo.kernels.nonlinear_operator import NonlinearOperator
from rpo.kernels.simd.arrays import SINGLE, lanes_of, simd_library, vcomplex_zeros
from rpo.kernels.simd.nonlinear_operator import simd_nonlinear


class SimdTangents:
    """The vectors in the layout of tangents.c, and the C function that steps them.

    Args:
        nonlinear: The operator that steps the state, whose partials the tangents use.
        weights: The six weights of ETDRK4.
        count: The number of vectors.
        precision: SINGLE or DOUBLE.
    """

    def __init__(
        self, nonlinear: NonlinearOperator, weights: LinearOperator, count: int, precision: np.dtype
    ) -> None:
        fields, modes = weights.entries.shape[-2:]
        lanes = lanes_of(precision)
        batches = math.ceil(count / lanes)
        self._vectors = vcomplex_zeros((batches, fields * modes), precision)
        # The same numbers with the lane ahead of the coefficient, and as packed states.
        self._by_lane = np.zeros((batches, lanes, fields * modes, 2))
        self._packed = self._by_lane.view(complex).reshape(-1, fields, modes)[:count]
        variant = TANGENTS_SINGLE if precision == SINGLE else TANGENTS_DOUBLE
        self.step: Native = simd_library(precision).step_simd_tangents
        self.struct = Struct(
            "SimdTangents",
            nonlinear=simd_nonlinear(nonlinear, precision, variant),
            batches=batches,
            block_size=fields if weights.coupled else 1,
            weights=in_precision(weights, precision).view(precision),
            vectors=self._vectors,
            work=vcomplex_zeros((WORK_VECTORS, fields * modes), precision),
        )

    def put(self, packed: Array) -> None:
        """Set the vectors, from packed states (tangent, field, mode)."""
        self._packed[...] = packed
        self._vectors[...] = self._by_lane.transpose(0, 2, 3, 1)

    def take(self) -> Array:
        self._by_lane[...] = self._vectors.transpose(0, 3, 1, 2)
        return self._packed.copy()
