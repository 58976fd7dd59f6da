"""Find, locate and name the bifurcations on a stretch of a branch."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rpo.continuation.events.exponents import Kind, Tracks
from rpo.continuation.segment import LOCATED_TO, Segment
from rpo.core.arrays import Array

# A piece is halved down to this share of the stretch while an exponent may have crossed twice,
# and down to the second while some cross in opposite ways. A straight line then places each.
FINEST_FOR_DOUBT, FINEST_FOR_OPPOSITE = 2.0**-7, 2.0**-12
# With no earlier point, the slopes of the exponents are taken over this share of the stretch.
FIRST_PIECE = 2.0**-5
MAX_SPECTRA = 200
# An exponent whose sign is open at one end must change by this many times its errors.
CLEAR_CHANGE = 10
# Exponents cross together if they do so within this share of a piece.
TOGETHER = 1e-6
# An exponent that makes this share of its change on a piece at the root itself is discontinuous.
JUMP = 0.1
# A root is not sought beyond this share of the exponent's error.
WITHIN_ERROR = 1e-2


@dataclass(frozen=True)
class Bifurcation:
    """A point of a stretch at which exponents change sign."""

    kind: Kind
    fraction: float
    crossing: int
    """How many exponents cross. A complex pair is two, and symmetry may repeat a value."""
    rising: bool
    """Whether they grow along the stretch."""
    error: float
    """How far the exponent's error may move the point, as a fraction of the stretch."""
    heading: int = 0
    """The sign of the parameter's change along the stretch here; 0 where it turns."""


@dataclass(frozen=True)
class Unresolved:
    """A part of a branch with a change that the spectra were not accurate enough to locate."""

    between: tuple[float, float]
    """The values of the parameter at its ends."""
    unstable: tuple[int, int]
    """The unstable dimension at each."""


@dataclass(frozen=True, eq=False)
class Memory:
    """What one stretch hands on to the next."""

    slopes: Array | None = None
    """The derivatives of the exponents by length."""
    settled: tuple[float, int] | None = None
    """The last value at which no sign was open, and the unstable dimension expected from there."""


@dataclass(frozen=True)
class Survey:
    """The bifurcations of a stretch in order, and what could not be resolved."""

    bifurcations: list[Bifurcation]
    unresolved: list[Unresolved]
    memory: Memory


def survey(stretch: Segment, memory: Memory) -> Survey:
    """Cut a stretch into pieces on which the exponents are predictable, and locate each zero.

    Raises:
        NotFound: If a solve on the stretch fails, which asks for a shorter step.
    """
    found: list[Bifurcation] = []
    unresolved: list[Unresolved] = []
    pieces, settled = list(_pieces(stretch, memory.slopes)), memory.settled
    if settled is None and stretch.exponents(0.0).signs.all():
        settled = stretch.start.position.value, stretch.exponents(0.0).unstable
    for low, high, tracks in pieces:
        before, after, value = (
            stretch.exponents(low),
            stretch.exponents(high),
            stretch.at(high).value,
        )
        if not tracks.is_explained and before.signs.all() and after.signs.all():
            between = stretch.at(low).value, value
            unresolved.append(Unresolved(between, (before.unstable, after.unstable)))
            settled = value, after.unstable
            continue
        opposite = tracks.rising.any() and tracks.falling.any()
        news = list(
            _by_tracks(stretch, low, high, tracks) if opposite else _by_rank(stretch, low, high)
        )
        found += sorted(news, key=lambda bifurcation: bifurcation.fraction)
        if settled:
            settled = settled[0], settled[1] + sum(b.crossing * (2 * b.rising - 1) for b in news)
        if after.signs.all():
            if settled and settled[1] != after.unstable:
                unresolved.append(Unresolved((settled[0], value), (settled[1], after.unstable)))
            settled = value, after.unstable
    found = _with_folds(stretch, found)
    if stretch.turns and not unresolved and all(b.kind != Kind.FOLD for b in found):
        values = stretch.start.position.value, stretch.cubic(stretch.turning_fraction()).value
        counts = stretch.exponents(0.0).unstable, stretch.exponents(1.0).unstable
        unresolved.append(Unresolved(values, counts))
    return Survey(found, unresolved, Memory(pieces[-1][2].slopes, settled))


def _pieces(stretch: Segment, slopes: Array | None) -> Iterator[tuple[float, float, Tracks]]:
    """Consecutive pieces, each halved until its exponents can be followed across it."""
    cuts = {1.0, *stretch.spectra, *[FIRST_PIECE] * (slopes is None)} - {0.0}
    low, ends = 0.0, sorted(cuts, reverse=True)
    while ends:
        high, before = ends[-1], stretch.exponents(low)
        known = np.zeros_like(before.values) if slopes is None else slopes
        width = high - low
        tracks = Tracks(before, known, stretch.exponents(high), width * stretch.length)
        if len(stretch.spectra) < MAX_SPECTRA and (
            (width > FINEST_FOR_DOUBT and slopes is not None and tracks.may_hide_crossings)
            or (width > FINEST_FOR_OPPOSITE and tracks.rising.any() and tracks.falling.any())
            or (width > LOCATED_TO / stretch.length and not tracks.is_explained)
        ):
            ends.append(low + width / 2)
            continue
        yield low, high, tracks
        low, slopes = ends.pop(), tracks.slopes


def _by_rank(stretch: Segment, low: float, high: float) -> Iterator[Bifurcation]:
    """Crossings that all go one way. The k-th largest exponent is continuous: find its zero."""
    counts = [stretch.exponents(fraction).unstable for fraction in (low, high)]
    rising, rank = counts[1] > counts[0], min(counts)
    stable, unstable = (low, high) if rising else (high, low)
    while rank < max(counts):
        (least, error), (most, other) = (_ranked(stretch, f, rank) for f in (stable, unstable))
        if least >= -error and most - least < CLEAR_CHANGE * (error + other):
            rank += 1
            continue
        # A value that stays on the axis, as in a conservative system, is found where it leaves it.
        level = 0.0 if least < -error else max(error, other)
        if not least <= level < most:
            rank += 1
            continue
        fraction, beyond = _zero(stretch, rank, level, stable, unstable)
        there = stretch.exponents(beyond if level else fraction)
        value, error = there.values[rank].real, there.errors[rank]
        if not level and abs(value) > error and _jumps(stretch, rank, fraction, most - least):
            rank += 1
            continue
        gaps = np.abs(there.values.real - value) - there.errors - error
        together = np.flatnonzero(gaps[rank : max(counts)] <= TOGETHER * (most - least)) + rank
        kinds = [there.kind(index) for index in together]
        spread = max(abs(value), error) / (most - least) * (high - low)
        for kind in dict.fromkeys(kinds):
            yield Bifurcation(kind, fraction, kinds.count(kind), rising, float(spread))
        rank += len(together)


def _jumps(stretch: Segment, rank: int, root: float, change: float) -> bool:
    """Whether an exponent changes sign at a located root by a jump, and not by passing zero."""
    value = _ranked(stretch, root, rank)[0]
    others = [f for f in stretch.spectra if _ranked(stretch, f, rank)[0] * value < 0]
    nearest = min(others, key=lambda fraction: abs(fraction - root))
    return abs(_ranked(stretch, nearest, rank)[0] - value) > JUMP * change


def _ranked(stretch: Segment, fraction: float, rank: int) -> tuple[float, float]:
    """The real part of an exponent, and its error. One that is not listed lies below the rest."""
    exponents = stretch.exponents(fraction)
    if rank < len(exponents.values):
        return float(exponents.values[rank].real), float(exponents.errors[rank])
    return -float(np.abs(exponents.values).max(initial=1 / stretch.spectrum(fraction).period)), 0.0


def _zero(
    stretch: Segment, rank: int, level: float, stable: float, unstable: float
) -> tuple[float, float]:
    """Where an exponent passes `level`, and the nearest known fraction at which it is above."""

    def excess(fraction: float) -> float:
        value, error = _ranked(stretch, fraction, rank)
        return 0.0 if not level and abs(value) <= WITHIN_ERROR * error else value - level

    def known() -> list[float]:
        inside = [f for f in stretch.spectra if min(stable, unstable) <= f <= max(stable, unstable)]
        return sorted(inside, key=lambda fraction: abs(fraction - stable))

    # The searches for other ranks have left spectra that narrow the bracket.
    fractions = known()
    first = next(n for n, fraction in enumerate(fractions) if excess(fraction) > 0)
    root = stretch.root(excess, *sorted(fractions[first - 1 : first + 1]))
    return root, next(fraction for fraction in known() if excess(fraction) > 0)


def _by_tracks(stretch: Segment, low: float, high: float, tracks: Tracks) -> Iterator[Bifurcation]:
    """Crossings in both directions, on a piece so short that each exponent is a straight line."""
    before, after = stretch.exponents(low), stretch.exponents(high)
    first, second = before.values[tracks.old].real, after.values[tracks.new].real
    errors = before.errors[tracks.old] + after.errors[tracks.new]
    decided = before.signs[tracks.old] * after.signs[tracks.new] < 0
    clear = decided | (np.abs(second - first) > CLEAR_CHANGE * errors)
    for rising, crossed in ((True, tracks.rising), (False, tracks.falling)):
        side, indices = (after, tracks.new) if rising else (before, tracks.old)
        by_kind: dict[Kind, list[int]] = {}
        for track in np.flatnonzero(crossed & clear & tracks.monotone):
            by_kind.setdefault(side.kind(indices[track]), []).append(track)
        for kind, members in by_kind.items():
            shares = np.clip(first[members] / (first[members] - second[members]), 0, 1)
            spread = np.ptp(shares) + (errors[members] / np.abs(second - first)[members]).max()
            fraction = low + (high - low) * float(shares.mean())
            yield Bifurcation(kind, fraction, len(members), rising, (high - low) * spread)


def _with_folds(stretch: Segment, found: list[Bifurcation]) -> list[Bifurcation]:
    """Tell folds from branch points.

    The parameter can turn only at a multiplier 1, so it is monotone between two of those. One is
    a branch point if the parameter certainly moves the same way on both sides of it.
    """
    real = sorted({b.fraction for b in found if b.kind == Kind.BRANCH_POINT})
    first, last = (point.heading(stretch.metric) for point in (stretch.start, stretch.end))
    changes = np.diff([stretch.at(fraction).value for fraction in real])
    # Where the parameter does not move at all, its differences are round-off.
    headings = [first, *(np.sign(changes) * bool(first or last)), last]
    named = []
    for bifurcation in found:
        place = int(np.searchsorted(real, bifurcation.fraction))
        heading = int(headings[place])
        if bifurcation.kind == Kind.BRANCH_POINT and heading * headings[place + 1] <= 0:
            named.append(replace(bifurcation, kind=Kind.FOLD))
        else:
            named.append(replace(bifurcation, heading=heading))
    return named
