"""The symmetries that a solution has itself, as in §3.2 and §5 of the paper."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from rpo.core.arrays import TAU, Array
from rpo.core.tolerances import TOLERANCES
from rpo.orbits.least_period import FRACTIONS, closing_element, relative_swing
from rpo.orbits.loop import Loop
from rpo.symmetry.group import Group
from rpo.symmetry.invariants import has_winding, moduli, windings
from rpo.symmetry.stabiliser import fixing_drift, mirror_point, stabiliser_label

# A drift is near a rational one if at most this many periods bring it this near to whole turns.
# With a larger denominator or a wider margin, many drifts would qualify by chance.
MAX_DENOMINATOR, NEAR_RATIONAL = 12, 1e-4
# An image of an orbit that is this near to a delay of it, relative to its swing, is that delay.
SAME_BUT_DELAYED = 10 * TOLERANCES.fixed_by_symmetry
# Two fractions of the period with no simple ratio. What fixes both states fixes the whole orbit.
TESTED_FRACTIONS = np.array([0, 0.37])


@dataclass(frozen=True)
class Symmetry:
    """The part of the group that maps a solution to itself. Names are those of `Group.elements`."""

    stabiliser: str | None = None
    """The shifts and phase rotations that fix each state: C(k,q), or D(p) for a single wave."""
    even_about: float | None = None
    odd_about: float | None = None
    """A point of a one-dimensional box about which every state is even, or odd."""
    fixed_by: tuple[str, ...] = ()
    """All products of discrete symmetries that fix each state, up to the continuous group."""
    closes_after: tuple[str, ...] = ()
    """All other products that map the orbit to itself, a part of its period later."""
    winding: int | None = None
    """The turns of a single complex field around zero, if it never vanishes."""
    rational: int | None = None
    """The least k for which k times the drift is nearly the identity."""
    fixed_generators: tuple[str, ...] = ()
    """The first few of `fixed_by`, whose products give the rest."""
    parts: int | None = None
    """How many images of one piece make up the orbit. None if it is steady, or is not recorded."""

    @property
    def labels(self) -> list[str]:
        """Short names for what fixes each state."""
        parities = {"even": self.even_about, "odd": self.odd_about}
        mirrors = [name for name, point in parities.items() if point is not None]
        fixing = list(self.fixed_generators or self.fixed_by)
        return ([self.stabiliser] if self.stabiliser else []) + (mirrors or fixing)


def symmetry_of(loop: Loop, drift: Array) -> Symmetry:
    """The symmetry of a converged loop that has its least period and closes with this drift."""
    group = loop.group
    if not loop.norm() and group.is_linear:
        return Symmetry()
    states = loop.states(TESTED_FRACTIONS * loop.period)
    fixed_by = tuple(
        name for name in group.elements if fixing_drift(group, states, name) is not None
    )
    parts, closes_after = (None, ()) if loop.is_steady else _delaying_elements(loop, fixed_by)
    return Symmetry(
        stabiliser=stabiliser_label(group, [loop.peaks(axis) for axis in loop.axes[:-1]]),
        even_about=mirror_point(group, states, 1),
        odd_about=mirror_point(group, states, -1),
        fixed_by=fixed_by,
        closes_after=closes_after,
        winding=_winding(loop),
        rational=None if loop.is_steady else _denominator(group, drift),
        fixed_generators=group.finite.generators_of(fixed_by),
        parts=parts,
    )


def _delaying_elements(loop: Loop, fixed_by: tuple[str, ...]) -> tuple[int, tuple[str, ...]]:
    """The largest m such that some h delays the orbit by T/m, and all elements that delay it.

    The delays form a cyclic group, so those elements are the powers of h times what fixes the
    states. m divides the order of h, and so is at most the order of the group.
    """
    group, times = loop.group, FRACTIONS * loop.period
    others = [name for name in group.elements if name not in fixed_by]
    if not others:
        return 1, ()
    states = loop.states(times)
    sizes, first = group.space.norm(group.modulo_offsets(states)), moduli(group, states[:1])
    within = SAME_BUT_DELAYED * relative_swing(loop) + TOLERANCES.pde_decay
    # Norms and moduli need no search over the group, so they rule out most cases first.
    clearly_different = 10 * SAME_BUT_DELAYED * sizes.max()
    for parts in range(len(others) + 1, 1, -1):
        later = loop.states(times + loop.period / parts)
        if np.abs(group.space.norm(group.modulo_offsets(later)) - sizes).max() > clearly_different:
            continue
        for name in others:
            gap = np.linalg.norm(moduli(group, group.reflect(name, later[:1])) - first)
            if gap < clearly_different and closing_element(loop, loop.period / parts, name, within):
                powers = accumulate([name] * (parts - 1), group.product)
                found = {group.product(h, k) for h in powers for k in (None, *fixed_by)}
                return parts, tuple(each for each in others if each in found)
    return 1, ()


def _winding(loop: Loop) -> int | None:
    space = loop.group.space
    if not has_winding(space):
        return None
    numbers = loop.map_frames(2 * loop.frequencies, lambda frames: windings(space, frames))
    return int(numbers[0]) if (numbers == numbers[0]).all() else None  # NaN equals nothing


def _denominator(group: Group, drift: Array) -> int | None:
    """See `Symmetry.rational`."""
    if not len(group) or (group.central & ~group.wraps).any():
        return None
    rates = np.linalg.eigvalsh(1j * np.tensordot(drift, group.matrices, 1))
    turns = np.concatenate([rates / TAU, (drift / group.periods)[~group.rotates]])
    for k in range(1, MAX_DENOMINATOR + 1):
        if np.abs(k * turns - np.round(k * turns)).max() < NEAR_RATIONAL:
            return k
    return None
