"""The weights of ETDRK4, whose stages are written out in etdrk4_step.c."""

import numpy as np

from rpo.core.arrays import Array
from rpo.domains.linear_operator import LinearOperator
from rpo.kernels.simd.arrays import DOUBLE, SINGLE

# A step evaluates N four times, and works on six vectors.
STAGES, WORK_VECTORS = 4, 6
# Smaller weights are set to zero. Their products would be subnormal numbers, on which some
# processors are a hundred times slower.
SMALLEST_WEIGHT = {SINGLE: 1e-25, DOUBLE: 1e-250}


def step_weights(linear: LinearOperator, step: float, free: Array) -> LinearOperator:
    """The six weights for a step h of du/dt = L u + N(u), stacked along a first axis.

    With φₖ = φₖ(hL) they are exp(hL), exp(hL/2), h φ₁(hL/2)/2, h (φ₁ - 3φ₂ + 4φ₃), h (2φ₂ - 4φ₃)
    and h (4φ₃ - φ₂). All are zero on the coefficients (field, mode) that are not `free`.
    """
    linear = linear.restricted(free)
    with np.errstate(over="ignore", invalid="ignore"):
        full, one, two, three = linear.times(step).phi_functions()
        half, half_one, *_ = linear.times(step / 2).phi_functions()
        of_rates = [half_one / 2, one - 3 * two + 4 * three, 2 * two - 4 * three, 4 * three - two]
        entries = np.array([full, half, *(step * np.array(of_rates))])
        return LinearOperator(entries, linear.coupled).restricted(free)


def in_precision(weights: LinearOperator, precision: np.dtype) -> Array:
    """The entries of the weights for the SIMD kernels, as complex numbers of some precision.

    In single precision the first weight is exp(hL) - 1, as etdrk4_step.c explains.
    """
    entries = np.array(weights.entries, complex, order="C")
    if precision == SINGLE:
        entries[0] = LinearOperator(entries[0], weights.coupled).shifted(-1).entries
    parts = entries.view(float)
    parts[np.abs(parts) < SMALLEST_WEIGHT[precision]] = 0
    with np.errstate(over="ignore"):
        return entries.astype(np.result_type(precision, np.complex64))
