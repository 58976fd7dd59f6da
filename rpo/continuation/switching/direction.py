"""The direction in which a new branch leaves a bifurcation: the critical Floquet mode."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.interpolate import interp1d
from scipy.linalg import expm

from rpo.continuation.curve import FEWEST_POINTS, Curve
from rpo.continuation.events.exponents import Exponents, Kind
from rpo.continuation.reasons import StepFailure
from rpo.core.arrays import TAU, Array, flatten
from rpo.core.errors import NotFound
from rpo.core.fourier import analyse, ladder
from rpo.equation.problem import Problem
from rpo.orbits.least_period import is_steady
from rpo.orbits.loop import Loop
from rpo.orbits.time_map import TimeMap
from rpo.symmetry.alignment import polish
from rpo.symmetry.group import Element, Group
from rpo.systems.extended_state import ExtendedState
from rpo.timestepping.etdrk4 import Etdrk4, ode_jacobians
from rpo.timestepping.rates import rate_of

# The relative size of the perturbation from which a direction is read off.
NUDGE = 1e-4
# An oscillation is a drift along the group if it leaves the group's orbit by this share of itself.
MERE_DRIFT = 1e-2
# The time step with which a mode is carried round the orbit, in units of 1/σ.
MODE_STEP = 0.02
# Under a clock, it is carried in this many steps for each temporal mode.
STEPS_PER_MODE = 8


def departure(
    curve: Curve, position: ExtendedState, kind: Kind
) -> tuple[ExtendedState, ExtendedState, Exponents]:
    """The parent as a member of the new branch, the direction of the mode, and the exponents.

    At a period doubling the curve's discrete symmetry becomes its square.
    """
    spectrum = curve.critical_spectrum(position, vectors=True, across=kind == Kind.BRANCH_POINT)
    exponents = Exponents.of(spectrum, position.is_steady, curve.totals)
    resolved, critical = np.flatnonzero(~spectrum.marginal), exponents.critical(kind)
    if critical >= len(resolved):
        raise NotFound(StepFailure.NO_EXPONENT)
    critical = resolved[critical]
    loop = curve.loop(position)
    space = loop.group.space
    assert spectrum.vectors is not None
    real, imaginary = space.from_values(spectrum.vectors[critical])
    shape = tuple(map(max, loop.shape, space.shape_of(real)))
    loop = loop.resized((*(count + 1 for count in shape), loop.resolution[-1]))
    real, imaginary = space.resize(real, shape), space.resize(imaginary, shape)
    larger = max(real, imaginary, key=lambda part: float(np.linalg.norm(part)))
    if loop.clock:
        parent, moved = _along_clocked_orbit(curve, loop, position.value, larger, kind)
    elif not loop.is_steady:
        parent, moved = _along_orbit(curve, loop, position.value, larger, kind)
    elif kind == Kind.HOPF:
        parent, moved = _oscillating(loop, real, imaginary, spectrum.values[critical].imag)
    else:
        parent, moved = loop, replace(loop, coefficients=loop.coefficients + larger)
    origin = curve.position(parent, position.value)
    return origin, curve.position(moved, position.value).minus(origin), exponents


def _oscillating(loop: Loop, real: Array, imaginary: Array, frequency: float) -> tuple[Loop, Loop]:
    """A steady loop with the period 2π/ω, and the same with Re(mode · exp(iωt)) added."""
    period = TAU / abs(frequency)
    parent = replace(loop, period=period, drift=loop.drift * period)
    parent = parent.resized((*loop.resolution[:-1], FEWEST_POINTS))
    mode, change = real + 1j * np.sign(frequency) * imaginary, np.zeros_like(parent.coefficients)
    change[parent.deal.numbers == 1], change[parent.deal.numbers == -1] = mode, 2 * real - mode
    change *= NUDGE * (loop.norm() or 1.0) / parent.deal.norm(change)
    moved = replace(parent, coefficients=parent.coefficients + change)
    swing = parent.deal.norm(change) / moved.norm()
    if len(loop.group) and is_steady(moved, MERE_DRIFT * swing):
        return loop, replace(loop, coefficients=loop.coefficients + real)
    return parent, moved


def _along_orbit(
    curve: Curve, loop: Loop, value: float, vector: Array, kind: Kind
) -> tuple[Loop, Loop]:
    """The orbit, twice over at a period doubling, and the same nudged along its Floquet mode."""
    pipeline, group = curve.pipeline(value), loop.group
    loop, period, closing = pipeline.to_fundamental_period(loop, curve.discrete)
    points, turns = loop.resolution[-1], 2 if kind == Kind.DOUBLING else 1
    samples = points + 2
    states, times = loop.own_path(turns * period, turns * samples)
    dealt, instants = times.with_ends()
    own, nudge = instants[dealt.local], np.zeros_like(states)
    # Each rank carries the mode all the way round, and keeps it at its own times.
    for index, mode in enumerate(_carried(pipeline.problem, loop, period, samples, vector)):
        nudge[own == index] = mode
        if kind == Kind.DOUBLING:
            nudge[own == index + samples] = -group.undo(closing, mode)
    nudged = states + NUDGE * dealt.norm(states) / dealt.norm(nudge) * nudge
    if kind == Kind.DOUBLING:
        parts, closing = group.order(closing.discrete), _squared(group, closing)
        points = ladder(2 * points * group.order(closing.discrete) / parts)
        period, curve.discrete = 2 * period, closing.discrete
    # The new branch may drift where the old one could not, so its closing element is fitted anew.
    parent = Loop.from_trajectory(group, states, period, closing, times=times)
    lifted = Element(parent.drift / group.order(closing.discrete), closing.discrete)
    fitted = polish(group, dealt.row(0, nudged[0]), dealt.row(-1, nudged[-1]), lifted)[0]
    moved = Loop.from_trajectory(group, nudged, period, fitted, relift=False, times=times)
    resolution = (*loop.resolution[:-1], points)
    return parent.among(loop.ranks).resized(resolution), moved.among(loop.ranks).resized(resolution)


def _carried(
    problem: Problem, loop: Loop, period: float, samples: int, vector: Array
) -> Iterator[Array]:
    """A perturbation at even times from 0 to `period`, both included."""
    flow = Etdrk4(problem, loop.shape, period / samples, MODE_STEP / rate_of(problem, loop), 1)
    yield vector
    for time in np.arange(samples) * period / samples:
        vector = flow.carry(loop.states(time), vector[None])[1][0]
        yield vector


def _along_clocked_orbit(
    curve: Curve, loop: Loop, value: float, vector: Array, kind: Kind
) -> tuple[Loop, Loop]:
    """As `_along_orbit`, for a stiff ODE: the mode is carried by exponentials of the Jacobian."""
    problem, group, clock = curve.pipeline(value).problem, loop.group, loop.clock
    assert clock
    _, period, closing = curve.pipeline(value).to_fundamental_period(loop, curve.discrete)
    times = loop.period * clock.time(np.linspace(0, 1, STEPS_PER_MODE * len(loop.coefficients)))
    times = np.append(times[times < period], period)
    jacobians = ode_jacobians(problem, loop.states((times[1:] + times[:-1]) / 2))
    basis = problem.space.basis(())
    carried = [flatten(basis) @ flatten(vector[None])[0]]
    for factor in expm(np.diff(times)[:, None, None] * jacobians):
        carried.append(factor @ carried[-1])
    mode, sign = np.array(carried) @ basis, -1 if kind == Kind.DOUBLING else 1
    mode += np.outer(times / period, sign * group.undo(closing, mode[0]) - mode[-1])
    parts = group.order(closing.discrete)
    if kind == Kind.DOUBLING:
        curve.discrete = _squared(group, closing).discrete
        parts = 2 * group.order(curve.discrete)
    parent = _twice(loop) if round(parts * period / loop.period) == 2 else loop
    count = len(parent.coefficients)
    fractions = parent.times(np.arange(count) / count)
    part, within = np.divmod(fractions * parent.period, period)
    nudge = interp1d(times, mode, axis=0)(within)
    for later in range(1, parts):
        nudge[part >= later] = sign * group.undo(closing, nudge[part >= later])
    change = analyse(group.flow(parent.drift, fractions, nudge), [0])
    change *= NUDGE * np.linalg.norm(parent.coefficients) / np.linalg.norm(change)
    return parent, replace(parent, coefficients=parent.coefficients + change)


def _twice(loop: Loop) -> Loop:
    """Two turns of a clocked loop, whose series in s then have even modes only."""

    def spread(coefficients: Array) -> Array:
        doubled = np.zeros((2 * len(coefficients) + 1, *coefficients.shape[1:]), complex)
        doubled[1::2] = coefficients
        return doubled

    assert loop.clock
    return replace(
        loop,
        coefficients=spread(loop.coefficients),
        period=2 * loop.period,
        drift=2 * loop.drift,
        clock=TimeMap(spread(loop.clock.coefficients)),
        turns=None if loop.turns is None else 2 * loop.turns,
    )


def _squared(group: Group, element: Element) -> Element:
    drift = group.compose(element.drift, group.conjugation(element.discrete) @ element.drift)
    return Element(drift, group.product(element.discrete, element.discrete))
