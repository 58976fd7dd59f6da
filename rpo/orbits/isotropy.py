"""The symmetries that a solution has itself, as in §3.2 and §5 of the paper."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from rpo.core.arrays import TAU, Array
from rpo.core.fourier import ladder
from rpo.orbits.decay import support
from rpo.orbits.least_period import FRACTIONS, closing_element, moduli, unsteadiness
from rpo.orbits.loop import Loop
from rpo.orbits.subspace import INSIDE, phase_rotation
from rpo.parallel.large import LARGE
from rpo.symmetry.discrete import DiscreteMap
from rpo.symmetry.group import Group
from rpo.symmetry.registration import register

# A drift is near a rational one if at most this many periods bring it this near to whole turns.
MAX_DENOMINATOR, NEAR_RATIONAL = 12, 1e-4
# An image of an orbit that is this near to a shift of it, relative to its swing, is that shift.
SHIFTED = 10 * INSIDE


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
    if not loop.norm() and group.linear is group:
        return Symmetry()
    states = loop.states(np.array([0, 0.37]) * loop.period)
    fixed_by = tuple(
        name for name in group.elements if _fixing_drift(group, states, name) is not None
    )
    parts, closes_after = (None, ()) if loop.is_steady else _closing(loop, fixed_by)
    return Symmetry(
        _stabiliser(loop),
        _mirror_point(group, states, 1),
        _mirror_point(group, states, -1),
        fixed_by,
        closes_after,
        _winding(loop),
        None if loop.is_steady else _denominator(group, drift),
        group.generators_of(fixed_by),
        parts,
    )


def _closing(loop: Loop, fixed_by: tuple[str, ...]) -> tuple[int, tuple[str, ...]]:
    """The largest m such that some h shifts the orbit by T/m, and all elements that shift it.

    The shifts form a cyclic group, so those elements are the powers of h times what fixes the
    states. m divides the order of h, and so is at most the order of the group.
    """
    group, times = loop.group, FRACTIONS * loop.period
    others = [name for name in group.elements if name not in fixed_by]
    if not others:
        return 1, ()
    states = loop.states(times)
    sizes, first = group.space.norm(group.modulo_offsets(states)), moduli(group, states[:1])
    within = SHIFTED * min(1.0, 4 * unsteadiness(loop, 0.25)) + INSIDE / 100
    for parts in range(len(others) + 1, 1, -1):
        later = loop.states(times + loop.period / parts)
        if (
            np.abs(group.space.norm(group.modulo_offsets(later)) - sizes).max()
            > 10 * SHIFTED * sizes.max()
        ):
            continue
        for name in others:
            gap = np.linalg.norm(moduli(group, group.reflect(name, later[:1])) - first)
            if gap < 10 * SHIFTED * sizes.max() and closing_element(
                loop, loop.period / parts, name, within
            ):
                powers = accumulate([name] * (parts - 1), group.product)
                found = {group.product(h, k) for h in powers for k in (None, *fixed_by)}
                return parts, tuple(each for each in others if each in found)
    return 1, ()


def _stabiliser(loop: Loop) -> str | None:
    group, labels = loop.group, []
    for shift in group.shifts[group.translates]:
        numbers = support(loop.peaks(2 + int(shift.argmax())), 0, INSIDE)
        origin = int(numbers[0]) if phase_rotation(group) is not None else 0
        q = int(np.gcd.reduce(numbers - origin))
        labels.append(f"C({-origin % q},{q})" if q else f"D({-origin})")
    return "x".join(labels) if set(labels) - {"C(0,1)"} else None


def _mirror_point(group: Group, states: Array, sign: int) -> float | None:
    space = group.space
    if space.dimension != 1:
        return None
    fields = len(space.fields)
    if space.walls:  # the series is even or odd about each wall, so only the middle tells anything
        middle = DiscreteMap(sign * np.eye(fields), False, -np.eye(1), np.array(space.lengths))
        gap = np.linalg.norm(middle.apply(space, states) - states)
        return space.lengths[0] / 2 if gap < INSIDE * np.linalg.norm(states) else None
    mirror = DiscreteMap(sign * np.eye(fields), False, -np.eye(1), np.zeros(1))
    shifts = Group(space, ("S",), np.zeros((1, fields, fields), complex), np.eye(1), {"m": mirror})
    drift = _fixing_drift(shifts, states, "m")
    return None if drift is None else float(shifts.reduced(-drift)[0] / 2)


def _fixing_drift(group: Group, states: Array, discrete: str) -> Array | None:
    """The drift ξ with which exp(ξ) σ fixes the states, if there is one."""
    gap = np.linalg.norm(moduli(group, group.reflect(discrete, states)) - moduli(group, states))
    if gap > INSIDE * np.linalg.norm(group.modulo_offsets(states)):
        return None
    element = register(group, states[0], states[0], discrete, INSIDE)[0]
    return element.drift if group.distance(states, group.act(element, states)) < INSIDE else None


def _winding(loop: Loop) -> int | None:
    space = loop.group.space
    if space.dimension != 1 or space.real != (False,) or space.walls:
        return None
    times, points = loop.times_of(2 * loop.frequencies), (ladder(16 * loop.shape[0]),)
    frames, windings, jump = loop.own_frames(times), [], 0.0
    for batch in np.array_split(frames, min(len(frames), 1 + len(frames) * points[0] // LARGE)):
        values = space.values(batch, points)[:, 0]
        turns = np.angle(np.roll(values, -1, axis=1) * values.conj())
        windings += np.round(turns.sum(axis=1) / TAU).tolist()
        jump = max(jump, np.abs(turns).max())
    distinct = np.unique(times.joined(np.array(windings)))
    # A phase that jumps between neighbouring points marks a zero.
    return int(distinct[0]) if len(distinct) == 1 and times.largest(jump) < 1.5 else None


def _denominator(group: Group, drift: Array) -> int | None:
    if not len(group) or (group.central & ~group.wraps).any():
        return None
    rates = np.linalg.eigvalsh(1j * np.tensordot(drift, group.matrices, 1))
    turns = np.concatenate([rates / TAU, (drift / group.periods)[~group.rotates]])
    for k in range(1, MAX_DENOMINATOR + 1):
        if np.abs(k * turns - np.round(k * turns)).max() < NEAR_RATIONAL:
            return k
    return None
