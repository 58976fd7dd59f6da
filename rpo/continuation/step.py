"""One step along a branch: predict, correct, and account for all that lies on the way."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from rpo.continuation.curve import Curve, Point
from rpo.continuation.events.detect import Events, ExponentHistory, detect
from rpo.continuation.events.passages import passage_through, passages
from rpo.continuation.events.samples import SegmentSpectra
from rpo.continuation.events.turning_point import APPROACH, explain_turn, turns_without_fold
from rpo.continuation.reasons import BranchEnd, BranchEnding, Overshoot, StepFailure
from rpo.continuation.resolution import adapted_point
from rpo.continuation.segment import Segment
from rpo.core.errors import Failure
from rpo.core.tolerances import STRUCTURAL_ZERO
from rpo.stability.spectrum import Spectrum
from rpo.systems.extended_state import ExtendedState

# A step that cuts the parameter's slope to this share has landed on a turning point itself.
ON_THE_TURN = 1e-3


@dataclass(frozen=True, eq=False)
class BranchState:
    """A point of the branch, with all that a step from it needs."""

    point: Point
    spectrum: Spectrum
    history: ExponentHistory = field(default_factory=ExponentHistory)


@dataclass(frozen=True, eq=False)
class Step:
    """What a step has found."""

    segment: Segment
    reached: BranchState | None
    """The new point, or None if the branch ends before it."""
    events: Events = field(default_factory=Events)
    growth: float = 1.0
    """The factor by which the next step may be longer."""
    end: BranchEnd | None = None
    fraction: float = 1.0
    """How much of the segment the step covers."""

    def cut(self, fraction: float, last: BranchState | None, end: BranchEnd | None) -> Step:
        """The step that goes only a fraction of the way."""
        earlier = [each for each in self.events.bifurcations if each.fraction <= fraction]
        events = replace(self.events, bifurcations=earlier)
        return replace(self, reached=last, events=events, end=end, fraction=fraction)


class _Corrected(NamedTuple):
    point: Point
    correction: float
    """How far the corrector moved, as a share of the step."""


def take_step(
    curve: Curve, here: BranchState, length: float, first: ExtendedState | None
) -> Step | Overshoot | Failure:
    """Go `length` along the branch, or to the target or back to the `first` point if nearer.

    `first` is None for the first step, which cannot have come back. A `Failure` asks for a
    shorter step.
    """
    start, history = _normalised(curve, here)
    corrected = _to_target(curve, start, length) or _along_tangent(curve, start, length)
    if not isinstance(corrected, _Corrected):
        return corrected
    spectrum = curve.spectrum(corrected.point.state)
    if isinstance(spectrum, Failure):
        return spectrum
    segment = Segment(curve, start, corrected.point)
    spectra = SegmentSpectra(segment, here.spectrum, spectrum)
    explained = explain_turn(spectra) if turns_without_fold(spectra) else None
    events = explained or detect(spectra, history)
    if isinstance(events, BranchEnd):
        return Step(segment, None, end=events)
    if not isinstance(events, Events):
        return events
    least, most = curve.options.growth_limits
    ideal = curve.options.usual_correction / corrected.correction if corrected.correction else most
    reached = BranchState(corrected.point, spectrum, events.history)
    step = Step(segment, reached, events, growth=min(max(ideal, least), most))
    return _cut_at_first_ending(step, spectrum, first)


def _normalised(curve: Curve, here: BranchState) -> tuple[Point, ExponentHistory]:
    """The point with a unit tangent in the present metric, and the slopes by that arclength."""
    length = curve.metric(here.point.state).length(here.point.tangent)
    slopes = here.history.slopes
    return (
        replace(here.point, tangent=here.point.tangent.times(1 / length)),
        replace(here.history, slopes=None if slopes is None else slopes / length),
    )


def _to_target(curve: Curve, start: Point, length: float) -> _Corrected | None:
    """The point at the target itself, if the tangent gets there and the branch follows it."""
    gap, slope = curve.target - start.state.value, start.tangent.value
    if not (gap * slope > 0 and gap / slope <= length):
        return None
    predicted = replace(start.state.plus(gap / slope, start.tangent), value=curve.target)
    corrected = _correct(curve, start, predicted, None)
    if isinstance(corrected, Failure) or not corrected.point.tangent.value * slope > 0:
        return None
    return corrected


def _along_tangent(curve: Curve, start: Point, length: float) -> _Corrected | Overshoot | Failure:
    """The point on the hyperplane at `length` along the tangent."""
    corrected = _correct(curve, start, start.state.plus(length, start.tangent), start.tangent)
    if isinstance(corrected, Failure):
        return corrected
    was_moving = start.heading(curve.metric(start.state), ON_THE_TURN)
    if was_moving and abs(corrected.point.tangent.value) < ON_THE_TURN * abs(start.tangent.value):
        return Overshoot(APPROACH * length)
    return corrected


def _correct(
    curve: Curve, start: Point, predicted: ExtendedState, normal: ExtendedState | None
) -> _Corrected | Failure:
    """The solution near a prediction, provided that it lies on the same branch as `start`."""
    state = curve.corrected(predicted, normal)
    if isinstance(state, Failure):
        return state
    metric = curve.metric(start.state)
    length = max(metric.length(predicted.minus(start.state)), STRUCTURAL_ZERO)
    correction = metric.length(state.minus(predicted)) / length
    if correction > curve.options.max_correction:
        return Failure(StepFailure.BENDS)
    if curve.has_collapsed(state):
        return Failure(StepFailure.COLLAPSED)
    end = adapted_point(curve, state, normal, start.tangent)
    if isinstance(end, Failure):
        return end
    tangent = metric.unit(end.tangent)
    if metric.dot(start.tangent, tangent) < math.cos(curve.options.max_turn):
        return Failure(StepFailure.BENDS)
    return _Corrected(Point(end.state, tangent), correction)


def _cut_at_first_ending(
    step: Step, at_end: Spectrum, first: ExtendedState | None
) -> Step | Failure:
    """The step as far as the target, or as far as the branch's `first` point, if it passes one."""
    segment, curve = step.segment, step.segment.curve
    bifurcations = step.events.bifurcations
    back = passage_through(segment, bifurcations, first) if first else None
    if isinstance(back, Failure):
        return back
    if back:
        step = step.cut(back.fraction, None, BranchEnd(BranchEnding.CLOSED))
    arrival = next(passages(segment, bifurcations, curve.target), None)
    if isinstance(arrival, Failure):
        return arrival
    if arrival is None or arrival.fraction > step.fraction:
        return step
    spectrum = at_end if arrival.state is segment.end.state else curve.spectrum(arrival.state)
    if isinstance(spectrum, Failure):
        return spectrum
    last = BranchState(Point(arrival.state, segment.end.tangent), spectrum)
    return step.cut(arrival.fraction, last, BranchEnd(BranchEnding.REACHED))
