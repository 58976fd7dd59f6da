"""Perturb an orbit along a Floquet mode, which is known at t=0 and is integrated from there."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import interp1d
from scipy.linalg import expm

from rpo.continuation.curve import Curve
from rpo.convergence.analysis.fundamental_period import Periodic, to_fundamental_period
from rpo.core import fourier
from rpo.core.arrays import Array, flatten
from rpo.core.errors import Failure
from rpo.equation.problem import Problem
from rpo.orbits.loop import Loop
from rpo.symmetry.alignment import polish
from rpo.symmetry.group import Element, Group
from rpo.timestepping.etdrk4 import Etdrk4
from rpo.timestepping.rates import rate_of
from rpo.timestepping.vector_field import ode_jacobians

# The relative size of the perturbation: small enough to be linear, and far above the loop's error.
AMPLITUDE = 1e-4
# The mode is only a predictor, so it is integrated with a fixed step of this length times 1/σ,
MODE_STEP = 0.02
# or under a time map with this many steps for each temporal mode.
STEPS_PER_MODE = 8


class PerturbedLoop(NamedTuple):
    """A solution as a loop of the new branch, and the same with the critical mode added."""

    parent: Loop
    perturbed: Loop
    discrete: str | None
    """The discrete symmetry after which both close, if any."""


def perturbed_orbit(
    curve: Curve, value: float, loop: Loop, vector: Array, doubles: bool
) -> PerturbedLoop | Failure:
    """An orbit and its perturbation along a Floquet vector whose multiplier is 1, or else -1.

    In the second case the period `doubles`.
    """
    periodic = to_fundamental_period(curve.context_at(value), loop, curve.discrete)
    if isinstance(periodic, Failure):
        return periodic
    perturb = _in_uniform_time if loop.time_map.is_uniform else _in_mapped_time
    return perturb(curve.problem_at(value), periodic, vector, doubles)


def _in_uniform_time(
    problem: Problem, orbit: Periodic, vector: Array, doubles: bool
) -> PerturbedLoop:
    loop, period, closing = orbit
    group, points, turns = loop.group, loop.resolution.time, 1 + doubles
    samples = points + 2
    path = loop.sample_path(turns * period, turns * samples)
    mode = np.zeros_like(path.local)
    # Each rank integrates the mode all the way round, and keeps it at its own times.
    for index, tangent in enumerate(_integrated(problem, loop, period, samples, vector)):
        mode[path.indices == index] = tangent
        if doubles:
            mode[path.indices == index + samples] = -group.undo(closing, tangent)
    factor = AMPLITUDE * path.norm() / path.with_local(mode).norm()
    moved = path.with_local(path.local + factor * mode)
    if doubles:
        parts, closing = group.order(closing.discrete), _squared(group, closing)
        points = fourier.ladder(2 * points * group.order(closing.discrete) / parts)
    # The new branch may drift where the old one could not, so its closing element is fitted anew.
    parent = Loop.from_trajectory(group, path, turns * period, closing)
    lifted = Element(parent.drift / group.order(closing.discrete), closing.discrete)
    fitted = polish(group, *moved.ends(), lifted)[0]
    perturbed = Loop.from_trajectory(group, moved, turns * period, fitted, relift=False)
    resolution = loop.resolution.with_time(points)
    return PerturbedLoop(
        parent.resized(resolution), perturbed.resized(resolution), closing.discrete
    )


def _integrated(
    problem: Problem, loop: Loop, period: float, samples: int, vector: Array
) -> Iterator[Array]:
    """A perturbation at even times from 0 to `period`, both included."""
    step = MODE_STEP / rate_of(problem, loop)
    integrator = Etdrk4(problem, loop.shape, period / samples, step, tangents=1)
    yield vector
    for time in np.arange(samples) * period / samples:
        vector = integrator.carry(loop.states(time), vector[None])[1][0]
        yield vector


def _in_mapped_time(
    problem: Problem, orbit: Periodic, vector: Array, doubles: bool
) -> PerturbedLoop:
    """For a stiff ODE, whose mode is integrated by exponentials of the Jacobian."""
    loop, period, closing = orbit
    group, sign = loop.group, -1 if doubles else 1
    times = loop.period * loop.time_map.time(np.linspace(0, 1, STEPS_PER_MODE * loop.frequencies))
    times = np.append(times[times < period], period)
    jacobians = ode_jacobians(problem, loop.states((times[1:] + times[:-1]) / 2))
    basis = problem.space.basis(())
    coordinates = [flatten(basis) @ flatten(vector[None])[0]]
    for factor in expm(np.diff(times)[:, None, None] * jacobians):
        coordinates.append(factor @ coordinates[-1])
    mode = np.array(coordinates) @ basis
    # Spread the error of the integration over the period, so that the mode closes exactly.
    mode += np.outer(times / period, sign * group.undo(closing, mode[0]) - mode[-1])
    discrete = _squared(group, closing).discrete if doubles else closing.discrete
    parts = (1 + doubles) * group.order(discrete)
    parent = _twice(loop) if round(parts * period / loop.period) == 2 else loop
    fractions = parent.time_map.time(np.arange(parent.frequencies) / parent.frequencies)
    part, within = np.divmod(fractions * parent.period, period)
    values = interp1d(times, mode, axis=0)(within)
    for later in range(1, parts):
        values[part >= later] = sign * group.undo(closing, values[part >= later])
    change = fourier.analyse(group.flow(parent.drift, fractions, values), [0])
    change *= AMPLITUDE * parent.norm() / np.linalg.norm(change)
    return PerturbedLoop(parent, parent.with_local(parent.local + change), discrete)


def _twice(loop: Loop) -> Loop:
    """Two turns of an ODE's loop, whose series then has even modes only."""
    coefficients = np.zeros((2 * loop.frequencies + 1, *loop.local.shape[1:]), complex)
    coefficients[1::2] = loop.local
    return replace(
        loop,
        local=coefficients,
        period=2 * loop.period,
        drift=2 * loop.drift,
        time_map=loop.time_map.repeated(2),
        turns=2 * loop.turns,
    )


def _squared(group: Group, element: Element) -> Element:
    drift = group.compose(element.drift, group.conjugation(element.discrete) @ element.drift)
    return Element(drift, group.product(element.discrete, element.discrete))
