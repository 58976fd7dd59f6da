"""The symmetries that fix some states, as in §3.2 of the paper."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rpo.core.arrays import Array
from rpo.core.tolerances import TOLERANCES
from rpo.domains.regime import Regime
from rpo.symmetry.affine import make_group
from rpo.symmetry.alignment import align
from rpo.symmetry.discrete import DiscreteMap
from rpo.symmetry.group import Group
from rpo.symmetry.invariants import moduli


def stabiliser_label(group: Group, peaks: Sequence[Array]) -> str | None:
    """The translations and phase rotations that fix states with these `Box.peaks`, if any do.

    Along each translation, the label is C(k,q) if only the modes -k modulo q are present, and D(p)
    if only the mode -p is. Without a phase rotation, k and p are zero.
    """
    supports = group.space.domain.supports(peaks, TOLERANCES.fixed_by_symmetry)
    labels = []
    for shift in group.shifts[group.translates]:
        numbers = supports[shift.argmax()]
        origin = int(numbers[0]) if group.phase_rotation is not None else 0
        spacing = int(np.gcd.reduce(numbers - origin))
        labels.append(f"C({-origin % spacing},{spacing})" if spacing else f"D({-origin})")
    return "x".join(labels) if set(labels) - {"C(0,1)"} else None


def fixing_drift(group: Group, states: Array, discrete: str) -> Array | None:
    """The drift ξ with which exp(ξ) σ fixes all of a batch of states, if there is one."""
    tolerance = TOLERANCES.fixed_by_symmetry
    gap = np.linalg.norm(moduli(group, group.reflect(discrete, states)) - moduli(group, states))
    if gap > tolerance * np.linalg.norm(group.modulo_offsets(states)):
        return None
    element = align(group, states[0], states[0], discrete, enough=tolerance)[0]
    is_fixed = group.distance(states, group.act(element, states)) < tolerance
    return element.drift if is_fixed else None


def mirror_point(group: Group, states: Array, sign: int) -> float | None:
    """A point of a one-dimensional domain about which all states are even (+1) or odd (-1).

    The mirror need not be a symmetry of the equation.
    """
    space, fields = group.space, len(group.space.fields)
    if space.regime is not Regime.PDE_1D:
        return None
    mirror = DiscreteMap.mirror(space, sign)
    if not space.domain.is_periodic:  # only a mirror in the middle maps the interval to itself
        middle = replace(mirror, offset=np.array(space.domain.lengths))
        gap = np.linalg.norm(middle.apply(space, states) - states)
        is_fixed = gap < TOLERANCES.fixed_by_symmetry * np.linalg.norm(states)
        return space.domain.lengths[0] / 2 if is_fixed else None
    no_rotation = np.zeros((1, fields, fields), complex)
    dihedral = make_group(space, ("shift",), no_rotation, np.eye(1), {"mirror": mirror})
    drift = fixing_drift(dihedral, states, "mirror")
    return None if drift is None else float(dihedral.reduced(-drift)[0] / 2)
