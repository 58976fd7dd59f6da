"""Estimate how many orbits remain unseen, from how often the seen ones were found again."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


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
    """Chao's estimate. Unequal chances lower it, and shunning known orbits raises it."""
    error: float
    """Its standard error."""


def take_census(
    periods: Sequence[float],
    found: Sequence[int],
    bins: int,
    span: tuple[float, float] | None = None,
) -> list[Bin]:
    """Count orbits in `bins` equal ranges of `span`, by default from zero to the longest period.

    With f₁ orbits found once and f₂ twice, about f₁(f₁ - 1) / (2(f₂ + 1)) are unseen.
    """
    edges = np.linspace(*(span or (0.0, max(periods))), bins + 1)
    where, counts = np.searchsorted(edges, periods) - 1, np.array(found)
    census = []
    for index, (shortest, longest) in enumerate(zip(edges.tolist(), edges[1:].tolist())):
        inside = counts[where == index]
        once, twice = int((inside == 1).sum()), int((inside == 2).sum())
        unseen = once * (once - 1) / (2 * (twice + 1))
        variance = (
            unseen
            + once * (2 * once - 1) ** 2 / (4 * (twice + 1) ** 2)
            + twice * unseen**2 / (twice + 1) ** 2
        )
        census.append(
            Bin(
                shortest,
                longest,
                len(inside),
                int(inside.sum()),
                once,
                twice,
                unseen,
                variance**0.5,
            )
        )
    return census
