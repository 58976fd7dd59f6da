"""Guesses that are spliced from pieces of known orbits, for when plain returns run dry.

A trajectory follows an orbit for a whole turn with a chance that falls exponentially with its
period. But it is made of pieces that other orbits share, and those can be put together.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from rpo.orbits.identity import Index, invariants
from rpo.orbits.loop import Loop
from rpo.searching.guesses.pseudo_orbits import PseudoOrbits
from rpo.searching.guesses.seed_orbits import are_long
from rpo.searching.ranking import RECENT, RIVALS, GuessRanker
from rpo.survey.trajectories import GUESSES_PER_TRAJECTORY, Trajectories

# Splicing begins once this many orbits are known, or two if the periods are long.
ENOUGH = 12
# A path is as long as this many of the longest periods, and the closest returns of it compete.
# Fewer do if the periods are long, since each guess is then dear and nearly any orbit is new.
LENGTH, CLOSEST, CLOSEST_IF_LONG = 40, 150, 24
# This share of them is tried before the next path is drawn.
TRIED = 1 / 6
# Before any fate is known, each source counts as having had one success and this many failures.
# Plain returns get the third figure if the periods are long.
PLAIN_FAILURES, SPLICED_FAILURES, LONG_FAILURES = 3, 15, 100
# Rough orbits whose invariants are this close are taken to be one. A long guess that hops between
# twins would only repeat one of them, so then means within the second figure suffice.
SAME, TWINS = 5e-3, 1e-2


class Gluing:
    """Mixes spliced guesses with plain ones, in the measure in which each kind has been paying.

    Args:
        trajectories: Those of a PDE.
        periods: The range of periods that is searched.
        discrete: The discrete symmetry after which the guesses close, if any.
    """

    def __init__(
        self, trajectories: Trajectories, periods: tuple[float, float], discrete: str | None
    ) -> None:
        self._trajectories, self._discrete = trajectories, discrete
        self._interval, self._lags = trajectories.lags(*periods)
        self._hopper = PseudoOrbits(trajectories, self._interval, periods[1])
        self._known: Index[bool] = Index()
        self._spliced: Iterator[Loop] = iter(())
        self._fates: deque[tuple[bool, bool]] = deque(maxlen=RECENT)
        """For each recent guess, whether it was spliced and whether it gave a new orbit."""
        self._is_long = are_long(periods, trajectories.scales)

    @property
    def is_ready(self) -> bool:
        return len(self._hopper) >= (2 if self._is_long else ENOUGH)

    def add(self, orbit: Loop) -> None:
        """Take pieces from this orbit too. It may be a rough one."""
        key, tolerance = invariants(orbit), TWINS if self._is_long else SAME
        key[0] *= not self._is_long  # the period
        if not self._known.find(key, tolerance):
            self._known.add(key, True)
            self._hopper.add(orbit)

    def mixed(
        self, plain: Iterable[Loop], chooser: GuessRanker, rng: np.random.Generator
    ) -> Iterator[tuple[Loop, bool]]:
        """Guesses, and whether each is spliced. Each is picked once `chooser` has the last fate."""
        plain = iter(plain)
        for _ in range(GUESSES_PER_TRAJECTORY):
            spliced = self._next(chooser, rng) if self.is_ready and self._is_due(rng) else None
            if (guess := spliced or next(plain, None)) is None:
                return
            before = chooser.news
            yield guess, guess is spliced
            self._fates.append((guess is spliced, chooser.news > before))

    def _is_due(self, rng: np.random.Generator) -> bool:
        """Draw each source's chance of success from its uncertainty, and see which is greater."""
        priors = LONG_FAILURES if self._is_long else PLAIN_FAILURES, SPLICED_FAILURES
        plain, spliced = (
            rng.beta(1 + self._fates.count((kind, True)), prior + self._fates.count((kind, False)))
            for kind, prior in zip((False, True), priors)
        )
        return bool(spliced > plain)

    def _next(self, chooser: GuessRanker, rng: np.random.Generator) -> Loop | None:
        if guess := next(self._spliced, None):
            return guess
        self._spliced = self._of_one_path(chooser, rng)
        return next(self._spliced, None)

    def _of_one_path(self, chooser: GuessRanker, rng: np.random.Generator) -> Iterator[Loop]:
        """The most novel among the returns that are nearest to being orbits."""
        path, jumps = self._hopper.path((1 + LENGTH) * self._lags[-1], chooser.footprints, rng)
        returns = self._trajectories.returns_along(path, self._interval, self._lags, self._discrete)
        if not returns.found:
            return
        starts, lags = np.array([(each.start, each.lag) for each in returns.found]).T
        prints = chooser.footprints.of_pieces(path, self._interval, starts, lags)
        squares = np.cumsum(jumps**2)
        inner = squares[starts + lags] - squares[starts]
        hopping = np.flatnonzero(inner > 0)  # any other goes round a known orbit
        ranked = hopping[np.argsort((inner + returns.gaps**2)[hopping])]
        left = ranked[: CLOSEST_IF_LONG if self._is_long else CLOSEST]
        for _ in range(math.ceil(TRIED * len(left))):
            rivals = rng.permutation(left)[:RIVALS]
            best = rivals[chooser.most_novel(prints[rivals], lags[rivals])]
            left = left[left != best]
            if guess := returns.guess(returns.found[best]):
                yield guess
