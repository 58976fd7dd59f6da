"""Phase conditions, which fix a solution's position in time and along its symmetry group.

Every shift of a solution is a solution too. For each direction of such shifts, one velocity is an
unknown, and one linear condition keeps Newton's step from sliding along that direction.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from rpo.core.arrays import TAU, Array, flatten
from rpo.core.errors import InputError

if TYPE_CHECKING:
    from rpo.systems.system import System

# A direction that moves β by less than this share of its norm is taken to fix it. The square of
# this is just above the round-off in a Gram matrix.
VANISHING = 1e-7
# A combination of directions must clear that level by this factor in its square, so that one which
# vanishes is not kept because of the others' round-off.
INDEPENDENCE_MARGIN = 100
# The argument of a coefficient below this share of the largest is too ill-defined to be summed.
SIGNIFICANT = 1e-2
# Along a direction, an argument changes at a rate of order one or not at all. This tells which.
LEAST_GROWTH = 1e-6


def orthogonal(system: System, tangent: Array) -> Array:
    """A step must be orthogonal to the tangent of the group, or of time."""
    return tangent


def arguments(system: System, tangent: Array) -> Array:
    """A step must keep Σ arg(coefficient) over some set, as in §4.4 of the paper.

    The set holds the significant coefficients whose argument grows along the tangent.
    """
    beta, moduli = system.beta, np.abs(system.beta)
    significant = moduli > SIGNIFICANT * system.layout.all.max(moduli.max())
    gradient = np.divide(1j, beta.conj(), out=np.zeros_like(beta), where=significant)
    growth = (gradient.conj() * tangent).real
    # A real field's conjugate modes have opposite arguments, so both count, with opposite signs.
    is_real = np.array(system.problem.space.real)[:, None]
    signs = 1.0 * (growth > LEAST_GROWTH) - (is_real & (growth < -LEAST_GROWTH))
    return np.asarray(gradient * signs)


PHASE_CONDITIONS: dict[str, Callable[[System, Array], Array]] = {
    "orthogonal": orthogonal,
    "arguments": arguments,
}
"""Each gives the coefficients that a step must be normal to, from the direction's tangent."""


def phase_row(system: System, kind: str, column: Array) -> Array:
    """The Jacobian's row, of unit length, for the direction that has this column.

    As in the paper, a condition is renewed at each iterate, so its residual is always zero.
    """
    row = PHASE_CONDITIONS[kind](system, -system.coefficients(column)).ravel().view(float)
    return row / (system.norm(row) or 1.0)


def free_directions(system: System) -> Array:
    """Combinations (direction, velocity) of the velocities whose tangents are independent.

    The others leave the loop as it is, so the equations do not determine them, and they stay fixed.
    """
    group, closing = system.problem.group, system.template.closing
    # Only a drift that commutes with the closing element may change.
    moved = np.eye(len(group)) - group.conjugation(closing.discrete)
    commuting = np.eye(len(group) + 1)
    if moved.any():
        commuting[:-1, :-1] -= (np.linalg.pinv(moved) @ moved).T
    candidates = np.append(group.periods, 1)[:, None] / TAU * commuting

    tangents = candidates @ flatten(system.tangents)
    gram = system.total(tangents @ tangents.T)
    floor = VANISHING**2 * system.total(float(np.vdot(system.beta, system.beta).real))
    moving = gram.diagonal() > floor
    sizes, vectors = np.linalg.eigh(gram[np.ix_(moving, moving)])
    independent = sizes > INDEPENDENCE_MARGIN * floor
    chosen = np.eye(len(sizes)) if independent.all() else vectors.T[independent]
    return np.asarray(chosen @ candidates[moving])


def require_phases_fixed(system: System, kind: str) -> None:
    """Raise InputError if some shift of the solution meets all the linearised phase conditions."""
    count = len(system.directions)
    if kind == "orthogonal" or not count:  # orthogonality fixes any independent directions
        return
    overlaps = system.total(system.rows[:count] @ system.columns[:count].T)
    singular_values = np.linalg.svd(overlaps)[1]
    if singular_values[-1] <= VANISHING * singular_values[0]:
        raise InputError("sums of arguments do not fix the phases of this solution")
