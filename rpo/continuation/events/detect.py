"""Detect and name the bifurcations on a segment of a branch."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from rpo.continuation.events.crossings import Bifurcation, Piece, crossings_on
from rpo.continuation.events.exponents import BifurcationType, Tracks
from rpo.continuation.events.samples import SegmentSpectra, SpectrumSample
from rpo.continuation.segment import Segment
from rpo.core.arrays import Array
from rpo.core.errors import Failure

# A piece is halved down to this share of the segment while an exponent may have crossed twice,
# and down to the second while some cross in opposite ways. A straight line then places each.
FINEST_FOR_DOUBT, FINEST_FOR_OPPOSITE = 2.0**-7, 2.0**-12
# With no earlier point, the slopes of the exponents are taken over this share of the segment.
FIRST_PIECE = 2.0**-5


@dataclass(frozen=True)
class Unresolved:
    """A part of a branch with a change that the spectra were not accurate enough to locate."""

    between: tuple[float, float]
    """The values of the parameter at its ends."""
    unstable: tuple[int, int]
    """The unstable dimension at each."""


@dataclass(frozen=True)
class UnstableCount:
    """The unstable dimension that the bifurcations found so far imply."""

    since: float
    """The last value of the parameter at which every exponent had a certain sign."""
    expected: int

    @classmethod
    def at(cls, sample: SpectrumSample) -> UnstableCount:
        return cls(sample.state.value, sample.exponents.unstable)


@dataclass(frozen=True, eq=False)
class ExponentHistory:
    """What one segment hands on to the next."""

    slopes: Array | None = None
    """The derivatives of the exponents by arclength."""
    count: UnstableCount | None = None


@dataclass(frozen=True, eq=False)
class Events:
    """The bifurcations of a segment in order, and what could not be resolved."""

    bifurcations: list[Bifurcation] = field(default_factory=list)
    unresolved: list[Unresolved] = field(default_factory=list)
    history: ExponentHistory = field(default_factory=ExponentHistory)


def detect(spectra: SegmentSpectra, history: ExponentHistory) -> Events | Failure:
    """Cut a segment into pieces on which the exponents are predictable, and locate each zero.

    A change of the unstable dimension that no located zero explains is reported as unresolved.
    """
    pieces = _pieces(spectra, history.slopes)
    if isinstance(pieces, Failure):
        return pieces
    found: list[Bifurcation] = []
    unresolved: list[Unresolved] = []
    count = history.count
    if count is None and spectra.first.exponents.signs.all():
        count = UnstableCount.at(spectra.first)
    for piece in pieces:
        is_certain = piece.high.exponents.signs.all()
        if not piece.tracks.is_explained and is_certain and piece.low.exponents.signs.all():
            unresolved.append(_unresolved(UnstableCount.at(piece.low), piece.high))
            count = UnstableCount.at(piece.high)
            continue
        crossings = crossings_on(spectra, piece)
        if isinstance(crossings, Failure):
            return crossings
        found += crossings
        if count:
            gained = sum(each.crossing if each.rising else -each.crossing for each in crossings)
            count = replace(count, expected=count.expected + gained)
        if is_certain:
            if count and count.expected != piece.high.exponents.unstable:
                unresolved.append(_unresolved(count, piece.high))
            count = UnstableCount.at(piece.high)
    segment = spectra.segment
    found = _with_folds(segment, found)
    has_fold = any(each.kind == BifurcationType.FOLD for each in found)
    if segment.turns and not (has_fold or unresolved):
        values = segment.start.state.value, segment.vertex().value
        counts = spectra.first.exponents.unstable, spectra.last.exponents.unstable
        unresolved.append(Unresolved(values, counts))
    return Events(found, unresolved, ExponentHistory(pieces[-1].tracks.slopes, count))


def _unresolved(count: UnstableCount, end: SpectrumSample) -> Unresolved:
    return Unresolved((count.since, end.state.value), (count.expected, end.exponents.unstable))


def _pieces(spectra: SegmentSpectra, slopes: Array | None) -> list[Piece] | Failure:
    """Consecutive pieces, each halved until its exponents can be tracked across it."""
    segment, low = spectra.segment, spectra.first
    cuts = {sample.fraction for sample in spectra.known[1:]}
    if slopes is None:
        cuts.add(FIRST_PIECE)
    pieces, ends = [], sorted(cuts, reverse=True)
    while ends:
        high = spectra.at(ends[-1])
        if isinstance(high, Failure):
            return high
        width = high.fraction - low.fraction
        known = np.zeros_like(low.exponents.values) if slopes is None else slopes
        tracks = Tracks(low.exponents, known, high.exponents, width * segment.length)
        is_doubtful = (
            (width > FINEST_FOR_DOUBT and slopes is not None and tracks.may_hide_crossings)
            or (width > FINEST_FOR_DOUBT and tracks.may_be_confused)
            or (width > FINEST_FOR_OPPOSITE and tracks.cross_both_ways)
            or (width > segment.finest_fraction and not tracks.is_explained)
        )
        if is_doubtful and len(spectra.known) < segment.curve.options.max_spectra:
            ends.append(low.fraction + width / 2)
        else:
            pieces.append(Piece(low, high, tracks))
            ends.pop()
            low, slopes = high, tracks.slopes
    return pieces


def _with_folds(segment: Segment, found: list[Bifurcation]) -> list[Bifurcation]:
    """Tell folds from branch points.

    The parameter can turn only at a multiplier 1, so it is monotone between two of those. One is
    a branch point if the parameter certainly moves the same way on both sides of it.
    """
    values = {
        each.fraction: each.sample.state.value
        for each in found
        if each.kind == BifurcationType.BRANCH_POINT
    }
    fractions = sorted(values)
    first, last = segment.headings
    changes = np.diff([values[fraction] for fraction in fractions])
    # Where the parameter does not move at all, its differences are round-off.
    headings = [first, *(np.sign(changes) * bool(first or last)), last]
    named = []
    for each in found:
        place = int(np.searchsorted(fractions, each.fraction))
        heading = int(headings[place])
        if each.kind == BifurcationType.BRANCH_POINT and heading * headings[place + 1] <= 0:
            named.append(replace(each, kind=BifurcationType.FOLD))
        else:
            named.append(replace(each, heading=heading))
    return named
