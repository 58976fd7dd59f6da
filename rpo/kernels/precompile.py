"""Fill the cache with every kernel of a problem, for nodes that have no compiler."""

from rpo.equation.problem import Problem
from rpo.kernels.codegen.pointwise import kernel_of
from rpo.kernels.codegen.variants import VARIANTS
from rpo.kernels.native import library
from rpo.kernels.simd.arrays import DOUBLE, SINGLE, simd_library


def compile_all(problem: Problem) -> None:
    """Build the libraries that any command may load for this equation, at any real parameters."""
    library()
    for precision in (DOUBLE, SINGLE):
        simd_library(precision)
    for variant in VARIANTS:
        kernel_of(problem.definition).pointwise(variant)
