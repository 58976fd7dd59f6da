"""Choose the trajectories of a search, and the guesses that each gives."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import Reason
from rpo.io.solution import EQUILIBRIUM, ORBIT, Solution
from rpo.orbits.loop import Loop
from rpo.searching.closings import any_returns
from rpo.searching.guesses import seed_orbits
from rpo.searching.guesses.bursts import Bursts
from rpo.searching.guesses.from_orbits import BREEDERS
from rpo.searching.guesses.gluing import Gluing
from rpo.searching.guesses.steady import snapshots
from rpo.searching.occupation import OccupationEmbedding
from rpo.searching.ranking import GuessRanker
from rpo.survey.estimates import Cause, NoRecurrence
from rpo.survey.limit_sets import EFFORT, End
from rpo.survey.recurrences import Recurrences
from rpo.survey.trajectories import (
    GUESSES_PER_TRAJECTORY,
    TRAJECTORY_PERIODS,
    Trajectories,
    reach,
)
from rpo.timestepping.lsoda import Lsoda, Track

GUESSES = ("returns", *BREEDERS)
# While no orbit is known, the longest period doubles after this many guesses, or two
# trajectories without chaos, up to this often.
WIDEN_AFTER, MAX_WIDENINGS = 60, 6
# A trajectory without chaos has the same few returns over and over, so this many are enough.
CALM_GUESSES = 4
# A PDE's guesses are picked from a trajectory as long as this many of the longest periods.
SIFTED_PERIODS = 40
# While no orbit is known, each trajectory that does not settle is followed twice as far as the
# last, up to this many times as far as the first.
MAX_EFFORT = 16
# The evaluations that a trajectory gets for each step of a known cycle: about ten turns.
EFFORT_A_STEP = 20


@dataclass(frozen=True)
class Plan:
    """What decides the guesses. Runs with one plan continue each other's series of them."""

    periods: tuple[float, float]
    seed: int
    kind: str
    discrete: str | None
    subspace: tuple[str, ...]
    guesses: str


@dataclass(eq=False)
class Batch:
    """What one trajectory gives."""

    origin: str = "returns"
    """Where the latest guess really came from: one of `GUESSES`, "spliced" or "snapshots"."""
    guesses: Iterable[Loop] = field(default_factory=list)
    cycles: list[Track] = field(default_factory=list)
    """Attracting cycles, each a guess that needs no rough solve."""
    cause: Reason | None = None
    """How the trajectory died, if it did."""
    stretch: tuple[Array, float] | None = None
    """A state and a duration over which to look for chaos."""


class Supply:
    """The guesses of a plan, one numbered trajectory at a time.

    Args:
        trajectories: The equation's trajectories.
        plan: What is sought.
        bounded: Whether the user set the range of periods, so that it may not be changed.
        any_closing: Whether orbits may close after any discrete symmetry, in place of the plan's.
    """

    def __init__(
        self, trajectories: Trajectories, plan: Plan, bounded: bool, any_closing: bool = False
    ) -> None:
        self.any_closing = any_closing
        self.chooser: GuessRanker | None = None
        """It picks a PDE's returns, and is to be told of each orbit that they lead to."""
        self.trajectories, self.plan, self.bounded = trajectories, plan, bounded
        space = trajectories.problem.space
        self._is_plane = space.dimension > 1 and not space.forced
        # On a line, returns reach the rare states as well.
        self._bursts = Bursts(trajectories) if self._is_plane else None
        # A hop would leave a subspace, and would not keep the phase of a forcing or of an angle.
        group = trajectories.problem.group
        may_hop = space.dimension == 1 and group.linear is group and not plan.subspace
        self._splicer = None
        if may_hop and plan.kind == ORBIT and not (space.angles or any_closing):
            self._splicer = Gluing(trajectories, plan.periods, plan.discrete)
        is_long = self._splicer and seed_orbits.are_long(plan.periods, trajectories.scales)
        self._stones = list(range(len(seed_orbits.RANGES))) if is_long else []
        """The ranges in which stepping stones are yet to be sought."""
        self._follows_to_the_end = trajectories.can_settle(plan.discrete)
        self._surveyed = list(trajectories.scales.cycles) if self._follows_to_the_end else []
        steps = max((len(cycle.times) for cycle in self._surveyed), default=0)
        self._effort = self._least_effort = max(EFFORT, EFFORT_A_STEP * steps)

    def batch(
        self, number: int, calm: int, fruitless: int | None, known: Callable[[], Sequence[Solution]]
    ) -> Batch:
        """The guesses of trajectory `number`.

        Args:
            number: With the plan's seed, it selects the random state.
            calm: How many trajectories in a row have shown no chaos and brought nothing new.
            fruitless: The number of guesses so far if no orbit is known, and else None.
            known: Gives the catalogue's orbits.
        """
        plan, trajectories, batch = self.plan, self.trajectories, Batch()
        rng = np.random.default_rng([plan.seed, number])
        try:
            if plan.kind != ORBIT:
                moving = plan.kind != EQUILIBRIUM
                return Batch("snapshots", list(snapshots(trajectories, rng, moving, number)))
            if plan.guesses in BREEDERS and (orbits := known()):
                breed = BREEDERS[plan.guesses]
                if bred := list(breed(trajectories, orbits, plan.periods, plan.discrete, rng)):
                    stretch = bred[0].states(0.0), self._long_enough()
                    return Batch(plan.guesses, bred, stretch=stretch)
            if self._surveyed:
                batch.cycles, self._surveyed = self._surveyed, []
            elif self._follows_to_the_end and (trajectories.scales.uneven or number % 3 != 1):
                # The other third pass by the attractor's unstable neighbours, such as the cycle
                # that it has doubled.
                self._add_settling(batch, number, calm, fruitless is not None, rng)
            else:
                self._add_returns(batch, number, calm, fruitless, rng)
        except NoRecurrence as death:
            batch.cause = death.reason
        return batch

    def meet(self, loop: Loop) -> None:
        """Take note of a rough solution. If it is too short to be stored, it may yet be spliced."""
        if not loop.is_steady and loop.period < self.plan.periods[0]:
            self._keep(loop)

    def _add_returns(
        self, batch: Batch, number: int, calm: int, fruitless: int | None, rng: np.random.Generator
    ) -> None:
        """Close returns on the attractor, or on the way there if it may be a simple one."""
        plan, trajectories, scales = self.plan, self.trajectories, self.trajectories.scales
        if not scales.persistent or (number % 2 and (plan.subspace or calm > 0)):
            start = trajectories.in_transient(rng, number // 2 % 2)
            batch.cause = None if scales.persistent else Cause.AT_REST
        else:
            start = trajectories.on_attractor(rng)
        shortest, longest = plan.periods
        if not self.bounded:  # favour short orbits, but the estimate may also be too short
            # With corners, a long orbit needs a great many points.
            share = rng.uniform(0.2, 0.5 if trajectories.problem.definition.has_corners else 1)
            longest = shortest + share * (longest - shortest)
            if fruitless is not None:
                longest *= 2 ** min(max(fruitless // WIDEN_AFTER, calm // 2), MAX_WIDENINGS)
        space, discrete = trajectories.problem.space, plan.discrete
        few = (calm > 0 or scales.settles) and not plan.subspace
        count, periods = CALM_GUESSES if few else GUESSES_PER_TRAJECTORY, (shortest, longest)
        if self.any_closing and self._is_plane:
            returns = any_returns(trajectories, start, periods, rng)
            batch.guesses = self._chosen(returns, discrete, count, rng)
        else:
            if self.any_closing:  # guesses are cheap here, so each trajectory serves one element
                names = (None, *trajectories.problem.group.elements)
                discrete = names[rng.integers(len(names))]
            if self._stones and not few:
                batch.guesses = seed_orbits.guesses(trajectories, start, self._stones.pop(0))
            elif space.dimension and not few:
                returns = trajectories.returns(start, periods, discrete, SIFTED_PERIODS)
                plain = self._chosen(returns, discrete, count, rng)
                batch.guesses = self._with_splices(batch, plain, rng)
            else:
                loops = trajectories.close_returns(
                    start, periods, discrete, rng, farthest=reach(number)
                )
                batch.guesses = list(islice(loops, count))
        batch.stretch = start, self._long_enough()

    def _chosen(
        self, returns: Recurrences, discrete: str | None, count: int, rng: np.random.Generator
    ) -> Iterable[Loop]:
        """A PDE's guesses are dear, so each is picked in the light of what the others gave."""
        if not returns.found:
            return []
        if self._bursts:
            returns = self._bursts.added_to(returns, self.plan.periods, discrete, rng)
        if self.chooser is None:
            footprints = OccupationEmbedding(self.trajectories, returns.path)
            self.chooser = GuessRanker(footprints, self.plan.periods, self._is_plane, self._keep)
        return self.chooser.guesses(returns, count, rng)

    def _keep(self, orbit: Loop) -> None:
        if self._splicer:
            self._splicer.add(orbit)

    def _with_splices(
        self, batch: Batch, plain: Iterable[Loop], rng: np.random.Generator
    ) -> Iterator[Loop]:
        if not (self._splicer and self.chooser):
            yield from plain
            return
        for guess, is_spliced in self._splicer.mixed(plain, self.chooser, rng):
            batch.origin = "spliced" if is_spliced else "returns"
            yield guess

    def _add_settling(
        self, batch: Batch, number: int, calm: int, fruitless: bool, rng: np.random.Generator
    ) -> None:
        """The cycle on which a trajectory of an ODE ends, and close returns on the way there."""
        trajectories = self.trajectories
        fate = trajectories.settled(rng, number, self._effort)
        batch.cycles = [fate.cycle] if fate.cycle else []
        batch.cause = Cause.AT_REST if fate.end is End.RESTS else None
        transient = fate.transient
        if fate.end is End.WANDERS:
            self._effort = (
                min(2 * self._effort, MAX_EFFORT * EFFORT) if fruitless else self._least_effort
            )
        if fate.cycle and trajectories.scales.uneven:  # such guesses are dear, and seldom new
            return
        shortest, longest = self.plan.periods
        longest = min(longest, transient.duration / 2)
        if transient.turns < 3 * (fate.cycle.turns if fate.cycle else 2) or longest < shortest:
            return
        start = Lsoda(trajectories.problem).states(transient.points[0])
        length = min(TRAJECTORY_PERIODS, transient.duration / longest - 1)
        returns = trajectories.close_returns(start, (shortest, longest), None, rng, length)
        batch.guesses = list(islice(returns, CALM_GUESSES if calm >= 0 else GUESSES_PER_TRAJECTORY))
        batch.stretch = start, min(transient.duration, self._long_enough())

    def _long_enough(self) -> float:
        """A time in which even weak chaos shows."""
        scales = self.trajectories.scales
        return max(2 * scales.transient, TRAJECTORY_PERIODS * scales.periods[1])
