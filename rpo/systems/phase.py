"""Phase conditions: for each symmetry direction, the coefficients that a step must be normal to."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from rpo.core.arrays import Array

if TYPE_CHECKING:
    from rpo.systems.system import System

# Arguments of coefficients below this share of the largest are too ill-defined to sum.
SIGNIFICANT = 1e-2
# An argument that grows more slowly than this along a direction is fixed by it.
GROWS = 1e-6


def orthogonal(system: System, tangent: Array) -> Array:
    """A step must be orthogonal to the tangent of the group, or of time."""
    return tangent


def arguments(system: System, tangent: Array) -> Array:
    """A step must keep Σ arg(coefficient) over some set, as in §4.4 of the paper.

    The set holds the significant coefficients whose argument grows along the tangent.
    """
    beta = system.beta
    significant = np.abs(beta) > SIGNIFICANT * max(system.comm.allgather(np.abs(beta).max()))
    gradient = np.divide(1j, beta.conj(), out=np.zeros_like(beta), where=significant)
    growth = (gradient.conj() * tangent).real
    # A real field's conjugate modes have opposite arguments, so both count, with opposite signs.
    real = np.array(system.problem.space.real)[:, None]
    return np.asarray(gradient * ((growth > GROWS) * 1.0 - (real & (growth < -GROWS))))


PHASE_CONDITIONS: dict[str, Callable[[System, Array], Array]] = {
    "orthogonal": orthogonal,
    "arguments": arguments,
}
