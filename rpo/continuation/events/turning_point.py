"""Explain a turn of the parameter at which no multiplier crosses 1, and which is thus no fold.

Either the branch ends there on its parent, or it passes through a pitchfork of another branch.
"""

from __future__ import annotations

import numpy as np

from rpo.continuation.curve import Point
from rpo.continuation.events.crossings import Bifurcation
from rpo.continuation.events.detect import Events
from rpo.continuation.events.exponents import BifurcationType, Exponents
from rpo.continuation.events.samples import SegmentSpectra
from rpo.continuation.events.termination import TURN_ACCURACY, termination_in
from rpo.continuation.reasons import BranchEnd, Overshoot
from rpo.continuation.segment import Segment
from rpo.core.errors import Failure

# The last point of a branch lies at most this far from its end. Steps go this share of the way.
NEAR_END, APPROACH = 0.005, 0.75
# Nearer than this to the end of a branch, no further crossing is sought.
AT_END = 1e-5
# A target within this share of the span from an end is the value there.
SAME_AS_END = 1e-8
# The bracket round the turn shrinks by this factor, at most this often.
NARROWING, MAX_NARROWINGS = 6, 5
# At a distance w from the turn the parameter differs by w², and a residual r moves it by r/w.
# So the solves there are this much tighter than usual.
TIGHTER = 100
# An exponent follows a parabola if, this many times closer to the turn, it does so to this share.
CLOSER, PARABOLIC = 4, 0.1


def turns_without_fold(spectra: SegmentSpectra) -> bool:
    """Whether the parameter turns on a segment whose multipliers above 1 keep their parity."""
    first, last = (sample.exponents.parities()[0] for sample in (spectra.first, spectra.last))
    return spectra.segment.turns and bool(first == last)


def explain_turn(spectra: SegmentSpectra) -> BranchEnd | Events | Overshoot | Failure | None:
    """The end of the branch, or a pitchfork to pass through, or None if it is neither.

    The turn is examined only from close by. Till then the answer is an `Overshoot`.
    """
    segment, before = spectra.segment, spectra.first.exponents
    curve, distance = segment.curve, segment.turning_fraction() * segment.length
    overshoot = Overshoot(APPROACH * distance)
    if distance > NEAR_END:
        return overshoot
    bracket = _narrowed(segment)
    turn, heading = bracket.vertex(), segment.start.heading(segment.metric)
    is_target_ahead = (curve.target - segment.start.state.value) * heading > 0
    if (
        is_target_ahead
        and (turn.value - curve.target) * heading > SAME_AS_END * segment.metric.span
    ):
        return overshoot
    if termination := termination_in(bracket):
        if distance <= AT_END:
            return termination.end
        critical = termination.exponents.critical()
        if isinstance(critical, Failure):
            return critical
        return termination.end if before.is_beside(termination.exponents, critical) else overshoot
    fraction = segment.fraction_of(turn)
    offset = min(
        min(bracket.length / 2, NEAR_END) / segment.length, fraction / 2, (1 - fraction) / 2
    )
    touches = _touches_zero(spectra, fraction, offset)
    if touches is not True:
        return touches or None
    if before.unstable != spectra.last.exponents.unstable:
        return overshoot
    return _pitchfork(spectra, bracket, fraction)


def _narrowed(segment: Segment) -> Segment:
    """A short segment that is centred on the turn of a longer one."""
    share = 1 / (2 * NARROWING)
    for _ in range(MAX_NARROWINGS):
        middle = segment.turning_fraction()
        first = _tight_point(segment, middle - share)
        last = first if isinstance(first, Failure) else _tight_point(segment, middle + share)
        if isinstance(first, Failure) or isinstance(last, Failure):
            break
        inner = Segment(segment.curve, first, last)
        if not (inner.turns and inner.length < 4 * share * segment.length):
            break
        moved = abs(inner.vertex().value - segment.vertex().value)
        segment = inner
        if moved < TURN_ACCURACY * segment.metric.span:
            break
    return segment


def _tight_point(segment: Segment, fraction: float) -> Point | Failure:
    state = segment.curve.corrected(segment.cubic(fraction), segment.direction, TIGHTER)
    return state if isinstance(state, Failure) else segment.curve.point(state, segment.direction)


def _touches_zero(spectra: SegmentSpectra, turn: float, offset: float) -> bool | Failure:
    """Whether a real exponent falls to zero as the square of the distance from a turn.

    It does so where this branch passes through a pitchfork. If a fold has a second crossing close
    by, the signs on its two sides differ at some smaller distance, and `spectra` keeps those.
    """
    expected = None
    while offset > spectra.segment.finest_fraction:
        sides: list[tuple[Exponents, int]] = []
        for fraction in (turn - offset, turn + offset):
            sample = spectra.at(fraction)
            if isinstance(sample, Failure):
                return sample
            critical = sample.exponents.critical(BifurcationType.BRANCH_POINT)
            if isinstance(critical, Failure):
                return critical
            sides.append((sample.exponents, critical))
        if len({exponents.unstable for exponents, _ in sides}) > 1:
            return False
        values = np.array([exponents.values[index].real for exponents, index in sides])
        errors = np.array([exponents.errors[index] for exponents, index in sides])
        if expected is not None:
            allowed = PARABOLIC * np.abs(expected) + errors
            if (np.abs(values - expected) < allowed).all():
                return True
        if (np.abs(values) <= errors).any():
            return False
        expected, offset = values / CLOSER**2, offset / CLOSER
    return False


def _pitchfork(spectra: SegmentSpectra, bracket: Segment, fraction: float) -> Events | Failure:
    """The branch point at the turn of `bracket`, where no exponent changes sign."""
    state = bracket.at(bracket.turning_fraction())
    if isinstance(state, Failure):
        return state
    spectrum = bracket.curve.spectrum(state, bracket.curve.near_bifurcation)
    if isinstance(spectrum, Failure):
        return spectrum
    sample = spectra.sample_of(fraction, state, spectrum)
    point = Bifurcation(BifurcationType.BRANCH_POINT, sample, crossing=0, rising=False, error=0.0)
    return Events([point])
