"""SHIM."""

from types import SimpleNamespace
from typing import Any

from rpo.kernels.codegen.pointwise import SIMD_LINEAR, SIMD_VALUES
from rpo.kernels.nonlinear_operator import NonlinearOperator
from rpo.kernels.simd.arrays import DOUBLE, SINGLE, SINGLE_ERROR, lanes_of, simd_library
from rpo.kernels.simd.arrays import vcomplex_zeros as bundles
from rpo.kernels.simd.fft import fft_members as lane_plan
from rpo.kernels.simd.nonlinear_operator import simd_nonlinear

__all__ = ["DOUBLE", "SINGLE", "SINGLE_ERROR", "bundles", "lane_plan", "lanes_of"]


def lane_library(precision: Any) -> Any:
    names = ["normal_product", "linearise", "trial", "model", "descent"]
    library = simd_library(precision)
    return SimpleNamespace(**{f"lane_{n}": getattr(library, f"simd_{n}") for n in names})


def lane_term(problem: Any, shape: Any, padded: Any, precision: Any, shared: bool) -> Any:
    like = NonlinearOperator(problem, shape, 1, 1)
    like.padded = padded
    return simd_nonlinear(like, precision, SIMD_LINEAR, SIMD_VALUES)
