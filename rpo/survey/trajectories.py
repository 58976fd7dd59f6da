"""Guesses for a search: pieces of trajectories that nearly close, up to the group."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.ndimage import minimum_filter

from rpo.core.arrays import Array
from rpo.core.fourier import ladder
from rpo.equation.problem import Problem
from rpo.orbits.decay import units
from rpo.orbits.loop import Loop
from rpo.orbits.subspace import Subspace
from rpo.survey.estimates import Cause, NoRecurrence, ScaleEstimates
from rpo.survey.limit_sets import EFFORT, FIRST_EFFORT, End, LimitSet, follow
from rpo.survey.ode_segment import cycle_loop, loop_along
from rpo.survey.recurrences import Recurrence, Recurrences
from rpo.survey.scales import forced_multiples
from rpo.symmetry.alignment import best_overlaps, polish
from rpo.symmetry.group import Element
from rpo.timestepping.etdrk4 import Etdrk4
from rpo.timestepping.lsoda import Lsoda, Track
from rpo.timestepping.rates import unforced
from rpo.timestepping.step_size import is_at_rest, is_bounded

GUESSES_PER_TRAJECTORY = 24
# A trajectory is as long as this many of the longest periods.
TRAJECTORY_PERIODS = 12
# Close returns converge a little more often, but to the same few orbits. So the relative distance
# that counts as close widens between these, and is halfway after this many trajectories.
CLOSE, FAR, WIDENING = 0.5, 1.0, 200
FALLBACK_GUESSES = 6
# So many pairs of states are compared in one call, whose tables then stay in the cache.
PAIRS_AT_ONCE = 128
# Rounding errors leave a subspace exponentially: project them away after this long, in 1/σ.
PROJECT_EVERY = 20.0
# A path is looked at after this many steps of one mode, in case it has blown up or time is up.
WORK_A_PIECE = 200_000
# A path that blows up is tried again with the step shortened and the grid refined by these factors.
REFINEMENTS = ((4, 1.5), (16, 2.0))
# The longest period of an ODE is sampled no more often than this. Spikes may fall between the
# samples, since a guess is then traced afresh.
MAX_LAGS = 500
# A state that stays within this share of a transient's swing from its end has come to rest.
ARRIVED = 0.1
# A trajectory that spirals out never overflows, but gets ever faster. It has run away once LSODA
# needs this many times the effort that is usual on the attractor.
RUNAWAY_EFFORT = 20
# A start beside a state of the survey differs from it by this share.
BESIDE = 1e-3
# A forcing's period gets at least this many samples.
FEWEST_FORCED = 24
# Trajectories are chaotic if a difference of the first share grows to the second.
NUDGE, PARTED = 1e-7, 3e-2


def reach(trajectories_so_far: int) -> float:
    """The relative distance up to which a return counts as close."""
    return CLOSE + (FAR - CLOSE) * trajectories_so_far / (trajectories_so_far + WIDENING)


class Trajectories:
    """Trajectories at the resolution of guesses, inside a subspace if one is given.

    A method that integrates raises `NoRecurrence` if the trajectory blows up or time is up.
    """

    def __init__(self, problem: Problem, scales: ScaleEstimates, subspace: Subspace) -> None:
        self.problem, self.scales, self.subspace = problem, scales, subspace
        self.is_late: Callable[[], bool] = lambda: False
        """Tells whether time is up."""
        self._sizes = problem.space.per_field(np.array(scales.sizes))
        self.units = problem.space.per_field(units(problem.group, np.array(scales.sizes)))
        """The unit of each field in distances."""

    def random_state(self, rng: np.random.Generator, cloud: int = 0) -> Array:
        """A state (field, *modes) from the cloud with that place in `scales.clouds`."""
        space, shape = self.problem.space, self.scales.shape
        state = self.subspace.project(space.random(rng, shape, max(3, max(shape, default=0) / 8)))
        direction = state / (space.norm(state) or 1.0)
        return self.subspace.project(self.scales.clouds[cloud].state(space, direction, rng))

    def cloud_of(self, number: int) -> int:
        """Every other trajectory starts where the survey did well, and the rest go round."""
        return number // 2 % (len(self.scales.clouds) if number % 2 else 2)

    def can_settle(self, discrete: str | None) -> bool:
        """Whether `settled` serves: for an ODE that showed no chaos, with no symmetry in play."""
        return self.scales.settles and not (
            len(self.problem.group) or self.subspace.names or discrete
        )

    def settled(self, rng: np.random.Generator, number: int, effort: float = EFFORT) -> LimitSet:
        """What becomes of an ODE's trajectory with this number, within `effort` evaluations."""
        start = self.random_state(rng, self.cloud_of(number))
        fate = follow(self.problem, start, effort, self.is_late)
        if fate.end is End.RUNS_AWAY:
            raise NoRecurrence(Cause.BLOW_UP)
        return fate

    def on_attractor(self, rng: np.random.Generator, cloud: int | None = None) -> Array:
        """Where a state from that cloud is after the transient.

        With none named it is the first, or else a neighbour of a state that the survey passed.
        """
        space, examples = self.problem.space, self.scales.examples
        intervals = min(math.ceil(self.scales.transient * self.scales.rate / PROJECT_EVERY), 64)
        # The random length keeps trajectories apart even where they all converge.
        interval = self.scales.transient * rng.uniform(1, 1.3) / intervals
        try:
            return space.wrapped(
                self.path(self.random_state(rng, cloud or 0), interval, intervals)[-1]
            )
        except NoRecurrence as death:
            if cloud is not None or death.reason is not Cause.BLOW_UP or not examples:
                raise
        example = space.resize(examples[rng.integers(len(examples))], self.scales.shape)
        state = self.subspace.project(example + self._nudge(example, rng) * BESIDE)
        return space.wrapped(self.path(state, interval, intervals)[-1])

    def in_transient(self, rng: np.random.Generator, cloud: int = 0) -> Array:
        """Where a random state is once its fastest modes have decayed."""
        return self.path(self.random_state(rng, cloud), self.scales.transient / 10, 1)[-1]

    def path(self, state: Array, interval: float, intervals: int) -> Array:
        """The state, and its successors at even intervals: (intervals + 1, field, *modes)."""
        space, shape, step = self.problem.space, state.shape[1:], self.scales.step
        path = None if self.scales.stiff else self._stepped(state, interval, intervals, step)
        if path is not None:
            return path
        if not space.dimension:
            flow = Lsoda(self.problem)

            def advance(start: Array, count: int) -> Array:
                span, times = interval * count, interval * np.arange(count + 1)
                usual = EFFORT * span / self.scales.periods[1] if self.scales.stiff else span / step
                allowed = RUNAWAY_EFFORT * usual + FIRST_EFFORT
                return flow.states(flow.at(flow.points(start[None])[0], times, None, allowed))

            piece = math.ceil(self.scales.periods[1] / interval)
            if (path := self._in_pieces(advance, state, interval, intervals, piece)) is not None:
                return path
        for shrink, finer in REFINEMENTS if space.dimension else ():
            start = space.resize(state, tuple(ladder(finer * count) - 1 for count in shape))
            if (path := self._stepped(start, interval, intervals, step / shrink)) is not None:
                return space.resize(path, shape)
        raise NoRecurrence(Cause.BLOW_UP)

    def lively_path(self, state: Array, interval: float, intervals: int, least: int) -> Array:
        """A path without the end at which it has come to rest, if that leaves `least` samples."""
        path = self.path(state, interval, intervals)
        if not is_at_rest(self.problem, path, interval * self.scales.rate, self.scales.amplitude):
            return path
        moduli = np.abs(self.problem.group.modulo_offsets(path)) / self._sizes
        away = np.linalg.norm((moduli - moduli[-1]).reshape(len(path), -1), axis=1)
        end = np.flatnonzero(away > ARRIVED * away.max()).max(initial=0)
        # A transient that only decays passes no orbit.
        if end < least or np.abs(np.diff(away[:end])).sum() < 3 * away.max():
            raise NoRecurrence(Cause.AT_REST)
        return path[:end]

    def is_chaotic(self, state: Array, duration: float, rng: np.random.Generator) -> bool:
        """Whether a neighbour of `state` parts from it in `duration`, if only for a while."""
        space, samples = self.problem.space, 64
        sizes, nudge = self._sizes, NUDGE * self._nudge(state, rng)
        one, other = (self.path(z, duration / samples, samples) for z in (state, state + nudge))
        # A slight lag looks large during a spike, so the largest differences do not count.
        return bool(np.quantile(space.norm((one - other) / sizes), 0.85) > PARTED)

    def loop(self, segment: Array, duration: float, closing: Element) -> Loop:
        """A guess at the search's resolution, from even samples that include both ends."""
        loop = Loop.from_trajectory(self.problem.group, segment, duration, closing)
        return loop.resized((*self.scales.resolution, self.scales.time_points(loop.period)))

    def traced(self, segment: Array, duration: float, closing: Element) -> Loop:
        """As `loop`, for a piece of a trajectory, which is followed afresh if it has spikes."""
        if not self.scales.uneven:
            return self.loop(segment, duration, closing)
        return loop_along(self.problem, segment[0], duration, closing)

    def cycle(self, track: Track) -> Loop:
        """A guess from one period of an attracting cycle."""
        return cycle_loop(self.problem, track)

    def close_returns(
        self, start: Array, periods: tuple[float, float], discrete: str | None,
        rng: np.random.Generator, length: float = TRAJECTORY_PERIODS, farthest: float = FAR,
    ) -> Iterator[Loop]:  # fmt: skip
        """A random choice among the `returns` whose gap is at most `farthest`, as guesses."""
        returns = self.returns(start, periods, discrete, length)
        gaps = returns.gaps
        # On a large attractor nothing returns closely, and the closest must do.
        is_close = gaps <= max(farthest, np.sort(gaps)[:FALLBACK_GUESSES].max(initial=0))
        for index in rng.permutation(np.flatnonzero(is_close))[:GUESSES_PER_TRAJECTORY]:
            if (guess := returns.guess(returns.found[index])) is not None:
                yield guess

    def returns(
        self, start: Array, periods: tuple[float, float], discrete: str | None, length: float
    ) -> Recurrences:
        """Local minima, over start and lag, of the distance that is left after the best drift.

        Args:
            start: The state (field, *modes) from which the trajectory is followed.
            periods: The shortest and the longest lag.
            discrete: The discrete symmetry after which the guesses close, if any.
            length: The span of the starts, in units of the longest lag.
        """
        interval, lags = self.lags(*periods)
        path = self.lively_path(start, interval, int((1 + length) * lags[-1]), 2 * lags[0] + 8)
        if len(path) <= (1 + length) * lags[-1]:
            lags = lags[lags < 0.7 * len(path)]
        return self.returns_along(path, interval, lags, discrete)

    def returns_along(
        self, path: Array, interval: float, lags: Array, discrete: str | None
    ) -> Recurrences:
        """The `returns` of a path whose samples are `interval` apart, among some `lags`."""
        starts = np.arange(0, len(path) - lags[-1], max(2, lags[-1] // 24))
        table = self.gap_table(path, starts, lags, discrete)
        if self.problem.space.forced:  # each lag is a period of its own
            minima = table == minimum_filter(table, (3, 1), mode="nearest")
        else:
            minima = table == minimum_filter(table, 3, mode="nearest")
            minima[:, [0, -1]] = False
        rows, columns = np.nonzero(minima)
        members = zip(table[minima].tolist(), starts[rows].tolist(), lags[columns].tolist())
        found = [Recurrence(gap, first, lag, discrete) for gap, first, lag in members]

        def guess(piece: Recurrence) -> Loop | None:
            segment = path[piece.start : piece.start + piece.lag + 1]
            closing = self.closing(segment, discrete)
            return self.traced(segment, piece.lag * interval, closing) if closing else None

        return Recurrences(path, interval, found, guess)

    def gap_table(self, path: Array, starts: Array, lags: Array, discrete: str | None) -> Array:
        """The `distances` (start, lag) between samples of a path and the images of later ones."""
        ends = self.problem.group.reflect(discrete, path)
        first, later = np.repeat(starts, len(lags)), np.add.outer(starts, lags).ravel()
        pieces = (slice(at, at + PAIRS_AT_ONCE) for at in range(0, len(first), PAIRS_AT_ONCE))
        gaps = [self.distances(path[first[each]], ends[later[each]])[0] for each in pieces]
        return np.concatenate(gaps).reshape(len(starts), len(lags))

    def closing(self, segment: Array, discrete: str | None) -> Element | None:
        """The element that best closes a piece of a path; None if it leaves the subspace."""
        group = self.problem.group
        drift = self.distances(segment[:1], group.reflect(discrete, segment[-1:]))[1][0]
        closing = polish(group, segment[0], segment[-1], Element(drift, discrete))[0]
        return closing if self.subspace.holds(group.act(closing, segment[-1]), 1e-3) else None

    def distances(self, targets: Array, states: Array) -> tuple[Array, Array]:
        """For each pair, the least relative distance over the group, and its drift."""
        space = self.problem.space
        targets, states = targets / self.units, states / self.units
        overlaps, drifts = best_overlaps(self.problem.group, targets, states)
        targets, states = map(self.problem.group.modulo_offsets, (targets, states))
        energy = space.dot(targets, targets) + space.dot(states, states) + 1e-300
        return np.sqrt(2 * np.maximum(1 - 2 * overlaps / energy, 0)), drifts

    def _nudge(self, state: Array, rng: np.random.Generator) -> Array:
        """A random perturbation, as large as the fields are."""
        space = self.problem.space
        nudge = self.subspace.project(self._sizes * space.random(rng, state.shape[1:]))
        if not space.dimension:  # in proportion, so that what is positive stays so
            nudge = nudge * np.minimum(np.abs(state) / self._sizes, 1)
        return unforced(space, nudge)

    def lags(self, shortest: float, longest: float) -> tuple[float, Array]:
        """The time between samples, and the numbers of them after which to look for returns."""
        interval = min(1 / self.scales.time_resolution, longest / 24)
        if self.scales.uneven:
            interval = max(interval, longest / MAX_LAGS)
        if not self.problem.space.forced:
            first = max(2, int(shortest / interval) - 1)
            return interval, np.arange(first, int(longest / interval) + 3)
        samples = max(FEWEST_FORCED, math.ceil(self.problem.forcing_period / interval))
        if not (multiples := forced_multiples(self.problem, shortest, longest)):
            raise NoRecurrence(Cause.NO_RETURNS)
        return self.problem.forcing_period / samples, samples * np.array(multiples)

    def _stepped(self, state: Array, interval: float, intervals: int, step: float) -> Array | None:
        flow = Etdrk4(self.problem, state.shape[1:], interval, step)
        piece = WORK_A_PIECE // (flow.stride * state.size)
        return self._in_pieces(flow.path, state, interval, intervals, piece)

    def _in_pieces(
        self, advance: Callable[[Array, int], Array], state: Array, interval: float,
        intervals: int, piece: int,
    ) -> Array | None:  # fmt: skip
        """A path of `intervals`, made `piece` of them at a time. None means a blow-up."""
        if self.subspace.names:
            piece = min(piece, int(PROJECT_EVERY / (self.scales.rate * interval)))
        pieces, piece = [state[None]], max(1, piece)
        for done in range(0, intervals, piece):
            if self.is_late():
                raise NoRecurrence(Cause.OUT_OF_TIME)
            later = advance(pieces[-1][-1], min(piece, intervals - done))[1:]
            if not is_bounded(later, state):
                return None
            pieces.append(self.subspace.project(later))
        return np.concatenate(pieces)
