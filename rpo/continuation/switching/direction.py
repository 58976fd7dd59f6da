"""The direction in which a new branch leaves a bifurcation: the critical Floquet mode."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rpo.continuation.curve import Curve
from rpo.continuation.events.exponents import BifurcationType, Exponents
from rpo.continuation.reasons import StepFailure
from rpo.continuation.resolution import FEWEST_POINTS
from rpo.continuation.switching.orbit_mode import AMPLITUDE, PerturbedLoop, perturbed_orbit
from rpo.core import fourier
from rpo.core.arrays import TAU, Array
from rpo.core.errors import Failure
from rpo.core.resolution import Resolution
from rpo.core.tolerances import TOLERANCES
from rpo.orbits.least_period import is_steady
from rpo.orbits.loop import Loop
from rpo.stability.invariants import linear_invariants
from rpo.systems.extended_state import ExtendedState

# An oscillation is a drift along the group if it leaves the group's orbit by this share of itself.
MERE_DRIFT = 1e-2


@dataclass(frozen=True, eq=False)
class SwitchingDirection:
    """A bifurcation as a member of its new branch, and the direction of the critical mode."""

    curve: Curve
    """The curve of the new branch. At a period doubling its discrete symmetry is squared."""
    origin: ExtendedState
    mode: ExtendedState
    exponents: Exponents
    critical: int
    """The index of the mode's exponent."""


def switching_direction(
    curve: Curve, state: ExtendedState, kind: BifurcationType
) -> SwitchingDirection | Failure:
    """The direction at a bifurcation of this kind."""
    transverse = kind == BifurcationType.BRANCH_POINT
    options = replace(curve.near_bifurcation, vectors=True, transverse=transverse)
    spectrum = curve.spectrum(state, options)
    if isinstance(spectrum, Failure):
        return spectrum
    exponents = curve.exponents(state, spectrum)
    resolved, critical = np.flatnonzero(~spectrum.marginal), exponents.critical(kind)
    if isinstance(critical, Failure) or critical >= len(resolved):
        return Failure(StepFailure.NO_EXPONENT)
    assert spectrum.vectors is not None
    loop = curve.loop(state)
    space = loop.group.space
    parts = space.from_values(spectrum.vectors[resolved[critical]])
    shape = tuple(map(max, loop.shape, space.shape_of(parts)))
    loop = loop.resized(Resolution.of_modes(shape, loop.frequencies))
    real, imaginary = space.resize(parts, shape)
    larger = max(real, imaginary, key=lambda part: float(np.linalg.norm(part)))
    found: PerturbedLoop | Failure
    if not loop.is_steady:
        found = perturbed_orbit(curve, state.value, loop, larger, kind == BifurcationType.DOUBLING)
    elif kind == BifurcationType.HOPF:
        found = _oscillation(loop, real, imaginary, spectrum.values[resolved[critical]].imag)
    else:
        found = PerturbedLoop(loop, loop.with_local(loop.local + larger), curve.discrete)
    if isinstance(found, Failure):
        return found
    origin = curve.state(found.parent, state.value)
    mode = curve.state(found.perturbed, state.value).minus(origin)
    return SwitchingDirection(
        replace(curve, discrete=found.discrete), origin, mode, exponents, critical
    )


def neutral_directions(curve: Curve, state: ExtendedState) -> list[ExtendedState]:
    """An orthonormal basis of the changes by the group, by a delay and of the linear invariants.

    They lead to other solutions at the same parameter, and so belong to no branch.
    """
    loop, metric = curve.loop(state), curve.metric(state)
    group, is_mean = loop.group, loop.partition.numbers == 0
    changes = list(group.linear.tangents(loop.local))
    for change, tangent in zip(changes, group.tangents(loop.local[is_mean])):
        change[is_mean] = tangent  # an offset moves the mean alone
    if not loop.is_steady:
        changes.append(_time_derivative(loop))
    units = group.space.units
    changes = [change * units for change in changes]
    if curve.invariants:  # the gradient of c·z in the metric
        weights = linear_invariants(curve.problem_at(state.value), loop)
        changes += [loop.constant(each / units * metric.size**2) for each in weights]
    basis: list[ExtendedState] = []
    for change in changes:
        direction = state.times(0).with_local(change)
        for other in basis:
            direction = direction.plus(-metric.dot(direction, other), other)
        if metric.length(direction) > TOLERANCES.fixed_by_symmetry:
            basis.append(metric.unit(direction))
    return basis


def _time_derivative(loop: Loop) -> Array:
    """The local coefficients of T dβ/dt, with the turns of the angles."""
    slopes, count = loop.derivative().local, loop.frequencies
    if not loop.time_map.is_uniform:
        dt_ds = loop.time_map.dt_ds(np.arange(count) / count)
        slopes = fourier.analyse((fourier.synthesise(slopes, [count], [0]).T / dt_ds).T, [0])
    return slopes + loop.constant(loop.ramp)


def _oscillation(loop: Loop, real: Array, imaginary: Array, frequency: float) -> PerturbedLoop:
    """A steady loop with the period 2π/ω, and the same with Re(mode · exp(iωt)) added.

    If that only moves it along the group, the new branch is steady in another frame.
    """
    period = TAU / abs(frequency)
    parent = replace(loop, period=period, drift=loop.drift * period)
    parent = parent.resized(loop.resolution.with_time(FEWEST_POINTS))
    mode = real + 1j * np.sign(frequency) * imaginary
    wave = parent.with_harmonics({1: mode, -1: 2 * real - mode})
    size = AMPLITUDE * (loop.norm() or 1.0)
    perturbed = parent.with_local(parent.local + size / wave.norm() * wave.local)
    if len(loop.group) and is_steady(perturbed, MERE_DRIFT * size / perturbed.norm()):
        return PerturbedLoop(loop, loop.with_local(loop.local + real), None)
    return PerturbedLoop(parent, perturbed, None)
