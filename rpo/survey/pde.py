"""The scales of a PDE, from one trajectory whose step and grid adapt as it goes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import Array, Shape
from rpo.core.deadline import Deadline
from rpo.core.errors import InputError
from rpo.core.tolerances import NEGLIGIBLE
from rpo.domains.box import Box
from rpo.domains.regime import Regime
from rpo.equation.problem import Problem
from rpo.survey import estimates, initial_states, time_series
from rpo.survey.estimates import Cause, ScaleEstimates
from rpo.survey.initial_states import InitialDistribution
from rpo.timestepping.asymptotics import is_at_rest, is_bounded
from rpo.timestepping.etdrk4 import Etdrk4
from rpo.timestepping.rates import nonlinear_rate
from rpo.timestepping.step_size import accurate_step
from rpo.timestepping.vector_field import linearised_field


@dataclass(frozen=True)
class SurveyOptions:
    """How a trajectory is adapted and measured. Times are in units of 1/σ.

    With several axes each step costs more, but one state also holds more independent samples.
    """

    rounds: int
    """The stretches after each of which the step and the grid are chosen again."""
    duration: float
    """The length of the last stretch, which is measured."""
    step_probes: int
    """The states at which steps are tried."""
    rate_stride: int
    """σ is estimated from one in so many states."""
    decay: float
    """How far the trajectory's own spectra must fall."""
    least_degree: int
    """Guesses keep the modes up to this degree, however small they are."""
    round_duration: float = 40.0
    samples_per_unit: int = 8
    guess_decay: float = 2e-2
    """Guesses keep the spatial modes down to this share of the largest one's root mean square."""
    guess_decay_in_time: float = 5e-3


OPTIONS = {
    Regime.PDE_1D: SurveyOptions(
        rounds=8, duration=1500.0, step_probes=8, rate_stride=1, decay=5e-4, least_degree=10
    ),
    Regime.PDE_ND: SurveyOptions(
        rounds=3, duration=160.0, step_probes=2, rate_stride=16, decay=3e-3, least_degree=4
    ),
}


@dataclass(frozen=True)
class Patience:
    """How far a trajectory is refined before it is taken to blow up."""

    refinements: tuple[tuple[int, float], ...]
    """The factors by which the step is shortened and the grid refined, in turn."""
    growth: int
    """The factor by which the grid may outgrow its start, along each axis."""
    steps_per_sample: int


# Many distributions lie outside every basin, so all are first tried briefly.
BRIEF = Patience(((1, 1.0), (4, 1.0), (16, 1.5)), 16, 100)
THOROUGH = Patience(((1, 1.0), (4, 1.5), (16, 2.0), (64, 4.0)), 128, 1000)
# A solution that needs more modes than this is taken to be forming a singularity.
MAX_MODES = 300_000
# A stretch is shortened to hold no more coefficients than this, which take 0.5 GB.
MAX_COEFFICIENTS = 2**25
# The first grid has four modes for each degree that grows, to hold their first harmonics, and at
# least the second number. An axis that proves too coarse grows by the third factor.
MODES_PER_DEGREE, LEAST_MODES, GRID_GROWTH = 4, 15, 1.4
# From one round to the next the step grows by no more than this, so that few steps need a trial.
STEP_GROWTH = 6
# The path is looked at after this many samples, so that a blow-up or the deadline ends it early.
SAMPLES_PER_CHECK = 64
# The default range of periods reaches this many oscillations of the amplitudes. It also reaches
# the second number of cycles of the energy, if their lengths scatter by less than the third share.
OSCILLATIONS, REGULAR_CYCLES, REGULAR = 4.0, 3.0, 0.1
# After this many trajectories have come to rest, the others are taken to do so too.
MAX_RESTING = 3
# The highest degree at which growth is looked for: in the linear part, and about a uniform state.
LINEAR_DEGREE, UNIFORM_DEGREE = 4095, 255
# So that a small pattern on a large mean is resolved, the mean counts as no more than this many
# times the largest wave. It counts as at least the second share of itself, or noise would count.
MEAN_OVER_WAVE, LEAST_MEAN_SHARE = 3, 1e-3


@dataclass(frozen=True, eq=False)
class Stretch:
    """States at even times, and the step that led from each to the next."""

    states: Array
    interval: float
    step: float
    persistent: bool = True


def survey_pde(
    problem: Problem, declared: Sequence[InitialDistribution], deadline: Deadline
) -> ScaleEstimates | Cause:
    """Try one distribution after another until a trajectory keeps moving, and measure that one.

    If all come to rest, the first one's transient is measured.

    Args:
        problem: An equation with at least one spatial axis.
        declared: The distributions that the problem asks for. If there are none, they are sought.
        deadline: When to give up.

    Raises:
        InputError: The equation is ill-posed.
    """
    survey, starts = _Survey(problem, deadline), list(declared or _distributions(problem))
    for patience in (BRIEF, THOROUGH):
        resting, first_blew_up = [], False
        for start in starts:
            stretch = survey.follow(start, patience)
            if deadline.passed():
                return Cause.OUT_OF_TIME
            if stretch and stretch.persistent:
                return survey.measure(start, stretch)
            resting += [(start, stretch)] if stretch else []
            first_blew_up |= not resting
            if len(resting) == MAX_RESTING:
                break
        if resting and (patience is THOROUGH or not first_blew_up or len(resting) > 1):
            return survey.measure(*resting[0])
    return Cause.BLOW_UP


def _distributions(problem: Problem) -> list[InitialDistribution]:
    """The plain ones and those about uniform states. A positive uniform state comes first."""
    space = problem.space
    first: list[InitialDistribution] = []
    last: list[InitialDistribution] = []
    if all(space.real) and space.admits_mean.all() and not any(space.zero_mean):
        for uniform in initial_states.equilibria(problem)[:2]:
            if uniform.any():
                widest = initial_states.distributions_about(space, uniform)[0]
                (first if (uniform > 0).all() else last).append(widest)
    return [*first, *initial_states.plain_distributions(space), *last]


class _Survey:
    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        self._problem, self._space, self._deadline = problem, problem.space, deadline
        self._options = OPTIONS[problem.space.regime]
        self._linearly_unstable = _unstable_degrees(problem)

    def follow(self, start: InitialDistribution, patience: Patience) -> Stretch | None:
        """The last stretch in which a trajectory moves; None if it blows up or time is up."""
        problem, space, options = self._problem, self._space, self._options
        about_centre = _unstable_degrees_about(problem, start.centre)
        degrees = np.maximum(self._linearly_unstable, about_centre)
        counts = np.maximum(LEAST_MODES, MODES_PER_DEGREE * degrees - 1)
        first = problem.resolving(space.domain.next_shape(counts))
        width = max(initial_states.WIDTH, *about_centre)
        states = start.draw(space, np.random.default_rng(0), first, width)[None]
        moving, rounds, step = None, 0, math.inf
        while rounds <= options.rounds:
            rate = nonlinear_rate(problem, states[:: options.rate_stride])
            if not np.isfinite(rate):
                return None
            probes = states[-1 :: -max(1, len(states) // options.step_probes)]
            error, longest = estimates.STEP_ERROR, STEP_GROWTH * step
            step = accurate_step(problem, probes, 1 / rate, error, longest, deadline=self._deadline)
            duration = options.duration if rounds == options.rounds else options.round_duration
            samples = int(options.samples_per_unit * duration)
            samples = min(samples, max(SAMPLES_PER_CHECK, MAX_COEFFICIENTS // states[0].size))
            interval = 1 / (options.samples_per_unit * rate)
            stretch = self._integrate_with_retries(states[-1], interval, samples, step, patience)
            if stretch is None:
                return None
            states, needed = stretch.states, self._needed_shape(stretch.states)
            if math.prod(needed) > MAX_MODES or (np.divide(needed, first) > patience.growth).any():
                return None
            if needed != space.shape_of(states):
                states = space.resize(states[len(states) // 2 :], needed)
            elif moving and is_at_rest(problem, states, stretch.interval * rate, start.amplitude):
                return replace(moving, persistent=False)
            else:
                moving, rounds = stretch, rounds + 1
        return moving

    def measure(self, start: InitialDistribution, stretch: Stretch) -> ScaleEstimates:
        """The scales of a stretch of the trajectory from `start`."""
        problem, interval = self._problem, stretch.interval
        rate = nonlinear_rate(problem, stretch.states[:: self._options.samples_per_unit])
        states = problem.group.measured(stretch.states)
        energies = self._space.power(states)
        sizes = np.sqrt(energies.mean(axis=0))
        cycle = time_series.oscillation_time(states, interval, rate)
        if not len(problem.group):  # amplitudes may be constant on an orbit that only turns
            cycle = min(cycle, time_series.turning_time(states, interval))
        cycle = min(cycle, interval * len(states) / OSCILLATIONS)
        # Spikes make the amplitudes oscillate fast, however rarely they come.
        regular = time_series.cycle_times(interval * np.arange(len(states)), energies, REGULAR)
        longest = max(OSCILLATIONS * cycle, REGULAR_CYCLES * max(regular, default=0.0))
        highest = time_series.highest_frequency(states, interval, self._options.guess_decay_in_time)
        return ScaleEstimates(
            distributions=(start, start),
            sizes=tuple(np.where(sizes > 0, sizes, 1.0).tolist()),
            step=stretch.step,
            transient=estimates.transient_time(rate, stretch.step),
            periods=estimates.period_range(cycle, longest),
            resolution=self._guess_resolution(stretch),
            time_resolution=2 * highest or rate,
            rate=rate,
            persistent=stretch.persistent,
            examples=(stretch.states[len(states) // 2], stretch.states[-1]),
        )

    def _guess_resolution(self, stretch: Stretch) -> Shape:
        """The coarsest one that holds the large modes, and on which nothing blows up."""
        options, spectra = self._options, self._spectra(stretch.states)
        decay, samples = options.guess_decay, len(stretch.states) // 4
        while True:
            degrees = (np.flatnonzero(s > decay).max(initial=options.least_degree) for s in spectra)
            domain = self._space.domain
            shape = domain.filled(self._problem.resolving(domain.shape_up_to(degrees)), degree=2)
            coarse = self._space.resize(stretch.states[-1], shape)
            decay /= 3
            is_last = decay < options.decay
            if is_last or self._integrate(coarse, stretch.interval, samples, stretch.step):
                return tuple(count + 1 for count in shape)

    def _needed_shape(self, states: Array) -> Shape:
        """The states' shape, enlarged along each axis whose spectrum has not decayed."""
        shape = self._space.shape_of(states)
        larger = self._space.domain.next_shape(GRID_GROWTH * count - 1 for count in shape)
        return tuple(
            more if fourier.tail(spectrum) > self._options.decay else count
            for count, more, spectrum in zip(shape, larger, self._spectra(states))
        )

    def _integrate_with_retries(
        self, state: Array, interval: float, samples: int, step: float, patience: Patience
    ) -> Stretch | None:
        """Growth from a small state may need shorter steps and a finer grid than that state."""
        if interval >= patience.steps_per_sample * step:
            return None
        space = self._space
        for shorter, finer in patience.refinements:
            shape = space.domain.next_shape(finer * count - 1 for count in space.shape_of(state))
            start = space.resize(state, shape)
            if stretch := self._integrate(start, interval / shorter, samples, step / shorter):
                return stretch
        return None

    def _integrate(
        self, state: Array, interval: float, samples: int, step: float
    ) -> Stretch | None:
        flow, pieces = Etdrk4(self._problem, state.shape[1:], interval, step), [state[None]]
        for done in range(0, samples, SAMPLES_PER_CHECK):
            if self._deadline.passed():
                return None
            pieces.append(flow.path(pieces[-1][-1], min(SAMPLES_PER_CHECK, samples - done))[1:])
            if not is_bounded(pieces[-1], state):
                return None
        return Stretch(np.concatenate(pieces), interval, step)

    def _spectra(self, states: Array) -> list[Array]:
        """Along each axis, the root mean square of the modes by degree, relative to the largest."""
        domain, late = self._space.domain, self._problem.group.measured(states[len(states) // 2 :])
        sizes = np.sqrt((np.abs(late) ** 2).mean(axis=0))
        largest_wave = (sizes * (domain.roughness(domain.shape_of(sizes)) > 0)).max()
        cap = max(MEAN_OVER_WAVE * largest_wave, LEAST_MEAN_SHARE * sizes.max())
        return domain.envelopes(domain.peaks(np.minimum(sizes, cap)))


def _unstable_degrees(problem: Problem) -> Shape:
    """Along each axis, the highest degree at which the linear part makes a mode grow."""

    def growth(shape: Shape) -> Array:
        values = problem.linear_eigenvalues(shape)
        # The real part of a fast, undamped wave is round-off.
        return np.asarray((values.real - NEGLIGIBLE * np.abs(values)).max(axis=0))

    lines = _along_each_axis(problem.space.domain, LINEAR_DEGREE, growth)
    if any(line[-1] > max(line[: len(line) // 2].max(), 0) for line in lines):
        raise InputError(f"{problem} is ill-posed: the shorter a wave, the faster it grows")
    return tuple(map(_last_growing, lines))


def _unstable_degrees_about(problem: Problem, centre: Sequence[complex]) -> Shape:
    """The same for the whole linearisation about a uniform state of real fields."""
    space = problem.space
    if not (all(space.real) and any(centre) and space.admits_mean.all()):
        return space.domain.cube(0)

    def growth(shape: Shape) -> Array:
        # About a uniform state the modes do not interact, so one tangent for each field will do.
        tangents = space.project(np.multiply.outer(np.eye(len(space.fields)), np.ones(shape)) + 0j)
        images = next(linearised_field(problem, space.uniform(centre, shape)[None], tangents))
        matrices = np.nan_to_num(images.reshape(*images.shape[:2], -1)).T
        return np.asarray(np.linalg.eigvals(matrices).real.max(axis=1))

    return tuple(map(_last_growing, _along_each_axis(space.domain, UNIFORM_DEGREE, growth)))


def _along_each_axis(domain: Box, degree: int, function: Callable[[Shape], Array]) -> list[Array]:
    """A function's largest value at each degree, for the modes that vary along one axis only."""
    lines = np.diag(domain.cube(degree))
    return [
        basis.by_degree(function(domain.shape_up_to(degrees)))
        for basis, degrees in zip(domain.bases, lines)
    ]


def _last_growing(growth: Array) -> int:
    """The last degree that grows. If the shortest waves grow too, none stands out, and it is 0."""
    return 0 if growth[-1] > 0 else int(np.flatnonzero(growth > 0).max(initial=0))
