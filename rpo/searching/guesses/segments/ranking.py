"""Choose the returns that are likeliest to give a new orbit, and learn from what they give."""

from __future__ import annotations

import logging
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.special import expit

from rpo.core.arrays import Array
from rpo.core.errors import InputError
from rpo.io.solution import Solution
from rpo.orbits.loop import Loop
from rpo.searching.occupation import OccupationEmbedding
from rpo.survey.recurrences import Recurrences

log = logging.getLogger("rpo")

# The range of periods is cut into this many bands, which are exhausted at different times.
# Pieces of bursts are one more band, and cost what the shortest does.
BANDS = 5
# Far returns lead to a greater variety of orbits. Closeness helps only below about this gap, where
# a return begins to shadow an orbit: it is CLOSE/gap there, and 1 elsewhere.
CLOSE = 0.35
# The odds of a new orbit go as gap^a · closeness^b · novelty^c. Here are (a, b, c) before anything
# is known, and their standard deviations; then the same for the logarithm of each band's odds.
POWERS, POWER_DOUBTS = (0.6, 2.0, 1.5), (0.4, 0.6, 0.4)
LOG_ODDS, LOG_ODDS_DOUBT = -1.0, 0.7
# A band's share of the guesses goes as its chance of a new orbit to this power, over their cost.
GREED = 2
# That goes as a power of the period. On a line much of it is fixed. With more axes a longer guess
# needs more iterations too.
COST_ON_A_LINE, COST_ON_A_PLANE = 0.5, 1.5
# The best of this many returns is taken. The best of all would be a freak, which seldom converges.
RIVALS = 12
# Close returns are rare, so that many more rivals are drawn from this share with the least gaps.
CLOSEST_SHARE = 0.06
# The fit sees this many of the last guesses, since the odds change as a catalogue fills.
RECENT = 400
# So many footprints are remembered, and so many stored orbits are read for each trajectory.
REMEMBERED, READ_AT_ONCE = 6000, 40
# A stored orbit with more coefficients than this is not worth its memory to every rank.
MOST_COEFFICIENTS = 1e7
# Gaps and novelties below this are as good as equal.
LEAST = 1e-3
NEWTON_STEPS = 4


class GuessRanker:
    """Picks returns one at a time, by a logistic model of which ones lead to new orbits.

    A return's *novelty* is the distance from its footprint to the nearest of an earlier guess or
    a known orbit, per unit of its period. Whether close returns or far ones do better differs from
    one equation to the next, so that is fitted. Each pick draws the model's coefficients from
    their uncertainty (Thompson's rule), which keeps it trying all kinds.

    Args:
        footprints: How loops are told apart.
        periods: The range of periods that is searched.
        bursts: Whether pieces of bursts will be among the returns.
        on_orbit: Called once with each known orbit.
    """

    def __init__(
        self, footprints: OccupationEmbedding, periods: tuple[float, float], bursts: bool = False,
        on_orbit: Callable[[Loop], None] = lambda _: None,
    ) -> None:  # fmt: skip
        self.footprints, self._periods = footprints, periods
        self._seen: deque[Array] = deque(maxlen=REMEMBERED)
        self._fresh: list[Array] = []
        """Footprints that have not yet been compared with the returns on offer."""
        self.files: set[str] = set()
        """The names of the stored orbits that have been taken in."""
        self._traits: deque[Array] = deque(maxlen=RECENT)
        self._successes: deque[bool] = deque(maxlen=RECENT)
        self._bands = np.arange(BANDS + bursts)
        self._prior = np.array([*POWERS, *[LOG_ODDS] * len(self._bands)])
        self._firmness = np.array([*POWER_DOUBTS, *[LOG_ODDS_DOUBT] * len(self._bands)]) ** -2.0
        self._is_waiting, self._on_orbit = False, on_orbit
        self.news = 0
        """How many guesses have led to a new orbit."""

    def guesses(self, returns: Recurrences, count: int, rng: np.random.Generator) -> Iterator[Loop]:
        """Up to `count` guesses. Each is picked once `learn` has had the fate of the last."""
        if not returns.found:
            return
        starts, lags = np.array([(each.start, each.lag) for each in returns.found]).T
        periods = lags * returns.interval
        prints = self.footprints.of_pieces(returns.path, returns.interval, starts, lags)
        shortest, longest = self._periods
        bands = np.digitize(periods, np.linspace(shortest, longest, BANDS + 1)[1:-1])
        bands[[each.is_burst for each in returns.found]] = BANDS
        nearest, is_left = _nearest(prints, self._seen), np.ones(len(periods), bool)
        cost_power = COST_ON_A_LINE if returns.path[0].ndim == 2 else COST_ON_A_PLANE
        gaps = np.maximum(returns.gaps, LEAST)
        self._fresh.clear()
        for _ in range(min(count, len(periods))):
            nearest = np.minimum(nearest, _nearest(prints, self._fresh))
            self._fresh.clear()
            coefficients, offered = self._drawn(rng), np.unique(bands[is_left])
            costs = (offered % BANDS + 1) ** cost_power
            shares = expit(coefficients[len(POWERS) + offered]) ** GREED / costs
            band = rng.choice(offered, p=shares / shares.sum())
            rivals = _rivals(members := np.flatnonzero(is_left & (bands == band)), gaps, rng)
            if band == BANDS:  # any burst is novel, and the most novel are too violent
                rivals = rng.choice(members, 1)
            # The footprints of random pieces differ as the root of their period.
            novelties = np.minimum(nearest[rivals], 2 * longest) / np.sqrt(
                longest * periods[rivals]
            )
            sizes = np.log(
                [gaps[rivals], np.maximum(1, CLOSE / gaps[rivals]), np.maximum(novelties, LEAST)]
            ).T
            sizes -= np.median(sizes, axis=0)
            winner = np.argmax(sizes @ coefficients[: len(POWERS)])
            best = rivals[winner]
            is_left[best] = False
            self._remember(prints[best])
            if (guess := returns.guess(returns.found[best])) is not None:
                self._traits.append(np.append(sizes[winner], self._bands == band))
                self._successes.append(False)
                self._is_waiting = True
                yield guess
                self._is_waiting = False

    def most_novel(self, prints: Array, periods: Array) -> int:
        """Which of these footprints to try. Its fate will tell the model nothing."""
        best = int(np.argmax(_nearest(prints, self._seen) / np.sqrt(periods)))
        self._remember(prints[best])
        self._is_waiting = False
        return best

    def learn(self, solution: Solution, loop: Loop, is_new: bool) -> None:
        """Note that the last guess has led to an orbit, of which `loop` is a rough form."""
        if self._is_waiting:
            self._successes[-1] = is_new
        self.news += is_new
        self._avoid(solution, loop)

    def read(self, orbits: Sequence[Solution]) -> None:
        """Take in orbits that other ranks or runs found. A huge or damaged one is passed over."""
        for orbit in orbits:
            try:
                if math.prod(orbit.resolution) < MOST_COEFFICIENTS:
                    self._avoid(orbit, orbit.load_loop())
            except InputError as error:
                log.warning("skipped: %s", error)
            self.files.add(_name(orbit))

    def _avoid(self, orbit: Solution, loop: Loop) -> None:
        """Remember an orbit, and its repeats within the range."""
        if _name(orbit) not in self.files:
            self.files.add(_name(orbit))
            self._on_orbit(loop)
            once = self.footprints.of_loop(loop) * orbit.period
            for turns in range(1, 2 + min(int(self._periods[1] / orbit.period), 2 * BANDS)):
                self._remember(turns * once)

    def _remember(self, footprint: Array) -> None:
        self._seen.append(footprint)
        self._fresh.append(footprint)

    def _drawn(self, rng: np.random.Generator) -> Array:
        """Coefficients from the normal distribution that best fits the posterior at its peak."""
        traits = np.array(self._traits).reshape(-1, len(self._prior))
        successes, peak = np.array(self._successes, float), self._prior
        for _ in range(NEWTON_STEPS):
            chances = expit(traits @ peak)
            curvature = (traits.T * chances * (1 - chances)) @ traits + np.diag(self._firmness)
            slope = (successes - chances) @ traits - self._firmness * (peak - self._prior)
            step = np.linalg.solve(curvature, slope)
            peak = peak + step / max(1.0, np.abs(step).max())
        return peak + np.linalg.solve(np.linalg.cholesky(curvature).T, rng.normal(size=len(peak)))


def _name(orbit: Solution) -> str:
    return orbit.file.name if orbit.file else ""


def _rivals(offered: Array, gaps: Array, rng: np.random.Generator) -> Array:
    """A random few of the returns on offer, and of the closest among them."""
    closest = offered[np.argsort(gaps[offered])[: math.ceil(CLOSEST_SHARE * len(offered))]]
    return np.union1d(*(rng.permutation(pool)[:RIVALS] for pool in (offered, closest)))


def _nearest(prints: Array, others: Sequence[Array]) -> Array:
    """The distance from each footprint to the nearest of some others."""
    if not others:
        return np.full(len(prints), np.inf)
    table = np.array(others)
    squares = ((table**2).sum(axis=1) - 2 * prints @ table.T).min(axis=1) + (prints**2).sum(axis=1)
    return np.sqrt(np.maximum(squares, 0))
