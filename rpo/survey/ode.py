"""The scales of an ODE, from adaptive trajectories that need no time scale to begin with."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from rpo.core.arrays import Array
from rpo.equation.problem import Problem
from rpo.survey import estimates as read
from rpo.survey import initial_states as sources
from rpo.survey.estimates import Cause, NoRecurrence, ScaleEstimates
from rpo.survey.initial_states import InitialDistribution
from rpo.survey.limit_sets import EFFORT, End, LimitSet, follow
from rpo.timestepping.lsoda import Lsoda, Track
from rpo.timestepping.rates import nonlinear_rate
from rpo.timestepping.step_size import accurate_step

# Each cloud is tried this often before all trajectories are taken to rest or to run away.
DRAWS = 3
# A basin may be thin. While all run away, this many of the first clouds get this many more draws.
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


def survey_ode(
    problem: Problem, declared: Sequence[InitialDistribution], is_late: Callable[[], bool]
) -> ScaleEstimates:
    """Try one cloud after another until a trajectory stays alive, and measure that one.

    If all come to rest, the longest transient is measured.

    Args:
        problem: An equation with no spatial axis.
        declared: The clouds that the problem asks for. If there are none, they are sought.
        is_late: Tells whether time is up.

    Raises:
        Barren: Every trajectory runs away, or time is up.
    """
    space, rng = problem.space, np.random.default_rng(0)
    clouds = list(declared or _clouds(problem))
    resting: list[tuple[InitialDistribution, LimitSet]] = []
    for index, cloud in enumerate(clouds * DRAWS + clouds[:PROMISING] * MORE_DRAWS):
        if resting and index >= len(clouds) * DRAWS:
            break
        fate = follow(problem, cloud.draw(space, rng, ()), is_late=is_late)
        if fate.end in (End.REPEATS, End.WANDERS) and _is_alive(fate):
            estimates = _measure(problem, cloud, fate, clouds, bool(declared))
            if fate.cycle or not estimates.uneven or len(problem.group):
                return estimates
            # It may be a long burst rather than chaos.
            later = follow(problem, estimates.examples[-1], BURST_EFFORT * EFFORT, is_late)
            return (
                _measure(problem, cloud, later, clouds, bool(declared))
                if later.cycle
                else estimates
            )
        if fate.end is not End.RUNS_AWAY:
            resting.append((cloud, fate))
        if sum(fate.end is End.WANDERS for _, fate in resting) > DRAWS:
            break
    if not resting:
        raise NoRecurrence(Cause.BLOW_UP)
    cloud, fate = max(
        resting, key=lambda pair: pair[1].transient.duration * (pair[1].transient.turns > 2)
    )
    return _measure(problem, cloud, fate, clouds, bool(declared))


def _clouds(problem: Problem) -> Iterator[InitialDistribution]:
    """Clouds in the order of their promise: a cycle usually surrounds an unstable equilibrium."""
    space, flow = problem.space, Lsoda(problem)
    plain = sources.plain_clouds(space)
    stable: list[InitialDistribution] = []
    found = sources.equilibria(problem)
    is_positive = bool(found) and (found[0].real > 0).all()
    # From negative concentrations a model may do things that its author never meant.
    yield from plain[2:3] if is_positive else plain[:1]
    for equilibrium in found:
        slopes = np.nan_to_num(flow.jacobian(flow.points(equilibrium[None])[0]))
        if np.linalg.eigvals(slopes).real.max() > 0:
            yield from sources.clouds_about(space, equilibrium, sources.AROUND)
        else:
            stable += sources.clouds_about(space, equilibrium, (1.0,))
    yield from [*(plain[:2] if is_positive else plain[1:3]), plain[3], *stable]
    yield from sources.wide_clouds(space)


def _is_alive(fate: LimitSet) -> bool:
    """False for a trajectory that is still dying down when the effort is spent."""
    points = fate.track.seen
    quarter = len(points) // 4
    before, last = (np.ptp(part, axis=0) for part in (points[quarter:-quarter], points[-quarter:]))
    return fate.end is End.REPEATS or bool((last > 0.3 * before).any())


def _measure(
    problem: Problem,
    home: InitialDistribution,
    fate: LimitSet,
    clouds: Sequence[InitialDistribution],
    is_declared: bool,
) -> ScaleEstimates:
    space, flow = problem.space, Lsoda(problem)
    persistent = fate.end is not End.RESTS and _is_alive(fate)
    track = fate.transient
    if fate.cycle:
        track = fate.cycle.then(fate.cycle).then(fate.cycle).then(fate.cycle)
    states = problem.group.modulo_offsets(flow.states(track.points))
    sizes = np.abs(states).max(axis=0)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)

    times = np.linspace(0, track.duration, max(64, OVERSAMPLING * len(track.times)))
    even = flow.at(track.points[0], times, np.abs(track.points).max(axis=0))
    if not np.isfinite(even).all():  # a chaotic transient need not take the same way twice
        even = np.transpose([np.interp(times, track.times, row) for row in track.points.T])
    path = flow.states(even)
    rate = nonlinear_rate(problem, path[:: len(path) // 1000 + 1])
    path = problem.group.modulo_offsets(path)
    highest = read.highest_frequency(path / sizes, times[1], TEMPORAL_DECAY) or 1 / track.duration
    step, stiff = _step(problem, flow, track, rate)

    signals = np.abs(states) ** 2 if problem.group.rotates.any() else track.seen
    swings = read.recurrence_times(track.times, signals) or [track.duration / 2]
    uneven = stiff or highest * min(swings) > SMOOTH_HARMONICS
    if fate.cycle:  # a burst of smooth spikes
        uneven |= highest * fate.cycle.duration > BURST_HARMONICS
    fast = (
        min(swings)
        if uneven or space.angles
        else read.oscillation_time(path / sizes, times[1], rate)
    )
    slow = fate.cycle.duration if fate.cycle else max(swings)
    longest = SLOW_TURNS * slow if fate.cycle else max(FAST_TURNS * fast, SLOW_TURNS * min(swings))
    if slow > FAST_TURNS * min(swings):  # bursts, rather than now and then a switch of lobes
        longest = max(longest, SLOW_TURNS * slow)

    positive = states.real.min(axis=0) > 0
    ranges = np.hypot(np.ptp(states.real, axis=0), np.ptp(states.imag, axis=0))
    centre = space.project(path.mean(axis=0))
    cover = InitialDistribution.of(space, centre, np.sqrt(len(sizes)) * ranges / 2, positive)
    others = [cloud for cloud in clouds if cloud != home]
    transient = min(read.TRANSIENT / rate, read.MAX_TRANSIENT_STEPS * step)
    return ScaleEstimates(
        clouds=(home, home if is_declared else cover, *others),
        sizes=tuple(sizes.tolist()),
        step=step,
        transient=max(transient, 5 * slow, 1.5 * fate.transient.duration * bool(fate.cycle)),
        periods=read.period_range(read.SHORTEST * min(fast, *swings), longest),
        resolution=(),
        time_resolution=2 * highest,
        rate=rate,
        persistent=persistent,
        settles=fate.end is not End.WANDERS or not persistent,
        stiff=stiff,
        uneven=uneven,
        examples=tuple(flow.states(track.points[:: len(track.points) // EXAMPLES + 1])),
        cycles=(fate.cycle,) if fate.cycle else (),
    )


def _step(problem: Problem, flow: Lsoda, track: Track, rate: float) -> tuple[float, bool]:
    """An equal step that serves the whole track, and whether LSODA is cheaper than such steps."""
    points = track.points[:: len(track.points) // JACOBIAN_PROBES + 1]
    radii = np.array([_spectral_radius(flow.jacobian(point)) for point in points])
    affordable = track.duration / (2 * len(track.times) * STEPS_AN_EVALUATION)
    step = min(STABLE_STEP / max(radii.max(), rate), track.duration / len(track.times) * 4)
    if step > affordable:
        chosen = np.argsort(radii)[np.linspace(0, len(radii) - 1, STEP_PROBES).astype(int)]
        probes = flow.states(points[chosen])
        span = max(1 / rate, 4 * step)
        step = accurate_step(problem, probes, span, read.STEP_ERROR, 1.5 * step) or affordable
    return step, step <= affordable


def _spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(matrix, posinf=0, neginf=0))).max())
