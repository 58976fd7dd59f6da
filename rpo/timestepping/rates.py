"""How fast states move, along the group and across it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from rpo.core.arrays import TAU, Array, Shape, flatten
from rpo.domains.discretisation import discretise
from rpo.domains.space import Space
from rpo.equation.problem import Problem
from rpo.orbits.loop import Loop
from rpo.parallel.large import LARGE
from rpo.symmetry.group import Group
from rpo.timestepping.etdrk4 import vector_field
from rpo.timestepping.sharing import field_at

if TYPE_CHECKING:
    from rpo.parallel.job import Comm


def measured(group: Group, states: Array) -> Array:
    """States as their sizes count: with no offset, no whole turns and no phase of a forcing."""
    return unforced(group.space, group.modulo_offsets(states))


def unforced(space: Space, states: Array) -> Array:
    """States or perturbations with a zero for the hidden phase of a forcing, if there is one."""
    if not space.forced:
        return states
    return states * space.per_field(np.arange(len(space.fields)) < len(space.fields) - 1)


def nonlinear_rate(problem: Problem, states: Array, pace: Array | float = 1.0) -> float:
    """σ = ‖pace N(z)‖/‖z‖ over some states (count, field, *modes), in units of 1/time.

    It is no less than a tenth of the linear growth rate or of a forcing's angular frequency, nor
    than a hundredth of the slowest linear rate.
    """
    space, group, shape = problem.space, problem.group, problem.space.shape_of(states)
    layout = discretise(space, shape)
    operator = problem.linear_operator(layout.wavenumbers)
    nonlinear = vector_field(problem, states) - layout.unpack(operator(layout.pack(states)))
    if group.offsets is not None:
        nonlinear = nonlinear - [
            group.offset(level, shape) for level in group.offset_levels(nonlinear)
        ]
    size = np.linalg.norm(measured(group, states)) or 1.0
    ratio = max(
        float(np.linalg.norm(pace * unforced(space, nonlinear)) / size),
        0.1 * TAU / problem.forcing_period if space.forced else 0.0,
    )
    linear = operator.eigenvalues()
    slowest = np.abs(linear[linear != 0]).min(initial=1.0)
    return float(max(ratio, 0.1 * linear.real.max(), 0.01 * slowest))


def rate_of(problem: Problem, loop: Loop) -> float:
    """The σ of a loop, unless the problem declares its own."""
    if declared := problem.declared_scales().get("rate"):
        return float(declared)
    if loop.clock:  # a few even times would miss the spikes
        count = len(loop.coefficients)
        return nonlinear_rate(problem, loop.frames(count), count * loop.weights(count)[:, None])
    # σ is only a scale, which the long waves of a large state give with no large grid.
    while len(loop.shape) > 1 and math.prod(loop.shape) > LARGE:
        loop = loop.resized((*(2 * (count // 4 + 1) for count in loop.shape), loop.resolution[-1]))
    return nonlinear_rate(problem, loop.states(np.arange(8) / 8 * loop.period))


def frame_velocity(problem: Problem, state: Array, comm: Comm | None = None) -> tuple[Array, float]:
    """The c for which X(z) + c·Gz is least, and that least norm: the speed across the group.

    The ranks of `comm` call this together, and share the grid of a large state.
    """
    rate = flatten(field_at(problem, state, comm)[None])[0]
    tangents = flatten(problem.group.tangents(state))
    # Where tangents are dependent, the motion is put down to the generators declared first.
    used: list[int] = []
    size = np.linalg.norm(problem.group.modulo_offsets(state))
    for j in range(len(tangents)):
        if np.linalg.matrix_rank(tangents[[*used, j]], 1e-7 * size) > len(used):
            used.append(j)
    velocity = np.zeros(len(tangents))
    velocity[used] = -np.linalg.lstsq(tangents[used].T, rate, rcond=None)[0]
    return velocity, float(np.linalg.norm(rate + velocity @ tangents))


def safe_interval(problem: Problem, shape: Shape, count: int, rate: float) -> float:
    """A time in which the `count` leading tangents stay far enough apart to be orthogonalised."""
    space = problem.space
    wavenumbers = space.wavenumbers(shape).reshape(space.dimension, math.prod(shape))
    growth = -np.sort(-problem.linear_operator(wavenumbers).eigenvalues().real, axis=None)
    spread = growth[0] - growth[: count // (2 - all(space.real)) + 1][-1]
    return 1 / max(rate / 4, spread / 10)
