"""Pick the recurrences that are likeliest to give a new orbit, and learn from what they give."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import expit

from rpo.core.arrays import Array
from rpo.orbits.loop import Loop
from rpo.searching.guesses.segments.occupation import OccupationEmbedding
from rpo.searching.guesses.segments.recurrences import Recurrences
from rpo.searching.options import SearchOptions
from rpo.searching.outcome import Guess
from rpo.searching.plan import Periods

# The range of periods is cut into this many bands, which are exhausted at different times.
# Segments of bursts are one more band, and cost what the shortest does.
BANDS = 5
# Far recurrences lead to a greater variety of orbits. Closeness helps only below about this gap,
# where a segment begins to shadow an orbit: it is SHADOWING_GAP/gap there, and 1 elsewhere.
SHADOWING_GAP = 0.35
# The prior means of the exponents (a, b, c) and their standard deviations. Then the same for the
# logarithm of each band's odds.
EXPONENTS, EXPONENT_DEVIATIONS = (0.6, 2.0, 1.5), (0.4, 0.6, 0.4)
LOG_ODDS, LOG_ODDS_DEVIATION = -1.0, 0.7
# A band's share of the guesses goes as its chance of a new orbit to this power, over their cost.
GREED = 2
# The best of this many is taken. The best of all would be an outlier, which seldom converges.
RIVALS = 12
# Close recurrences are rare, so as many more rivals are drawn from this share with the least gaps.
CLOSEST_SHARE = 0.06
# The fit sees this many of the latest guesses, since the odds change as a catalogue fills.
RECENT = 400
# This many embeddings are remembered, which bounds the cost of a pick.
REMEMBERED = 6000
# Gaps and novelties below this are as good as equal.
FLOOR = 1e-3
# The posterior is nearly normal, so this many steps find its peak.
NEWTON_STEPS = 4


class GuessRanker:
    """Picks recurrences one at a time, by a logistic model of which ones lead to new orbits.

    The odds of a new orbit are modelled as odds(band) · gap^a · closeness^b · novelty^c. The
    *novelty* of a segment is the distance from its embedding to the nearest of an earlier guess or
    a known orbit. Whether close recurrences or far ones do better differs between equations, so
    the coefficients are fitted. Each pick draws them from their posterior (Thompson sampling),
    which keeps it trying all kinds.
    """

    def __init__(
        self, embedding: OccupationEmbedding, periods: Periods, options: SearchOptions
    ) -> None:
        self.embedding, self._periods = embedding, periods
        self._cost_exponent = options.cost_exponent
        self._seen: deque[Array] = deque(maxlen=REMEMBERED)
        self._fresh: list[Array] = []
        """Those of `_seen` that have not yet been compared with the recurrences on offer."""
        self._features: deque[Array] = deque(maxlen=RECENT)
        self._successes: deque[bool] = deque(maxlen=RECENT)
        self._bands = np.arange(BANDS + options.uses_bursts)
        self._prior = np.array([*EXPONENTS, *[LOG_ODDS] * len(self._bands)])
        deviations = [*EXPONENT_DEVIATIONS, *[LOG_ODDS_DEVIATION] * len(self._bands)]
        self._precision = np.array(deviations) ** -2.0

    def guesses(self, recurrences: Recurrences, rng: np.random.Generator) -> Iterator[Guess]:
        """All recurrences as guesses. Each is picked with what is known when it is asked for."""
        starts, lags = recurrences.starts_and_lags
        interval, (shortest, longest) = recurrences.interval, self._periods
        periods, gaps = lags * interval, np.maximum(recurrences.gaps, FLOOR)
        embeddings = self.embedding.of_segments(recurrences.path, interval, starts, lags)
        bands = np.digitize(periods, np.linspace(shortest, longest, BANDS + 1)[1:-1])
        bands[[each.is_burst for each in recurrences.found]] = BANDS
        nearest, is_left = _nearest(embeddings, self._seen), np.ones(len(periods), bool)
        self._fresh.clear()
        while is_left.any():
            nearest = np.minimum(nearest, _nearest(embeddings, self._fresh))
            self._fresh.clear()
            exponents, log_odds = np.split(self._drawn(rng), [len(EXPONENTS)])
            band = self._band(np.unique(bands[is_left]), log_odds, rng)
            rivals = _rivals(members := np.flatnonzero(is_left & (bands == band)), gaps, rng)
            if band == BANDS:  # any burst is novel, and the most novel are too violent
                rivals = rng.choice(members, 1)
            # The embeddings of random segments differ as the root of their period.
            typical = np.sqrt(longest * periods[rivals])
            features = _features(gaps[rivals], np.minimum(nearest[rivals], 2 * longest) / typical)
            winner = np.argmax(features @ exponents)
            best = rivals[winner]
            is_left[best] = False
            self._remember(embeddings[best])
            if loop := recurrences.loop(recurrences.found[best]):
                yield Guess(loop, features=np.append(features[winner], self._bands == band))

    def record(self, features: Array, is_success: bool) -> None:
        """Note whether the guess with these features led to a new orbit."""
        self._features.append(features)
        self._successes.append(is_success)

    def avoid(self, orbit: Loop, period: float) -> None:
        """Remember an orbit, and its repeats within the range of periods."""
        once = self.embedding.of_loop(orbit) * period
        for turns in range(1, 2 + min(int(self._periods[1] / period), 2 * BANDS)):
            self._remember(turns * once)

    def pick_most_novel(self, embeddings: Array, periods: Array) -> int:
        """Which of some segments to try, by novelty alone."""
        best = int(np.argmax(_nearest(embeddings, self._seen) / np.sqrt(periods)))
        self._remember(embeddings[best])
        return best

    def _remember(self, embedding: Array) -> None:
        self._seen.append(embedding)
        self._fresh.append(embedding)

    def _band(self, offered: Array, log_odds: Array, rng: np.random.Generator) -> int:
        shares = expit(log_odds[offered]) ** GREED / (offered % BANDS + 1) ** self._cost_exponent
        return int(rng.choice(offered, p=shares / shares.sum()))

    def _drawn(self, rng: np.random.Generator) -> Array:
        """Coefficients from the Laplace approximation of the posterior."""
        features = np.array(self._features).reshape(-1, len(self._prior))
        successes, peak = np.array(self._successes, float), self._prior
        for _ in range(NEWTON_STEPS):
            chances = expit(features @ peak)
            hessian = (features.T * chances * (1 - chances)) @ features + np.diag(self._precision)
            gradient = (successes - chances) @ features - self._precision * (peak - self._prior)
            step = np.linalg.solve(hessian, gradient)
            peak = peak + step / max(1.0, np.abs(step).max())
        return peak + np.linalg.solve(np.linalg.cholesky(hessian).T, rng.normal(size=len(peak)))


def _features(gaps: Array, novelties: Array) -> Array:
    """The logarithms of gap, closeness and novelty (rival, 3), less their medians."""
    features = np.log([gaps, np.maximum(1, SHADOWING_GAP / gaps), np.maximum(novelties, FLOOR)]).T
    return np.asarray(features - np.median(features, axis=0))


def _rivals(offered: Array, gaps: Array, rng: np.random.Generator) -> Array:
    """A random few of the recurrences on offer, and of the closest among them."""
    closest = offered[np.argsort(gaps[offered])[: math.ceil(CLOSEST_SHARE * len(offered))]]
    return np.union1d(*(rng.permutation(pool)[:RIVALS] for pool in (offered, closest)))


def _nearest(embeddings: Array, others: Sequence[Array]) -> Array:
    """The distance from each embedding to the nearest of some others."""
    if not others:
        return np.full(len(embeddings), np.inf)
    table = np.array(others)
    squares = ((table**2).sum(axis=1) - 2 * embeddings @ table.T).min(axis=1)
    return np.sqrt(np.maximum(squares + (embeddings**2).sum(axis=1), 0))
