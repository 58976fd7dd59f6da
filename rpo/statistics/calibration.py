"""Where typical trajectories start, and the short run that chooses how they are computed."""

import math
from dataclasses import replace

import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.core.errors import Failure
from rpo.stability.spectrum import kaplan_yorke
from rpo.statistics.benettin import Accuracy
from rpo.statistics.options import ENSEMBLE_DEFAULTS
from rpo.statistics.runs import Runner, RunPlan
from rpo.survey.estimates import Cause
from rpo.survey.trajectories import Trajectories
from rpo.timestepping.integrator import StepControl
from rpo.timestepping.rates import safe_interval
from rpo.timestepping.step_size import accurate_step

# A random state may lie outside every basin, and is then replaced up to this often.
TRIES = 20
# Other attractors are sought from the survey's distributions whose spread lies between these shares
# of the sizes of the fields. From the others, transients are too long.
NARROW, WIDE = 0.03, 30.0
# Statistics start with this many times the modes of a guess, and this error in the time 1/σ. Then
# the pilot run seldom has to be repeated.
FINER, STEP_ERROR = 1.8, 1e-5
# The states on which the step is tried are the search's longest period over this apart. It is
# irrational, so that they do not all fall on one phase of a cycle.
PROBES_PER_PERIOD = math.e**2
# LSODA's first tolerance, and the most variables for which it can afford to carry a whole basis.
TOLERANCE, MAX_STIFF_VARIABLES = 1e-7, 12
# It is restarted this often in the search's longest period, to measure the scatter and the bias.
STIFF_INTERVALS = 8
# The pilot run lasts at least this many of those periods.
PILOT_PERIODS = 2
# It starts with this many tangents, and has half as many again until they give the dimension.
PILOT_TANGENTS, MORE_TANGENTS = 12, 1.5
# A full run has this many times that dimension, and two more, as the pilot's is uncertain.
SPARE_TANGENTS = 1.1
# By default, at least this many exponents are reported.
FEWEST_EXPONENTS = 8


def initial_state(
    runner: Runner, rng: np.random.Generator, number: int = 0
) -> tuple[Array | Failure, int]:
    """The random state of a trajectory after its transient, and how many before it blew up.

    Trajectories with an even number start where the survey found its attractor, or around that.
    The others go through the survey's other distributions.
    """
    scales = runner.scales
    coarse = Trajectories(runner.problem, scales, deadline=runner.deadline)
    others = [
        place
        for place, each in enumerate(scales.distributions[2:], start=2)
        if not each.decades and NARROW < np.max(np.divide(each.spread, scales.sizes)) < WIDE
    ]
    first = others[number // 2 % len(others)] if number % 2 and others else number // 2 % 2
    # The last try starts beside a state that the survey passed.
    for runaways, place in enumerate([first, *(retry % 2 for retry in range(TRIES - 2)), None]):
        state = coarse.on_attractor(rng, place)
        if not (isinstance(state, Failure) and state.reason is Cause.BLOW_UP):
            return state, runaways
    return state, TRIES


def first_shape(runner: Runner) -> Shape:
    """The modes that runs start with."""
    problem = runner.problem
    return problem.resolving(problem.space.domain.refined(runner.scales.shape, FINER))


def first_accuracy(runner: Runner, state: Array) -> Accuracy | Failure:
    """The integrator, step and grid that suit the trajectory through a state."""
    problem, scales, shape = runner.problem, runner.scales, first_shape(runner)
    if scales.stiff and problem.space.declared.degrees_of_freedom(shape) <= MAX_STIFF_VARIABLES:
        return Accuracy(shape, StepControl(scales.step, TOLERANCE))
    count = ENSEMBLE_DEFAULTS[problem.space.regime].step_probes
    coarse = Trajectories(problem, scales, deadline=runner.deadline)
    probes = coarse.path(state, scales.periods[1] / PROBES_PER_PERIOD, count)
    if isinstance(probes, Failure):
        return probes
    probes, longest = problem.space.resize(probes, shape), 2 * scales.step
    with np.errstate(all="ignore"):
        step = accurate_step(
            problem, probes, 1 / scales.rate, STEP_ERROR, longest, deadline=runner.deadline
        )
    return Accuracy(shape, StepControl(min(step or np.inf, scales.step)))


def plan_for(runner: Runner, accuracy: Accuracy, tangents: int) -> RunPlan:
    """The plan with the longest safe interval, and no more tangents than the grid holds."""
    problem, scales = runner.problem, runner.scales
    tangents = min(tangents, problem.space.declared.degrees_of_freedom(accuracy.shape))
    if accuracy.is_adaptive:
        return RunPlan(accuracy, scales.periods[1] / STIFF_INTERVALS, tangents)
    interval = safe_interval(problem, accuracy.shape, tangents, scales.rate)
    return RunPlan(accuracy, interval, tangents)


def duration_of(runner: Runner, in_units: float, periods: int) -> float:
    """So many units of 1/σ, or of the search's longest period. A stiff σ is no useful unit."""
    scales = runner.scales
    return max(0.0 if scales.stiff else in_units / scales.rate, periods * scales.periods[1])


def calibrate(runner: Runner, count: int | None) -> RunPlan | Failure:
    """The plan that a pilot run finds accurate, for `count` exponents or as many as are needed."""
    rng = np.random.default_rng(0)
    for _ in range(TRIES):
        state, _ = initial_state(runner, rng)
        if isinstance(state, Failure):
            return state
        plan = _calibrate_from(runner, state, rng, count)
        if not (isinstance(plan, Failure) and plan.reason is Cause.BLOW_UP):
            break
    return plan


def _calibrate_from(
    runner: Runner, state: Array, rng: np.random.Generator, count: int | None
) -> RunPlan | Failure:
    accuracy = first_accuracy(runner, state)
    if isinstance(accuracy, Failure):
        return accuracy
    pilot = ENSEMBLE_DEFAULTS[runner.problem.space.regime].pilot_duration
    duration, asked = duration_of(runner, pilot, PILOT_PERIODS), count or PILOT_TANGENTS
    plan, has_fast_waves = plan_for(runner, accuracy, asked), False
    while True:
        run = runner.run(state, rng, duration, plan, slack=1)
        if isinstance(run, Failure):
            return run
        plan = run.plan
        needed = math.ceil(SPARE_TANGENTS * kaplan_yorke(run.exponents)) + 2
        if not has_fast_waves and (wider := runner.with_fast_waves(run)[0]) != plan:
            plan, has_fast_waves = wider, True
        elif not count and needed > plan.tangents == asked:
            asked, has_fast_waves = math.ceil(MORE_TANGENTS * asked), False
            more = plan_for(runner, plan.accuracy, asked)
            plan = replace(more, interval=min(more.interval, plan.interval))
        else:
            wanted = count or max(needed, FEWEST_EXPONENTS)
            return replace(plan, tangents=min(wanted, plan.tangents))
