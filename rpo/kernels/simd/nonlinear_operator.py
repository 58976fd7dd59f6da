"""The SIMD form of a nonlinear operator, which takes one packed state in each lane."""

import math

import numpy as np

from rpo.kernels.codegen.pointwise import kernel_of
from rpo.kernels.codegen.variants import Variant
from rpo.kernels.native import Struct
from rpo.kernels.nonlinear_operator import NonlinearOperator
from rpo.kernels.scatter_plan import local_tables
from rpo.kernels.simd.arrays import vcomplex_zeros
from rpo.kernels.simd.fft import padded_stages


def simd_nonlinear(
    like: NonlinearOperator, precision: np.dtype, linear: Variant, values: Variant | None = None
) -> Struct:
    """A `SimdNonlinear` with the equation, the modes and the grid of an operator on one rank.

    Args:
        like: That operator.
        precision: SINGLE or DOUBLE.
        linear: The variant of the pointwise code that applies N'.
        values: The one that evaluates N and its partials, if that is needed.
    """
    problem, discretisation = like.problem, like.discretisation
    kernel, points = kernel_of(problem.definition), math.prod(like.padded)
    tables = local_tables(problem, discretisation.shape, like.padded)
    stages, spectrum_size = padded_stages(discretisation.shape, like.padded)
    stride = points | 1  # an odd stride keeps the slots in different sets of the cache
    slots = vcomplex_zeros((kernel.input_slots + kernel.output_slots, stride), precision)
    spectra = list(vcomplex_zeros((len(stages) + min(len(stages), 2), spectrum_size), precision))
    operand_size = len(problem.definition.operands) * discretisation.size
    return Struct(
        "SimdNonlinear",
        pointwise_linear=kernel.pointwise(linear),
        pointwise_values=values and kernel.pointwise(values),
        size=discretisation.free.size,
        stage_count=len(stages),
        stages=[stage.members(precision) for stage in stages],
        pass_count=len(kernel.inputs),
        passes=tables.passes,
        padded=spectra[: len(stages)],
        scratch=spectra[len(stages) :],
        operand_size=operand_size,
        operands=vcomplex_zeros((operand_size,), precision),
        grid={
            "count": points,
            "slot_stride": 2 * stride,
            "partial_stride": points,
            "profile_stride": points,
            "inputs": slots[: kernel.input_slots].view(float),
            "outputs": slots[kernel.input_slots :].view(float),
            "profiles": tables.profiles,
            "parameters": np.array(problem.values, float),
        },
    )
