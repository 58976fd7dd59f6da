"""Estimate how many orbits remain unseen, from how often the seen ones were found again."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpo.core.arrays import Array


@dataclass(frozen=True)
class Bin:
    """The orbits with periods in one range: how many were found at all, once, and twice."""

    shortest: float
    longest: float
    known: int
    sightings: int
    once: int
    twice: int
    unseen: float
    """Chao's estimate. It is too low if some orbits are much easier to find than others, and too
    high if the search avoids the known ones."""
    error: float
    """Its standard error."""


def take_census(
    periods: Sequence[float],
    found: Sequence[int],
    bins: int,
    span: tuple[float, float] | None = None,
) -> list[Bin]:
    """Count orbits in `bins` equal ranges of `span`, by default from zero to the longest period."""
    edges = np.linspace(*(span or (0.0, max(periods))), bins + 1).tolist()
    bin_of, counts = np.searchsorted(edges, periods) - 1, np.array(found)
    return [_bin(edges[j], edges[j + 1], counts[bin_of == j]) for j in range(bins)]


def _bin(shortest: float, longest: float, counts: Array) -> Bin:
    """With f₁ orbits found once and f₂ twice, about f₁(f₁ - 1) / (2(f₂ + 1)) are unseen."""
    once, twice = int((counts == 1).sum()), int((counts == 2).sum())
    unseen = once * (once - 1) / (2 * (twice + 1))
    variance = (
        unseen
        + once * (2 * once - 1) ** 2 / (4 * (twice + 1) ** 2)
        + twice * unseen**2 / (twice + 1) ** 2
    )
    sightings = int(counts.sum())
    return Bin(shortest, longest, len(counts), sightings, once, twice, unseen, variance**0.5)
