"""The compiled steps of ETDRK4 for a packed state and its tangents."""

from __future__ import annotations

import numpy as np

from rpo.core.arrays import Array
from rpo.domains.linear_operator import LinearOperator
from rpo.kernels.etdrk4_weights import STAGES, WORK_VECTORS
from rpo.kernels.native import Native, Struct, ffi, library, pointer
from rpo.kernels.nonlinear_operator import FftwBackend, NonlinearOperator
from rpo.kernels.simd.arrays import DOUBLE
from rpo.kernels.simd.tangents import SimdTangents


class Etdrk4Steps:
    """Steps of one length for du/dt = L u + N(u), on the ranks of the nonlinear operator.

    Args:
        nonlinear: N, for one row.
        weights: The `step_weights` of L, on this rank's modes.
        tangents: The number of tangent vectors that `advance_with_tangents` takes.
        precision: Theirs. If ranks share the state, they are always in double precision.
    """

    def __init__(
        self,
        nonlinear: NonlinearOperator,
        weights: LinearOperator,
        tangents: int = 0,
        precision: np.dtype = DOUBLE,
    ) -> None:
        self._shape = weights.entries.shape[-2:]
        self._tangent_shape = (tangents, *self._shape)
        self._struct = Struct(
            "Etdrk4",
            nonlinear=nonlinear.struct,
            weights=weights,
            work=np.empty((WORK_VECTORS, *self._shape), complex),
            **nonlinear.backend.reality_members(),
        )
        self._tangents: SimdTangents | _ScalarTangents
        if tangents and isinstance(nonlinear.backend, FftwBackend):
            self._tangents = SimdTangents(nonlinear, weights, tangents, precision)
        else:
            self._tangents = _ScalarTangents(self._tangent_shape)
        if tangents:  # they need the partials of all the stages at once
            partials = np.empty((STAGES, *nonlinear.partials.shape))
            nonlinear.struct.keep(partials)
            nonlinear.struct.c.grid.partials = pointer(partials)
            self._struct.set(step_tangents=self._tangents.step, partials_pitch=partials[0].size)

    def fill_path(self, path: Array, steps: int) -> None:
        """Set each row of a contiguous `path` but the first to the row before, so many steps on."""
        self._advance(path[0], len(path) - 1, steps, path[1:], ffi.NULL)

    def advance_with_tangents(
        self, state: Array, tangents: Array, steps: int
    ) -> tuple[Array, Array]:
        """A state and its tangents (tangent, field, mode), so many steps on."""
        if tangents.shape != self._tangent_shape:
            raise ValueError(f"expected packed states {self._tangent_shape}, not {tangents.shape}")
        self._tangents.put(tangents)
        storage = self._tangents.struct.c if len(tangents) else ffi.NULL
        return self._advance(state, 1, steps, None, storage), self._tangents.take()

    def _advance(
        self, start: Array, intervals: int, steps: int, path: Array | None, tangents: Native
    ) -> Array:
        if start.shape != self._shape:
            raise ValueError(f"expected a packed state {self._shape}, not {start.shape}")
        state = np.array(start, complex, order="C")
        self._struct.c.tangents = tangents
        library().etdrk4_advance(self._struct.c, pointer(state), intervals, steps, pointer(path))
        return state


class _ScalarTangents:
    """Tangents that are stepped one after another, by the code that steps the state."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._vectors = np.zeros(shape, complex)
        self.struct = Struct("ScalarTangents", count=shape[0], vectors=self._vectors)
        self.step: Native = library().step_scalar_tangents

    def put(self, packed: Array) -> None:
        self._vectors[...] = packed

    def take(self) -> Array:
        return self._vectors.copy()
