"""Pseudo-orbits: paths that follow known orbits, and jump between them where they come close."""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from rpo.core.arrays import Array
from rpo.orbits.loop import Loop
from rpo.searching.guesses.segments.occupation import OccupationEmbedding
from rpo.searching.guesses.segments.recurrences import distances
from rpo.survey.trajectories import Trajectories
from rpo.symmetry.alignment import polish
from rpo.symmetry.group import Element

# A path stays on an orbit for between these shares of the longest period that is sought. It then
# leaves at the best moment within a further share.
STAY, WINDOW = (0.1, 0.5), 0.1
# It may jump to this many random states of the other orbits. More would give smaller jumps, but to
# the same few neighbours. Moduli pick a shortlist, which is then aligned.
DRAWN, SHORTLIST = 1000, 12
# So many of the latest orbits are kept.
KEPT = 500


class PseudoOrbit(NamedTuple):
    """Even samples of a path, and the relative size of the jump that leads to each: mostly 0."""

    path: Array
    jumps: Array


class PseudoOrbits:
    """Orbits at the resolution of guesses, and paths along them.

    Args:
        trajectories: Those of a PDE.
        interval: The time between the samples of a path.
        longest: The longest period that is sought.
    """

    def __init__(self, trajectories: Trajectories, interval: float, longest: float) -> None:
        self._trajectories, self._interval, self._lag = trajectories, interval, longest / interval
        self._orbits: deque[tuple[Loop, Array]] = deque(maxlen=KEPT)

    def __len__(self) -> int:
        return len(self._orbits)

    def add(self, orbit: Loop) -> None:
        scales = self._trajectories.scales
        points = min(orbit.resolution.time, 2 * scales.time_points(orbit.period))
        loop = orbit.on(self._trajectories.problem.group).resized((*scales.resolution, points))
        times = self._interval * np.arange(math.ceil(loop.period / self._interval))
        self._orbits.append((loop, loop.states(times)))

    def path(
        self, intervals: int, embedding: OccupationEmbedding, rng: np.random.Generator
    ) -> PseudoOrbit:
        """A random path. There must be two orbits or more."""
        group, (loops, samples) = self._trajectories.problem.group, zip(*self._orbits)
        owners = np.repeat(np.arange(len(loops)), [len(each) for each in samples])
        places = np.concatenate([np.arange(len(each)) for each in samples])
        moduli = embedding.moduli(states := np.concatenate(samples))
        at, element = rng.integers(len(states)), group.identity(None)
        pieces, jumps = [], [0.0]
        while len(jumps) <= intervals + 1:
            stay = 1 + int(rng.uniform(*STAY) * self._lag)
            steps = places[at] + np.arange(stay + 1 + int(WINDOW * self._lag))
            piece = group.move(element, loops[owners[at]].states(self._interval * steps))
            drawn = rng.choice(np.flatnonzero(owners != owners[at]), DRAWN)
            exits, entries = _closest_pairs(embedding.moduli(piece[stay:]), moduli[drawn])
            best, element, jump = self._best_fit(piece[stay + exits], states[drawn[entries]])
            pieces.append(piece[: stay + exits[best]])
            jumps += [0.0] * (len(pieces[-1]) - 1) + [jump]
            at = drawn[entries[best]]
        return PseudoOrbit(
            np.concatenate(pieces)[: intervals + 1], np.array(jumps[: intervals + 1])
        )

    def _best_fit(self, targets: Array, states: Array) -> tuple[int, Element, float]:
        """The pair that an element brings closest, that element, and the distance that is left."""
        group = self._trajectories.problem.group
        names = (None, *group.elements)
        fits = [distances(self._trajectories, targets, group.reflect(n, states)) for n in names]
        view, pair = divmod(int(np.argmin([gaps for gaps, _ in fits])), len(states))
        start = Element(fits[view][1][pair], names[view])
        return pair, *polish(group, targets[pair], states[pair], start)


def _closest_pairs(first: Array, second: Array) -> tuple[Array, Array]:
    """The rows of each that make the shortlist of nearest pairs."""
    squares = (first**2).sum(axis=1)[:, None] - 2 * first @ second.T + (second**2).sum(axis=1)
    return np.divmod(np.argpartition(squares.ravel(), SHORTLIST)[:SHORTLIST], len(second))
