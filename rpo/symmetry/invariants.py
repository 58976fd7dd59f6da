"""Functions of a state that the continuous symmetries do not change."""

from __future__ import annotations

import numpy as np

from rpo.core.arrays import TAU, Array, flatten
from rpo.domains.regime import Regime
from rpo.domains.space import Space
from rpo.symmetry.group import Group

# Points along each axis on which the density is formed. They resolve it for states of 15 modes.
DENSITY_POINTS = 32
# The phase of a field is sampled at this many points for each mode. If it still jumps by more
# radians than the second number from one point to the next, the field has a zero.
PHASE_POINTS_PER_MODE, PHASE_JUMP = 16, 1.5
# The most values of a field that are held at once: 16 MB.
MAX_VALUES = 2**20


def moduli(group: Group, states: Array) -> Array:
    """The moduli (state, function) of the coefficients, or these themselves if nothing moves them.

    The moduli of two states are no farther apart than the states are, however they are aligned.
    """
    states = group.modulo_offsets(states)
    if not (group.translates | group.rotates).any():
        return flatten(states)
    sizes = np.abs(states)
    if group.rotations.linked_fields.sum() > len(group.space.fields):  # rotations mix the fields
        sizes = np.linalg.norm(sizes, axis=1)
    return sizes.reshape(len(states), -1)


def density_moduli(space: Space, states: Array) -> Array:
    """The moduli (state, mode) of the coefficients of the density Σ|field|², for smooth states.

    They depend on the relative phases of the states' modes, which `moduli` ignores. An ODE has no
    such phases, and so none of these.
    """
    domain = space.domain
    if space.regime is Regime.ODE:
        return np.zeros((len(states), 0))
    density = (np.abs(space.values(states, domain.cube(DENSITY_POINTS))) ** 2).sum(axis=1)
    spectrum = domain.resize(domain.from_nodes(density), space.shape_of(states))
    return np.abs(spectrum).reshape(len(states), -1)


def has_winding(space: Space) -> bool:
    """Whether the space is one complex field on a circle, so that a state has a winding number."""
    return space.regime is Regime.PDE_1D and space.domain.is_periodic and space.real == (False,)


def windings(space: Space, states: Array) -> Array:
    """How often each state's field turns around zero; NaN if it vanishes, or has no winding."""
    if not has_winding(space):
        return np.full(len(states), np.nan)
    counts = (PHASE_POINTS_PER_MODE * count - 1 for count in space.shape_of(states))
    points = space.domain.next_shape(counts)[0] + 1
    numbers = []
    for batch in np.array_split(states, 1 + len(states) * points // MAX_VALUES):
        values = space.values(batch, (points,))[:, 0]
        turns = np.angle(np.roll(values, -1, axis=1) * values.conj())
        vanishes = np.abs(turns).max(axis=1) >= PHASE_JUMP
        numbers.append(np.where(vanishes, np.nan, np.round(turns.sum(axis=1) / TAU)))
    return np.concatenate(numbers)
