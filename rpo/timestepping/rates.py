"""How fast states move, along the group and across it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from rpo.core.arrays import Array, Shape, flatten
from rpo.domains.discretisation import discretise
from rpo.equation.problem import Problem
from rpo.kernels.nonlinear_operator import NonlinearOperator
from rpo.orbits.loop import Loop
from rpo.parallel.layout import BATCH_ENTRIES
from rpo.timestepping.vector_field import vector_field

if TYPE_CHECKING:
    from rpo.parallel.job import Comm

# Near the zero state N vanishes, and σ comes from the other terms. It is at least this share of the
# largest growth rate of L and of a forcing's frequency, and the second share of L's slow rates.
# Both are small, so that σ is that of N on any developed solution.
GROWTH_SHARE, SLOW_SHARE = 0.1, 0.01
# An eigenvalue of L that is this much smaller than the next is taken to be passing through zero.
# The time scales of stiff equations are seldom further apart.
CRITICAL_RATIO = 1e-6
# σ is only a scale, so this many even times of an orbit are enough.
RATE_SAMPLES = 8
# Group tangents are dependent if they are so to this share of the state, which is about the
# accuracy of a state that is not yet refined.
DEPENDENT = 1e-7
# Tangents are orthogonalised at least once in this many times 1/σ, and before the damping of L has
# made their lengths differ by the exponential of the second number, which costs four digits.
LONGEST_INTERVAL, LARGEST_SPREAD = 4, 10


def nonlinear_rate(problem: Problem, states: Array, dt_ds: Array | float = 1.0) -> float:
    """σ = ‖dt_ds N(z)‖/‖z‖ over some states (count, field, *modes), in units of 1/time.

    It is never below `least_rate`.
    """
    space, group, shape = problem.space, problem.group, problem.space.shape_of(states)
    operator = NonlinearOperator(problem, shape, len(states))
    discretisation = operator.discretisation
    nonlinear = discretisation.unpack(operator.nonlinear(discretisation.pack(states)))
    nonlinear = space.unforced(group.without_offsets(nonlinear))
    size = np.linalg.norm(group.measured(states)) or 1.0
    return max(float(np.linalg.norm(dt_ds * nonlinear) / size), least_rate(problem, shape))


def least_rate(problem: Problem, shape: Shape) -> float:
    """The floor of σ, from the linear part and the forcing. It is positive.

    It does not vanish where eigenvalues of L cross zero, as at a bifurcation of the zero state. It
    scales with the unit of time, unless L is zero and so offers none.
    """
    eigenvalues = problem.linear_operator(discretise(problem.space, shape).modes).eigenvalues()
    moduli = np.sort(np.abs(eigenvalues[eigenvalues != 0]))
    critical = np.flatnonzero(moduli[:-1] < CRITICAL_RATIO * moduli[1:])
    slowest = moduli[critical.max(initial=-1) + 1] if len(moduli) else 1.0
    growth = max(eigenvalues.real.max(), problem.forcing.frequency)
    return float(max(GROWTH_SHARE * growth, SLOW_SHARE * slowest))


def rate_of(problem: Problem, loop: Loop) -> float:
    """The σ of a loop, unless the problem declares its own."""
    if declared := problem.declared_scales().get("rate"):
        return float(declared)
    if not loop.time_map.is_uniform:  # a few even times would miss the spikes
        count = loop.frequencies
        return nonlinear_rate(problem, loop.frames(count), count * loop.weights(count)[:, None])
    # The long waves of a large state give σ well enough, and need no large grid.
    while math.prod(loop.shape) > BATCH_ENTRIES:
        loop = loop.resized((*(2 * (count // 4 + 1) for count in loop.shape), loop.resolution[-1]))
    times = np.arange(RATE_SAMPLES) / RATE_SAMPLES * loop.period
    return nonlinear_rate(problem, loop.states(times))


def frame_velocity(problem: Problem, state: Array, comm: Comm | None = None) -> tuple[Array, float]:
    """The c for which X(z) + c·Gz is least, and that least norm: the speed across the group.

    The ranks of `comm` call this together, and share the grid of a large state.
    """
    rate = flatten(vector_field(problem, state[None], comm))[0]
    tangents = flatten(problem.group.tangents(state))
    # Where tangents are dependent, the motion is put down to the generators declared first.
    used: list[int] = []
    size = np.linalg.norm(problem.group.modulo_offsets(state))
    for j in range(len(tangents)):
        if np.linalg.matrix_rank(tangents[[*used, j]], DEPENDENT * size) > len(used):
            used.append(j)
    velocity = np.zeros(len(tangents))
    velocity[used] = -np.linalg.lstsq(tangents[used].T, rate, rcond=None)[0]
    return velocity, float(np.linalg.norm(rate + velocity @ tangents))


def safe_interval(problem: Problem, shape: Shape, count: int, rate: float) -> float:
    """A time in which the `count` leading tangents stay far enough apart to be orthogonalised."""
    growth = -np.sort(-problem.linear_eigenvalues(shape).real, axis=None)
    spread = growth[0] - growth[: count // (2 - all(problem.space.real)) + 1][-1]
    return float(1 / max(rate / LONGEST_INTERVAL, spread / LARGEST_SPREAD))
