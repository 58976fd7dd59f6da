"""Test for the symmetry that makes a turn of a branch a pitchfork."""

from __future__ import annotations

from itertools import product

import numpy as np

from rpo.continuation.curve import Curve
from rpo.core.arrays import Array
from rpo.core.tolerances import STRUCTURAL_ZERO
from rpo.equation.problem import Problem
from rpo.symmetry.alignment import align, polish
from rpo.symmetry.group import Group
from rpo.systems.extended_state import ExtendedState
from rpo.timestepping.vector_field import vector_field

# A symmetry must reverse the branch's direction to this relative accuracy, which allows for the
# branch's curvature.
REVERSED = 0.1
# A symmetry may take an orbit to itself these shares of its period later.
DELAYS = (0, 1 / 2, 1 / 4, 1 / 6, 1 / 8)
# All 2ⁿ changes of the fields' signs are tried as undeclared symmetries, up to this many fields.
MAX_SIGNED_FIELDS = 10


def swaps_sides(
    curve: Curve, parent: ExtendedState, chord: ExtendedState, tolerance: float
) -> bool:
    """Whether a symmetry maps the parent to itself, and one side of the branch to the other.

    Args:
        curve: The solutions of the problem.
        parent: The solution at the turn.
        chord: The branch's direction there, in the problem's scales.
        tolerance: How far the symmetry may move the parent.
    """
    loop = curve.loop(parent)
    group, fixed = loop.group, loop.states(0.0)
    # The direction is magnified to half the parent's size, so that both count in the alignment.
    change = chord.like(parent.template)
    length = loop.with_local(change).norm()
    size = max(float(np.linalg.norm(group.modulo_offsets(fixed))) / 2, length)
    if group.space.is_angle.any():
        size = min(size, 1)  # more than a radian would wrap round
    one, other = (loop.with_local(loop.local + sign * size / length * change) for sign in (1, -1))
    target = one.states(0.0)
    delays = loop.period * np.array(DELAYS[: 1 if loop.is_steady else None])
    sizes = curve.scaling.sizes / group.space.units.ravel()
    undeclared = _sign_changes(curve.problem_at(parent.value), fixed, sizes)
    for (signs, shift), delay, name in product(undeclared, delays, (None, *group.elements)):
        image, later = (signs * each.states(delay) + shift for each in (other, loop))
        element = align(group, target, image, name)[0]
        if absolute_gap(group, target, group.move(element, image)) < REVERSED * absolute_gap(
            group, target, fixed
        ):
            fitted = (element, polish(group, fixed, later, element)[0])
            if any(absolute_gap(group, fixed, group.move(g, later)) < tolerance for g in fitted):
                return True
    return False


def absolute_gap(group: Group, target: Array, state: Array) -> float:
    """The distance between two states as they are, but for offsets and whole turns."""
    return float(np.linalg.norm(group.modulo_offsets(target) - group.modulo_offsets(state)))


def _sign_changes(problem: Problem, state: Array, sizes: Array) -> list[tuple[Array, Array]]:
    """The maps z → s z + shift with X(s z + shift) = s X(z), the identity first.

    Each s changes the signs of some fields, and the shift is none or half a period of the forcing.
    Many equations have such a symmetry without declaring it. It is tested at a random state, at
    the distance `sizes` from `state`.
    """
    space, shape = problem.space, problem.space.shape_of(state)
    fields = len(space.fields)
    choices = (1.0, -1.0) if fields <= MAX_SIGNED_FIELDS else (1.0,)
    signs = np.array([space.per_field(np.array(s)) for s in product(choices, repeat=fields)])
    probe = state + space.per_field(sizes) * space.random(np.random.default_rng(0), shape)
    shifts = [np.zeros_like(state), *space.forcing_shifts(np.pi, shape)]
    found = [(signs[0], shifts[0])]
    with np.errstate(all="ignore"):
        rate = vector_field(problem, probe[None])[0]
        for shift in shifts:
            gaps = np.abs(signs * vector_field(problem, signs * probe + shift) - rate)
            holds = gaps.max(axis=space.axes) <= STRUCTURAL_ZERO * np.abs(rate).max(axis=space.axes)
            holds[0] &= shift.any()  # the identity is listed already
            found += [(sign, shift) for sign in signs[holds.all(axis=1)]]
    return found
