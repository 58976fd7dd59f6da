"""Measure how far a loop is from being steady, or from repeating a shorter loop.

These are distances, relative to the size of the states. Whether a small one is an error of the
solver or a feature of the solution is decided in `rpo.convergence.reduction`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import Array
from rpo.core.tolerances import TRANSFORM_ROUND_OFF
from rpo.orbits.loop import Loop
from rpo.parallel.partition import Partition
from rpo.symmetry.alignment import align, polish
from rpo.symmetry.group import Element
from rpo.symmetry.invariants import moduli

# Fractions of the period at which loops are compared. Multiples of the golden ratio are spread
# evenly over the shorter period too, whatever the number of turns.
FRACTIONS = np.arange(13) * (np.sqrt(5) - 1) / 2 % 1
# Fitting the group at each time is slow, so only the first few of those times get their own fit.
FITTED_TIMES = 5
# One element for all times may be this much worse than each time's own, because the error of a
# coarse loop lies mostly along the group.
ERROR_ALONG_GROUP = 10
# A symmetry that survives resampling a coarse loop holds to this relative distance.
STILL_CLOSES = 1e-2
# A shortened loop gets a little more than its share of the points in time, and never so few that
# the decay of its spectrum could not be judged.
SPARE_POINTS, FEWEST_POINTS = 1.2, 16
# The fewest cells that a time map gives to one turn of a cycle.
CELLS_IN_A_TURN = 4
# A loop with at least this `unsteadiness` is about as large as its states.
FULL_SWING = 0.25


@dataclass(frozen=True, eq=False)
class Repeat:
    """A way in which a loop nearly repeats: z(t) ≈ closing · z(t + T/turns)."""

    turns: int
    closing: Element
    distance: float
    """The relative size of the difference between those two sides."""


def unsteadiness(loop: Loop, at_most: float = np.inf) -> float:
    """How far the states of a loop lie from one orbit of the group, relative to their size.

    Args:
        loop: Any loop.
        at_most: Above this, a cheap lower bound may be returned in place of the distance.
    """
    if loop.is_steady:
        return 0.0
    times, signal = _invariant_signal(loop)
    mean = times.sum(signal.sum(axis=0)) / len(times)
    bound = times.norm(signal - mean) / (times.norm(signal) or 1.0)
    if not len(loop.group):
        return bound
    if (bound := bound / 2) > at_most:  # squares vary twice as much as the moduli do
        return bound
    first, *others = loop.states(FRACTIONS[:4] * loop.period)
    return max(bound, *(align(loop.group, first, other)[1] for other in others))


def relative_swing(loop: Loop) -> float:
    """The size of a loop relative to its states, up to 1.

    A small loop is near to any delay of itself, so tolerances for that are cut by this factor.
    """
    return min(1.0, unsteadiness(loop, FULL_SWING) / FULL_SWING)


def is_steady(loop: Loop, tolerance: float) -> bool:
    """Whether the loop moves along the group only, to a relative `tolerance`."""
    return unsteadiness(loop, tolerance) < tolerance


def near_repeats(loop: Loop, tolerance: float) -> Iterator[Repeat]:
    """Each number of turns that the loop may consist of, the largest first.

    In p turns of one orbit, whatever the group leaves unchanged has only every p-th harmonic.
    Each p that passes that test is tried on the states themselves.

    Args:
        loop: A loop that is not steady.
        tolerance: The largest relative distance, before it is cut by the `relative_swing`.
    """
    times, signal = _invariant_signal(loop)
    power = times.sum((np.abs(np.fft.rfft(times.to_columns(signal), axis=0)) ** 2).sum(axis=1))
    del signal  # a generator would keep it while its caller solves
    power[1:] *= 2
    total, varying = power.sum(), power[1:].sum()
    turns = np.arange(loop.frequencies // 2, 1, -1)
    stray = np.array([varying - power[p::p].sum() for p in turns])
    # The subtraction leaves round-off of this size, which must not count as a stray harmonic.
    stray = np.sqrt(np.maximum(stray - TRANSFORM_ROUND_OFF * varying, 0) / (total or 1.0))
    if not loop.time_map.is_uniform:  # the harmonics in s need not repeat with the orbit
        stray = np.where(turns <= loop.time_map.cells / CELLS_IN_A_TURN, 0, np.inf)
    if not (stray < 2 * tolerance).any():
        return
    within = tolerance * relative_swing(loop)
    for count in turns[stray < 2 * within].tolist():
        closing, distance = closing_fit(loop, loop.period / count, None, within)
        if distance < within:
            yield Repeat(count, closing, distance)


def shortened(loop: Loop, repeat: Repeat) -> Loop:
    """The first turn of a loop, closed up, with its share of the resolution in time."""
    period = loop.period / repeat.turns
    if not loop.time_map.is_uniform:
        return Loop.time_mapped(loop.group, loop.states, period, repeat.closing)
    points = fourier.ladder(max(FEWEST_POINTS, SPARE_POINTS * loop.resolution.time / repeat.turns))
    shorter = loop.piece(period, 2 * points, repeat.closing)
    return _closed_like(loop, shorter.resized(loop.resolution.with_time(points)))


def least_period(loop: Loop, tolerance: float) -> Loop:
    """The shortest loop that `loop` repeats to a relative `tolerance`; `loop` itself if none."""
    repeat = next(near_repeats(loop, tolerance), None)
    return loop if repeat is None else shortened(loop, repeat)


def closing_fit(
    loop: Loop, period: float, discrete: str | None, at_most: float = np.inf
) -> tuple[Element, float]:
    """The g = exp(ξ) σ that best gives z(t) = g · z(t + period), and the relative distance left.

    Above `at_most`, the distance is only a rough figure.
    """
    group, times = loop.group, FRACTIONS * loop.period
    if not loop.time_map.is_uniform:  # even times may all miss a spike
        times = np.append(times, loop.time_map.time(FRACTIONS) * loop.period)
    early, late = loop.states(times), loop.states(times + period)
    # Near a symmetric state, several elements fit almost equally well. Trying them all is slow, so
    # it is done only if the moduli allow a fit.
    first, image = moduli(group, np.array([early[0], group.reflect(discrete, late[0])]))
    may_fit = np.linalg.norm(first - image) < at_most * (np.linalg.norm(first) or 1.0)
    element = align(group, early[0], late[0], discrete, at_most if may_fit else np.inf)[0]
    gap = group.distance(early, group.act(element, late))
    if not len(group) or gap > ERROR_ALONG_GROUP * at_most:
        return element, gap
    pairs = zip(early[:FITTED_TIMES], late)
    fitted = np.mean([polish(group, target, state, element)[1] for target, state in pairs])
    return element, max(float(fitted), gap / ERROR_ALONG_GROUP)


def closing_element(
    loop: Loop, period: float, discrete: str | None, tolerance: float
) -> Element | None:
    """The g = exp(ξ) σ with z(t) = g · z(t + period) at all times, if there is one."""
    element, distance = closing_fit(loop, period, discrete, tolerance)
    return element if distance < tolerance else None


def closing_share(loop: Loop, discrete: str | None) -> float:
    """The share of its period after which a loop comes nearest to closing after `discrete`.

    For an element of order n it is some k/n. As a rule k is 1, but a wave that goes round a ring
    of n cells k times in a period is shifted by one cell after k/n of it, for example.
    """
    order = loop.group.order(discrete)
    if order <= 2 or loop.is_steady:
        return 1 / order
    shares = np.arange(1, order) / order
    distances = np.zeros(len(shares))
    for start in FRACTIONS[:2]:
        first, *later = loop.states((start + np.append(0, shares)) * loop.period)
        distances += [align(loop.group, first, state, discrete)[1] for state in later]
    # Several shares may fit but for the loop's error, which is well below one step among them.
    fits = distances <= distances.min() + np.ptp(distances) / (4 * order)
    return float(shares[fits.argmax()])


def best_frame(loop: Loop) -> Loop:
    """The same curve with the lift of its drift that centres the temporal spectrum."""
    if loop.is_steady or not loop.time_map.is_uniform or not len(loop.group):
        return loop
    lifted = loop.piece(loop.period, 2 * loop.frequencies, Element(loop.drift))
    if np.allclose(lifted.drift, loop.drift):
        return loop
    return _closed_like(loop, lifted.resized(loop.resolution))


def _closed_like(model: Loop, loop: Loop) -> Loop:
    """A loop made from `model`, with the discrete symmetry that closes that one, if it can be."""
    if model.parts == 1:
        return loop
    discrete = model.closing.discrete
    period = loop.period * closing_share(loop, discrete)
    element = closing_element(loop, period, discrete, STILL_CLOSES)
    return loop if element is None else loop.closed_by(element, period)


def _invariant_signal(loop: Loop) -> tuple[Partition, Array]:
    """This rank's even times and the moduli there, squared if there is a group, to be smooth."""
    times, group = loop.layout.times(fourier.ladder(2 * loop.frequencies)), loop.group
    signal = moduli(group, loop.local_frames(times))
    return times, signal ** (1 + (group.translates | group.rotates).any())
