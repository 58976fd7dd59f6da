"""Correct the period of a cycle on which a population all but dies out, and recovers.

The time that it takes to recover depends on the logarithm of its lowest value. A Fourier series
knows that value only to the round-off of the highest, so Newton's method gets the period wrong
while its residual and its coefficients look perfect. An integrator keeps the relative accuracy.
"""

from dataclasses import replace

import numpy as np

from rpo.convergence.verification.residual import largest_residual
from rpo.equation.problem import Problem
from rpo.orbits.loop import Loop
from rpo.solvers.driver import run_snes
from rpo.solvers.options import SolverOptions, Stage
from rpo.survey.limit_sets import follow
from rpo.systems.system import System
from rpo.timestepping.lsoda import Lsoda
from rpo.timestepping.rates import rate_of

# Below this share of its highest value, a variable's round-off may show in the ninth digit of T.
DEEP = 1e-5
# The integration that times a cycle must be accurate to a few more digits than those nine.
INTEGRATION_TOLERANCE = 1e-12
# The trajectory has stayed on the cycle if it repeats after the period, to this share.
SAME_CYCLE = 0.05
# Newton's method for the return time starts from six digits or so, and needs this many steps.
RETURN_CORRECTIONS = 2
# The most coefficients for which a dense factorisation at each step takes only seconds.
MAX_DENSE = 2500


def has_deep_minimum(problem: Problem, loop: Loop) -> bool:
    """Whether an ODE's orbit takes a variable that cannot change sign very near to zero."""
    if len(loop.group) or not problem.group.is_linear:
        return False
    flow = Lsoda(problem)
    sizes = np.abs(flow.points(loop.frames(2 * loop.frequencies)))
    lowest, highest = sizes.min(axis=0), sizes.max(axis=0)
    is_present = highest > DEEP**2 * highest.max()
    return bool((flow.cannot_cross_zero(highest) & is_present & (lowest < DEEP * highest)).any())


def return_time(problem: Problem, loop: Loop) -> float | None:
    """The period of an attracting cycle by integration alone; None if the cycle repels."""
    # Start from the state whose variables are farthest from zero, and so known best.
    states = loop.frames(loop.frequencies)
    shares = np.abs(states) / (np.abs(states).max(axis=0) + np.finfo(float).tiny)
    cycle = follow(problem, states[np.log(shares + DEEP).sum(axis=1).argmax()]).cycle
    if cycle is None or abs(cycle.duration / loop.period - 1) > SAME_CYCLE:
        return None

    flow = Lsoda(problem, INTEGRATION_TOLERANCE)
    period, sizes = cycle.duration, np.abs(cycle.points).max(axis=0)
    start = flow.at(cycle.points[0], np.array([0, 2 * period]), sizes)[-1]
    # A variable that keeps its sign is measured relative to itself, any other to its range.
    is_relative = flow.cannot_cross_zero(sizes) & (start != 0)
    units = np.abs(start) + np.where(is_relative, 0, sizes + DEEP)
    velocity = flow.rates(start) / units
    for _ in range(RETURN_CORRECTIONS):
        miss = (flow.at(start, np.array([0, period]), sizes)[-1] - start) / units
        period -= float(miss @ velocity / (velocity @ velocity))
    return period if np.isfinite(period) else None


def with_period(problem: Problem, loop: Loop, period: float) -> Loop | None:
    """The loop solved with its period held at `period`; None if the residual stays too large."""
    if loop.size > MAX_DENSE:
        return None
    loop = replace(loop, period=period)
    bound, rate = largest_residual(problem, loop), rate_of(problem, loop)
    with System(problem, loop, hold=True) as system:
        # With the period held the Jacobian is singular, so this needs Levenberg-Marquardt.
        outcome = run_snes(system, Stage.ROUGH, bound / 3, rate, SolverOptions("dense"))
        return system.loop(outcome.vector) if outcome.residual < bound else None
