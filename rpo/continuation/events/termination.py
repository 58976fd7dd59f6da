"""Find the parent branch on which a branch ends.

A branch that is born in a Hopf bifurcation, a period doubling or a pitchfork runs through its
birthplace and back along a copy of itself. That is claimed only once the parent has been solved
for there, lies on the branch, and has the property that is claimed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rpo.continuation.curve import Curve
from rpo.continuation.events.exponents import Exponents
from rpo.continuation.events.pitchfork import absolute_gap, swaps_sides
from rpo.continuation.reasons import BranchEnd, BranchEnding
from rpo.continuation.segment import Segment
from rpo.convergence.analysis.solution import kind_of
from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.io.solution import EQUILIBRIUM
from rpo.orbits.least_period import least_period, unsteadiness
from rpo.orbits.loop import Loop
from rpo.symmetry.alignment import align
from rpo.symmetry.group import Group
from rpo.systems.extended_state import ExtendedState
from rpo.timestepping.rates import frame_velocity

# The parameter's value at a turn is found to this share of its span.
TURN_ACCURACY = 1e-7
# The parent must lie this much nearer to the turn than the ends of the bracket do.
NEARER = 0.05
# The times at which loops are compared, as shares of the period. No symmetry relates any two.
FRACTIONS = np.array([0, 0.21, 0.58, 0.83])


@dataclass(frozen=True, eq=False)
class BranchTermination:
    """The end of a branch on its parent."""

    end: BranchEnd
    parent: ExtendedState
    """The solution there, with its own least period."""
    exponents: Exponents
    """The spectrum there, over the period of the branch that ends."""


def termination_in(bracket: Segment) -> BranchTermination | None:
    """The end that lies in a narrow bracket round a turn, or None if none can be shown."""
    curve, turn = bracket.curve, bracket.vertex()
    loop = curve.loop(turn)
    chord = bracket.end.state.minus(bracket.start.state).scaled(1 / loop.group.space.units)
    tolerance = NEARER * chord.norm() / 2
    # At a pitchfork the Jacobian is singular. Just beyond it is not, and only the parent exists.
    heading = bracket.start.heading(bracket.metric)
    beyond = turn.value + TURN_ACCURACY * bracket.metric.span * heading
    for ending, guess in _possible_parents(curve, turn, tolerance):
        is_pitchfork = ending == BranchEnding.SYMMETRIC
        parent = curve.at_value(
            curve.state(guess, turn.value), beyond if is_pitchfork else turn.value
        )
        if isinstance(parent, Failure) or _distance(curve.loop(parent), loop) > tolerance:
            continue
        if is_pitchfork and not swaps_sides(curve, parent, chord, tolerance):
            continue
        own = turn if ending == BranchEnding.REPEAT else parent
        spectrum = curve.spectrum(own, curve.near_bifurcation)
        if not isinstance(spectrum, Failure):
            end = _described(curve, ending, parent, turn.value)
            return BranchTermination(end, parent, curve.exponents(parent, spectrum))
    return None


def distance_modulo_group(group: Group, target: Array, state: Array) -> float:
    """The absolute distance between two states, up to the continuous group."""
    moved = group.move(align(group, target, state)[0], state)
    return min(absolute_gap(group, target, each) for each in (state, moved))


def _possible_parents(
    curve: Curve, turn: ExtendedState, tolerance: float
) -> Iterator[tuple[BranchEnding, Loop]]:
    """Each ending that the loop at the turn may be, with a guess for the parent."""
    loop = curve.loop(turn)
    group = loop.group
    if not loop.is_steady:
        states = group.modulo_offsets(loop.states(FRACTIONS * loop.period))
        relative = tolerance / (float(group.space.norm(states).max()) or 1.0)
        if relative > 1 or unsteadiness(loop, relative) < relative:
            state = loop.states(0.0)
            velocity = frame_velocity(curve.problem_at(turn.value), state)[0]
            if relative > 1:
                yield BranchEnding.EQUILIBRIUM, Loop.steady(group, 0 * state, 0 * velocity)
            yield BranchEnding.EQUILIBRIUM, Loop.steady(group, state, velocity)
            return
        shorter = least_period(loop, relative)
        if shorter is not loop:
            yield BranchEnding.REPEAT, shorter
    yield BranchEnding.SYMMETRIC, loop


def _distance(parent: Loop, loop: Loop) -> float:
    """The largest distance between the two at equal times, up to the continuous group."""
    times = FRACTIONS * loop.period
    pairs = zip(loop.states(times), parent.states(times))
    return max(distance_modulo_group(loop.group, *pair) for pair in pairs)


def _described(
    curve: Curve, ending: BranchEnding, parent: ExtendedState, value: float
) -> BranchEnd:
    """The ending as the user reads it, with the digits of `value` that are known."""
    loop, problem = curve.loop(parent), curve.problem_at(parent.value)
    if ending == BranchEnding.EQUILIBRIUM and kind_of(problem, loop) != EQUILIBRIUM:
        ending = BranchEnding.RELATIVE_EQUILIBRIUM
    period = f", T={loop.period:.6g}," if ending == BranchEnding.REPEAT else ""
    digits = -math.floor(math.log10(TURN_ACCURACY * curve.scaling.span))
    return BranchEnd(ending, f"{period} at {curve.place(round(value, digits) + 0.0)}")
