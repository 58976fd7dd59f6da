"""Guesses that start from the catalogue's orbits: `--guesses near` and `--guesses joined`."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import ClassVar

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.io.solution import ORBIT, Solution
from rpo.orbits.loop import Loop
from rpo.searching.guesses.recurrent import random_loops
from rpo.searching.guesses.segments.recurrences import distances, recurrences_from
from rpo.searching.guesses.source import Batch, BatchRequest, GuessContext, GuessSource
from rpo.searching.outcome import Guess, GuessOutcome
from rpo.symmetry.alignment import align

# The relative size of a perturbation that leaves an orbit within a period or two.
PERTURBATION = 0.15
# One batch perturbs this many orbits. Its segments start within this share of the longest period.
ORBITS_PERTURBED, START_SPAN = 6, 0.5
# Two orbits are compared at this many times each. The coarse solve mends the rest.
COMPARED_TIMES = 12
# This many pairs of orbits are compared for each guess.
PAIRS_PER_GUESS = 4


class _FromOrbits(GuessSource):
    """Falls back on another source while the catalogue's orbits give no guess."""

    origin: ClassVar[str]

    def __init__(self, context: GuessContext, fallback: GuessSource) -> None:
        self._context, self._fallback = context, fallback

    def batch(self, request: BatchRequest) -> Batch:
        context = self._context
        orbits = [each for each in context.known.stored() if each.kind == ORBIT]
        loops = list(self._loops(orbits, context.rng(request))) if orbits else []
        if not loops:
            return self._fallback.batch(request)
        guesses = [Guess(loop, self.origin) for loop in loops]
        return Batch(guesses, shows_chaos=context.chaos_test(loops[0].states(0.0)))

    def learn(self, outcome: GuessOutcome) -> None:
        self._fallback.learn(outcome)

    @abstractmethod
    def _loops(self, orbits: Sequence[Solution], rng: np.random.Generator) -> Iterator[Loop]:
        """The guesses of one batch."""

    def _loaded(self, orbit: Solution) -> Loop:
        """The orbit's loop with the spatial modes of a guess, and all else unchanged."""
        loop = orbit.load_loop().on(self._context.problem.group)
        return loop.resized(loop.resolution.with_space(self._context.scales.resolution))


class NearOrbits(_FromOrbits):
    """Recurrences of short trajectories that start beside known orbits.

    These reach parts of the state space that the attractor's own trajectories seldom visit.
    """

    origin = "near"

    def _loops(self, orbits: Sequence[Solution], rng: np.random.Generator) -> Iterator[Loop]:
        context, trajectories = self._context, self._context.trajectories
        space, discrete = context.problem.space, context.plan.discrete
        for index in rng.integers(len(orbits), size=ORBITS_PERTURBED):
            loop = self._loaded(orbits[index])
            state = space.wrapped(loop.states(rng.uniform(0, loop.period)))
            state = trajectories.subspace.project(state)
            direction = trajectories.random_state(rng) - trajectories.random_state(rng)
            state = (
                state + PERTURBATION * space.norm(state) / (space.norm(direction) or 1) * direction
            )
            found = recurrences_from(trajectories, state, context.periods, discrete, START_SPAN)
            if not isinstance(found, Failure):
                yield from islice(random_loops(found, rng), context.options.batch_size)


class JoinedOrbits(_FromOrbits):
    """One period of an orbit and then one of another, joined where the two come closest."""

    origin = "joined"

    def _loops(self, orbits: Sequence[Solution], rng: np.random.Generator) -> Iterator[Loop]:
        context, group = self._context, self._context.problem.group
        (shortest, longest), count = context.periods, context.options.batch_size
        periods, pairs = np.array([orbit.period for orbit in orbits]), []
        for first in rng.integers(len(orbits), size=PAIRS_PER_GUESS * count):
            total = periods + periods[first]
            partners = np.flatnonzero((shortest <= total) & (total <= longest))
            if partners.size and not context.trajectories.deadline.passed():
                mirror = (None, *group.elements)[rng.integers(1 + len(group.elements))]
                other = self._loaded(orbits[rng.choice(partners)]).moved(group.identity(mirror))
                pairs.append(self._closest(self._loaded(orbits[first]), other))
        for _, one, other in sorted(pairs, key=lambda pair: pair[0])[:count]:
            if not context.trajectories.deadline.passed():
                yield self.joined(one, other)

    def joined(self, one: Loop, other: Loop) -> Loop:
        """The loop that follows `one` for a period and then an image of `other`."""
        group, scales = self._context.problem.group, self._context.scales
        duration, junction = one.period + other.period, one.states(one.period)
        element = align(group, junction, other.states(0.0))[0]
        turns = group.space.whole_turns(junction - group.move(element, other.states(0.0)))

        def curve(times: Array) -> Array:
            early = one.states(times)
            late = group.move(element, other.states(times - one.period)) + turns
            # Fade from one to the other, since a jump would spoil the whole temporal spectrum.
            fade = (1 + np.tanh((times - one.period) * scales.time_resolution / 2)) / 2
            return np.asarray(early + ((late - early).T * fade).T)

        path = curve(np.linspace(0, duration, 2 * scales.time_points(duration) + 1))
        closing = align(group, path[0], path[-1], self._context.plan.discrete)[0]
        if not (one.time_map.is_uniform and other.time_map.is_uniform):
            return Loop.time_mapped(group, curve, duration, closing)
        loop = Loop.from_trajectory(group, path, duration, closing)
        return loop.resized((*scales.resolution, scales.time_points(loop.period)))

    def _closest(self, one: Loop, other: Loop) -> tuple[float, Loop, Loop]:
        """How close two loops come up to the group, and both with that moment as their start."""
        fractions = np.arange(COMPARED_TIMES) / COMPARED_TIMES
        rows, columns = np.indices((COMPARED_TIMES, COMPARED_TIMES)).reshape(2, -1)
        firsts, seconds = one.states(fractions * one.period), other.states(fractions * other.period)
        gaps = distances(self._context.trajectories, firsts[rows], seconds[columns])[0]
        best = gaps.argmin()
        one = one.delayed(fractions[rows[best]] * one.period)
        return gaps[best], one, other.delayed(fractions[columns[best]] * other.period)
