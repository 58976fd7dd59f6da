"""Decide what a branch has met where its parameter turns although no exponent changes sign.

A branch that is born in a Hopf bifurcation, a period doubling or a pitchfork runs through its
birthplace and back along a copy of itself. That is claimed only once the parent has been solved
for there, lies on the branch, and has the property that is claimed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from rpo.continuation.curve import Curve
from rpo.continuation.events.exponents import Exponents
from rpo.continuation.reasons import BranchEnding
from rpo.continuation.segment import Segment
from rpo.convergence.analyse import kind_of
from rpo.core.arrays import Array
from rpo.core.errors import NotFound
from rpo.equation.problem import Problem
from rpo.io.solution import EQUILIBRIUM
from rpo.orbits.least_period import least_period, unsteadiness
from rpo.orbits.loop import Loop
from rpo.symmetry.alignment import align, polish
from rpo.symmetry.group import Group
from rpo.systems.extended_state import ExtendedState
from rpo.timestepping.etdrk4 import vector_field
from rpo.timestepping.rates import frame_velocity

# The bracket round the turn shrinks by this factor, at most this often, until the parameter's
# extreme value moves by less than this share of its span.
NARROWING, MAX_NARROWINGS, SETTLED = 6, 5, 1e-7
# At a distance w from the turn the parameter differs by w², and a residual r moves it by r/w.
# So the solves there are this much tighter than usual.
TIGHTER = 100
# The parent must lie this much nearer to the turn than the ends of the bracket do.
NEARER = 0.05
# A symmetry must reverse the branch's direction to this relative accuracy, which allows for the
# branch's curvature.
REVERSED = 0.1
# A symmetry may take an orbit to itself these shares of its period later.
DELAYS = (0, 1 / 2, 1 / 4, 1 / 6, 1 / 8)
# All changes of the fields' signs are tried as undeclared symmetries up to this many fields.
MAX_SIGNED_FIELDS = 10
# A symmetry of the equation holds to round-off.
EQUIVARIANT = 1e-10
# An orbit grazes a steady state if, at one of so many times, it is this near for its extent.
SAMPLES, GRAZES = 64, 1e-3
# The parameter stays put if a step of unit length would change it by this share of its span.
STAYS_PUT = 1e-5
# It all but halts at this share of its greatest speed, if its period has grown by this factor.
HALTS, MANYFOLD = 1e-6, 100
# Times at which loops are compared, as shares of the period.
FRACTIONS = np.array([0, 0.21, 0.58, 0.83])


@dataclass(frozen=True, eq=False)
class BranchTermination:
    """The end of a branch."""

    ending: BranchEnding
    value: float
    parent: ExtendedState
    """The solution there, with its own least period."""
    exponents: Exponents
    """The spectrum there, over the period of the branch that ends."""

    def text(self, curve: Curve) -> str:
        """The ending as the user reads it."""
        period = f", T={curve.loop(self.parent).period:.6g}," * (self.ending == BranchEnding.REPEAT)
        digits = -math.floor(math.log10(SETTLED * curve.ruler.span))
        return f"{self.ending}{period} at {curve.place(round(self.value, digits) + 0.0)}"


def narrowed(stretch: Segment) -> Segment:
    """A short stretch that is centred on the turn of a longer one."""
    curve, share = stretch.curve, 1 / (2 * NARROWING)
    for _ in range(MAX_NARROWINGS):
        middle = stretch.turning_fraction()
        try:
            first, last = (
                curve.point(
                    curve.corrected(stretch.cubic(middle + side), stretch.direction, TIGHTER),
                    stretch.direction,
                )
                for side in (-share, share)
            )
        except NotFound:
            break
        inner = Segment(curve, first, last)
        if not (inner.turns and inner.length < 4 * share * stretch.length):
            break
        moved = abs(vertex(inner).value - stretch.cubic(middle).value)
        stretch = inner
        if moved < SETTLED * stretch.metric.span:
            break
    return stretch


def vertex(stretch: Segment) -> ExtendedState:
    """The point of a stretch's cubic at which the parameter turns."""
    return stretch.cubic(stretch.turning_fraction())


def meeting(bracket: Segment) -> BranchTermination | None:
    """The end that lies in a narrow bracket round a turn, or None if none can be shown."""
    curve, turn = bracket.curve, vertex(bracket)
    loop, chord = curve.loop(turn), bracket.end.position.minus(bracket.start.position)
    chord = chord.scaled(1 / loop.group.space.units)
    tolerance = NEARER * chord.norm() / 2
    # At a pitchfork Newton's matrix is singular. Just beyond, it is not, and the parent is alone.
    beyond = turn.value + SETTLED * bracket.metric.span * bracket.start.heading(bracket.metric)
    for ending, guess in _parents(curve, turn, tolerance):
        with suppress(NotFound):
            value = beyond if ending == BranchEnding.SYMMETRIC else turn.value
            parent = curve.at_value(curve.position(guess, turn.value), value)
            solved, problem = curve.loop(parent), curve.pipeline(value).problem
            if _distance(solved, loop) > tolerance:
                continue
            if ending == BranchEnding.SYMMETRIC and not _reverses(curve, parent, chord, tolerance):
                continue
            if ending == BranchEnding.EQUILIBRIUM and kind_of(problem, solved) != EQUILIBRIUM:
                ending = BranchEnding.RELATIVE_EQUILIBRIUM
            spectrum = curve.critical_spectrum(turn if ending == BranchEnding.REPEAT else parent)
            return BranchTermination(
                ending, turn.value, parent, Exponents.of(spectrum, parent.is_steady, curve.totals)
            )
    return None


def _parents(
    curve: Curve, turn: ExtendedState, tolerance: float
) -> Iterator[tuple[BranchEnding, Loop]]:
    """Each ending that the loop at the turn may be, with a guess for the parent."""
    loop = curve.loop(turn)
    if not loop.is_steady:
        size = loop.group.space.norm(
            loop.group.modulo_offsets(loop.states(FRACTIONS * loop.period))
        ).max()
        relative = tolerance / (float(size) or 1.0)
        if relative > 1 or unsteadiness(loop, relative) < relative:
            state = loop.states(0.0)
            velocity = frame_velocity(curve.pipeline(turn.value).problem, state)[0]
            if relative > 1:
                yield BranchEnding.EQUILIBRIUM, Loop.steady(loop.group, 0 * state, 0 * velocity)
            yield BranchEnding.EQUILIBRIUM, Loop.steady(loop.group, state, velocity)
            return
        if (shorter := least_period(loop, relative)) is not loop:
            yield BranchEnding.REPEAT, shorter
    yield BranchEnding.SYMMETRIC, loop


def _distance(parent: Loop, loop: Loop) -> float:
    """The largest distance between the two at equal times, up to the continuous group."""
    times = FRACTIONS * loop.period
    return max(map(partial(_across, loop.group), loop.states(times), parent.states(times)))


def _across(group: Group, target: Array, state: Array) -> float:
    """The distance between two states, up to the continuous group."""
    moved = group.move(align(group, target, state)[0], state)
    return min(_gap(group, target, state), _gap(group, target, moved))


def _gap(group: Group, target: Array, state: Array) -> float:
    return float(np.linalg.norm(group.modulo_offsets(target) - group.modulo_offsets(state)))


def _reverses(
    curve: Curve, position: ExtendedState, chord: ExtendedState, tolerance: float
) -> bool:
    """Whether a symmetry maps the parent to itself, and one side of the branch to the other.

    The branch's direction is blown up to half the parent's size, so that both count in the fit.
    """
    parent, change = curve.loop(position), chord.like(position.template)
    group, fixed = parent.group, parent.states(0.0)
    length = parent.deal.norm(change)
    size = max(float(np.linalg.norm(group.modulo_offsets(fixed))) / 2, length)
    change = change * (min(size, 1) if group.space.angles else size) / length
    one, other = (replace(parent, coefficients=parent.coefficients + s * change) for s in (1, -1))
    delays = parent.period * np.array(DELAYS[: 1 if parent.is_steady else None])
    target, sizes = one.states(0.0), curve.ruler.sizes / group.space.units.ravel()
    undeclared = _sign_changes(curve.pipeline(position.value).problem, fixed, sizes)
    for (signs, shift), delay, name in product(undeclared, delays, (None, *group.elements)):
        state, later = (signs * loop.states(delay) + shift for loop in (other, parent))
        element = align(group, target, state, name)[0]
        if _gap(group, target, group.move(element, state)) < REVERSED * _gap(group, target, fixed):
            fitted = (element, polish(group, fixed, later, element)[0])
            if any(_gap(group, fixed, group.move(g, later)) < tolerance for g in fitted):
                return True
    return False


def _sign_changes(problem: Problem, state: Array, sizes: Array) -> list[tuple[Array, Array]]:
    """The maps z → s z + shift with X(s z + shift) = s X(z), the identity first.

    Each s changes the signs of some fields, and the shift is none or half a period of the forcing.
    Many equations have such a symmetry without declaring it. It is tested at a random state, at
    the distance `sizes` from `state`.
    """
    space, shape = problem.space, problem.space.shape_of(state)
    fields = len(space.fields)
    choices = (
        product((1.0, -1.0), repeat=fields) if fields <= MAX_SIGNED_FIELDS else [np.ones(fields)]
    )
    signs = np.array([space.per_field(np.array(choice)) for choice in choices])
    probe = state + space.per_field(sizes) * space.random(np.random.default_rng(0), shape)
    shifts = [0 * state, *[space.uniform(np.pi * np.eye(fields)[-1], shape)] * space.forced]
    found = [(signs[0], shifts[0])]
    with np.errstate(all="ignore"):
        rate = vector_field(problem, probe[None])[0]
        for shift in shifts:
            gaps = np.abs(signs * vector_field(problem, signs * probe + shift) - rate)
            holds = gaps.max(axis=space.axes) <= EQUIVARIANT * np.abs(rate).max(axis=space.axes)
            holds[0] &= shift.any()
            found += [(sign, shift) for sign in signs[holds.all(axis=1)]]
    return found


def nears_homoclinic(stretch: Segment, first: ExtendedState, target: float) -> bool:
    """Whether the parameter has stopped, and the lengthening orbit grazes a steady state.

    At a saddle-node the steady state does not exist yet. The orbit then all but halts, and its
    period has grown manyfold since the branch's `first` point.
    """
    curve, end = stretch.curve, stretch.end
    if end.position.is_steady or end.tangent.velocities[-1] >= 0:
        return False
    # What is left of the parameter's way is less than its slope, so the target is out of reach.
    slope = max(abs(stretch.metric.unit(point.tangent).value) for point in (stretch.start, end))
    if slope > min(STAYS_PUT * stretch.metric.span, abs(target - end.position.value)):
        return False
    loop, value = curve.loop(end.position), end.position.value
    problem, count = curve.pipeline(value).problem, loop.frequencies
    fractions = np.arange(0, count, max(1, count // SAMPLES)) / count
    states = loop.unwound(loop.at(fractions), loop.times(fractions))
    velocities, speeds = zip(*(frame_velocity(problem, state) for state in states))
    slowest = int(np.argmin(speeds))
    if speeds[slowest] < HALTS * max(speeds) and loop.period * first.velocities[-1] > MANYFOLD:
        return True
    guess = curve.position(Loop.steady(loop.group, states[slowest], velocities[slowest]), value)
    with suppress(NotFound):
        steady = curve.loop(curve.at_value(guess, value)).states(0.0)
        distances = [_across(loop.group, state, steady) for state in states]
        return min(distances) < GRAZES * max(distances)
    return False
