"""Locate the zeros of the exponents on a piece of a segment on which each can be tracked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rpo.continuation.events.exponents import BifurcationType, Tracks
from rpo.continuation.events.samples import SegmentSpectra, SpectrumSample
from rpo.core.errors import Failure

# An exponent whose sign is open at one end must change by this many times its errors.
CLEAR_CHANGE = 10
# Exponents cross together if they do so within this share of a piece.
TOGETHER = 1e-6
# An exponent that makes this share of its change on a piece at the root itself is discontinuous.
JUMP = 0.1
# A root is not sought beyond this share of the exponent's error.
WITHIN_ERROR = 1e-2


@dataclass(frozen=True, eq=False)
class Bifurcation:
    """A point of a segment at which exponents change sign."""

    kind: BifurcationType
    sample: SpectrumSample
    crossing: int
    """How many exponents cross. A complex pair is two, and symmetry may repeat a value."""
    rising: bool
    """Whether they grow along the segment."""
    error: float
    """How far the exponent's error may move the point, as a fraction of the segment."""
    heading: int = 0
    """The sign of the parameter's change along the segment here; 0 where it turns."""

    @property
    def fraction(self) -> float:
        return self.sample.fraction


class Piece(NamedTuple):
    """A part of a segment, with the exponents at its two ends paired."""

    low: SpectrumSample
    high: SpectrumSample
    tracks: Tracks


def crossings_on(spectra: SegmentSpectra, piece: Piece) -> list[Bifurcation] | Failure:
    """The bifurcations on a piece, in order. A multiplier 1 is called a branch point so far."""
    found = (_by_tracks if piece.tracks.cross_both_ways else _by_rank)(spectra, piece)
    return found if isinstance(found, Failure) else sorted(found, key=lambda each: each.fraction)


def _by_rank(spectra: SegmentSpectra, piece: Piece) -> list[Bifurcation] | Failure:
    """Crossings that all go one way. The k-th largest exponent is continuous: find its zero."""
    rising = piece.high.exponents.unstable > piece.low.exponents.unstable
    stable, unstable = (piece.low, piece.high) if rising else (piece.high, piece.low)
    width, top = piece.high.fraction - piece.low.fraction, unstable.exponents.unstable
    found: list[Bifurcation] = []
    located = 0  # the ranks below this have crossed together with an earlier one
    for rank in range(stable.exponents.unstable, top):
        level = None if rank < located else _level_crossed(stable, unstable, rank)
        if level is None:
            continue
        root = _root(spectra, rank, level, stable, unstable)
        if isinstance(root, Failure):
            return root
        change = _ranked(unstable, rank)[0] - _ranked(stable, rank)[0]
        # On the axis the values are all alike, so those that leave it are told just beyond.
        beyond = _first_above(spectra, rank, level, stable, unstable) if level else root
        there = beyond.exponents
        value, error = there.values[rank].real, there.errors[rank]
        if not level and abs(value) > error and _jumps(spectra, rank, root, change):
            continue
        gaps = np.abs(there.values.real - value) - there.errors - error
        together = np.flatnonzero(gaps[rank:top] <= TOGETHER * change) + rank
        kinds = [kind for i in together if (kind := _kind(spectra, i, beyond, piece))]
        spread = float(max(abs(value), error) / change * width)
        for kind in dict.fromkeys(kinds):
            found.append(Bifurcation(kind, root, kinds.count(kind), rising, spread))
        located = rank + len(together)
    return found


def _kind(
    spectra: SegmentSpectra, rank: int, root: SpectrumSample, piece: Piece
) -> BifurcationType | None:
    """The type of a crossing, from the nearest sample at which the multiplier's phase is known."""
    samples = _between(spectra, piece.low, piece.high)
    for sample in sorted(samples, key=lambda sample: abs(sample.fraction - root.fraction)):
        if sample.exponents.has_phase[rank : rank + 1].any():
            return sample.exponents.kind(rank)
    return None


def _level_crossed(stable: SpectrumSample, unstable: SpectrumSample, rank: int) -> float | None:
    """The real part at which an exponent counts as crossing; None if it does not clearly cross.

    It is zero as a rule. A value that stays on the axis, as in a conservative system, crosses
    where it first exceeds its error.
    """
    (least, error), (most, other_error) = _ranked(stable, rank), _ranked(unstable, rank)
    if least < -error:
        level = 0.0
    elif most - least >= CLEAR_CHANGE * (error + other_error):
        level = max(error, other_error)
    else:
        return None
    return level if least <= level < most else None


def _ranked(sample: SpectrumSample, rank: int) -> tuple[float, float]:
    """The real part of an exponent, and its error. One that is not listed lies below the rest."""
    exponents = sample.exponents
    if rank < len(exponents.values):
        return float(exponents.values[rank].real), float(exponents.errors[rank])
    return -float(np.abs(exponents.values).max(initial=1 / sample.spectrum.period)), 0.0


def _excess(sample: SpectrumSample, rank: int, level: float) -> float:
    """By how much an exponent lies above a level. Well within its error of zero, it is zero."""
    value, error = _ranked(sample, rank)
    return 0.0 if not level and abs(value) <= WITHIN_ERROR * error else value - level


def _between(
    spectra: SegmentSpectra, stable: SpectrumSample, unstable: SpectrumSample
) -> list[SpectrumSample]:
    """The known samples from one to the other, both included."""
    low, high = sorted((stable.fraction, unstable.fraction))
    inside = [sample for sample in spectra.known if low <= sample.fraction <= high]
    return inside if stable.fraction == low else inside[::-1]


def _first_above(
    spectra: SegmentSpectra,
    rank: int,
    level: float,
    stable: SpectrumSample,
    unstable: SpectrumSample,
) -> SpectrumSample:
    """The known sample nearest to the stable end at which an exponent exceeds a level."""
    return next(s for s in _between(spectra, stable, unstable) if _excess(s, rank, level) > 0)


def _root(
    spectra: SegmentSpectra,
    rank: int,
    level: float,
    stable: SpectrumSample,
    unstable: SpectrumSample,
) -> SpectrumSample | Failure:
    """The sample at which an exponent passes a level."""

    def excess(fraction: float) -> float | Failure:
        sample = spectra.at(fraction)
        return sample if isinstance(sample, Failure) else _excess(sample, rank, level)

    # The searches for other ranks have left samples that narrow the bracket.
    above = _first_above(spectra, rank, level, stable, unstable)
    below = _between(spectra, stable, above)[-2]
    fraction = spectra.segment.root(excess, *sorted((below.fraction, above.fraction)))
    return fraction if isinstance(fraction, Failure) else spectra.at(fraction)


def _jumps(spectra: SegmentSpectra, rank: int, root: SpectrumSample, change: float) -> bool:
    """Whether an exponent changes sign at a located root by a jump, and not by passing zero."""
    value = _ranked(root, rank)[0]
    opposite = [sample for sample in spectra.known if _ranked(sample, rank)[0] * value < 0]
    nearest = min(opposite, key=lambda sample: abs(sample.fraction - root.fraction))
    return abs(_ranked(nearest, rank)[0] - value) > JUMP * change


def _by_tracks(spectra: SegmentSpectra, piece: Piece) -> list[Bifurcation] | Failure:
    """Crossings in both directions, on a piece so short that each exponent is a straight line."""
    before, after, tracks = piece.low.exponents, piece.high.exponents, piece.tracks
    low, width = piece.low.fraction, piece.high.fraction - piece.low.fraction
    first, second = before.values[tracks.old].real, after.values[tracks.new].real
    errors = before.errors[tracks.old] + after.errors[tracks.new]
    decided = before.signs[tracks.old] * after.signs[tracks.new] < 0
    clear = decided | (np.abs(second - first) > CLEAR_CHANGE * errors)
    groups: dict[tuple[bool, BifurcationType], list[int]] = {}
    for track in np.flatnonzero(tracks.rising & clear & tracks.monotone):
        groups.setdefault((True, after.kind(tracks.new[track])), []).append(track)
    for track in np.flatnonzero(tracks.falling & clear & tracks.monotone):
        groups.setdefault((False, before.kind(tracks.old[track])), []).append(track)
    found = []
    for (rising, kind), members in groups.items():
        shares = np.clip(first[members] / (first[members] - second[members]), 0, 1)
        spread = np.ptp(shares) + (errors[members] / np.abs(second - first)[members]).max()
        sample = spectra.at(low + width * float(shares.mean()))
        if isinstance(sample, Failure):
            return sample
        found.append(Bifurcation(kind, sample, len(members), rising, width * spread))
    return found
