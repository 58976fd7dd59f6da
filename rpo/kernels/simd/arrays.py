"""The two precisions of the SIMD kernels, their libraries, and arrays of their vectors."""

from functools import cache

import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.kernels.native import Native, aligned_zeros, ffi, load, source_of

SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
# Single precision serves if one result is this near to that of double precision. Round-off leaves
# ten or a hundred times less, so only numbers beyond its range fail.
SINGLE_ERROR = 1e-4

_VECTOR_BYTES: int = ffi.dlopen(None).VECTOR_BYTES
_COMMON = ("simd/vectors.c", "simd/fft.c", "simd/nonlinear_operator.c", "etdrk4_step.c")
_FILES = {
    DOUBLE: (*_COMMON, "simd/tangents.c"),
    SINGLE: (
        *_COMMON,
        "simd/tangents.c",
        "simd/transpose.c",
        "simd/normal_operator.c",
        "simd/linearised_stepper.c",
    ),
}


@cache
def simd_library(precision: np.dtype) -> Native:
    """The SIMD kernels in one precision."""
    real = "float" if precision == SINGLE else "double"
    return load(f"typedef {real} real;\n{source_of(*_FILES[precision])}")


def lanes_of(precision: np.dtype) -> int:
    """How many numbers a SIMD vector holds."""
    return _VECTOR_BYTES // precision.itemsize


def vcomplex_zeros(shape: Shape, precision: np.dtype) -> Array:
    """An array of the C type `vcomplex`: (*shape, real or imaginary part, lane)."""
    return aligned_zeros((*shape, 2, lanes_of(precision)), precision)
