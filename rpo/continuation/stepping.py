"""One step along a branch: predict, correct, and account for all that lies on the way."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from rpo.continuation.curve import Curve, Point
from rpo.continuation.events.exponents import Kind
from rpo.continuation.events.locate import Bifurcation, Memory, Survey, Unresolved, survey
from rpo.continuation.events.termination import meeting, narrowed, vertex
from rpo.continuation.reasons import BranchEnding, StepFailure
from rpo.continuation.segment import LOCATED_TO, Segment
from rpo.continuation.switching.switch import COLLAPSED
from rpo.core.errors import NotFound
from rpo.orbits.identity import SAME, coincide, invariants
from rpo.orbits.least_period import is_steady
from rpo.stability.spectrum import Spectrum
from rpo.systems.extended_state import ExtendedState

# A corrector that strays further than this share of the step, or a tangent that turns by more
# than this angle, may have jumped to another branch.
MAX_STRAY, MAX_TURN = 0.25, 0.45
# Steps are sized for this stray, and change by a factor within these limits.
USUAL_STRAY, GROWTH_LIMITS = 0.08, (0.7, 1.6)
# A step that cuts the parameter's slope to this share has come down on the turn itself.
ON_THE_TURN = 1e-3
# The last point of a branch lies at most this far from its end. Steps go this share of the way.
NEAR_END, APPROACH = 0.005, 0.75
# Nearer than this to the end of a branch, no further crossing is sought.
AT_END = 1e-5
# A value within this share of the span from an end, or from a fold, is the value there.
SAME_AS_END, SAME_AS_FOLD = 1e-8, 1e-13
# An exponent follows a parabola if, this many times closer to the turn, it does so to this share.
CLOSER, PARABOLIC = 4, 0.1


class Overshot(NotFound):
    """A step went too far, and `length` would suit."""

    def __init__(self, length: float) -> None:
        super().__init__(StepFailure.NEAR_END)
        self.length = length


@dataclass(frozen=True, eq=False)
class BranchState:
    """A point of the branch, with all that a step from it needs."""

    point: Point
    spectrum: Spectrum
    memory: Memory = field(default_factory=Memory)


@dataclass(frozen=True, eq=False)
class Step:
    """What a step has found."""

    stretch: Segment
    reached: BranchState | None
    """The new point, or None if the branch ends before it."""
    bifurcations: list[Bifurcation] = field(default_factory=list)
    unresolved: list[Unresolved] = field(default_factory=list)
    growth: float = 1.0
    """The factor by which the next step may be longer."""
    ending: BranchEnding | None = None
    text: str | None = None
    """The ending in full, if there is more to it than its name."""


def take_step(
    curve: Curve, station: BranchState, length: float, target: float, first: ExtendedState | None
) -> Step:
    """Go `length` along the branch, or to `target` or back to its `first` point if that is nearer.

    `first` is None for the first step, which cannot have come back.

    Raises:
        NotFound: If the step is too long. `Overshot` says how long it should be.
    """
    metric = curve.metric(station.point.position)
    rescaled = metric.length(station.point.tangent)
    start = replace(station.point, tangent=station.point.tangent.times(1 / rescaled))
    slopes = station.memory.slopes
    memory = replace(station.memory, slopes=None if slopes is None else slopes / rescaled)
    end, stray = _landing(curve, start, length, target) or _advance(curve, start, length)
    stretch = Segment(curve, start, end)
    stretch.spectra[0.0] = station.spectrum
    found = None
    if (
        stretch.turns
        and stretch.exponents(0.0).parities()[0] == stretch.exponents(1.0).parities()[0]
    ):
        found = _turn_without_fold(stretch, target)
    if isinstance(found, Step):
        return found
    found = found or survey(stretch, memory)
    growth = float(np.clip(USUAL_STRAY / (stray or USUAL_STRAY**2), *GROWTH_LIMITS))
    reached = BranchState(end, stretch.spectrum(1.0), found.memory)
    step = Step(stretch, reached, found.bifurcations, found.unresolved, growth)
    arrival = None
    if first and (start.heading(metric) or end.heading(metric)):
        arrival = _arrival(step, first.value, lambda near: _is_back(curve, near, first))
    if arrival:
        step = _cut(step, arrival[0], None, BranchEnding.CLOSED)
    if (landed := _arrival(step, target)) and not (arrival and arrival[0] < landed[0]):
        fraction, position = landed
        spectrum = stretch.spectrum(1.0) if position is end.position else curve.spectrum(position)
        last = BranchState(Point(position, end.tangent), spectrum)
        step = _cut(step, fraction, last, BranchEnding.REACHED)
    return step


def _landing(
    curve: Curve, start: Point, length: float, target: float
) -> tuple[Point, float] | None:
    """The point at the target itself, if the tangent gets there and the branch follows it."""
    gap, slope = target - start.position.value, start.tangent.value
    if gap * slope > 0 and gap / slope <= length:
        with suppress(NotFound):
            predicted = replace(start.position.plus(gap / slope, start.tangent), value=target)
            end, stray = _checked(curve, start, predicted, curve.at_value(predicted, target), None)
            if end.tangent.value * slope > 0:
                return end, stray
    return None


def _advance(curve: Curve, start: Point, length: float) -> tuple[Point, float]:
    """The point on the hyperplane at `length` along the tangent."""
    predicted = start.position.plus(length, start.tangent)
    position = curve.corrected(predicted, start.tangent)
    end, stray = _checked(curve, start, predicted, position, start.tangent)
    moving = start.heading(curve.metric(start.position), ON_THE_TURN)
    if moving and abs(end.tangent.value) < ON_THE_TURN * abs(start.tangent.value):
        raise Overshot(APPROACH * length)
    return end, stray


def _checked(
    curve: Curve,
    start: Point,
    predicted: ExtendedState,
    position: ExtendedState,
    normal: ExtendedState | None,
) -> tuple[Point, float]:
    """A corrected position as a point of the same branch, and how far the corrector strayed."""
    metric = curve.metric(start.position)
    length = metric.length(predicted.minus(start.position))
    stray = metric.length(position.minus(predicted)) / max(length, AT_END**2)
    if stray > MAX_STRAY:
        raise NotFound(StepFailure.BENDS)
    if not position.is_steady and is_steady(curve.loop(position), COLLAPSED):
        raise NotFound(StepFailure.COLLAPSED)
    end = curve.point(curve.adapted(position, normal), start.tangent)
    if metric.dot(start.tangent, metric.unit(end.tangent)) < math.cos(MAX_TURN):
        raise NotFound(StepFailure.BENDS)
    return replace(end, tangent=metric.unit(end.tangent)), stray


def _turn_without_fold(stretch: Segment, target: float) -> Step | Survey | None:
    """The end of the branch, or a branch point to pass through, or None if it is neither."""
    curve, fraction = stretch.curve, stretch.turning_fraction()
    distance, before = fraction * stretch.length, stretch.exponents(0.0)
    if distance > NEAR_END:
        raise Overshot(APPROACH * distance)
    bracket = narrowed(stretch)
    turn = vertex(bracket)
    heading = stretch.start.heading(stretch.metric)
    if (target - stretch.start.position.value) * heading > 0 and (
        turn.value - target
    ) * heading > SAME_AS_END * stretch.metric.span:
        raise Overshot(APPROACH * distance)
    if met := meeting(bracket):
        if distance > AT_END and not before.is_beside(met.exponents, met.exponents.critical()):
            raise Overshot(APPROACH * distance)
        return Step(stretch, None, ending=met.ending, text=met.text(curve))
    fraction, offset = stretch.fraction_of(turn), min(bracket.length / 2, NEAR_END) / stretch.length
    if not _touches(stretch, fraction, min(offset, fraction / 2, (1 - fraction) / 2)):
        return None
    if before.unstable != stretch.exponents(1.0).unstable:
        raise Overshot(APPROACH * distance)
    position = bracket.at(bracket.turning_fraction())
    stretch.remember(fraction, position, curve.critical_spectrum(position))
    return Survey([Bifurcation(Kind.BRANCH_POINT, fraction, 0, False, 0.0)], [], Memory())


def _touches(stretch: Segment, turn: float, offset: float) -> bool:
    """Whether a real exponent falls to zero as the square of the distance from a turn.

    It does so where this branch passes through a pitchfork. If a fold has a second crossing close
    by, the signs on its two sides differ at some smaller distance, and the stretch keeps those.
    """
    earlier = None
    while offset * stretch.length > LOCATED_TO:
        sides = [stretch.exponents(turn + side * offset) for side in (-1, 1)]
        ranks = [side.critical(Kind.BRANCH_POINT) for side in sides]
        if sides[0].unstable != sides[1].unstable:
            return False
        values = np.array([side.values[rank].real for side, rank in zip(sides, ranks)])
        errors = np.array([side.errors[rank] for side, rank in zip(sides, ranks)])
        if (
            earlier is not None
            and (np.abs(values - earlier) < PARABOLIC * abs(earlier) + errors).all()
        ):
            return True
        if (np.abs(values) <= errors).any():
            return False
        earlier, offset = values / CLOSER**2, offset / CLOSER
    return False


def _arrival(
    step: Step, value: float, is_wanted: Callable[[ExtendedState], bool] | None = None
) -> tuple[float, ExtendedState] | None:
    """The first fraction of a step at which the parameter has a value, and the solution there."""
    stretch = step.stretch
    if stretch.end.position.value == value and not is_wanted and not stretch.turns:
        return 1.0, stretch.end.position
    turns = [b.fraction for b in step.bifurcations if not b.heading]
    for low, high in zip([0.0, *turns], [*turns, 1.0]):
        first, last = (stretch.at(fraction).value - value for fraction in (low, high))
        if abs(last) <= SAME_AS_FOLD * stretch.metric.span:
            fraction = high
        elif first * last < 0:
            fraction = stretch.root(lambda f: stretch.at(f).value - value, low, high)
        else:
            continue
        position = stretch.curve.at_value(stretch.at(fraction), value)
        if not is_wanted or is_wanted(position):
            return fraction, position
    return None


def _is_back(curve: Curve, position: ExtendedState, first: ExtendedState) -> bool:
    loop, start = curve.loop(position), curve.loop(first)
    return np.abs(invariants(loop) - invariants(start)).max() < SAME and coincide(loop, start)


def _cut(step: Step, fraction: float, last: BranchState | None, ending: BranchEnding) -> Step:
    earlier = [b for b in step.bifurcations if b.fraction <= fraction]
    return replace(step, reached=last, bifurcations=earlier, ending=ending)
