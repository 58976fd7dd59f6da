"""The scales of a PDE, from one trajectory whose step and grid adapt as it goes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import TAU, Array, Shape
from rpo.core.errors import InputError
from rpo.equation.problem import Problem
from rpo.survey import estimates as read
from rpo.survey import initial_states as sources
from rpo.survey.estimates import Cause, NoRecurrence, ScaleEstimates
from rpo.survey.initial_states import InitialDistribution
from rpo.timestepping.etdrk4 import Etdrk4, linearised_field
from rpo.timestepping.rates import measured, nonlinear_rate
from rpo.timestepping.step_size import accurate_step, is_at_rest, is_bounded

# The trajectory adapts for some rounds, and is then measured. Times are in units of 1/σ. In more
# dimensions each step costs more, but one state also holds more independent samples.
ROUND, SAMPLES_A_UNIT = 40.0, 8
ROUNDS, SURVEY, STEP_PROBES = {1: 8, 2: 3}, {1: 1500.0, 2: 160.0}, {1: 8, 2: 2}
# The path is looked at after this many samples, so that a blow-up or the deadline ends it early.
PIECE = 64
# Guesses keep the modes down to these shares of the root mean square of the largest.
SPATIAL_DECAY, TEMPORAL_DECAY = 2e-2, 5e-3
# The survey's own spectra fall this far.
RESOLVED = {1: 5e-4, 2: 3e-3}
# The default range of periods reaches this many oscillations of the amplitudes.
LONGEST = 4.0
# It also reaches this many swings of the energy, if they keep time to the second share.
REGULAR_SWINGS, REGULAR = 3.0, 0.1
# After this many trajectories have come to rest, the others are taken to do so too.
MAX_RESTING = 3
# The wavenumbers along each axis at which growth is looked for: in the linear part, and about a
# uniform state.
LINEAR_MODES, UNIFORM_MODES = 4096, 256
ROUND_OFF = 1e-12


@dataclass(frozen=True)
class Patience:
    """How far a trajectory is refined before it is taken to blow up."""

    refinements: tuple[tuple[int, float], ...]
    """The factors by which the step is shortened and the grid refined, in turn."""
    growth: int
    """The factor by which the grid may outgrow its start, along each axis."""
    steps_a_sample: int


# Many clouds lie outside every basin, so all are first tried briefly.
BRIEF = Patience(((1, 1.0), (4, 1.0), (16, 1.5)), 16, 100)
THOROUGH = Patience(((1, 1.0), (4, 1.5), (16, 2.0), (64, 4.0)), 128, 1000)
MAX_MODES = 300_000


@dataclass(frozen=True, eq=False)
class Path:
    """States at even times, and the step that led from each to the next."""

    states: Array
    interval: float
    step: float
    persistent: bool = True


def survey_pde(
    problem: Problem, declared: Sequence[InitialDistribution], is_late: Callable[[], bool]
) -> ScaleEstimates:
    """Try one cloud after another until a trajectory stays alive, and measure that one.

    If all come to rest, the first one's transient is measured.

    Args:
        problem: An equation with at least one spatial axis.
        declared: The clouds that the problem asks for. If there are none, they are sought.
        is_late: Tells whether time is up.

    Raises:
        Barren: Every trajectory blows up on finer steps and grids too, or time is up.
        InputError: The equation is ill-posed.
    """
    survey, clouds = _Survey(problem, is_late), list(declared or _clouds(problem))
    for patience in (BRIEF, THOROUGH):
        resting, undecided = [], False
        for cloud in clouds:
            path = survey.follow(cloud, patience)
            if path and path.persistent:
                return survey.measure(cloud, path)
            resting += [(cloud, path)] if path else []
            undecided |= not (path or resting)
            if len(resting) == MAX_RESTING:
                break
        if resting and (patience is THOROUGH or not undecided or len(resting) > 1):
            return survey.measure(*resting[0])
    raise NoRecurrence(Cause.BLOW_UP)


def _clouds(problem: Problem) -> list[InitialDistribution]:
    """The plain clouds and those about uniform states. A positive uniform state comes first."""
    space = problem.space
    first: list[InitialDistribution] = []
    last: list[InitialDistribution] = []
    if all(space.real) and not (any(space.zero_mean) or space.dirichlet):
        for uniform in sources.equilibria(problem)[:2]:
            if uniform.any():
                cloud = next(sources.clouds_about(space, uniform, sources.AROUND))
                (first if (uniform > 0).all() else last).append(cloud)
    return [*first, *sources.plain_clouds(space), *last]


class _Survey:
    def __init__(self, problem: Problem, is_late: Callable[[], bool]) -> None:
        self._problem, self._space, self._is_late = problem, problem.space, is_late
        self._rank = min(problem.space.dimension, 2)
        self._linearly_unstable = _last_growing_modes(problem)

    def follow(self, cloud: InitialDistribution, patience: Patience) -> Path | None:
        """The last lively stretch of a trajectory from the cloud. None means a blow-up."""
        problem, space, rank = self._problem, self._space, self._rank
        about_centre = _last_growing_modes_about(problem, cloud)
        last = np.maximum(self._linearly_unstable, about_centre)
        first = tuple(max(15, fourier.ladder(4 * count) - 1) for count in last)
        states = cloud.draw(space, np.random.default_rng(0), first, max(3, *about_centre))[None]
        lively, rounds, step = None, 0, np.inf
        while rounds <= ROUNDS[rank]:
            rate = nonlinear_rate(problem, states[:: 1 if rank == 1 else 16])
            if not np.isfinite(rate):
                return None
            probes = states[-1 :: -max(1, len(states) // STEP_PROBES[rank])]
            step = accurate_step(problem, probes, 1 / rate, read.STEP_ERROR, 6 * step)
            samples = int(SAMPLES_A_UNIT * (SURVEY[rank] if rounds == ROUNDS[rank] else ROUND))
            path = self._careful(states[-1], 1 / (SAMPLES_A_UNIT * rate), samples, step, patience)
            if path is None:
                return None
            states, shape = path.states, space.shape_of(path.states)
            grown = tuple(
                fourier.ladder(1.4 * count) - 1
                if fourier.tail(spectrum) > RESOLVED[rank]
                else count
                for count, spectrum in zip(shape, self._spectra(states))
            )
            if np.prod(grown) > MAX_MODES or (np.divide(grown, first) > patience.growth).any():
                return None
            if grown != shape:
                states = space.resize(states[len(states) // 2 :], grown)
                continue
            if lively and is_at_rest(problem, states, path.interval * rate, cloud.amplitude):
                return replace(lively, persistent=False)
            lively, rounds = path, rounds + 1
        return lively

    def measure(self, cloud: InitialDistribution, path: Path) -> ScaleEstimates:
        """The scales of a path, on the coarsest grid on which it does not blow up."""
        problem, space, states = self._problem, self._space, path.states
        rate = nonlinear_rate(problem, states[::8])
        least, decay = 10 if space.dimension == 1 else 4, SPATIAL_DECAY
        spectra = self._spectra(states)
        while True:
            highest = (np.flatnonzero(spectrum > decay).max(initial=least) for spectrum in spectra)
            resolution = tuple(read.filling(int(number)) for number in highest)
            coarse = space.resize(states[-1], tuple(points - 1 for points in resolution))
            decay /= 3
            samples = len(states) // 4
            if decay < RESOLVED[self._rank] or self._path(
                coarse, path.interval, samples, path.step
            ):
                break
        examples, states = (states[len(states) // 2], states[-1]), measured(problem.group, states)
        sizes = np.sqrt((np.abs(states) ** 2).sum(axis=space.axes).mean(axis=0))
        cycle = read.oscillation_time(states, path.interval, rate)
        if not len(problem.group):  # amplitudes may be constant on an orbit that only turns
            cycle = min(cycle, read.turning_time(states, path.interval))
        cycle = min(cycle, path.interval * len(states) / LONGEST)
        energies = (np.abs(states) ** 2).sum(axis=space.axes)
        # Spikes make the amplitudes oscillate fast, however rarely they come.
        swings = read.recurrence_times(path.interval * np.arange(len(states)), energies, REGULAR)
        longest = max(LONGEST * cycle, REGULAR_SWINGS * max(swings, default=0.0))
        return ScaleEstimates(
            clouds=(cloud, cloud),
            sizes=tuple(np.where(sizes > 0, sizes, 1.0).tolist()),
            step=path.step,
            transient=min(read.TRANSIENT / rate, read.MAX_TRANSIENT_STEPS * path.step),
            periods=read.period_range(read.SHORTEST * cycle, longest),
            resolution=resolution,
            time_resolution=2 * read.highest_frequency(states, path.interval, TEMPORAL_DECAY)
            or rate,
            rate=rate,
            persistent=path.persistent,
            examples=examples,
        )

    def _careful(
        self, state: Array, interval: float, samples: int, step: float, patience: Patience
    ) -> Path | None:
        """A finite path. Growth from a small state may need shorter steps and a finer grid."""
        if interval >= patience.steps_a_sample * step:
            return None
        for shrink, finer in patience.refinements:
            shape = tuple(fourier.ladder(finer * count) - 1 for count in state.shape[1:])
            start = self._space.resize(state, shape)
            if path := self._path(start, interval / shrink, samples, step / shrink):
                return path
        return None

    def _path(self, state: Array, interval: float, samples: int, step: float) -> Path | None:
        flow, pieces = Etdrk4(self._problem, state.shape[1:], interval, step), [state[None]]
        for done in range(0, samples, PIECE):
            if self._is_late():
                raise NoRecurrence(Cause.OUT_OF_TIME)
            pieces.append(flow.path(pieces[-1][-1], min(PIECE, samples - done))[1:])
            if not is_bounded(pieces[-1], state):
                return None
        return Path(np.concatenate(pieces), interval, step)

    def _spectra(self, states: Array) -> list[Array]:
        """Along each axis, the root mean square of the modes relative to the largest.

        A mean counts for little more than the waves on it, so that a small pattern is resolved.
        """
        late = measured(self._problem.group, states[len(states) // 2 :])
        sizes = np.sqrt((np.abs(late) ** 2).mean(axis=0))
        is_wave = self._space.wavenumbers(sizes.shape[1:]).any(axis=0)
        sizes = np.minimum(sizes, max(3 * (sizes * is_wave).max(), 1e-3 * sizes.max()))
        return [fourier.envelope(sizes, axis) for axis in self._space.axes]


def _last_growing_modes(problem: Problem) -> Shape:
    """Along each axis, the number of the last mode that the linear part makes grow."""
    space, numbers = problem.space, []
    for axis, length in enumerate(space.periods):
        wavenumbers = np.zeros((space.dimension, LINEAR_MODES))
        wavenumbers[axis] = TAU / length * np.arange(LINEAR_MODES)
        values = problem.linear_operator(wavenumbers).eigenvalues()
        # The real part of a fast, undamped wave is round-off.
        growth = (values.real - ROUND_OFF * np.abs(values)).max(axis=0)
        if growth[-1] > max(growth[: LINEAR_MODES // 2].max(), 0):
            raise InputError(f"{problem} is ill-posed: the shorter a wave, the faster it grows")
        numbers.append(0 if growth[-1] > 0 else int(np.flatnonzero(growth > 0).max(initial=0)))
    return tuple(numbers)


def _last_growing_modes_about(problem: Problem, cloud: InitialDistribution) -> Shape:
    """The same for the whole linearisation about the centre of a cloud of real fields."""
    space, numbers = problem.space, []
    if not (all(space.real) and any(cloud.centre)) or space.dirichlet:
        return (0,) * space.dimension
    for axis in range(space.dimension):
        shape = tuple(2 * UNIFORM_MODES - 1 if a == axis else 1 for a in range(space.dimension))
        # About a uniform state the modes do not interact, so one tangent for each field will do.
        tangents = space.project(np.multiply.outer(np.eye(len(space.fields)), np.ones(shape)) + 0j)
        images = next(linearised_field(problem, space.uniform(cloud.centre, shape)[None], tangents))
        matrices = np.nan_to_num(images.reshape(*images.shape[:2], -1)).T[UNIFORM_MODES - 1 :]
        growth = np.linalg.eigvals(matrices).real.max(axis=1)
        numbers.append(0 if growth[-1] > 0 else int(np.flatnonzero(growth > 0).max(initial=0)))
    return tuple(numbers)
