"""The scales of an ODE, from adaptive trajectories that need no time scale to begin with."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from rpo.core.arrays import Array
from rpo.core.deadline import Deadline
from rpo.equation.problem import Problem
from rpo.survey import estimates, initial_states, time_series
from rpo.survey.estimates import Cause, ScaleEstimates
from rpo.survey.initial_states import InitialDistribution
from rpo.survey.limit_sets import EFFORT, End, LimitSet, follow
from rpo.timestepping.lsoda import Lsoda, Track
from rpo.timestepping.rates import nonlinear_rate
from rpo.timestepping.step_size import accurate_step

# Each distribution is tried this often before all trajectories are taken to rest or to run away.
DRAWS = 3
# A basin may be thin. While all run away, so many of the first ones get so many more draws.
PROMISING, MORE_DRAWS = 7, 8
# A spiking trajectory that has not repeated is followed this many times as far.
BURST_EFFORT = 6
# The states on the attractor that are kept.
EXAMPLES = 16
# The default range of periods reaches this many fast oscillations, and this many slow ones.
FAST_TURNS, SLOW_TURNS = 12.0, 2.5
# Guesses keep the frequencies down to this share of the variation.
TEMPORAL_DECAY = 1e-3
# An oscillation with more harmonics than this above that share has spikes or jumps.
SMOOTH_HARMONICS = 40
# The same for a whole cycle, which may hold several oscillations.
BURST_HARMONICS = 150
# One evaluation of the rates by LSODA, through Python, costs about this many compiled steps.
STEPS_AN_EVALUATION = 10
# An explicit step of this length, over the Jacobian's spectral radius, is stable with a margin.
STABLE_STEP = 1.5
# The states at which the Jacobian is looked at, and those at which steps are tried.
JACOBIAN_PROBES, STEP_PROBES = 200, 12
# Even samples of the trajectory, for each step that the integrator took.
OVERSAMPLING = 2
# Above this many variables, a spectral radius comes from so many steps of the power method, and not
# from all the eigenvalues. It is then good to some per cent, which the trial of the step makes up.
DENSE_VARIABLES, POWER_STEPS = 64, 30
# A trajectory is dying down if its range in the last quarter is under this share of that before.
DYING = 0.3
# A transient lasts at least this many slow oscillations, and this many times the observed one.
TRANSIENT_TURNS, TRANSIENT_MARGIN = 5, 1.5
# σ comes from about so many states, and a spectrum from no fewer samples than the second number.
RATE_PROBES, LEAST_SAMPLES = 1000, 64


def survey_ode(
    problem: Problem, declared: Sequence[InitialDistribution], deadline: Deadline
) -> ScaleEstimates | Cause:
    """Try one distribution after another until a trajectory keeps moving, and measure that one.

    If all come to rest, the longest transient is measured.

    Args:
        problem: An equation with no spatial axis.
        declared: The distributions that the problem asks for. If there are none, they are sought.
        deadline: When to give up.
    """
    space, rng = problem.space, np.random.default_rng(0)
    starts = list(declared or _distributions(problem))

    def measure(start: InitialDistribution, limit: LimitSet) -> ScaleEstimates:
        return _measure(problem, start, limit, starts, bool(declared))

    resting: list[tuple[InitialDistribution, LimitSet]] = []
    for index, start in enumerate(starts * DRAWS + starts[:PROMISING] * MORE_DRAWS):
        if resting and index >= len(starts) * DRAWS:
            break
        limit = follow(problem, start.draw(space, rng, ()), EFFORT, deadline)
        if limit.end is End.OUT_OF_TIME:
            return Cause.OUT_OF_TIME
        if _keeps_moving(limit):
            scales = measure(start, limit)
            if limit.cycle or not scales.uneven or len(problem.group):
                return scales
            # It may be a long burst rather than chaos.
            later = follow(problem, scales.examples[-1], BURST_EFFORT * EFFORT, deadline)
            return measure(start, later) if later.cycle else scales
        if limit.end is not End.RUNS_AWAY:
            resting.append((start, limit))
        if sum(limit.end is End.WANDERS for _, limit in resting) > DRAWS:
            break
    if not resting:
        return Cause.BLOW_UP
    transients = [limit.transient for _, limit in resting]
    return measure(*resting[np.argmax([each.duration * (each.turns > 2) for each in transients])])


def _distributions(problem: Problem) -> Iterator[InitialDistribution]:
    """In the order of their promise: a cycle usually surrounds an unstable equilibrium."""
    space, flow = problem.space, Lsoda(problem)
    unit, small, positive, small_positive = initial_states.plain_distributions(space)
    about_stable: list[InitialDistribution] = []
    found = initial_states.equilibria(problem)
    # From negative concentrations a model may do things that its author never meant.
    is_positive = bool(found) and (found[0].real > 0).all()
    yield positive if is_positive else unit
    for equilibrium in found:
        jacobian = np.nan_to_num(flow.jacobian(flow.points(equilibrium[None])[0]))
        if np.linalg.eigvals(jacobian).real.max() > 0:
            yield from initial_states.distributions_about(space, equilibrium)
        else:
            about_stable += initial_states.distributions_about(space, equilibrium, (1.0,))
    yield from (unit, small) if is_positive else (small, positive)
    yield from (small_positive, *about_stable, *initial_states.wide_distributions(space))


def _keeps_moving(limit: LimitSet) -> bool:
    """Whether a trajectory repeats, or wanders without dying down."""
    if limit.end is not End.WANDERS:
        return limit.end is End.REPEATS
    points = limit.track.seen
    quarter = len(points) // 4
    before, last = (np.ptp(part, axis=0) for part in (points[quarter:-quarter], points[-quarter:]))
    return bool((last > DYING * before).any())


def _measure(
    problem: Problem,
    start: InitialDistribution,
    limit: LimitSet,
    starts: Sequence[InitialDistribution],
    is_declared: bool,
) -> ScaleEstimates:
    """The scales of the trajectory from `start`, which is one of `starts`."""
    space, flow, cycle = problem.space, Lsoda(problem), limit.cycle
    track = cycle.then(cycle).then(cycle).then(cycle) if cycle else limit.transient
    states = problem.group.modulo_offsets(flow.states(track.points))
    sizes = np.abs(states).max(axis=0)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)

    path, interval = _even_path(flow, track)
    rate = nonlinear_rate(problem, path[:: len(path) // RATE_PROBES + 1])
    path = problem.group.modulo_offsets(path)
    highest = time_series.highest_frequency(path / sizes, interval, TEMPORAL_DECAY)
    highest = highest or 1 / track.duration
    step, stiff = _step(problem, flow, track, rate)

    signals = np.abs(states) ** 2 if problem.group.rotates.any() else track.seen
    turns = time_series.cycle_times(track.times, signals) or [track.duration / 2]
    fastest, slowest = min(turns), cycle.duration if cycle else max(turns)
    is_burst = bool(cycle) and highest * slowest > BURST_HARMONICS
    uneven = stiff or is_burst or highest * fastest > SMOOTH_HARMONICS
    fast = fastest
    if not (uneven or space.angles):
        fast = time_series.oscillation_time(path / sizes, interval, rate)
    longest = SLOW_TURNS * slowest if cycle else max(FAST_TURNS * fast, SLOW_TURNS * fastest)
    if slowest > FAST_TURNS * fastest:  # bursts, rather than now and then a switch of lobes
        longest = max(longest, SLOW_TURNS * slowest)

    ranges = np.hypot(np.ptp(states.real, axis=0), np.ptp(states.imag, axis=0))
    centre, spread = space.project(path.mean(axis=0)), np.sqrt(len(sizes)) * ranges / 2
    cover = InitialDistribution.of(space, centre, spread, states.real.min(axis=0) > 0)
    others = [other for other in starts if other != start]
    approach = TRANSIENT_MARGIN * limit.transient.duration if cycle else 0.0
    return ScaleEstimates(
        distributions=(start, start if is_declared else cover, *others),
        sizes=tuple(sizes.tolist()),
        step=step,
        transient=max(estimates.transient_time(rate, step), TRANSIENT_TURNS * slowest, approach),
        periods=estimates.period_range(min(fast, *turns), longest),
        resolution=(),
        time_resolution=2 * highest,
        rate=rate,
        persistent=_keeps_moving(limit),
        settles=bool(cycle) or not _keeps_moving(limit),
        stiff=stiff,
        uneven=uneven,
        examples=tuple(flow.states(track.points[:: len(track.points) // EXAMPLES + 1])),
        cycles=(cycle,) if cycle else (),
    )


def _even_path(flow: Lsoda, track: Track) -> tuple[Array, float]:
    """The states of a track at even times, and their interval."""
    times = np.linspace(0, track.duration, max(LEAST_SAMPLES, OVERSAMPLING * len(track.times)))
    points = flow.at(track.points[0], times, np.abs(track.points).max(axis=0))
    if not np.isfinite(points).all():  # a chaotic transient need not take the same way twice
        points = np.transpose([np.interp(times, track.times, row) for row in track.points.T])
    return flow.states(points), float(times[1])


def _step(problem: Problem, flow: Lsoda, track: Track, rate: float) -> tuple[float, bool]:
    """An equal step that serves the whole track, and whether LSODA is cheaper than such steps."""
    points = track.points[:: len(track.points) // JACOBIAN_PROBES + 1]
    radii = np.array([_spectral_radius(flow.jacobian(point)) for point in points])
    adaptive = track.duration / len(track.times)  # each takes LSODA about two evaluations
    affordable = adaptive / (2 * STEPS_AN_EVALUATION)
    step = min(STABLE_STEP / max(radii.max(), rate), 4 * adaptive)
    if step > affordable:
        chosen = np.argsort(radii)[np.linspace(0, len(radii) - 1, STEP_PROBES).astype(int)]
        probes, span = flow.states(points[chosen]), max(1 / rate, 4 * step)
        step = accurate_step(problem, probes, span, estimates.STEP_ERROR, 1.5 * step) or affordable
    return step, step <= affordable


def _spectral_radius(matrix: Array) -> float:
    matrix = np.nan_to_num(matrix, posinf=0, neginf=0, copy=False)
    if len(matrix) <= DENSE_VARIABLES:
        return float(np.abs(np.linalg.eigvals(matrix)).max())
    vector: Array = np.random.default_rng(0).normal(size=len(matrix))
    growth = []
    for _ in range(POWER_STEPS):
        vector = matrix @ (vector / (np.linalg.norm(vector) or 1.0))
        growth.append(np.linalg.norm(vector))
    return float(np.exp(np.log(growth[POWER_STEPS // 2 :]).mean()))
