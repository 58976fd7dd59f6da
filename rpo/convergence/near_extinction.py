"""Cycles on which a population all but dies out, and recovers.

The time that it takes to recover depends on the logarithm of its lowest value. A Fourier series
knows that value only to the round-off of the highest, so Newton's method gets the period wrong
while its residual and its spectra look perfect. An integrator keeps the relative accuracy.
"""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from rpo.convergence.verification.residual import largest_residual
from rpo.equation.problem import Problem
from rpo.orbits.loop import Loop
from rpo.solvers.snes import Method, Stage, run_snes
from rpo.survey.limit_sets import follow
from rpo.systems.system import System
from rpo.timestepping.lsoda import Lsoda
from rpo.timestepping.rates import rate_of

# Below this share of its highest value, a variable's round-off may show in the ninth digit of T.
DEEP = 1e-5
# The tolerance of the integration that times a cycle.
TOLERANCE = 1e-12
# The trajectory has stayed on the cycle if it repeats after the period, to this share.
SAME_CYCLE = 0.05
RETURN_CORRECTIONS = 2
# The most coefficients for which a dense factorisation at each step takes only seconds.
MAX_DENSE = 2500


def has_dip(problem: Problem, loop: Loop) -> bool:
    """Whether an ODE's orbit takes a variable that cannot change sign very near to zero."""
    if loop.shape or loop.is_steady or problem.group.linear is not problem.group or len(loop.group):
        return False
    flow = Lsoda(problem)
    points = flow.points(loop.frames(2 * len(loop.coefficients)))
    lowest, highest = np.abs(points).min(axis=0), np.abs(points).max(axis=0)
    is_present = highest > DEEP**2 * highest.max()
    return bool((flow.cannot_cross_zero(highest) & is_present & (lowest < DEEP * highest)).any())


def return_time(problem: Problem, loop: Loop) -> float | None:
    """The period of an attracting cycle by integration alone; None if the cycle repels."""
    flow, states = Lsoda(problem, TOLERANCE), loop.frames(len(loop.coefficients))
    shares = np.abs(states) / (np.abs(states).max(axis=0) + np.finfo(float).tiny)
    cycle = follow(problem, states[np.log(shares + DEEP).sum(axis=1).argmax()]).cycle
    if cycle is None or abs(cycle.duration / loop.period - 1) > SAME_CYCLE:
        return None
    period, sizes = cycle.duration, np.abs(cycle.points).max(axis=0)
    start = flow.at(cycle.points[0], np.array([0, 2 * period]), sizes)[-1]
    units = np.abs(start) + np.where(flow.cannot_cross_zero(sizes) & (start != 0), 0, sizes + DEEP)
    velocity = flow.rates(start) / units
    for _ in range(RETURN_CORRECTIONS):
        miss = (flow.at(start, np.array([0, period]), sizes)[-1] - start) / units
        period -= float(miss @ velocity / (velocity @ velocity))
    return period if np.isfinite(period) else None


def with_period(problem: Problem, loop: Loop, period: float) -> Loop | None:
    """The loop solved with its period held at `period`; None if the residual stays too large."""
    if loop.coefficients.size > MAX_DENSE:
        return None
    loop = replace(loop, period=period)
    enough = largest_residual(problem, loop)
    with System(problem, loop, MPI.COMM_SELF, hold=True) as system:
        # The Jacobian is singular with the period held, which damped steps do not mind.
        outcome = run_snes(system, Stage.ROUGH, Method("dense"), enough / 3, rate_of(problem, loop))
        return system.loop(outcome.vector) if outcome.residual < enough else None
