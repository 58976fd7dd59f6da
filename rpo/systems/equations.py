"""The moving-frame equations F = 0 of a loop, without their borders."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rpo.core.arrays import Array
from rpo.domains.discretisation import discretise
from rpo.domains.linear_operator import LinearOperator
from rpo.equation.problem import Problem
from rpo.kernels.nonlinear_operator import NonlinearOperator
from rpo.kernels.time_transform import TimeTransform
from rpo.orbits.loop import Loop
from rpo.systems.linear_part import LinearPart


@dataclass
class Setting:
    """All that F depends on besides the coefficients."""

    problem: Problem
    velocities: Array
    """(ξ/T, 1/T)."""
    forcing: Array | float = 0.0
    """Coefficients that are added to F."""


class FrameEquations:
    """F = (dβ/ds - Y_ξ β)/T - X(β) = D β - N(β), with D = 2πin/T - Y_ξ/T - L.

    This is equation (4.5) of the paper, projected on the kept modes. β and F are this rank's
    coefficients by mode. N is evaluated on states at even times, called *samples*.

    Args:
        problem: The equation dz/dt = X(z) = L z + N(z).
        loop: Gives the resolution, the layout, the closing element and the turns of the angles.
        degree: The grids dealias a product of this many factors.
    """

    EXTRA_DEGREE_IN_TIME = 0

    def __init__(self, problem: Problem, loop: Loop, degree: int) -> None:
        self._loop, self.degree = loop, degree
        discretisation = discretise(problem.space, loop.shape)
        self.time_transform = transform = TimeTransform(
            discretisation,
            loop.frequencies,
            degree + self.EXTRA_DEGREE_IN_TIME,
            loop.layout,
            loop.closing.parts,
            partial(loop.closing.next_part, loop.group),
        )
        self.free = discretisation.free[:, transform.modes]
        """Which of this rank's entries (field, mode) are unknowns."""
        fractions = transform.indices / transform.times
        self.dt_ds = loop.time_map.dt_ds(fractions)[..., None, None]
        """dt/ds over T at this rank's times: (part, row, 1, 1)."""
        self._times = loop.time_map.time(fractions[0])
        self._gains = [
            discretisation.pack(state)[..., transform.state_modes] for state in _gains(loop)
        ]
        self._build(problem)

    def use(self, problem: Problem) -> None:
        """Change to the same equation at other parameters."""
        if problem.parameters != self.problem.parameters:
            self._build(problem)

    def diagonal_at(self, velocities: Array) -> LinearOperator:
        """The part of F that is applied to the coefficients, and not to samples: here D."""
        return self.linear.whole(velocities)

    def residual(self, beta: Array, setting: Setting) -> Array:
        """F(β)."""
        self.use(setting.problem)
        states = self.time_transform.states(beta)
        rates = self.nonlinear.nonlinear(self._unwound(states))
        for velocity, gain in zip(setting.velocities, self._gains):
            rates -= velocity * gain
        rates = self._sampled_terms(rates, states, setting.velocities)
        diagonal_terms = self.diagonal_at(setting.velocities)(beta)
        diagonal_terms += setting.forcing
        return self.time_transform.subtract(rates, diagonal_terms)

    def tangents(self, beta: Array) -> Array:
        """∂F/∂velocities, the directions in which the group and time move β: (velocity, ...)."""
        tangents = [self._times_dt_ds(-generator(beta)) for generator in self.linear.generators]
        tangents.append(self.linear.d_ds * beta)
        for index, gain in enumerate(self._gains):
            tangents[index] = self.time_transform.subtract(-self.dt_ds[0] * gain, tangents[index])
        return np.array(tangents)

    def linearise(self, beta: Array, setting: Setting) -> dict[str, object]:
        """Take the derivative at β. Returns the members that describe it in the C `Jacobian`."""
        self.use(setting.problem)
        self.nonlinear.linearise(self._unwound(self.time_transform.states(beta)))
        self.diagonal = self.diagonal_at(setting.velocities)
        return {"nonlinear": self.nonlinear.struct, "diagonal": self.diagonal}

    def sampled_derivative(self, samples: Array) -> Array:
        """The derivative of the terms that are evaluated on samples: here N'(β) samples."""
        return self.nonlinear.tangent(samples)

    def mean_jacobian(self) -> LinearOperator:
        """The part of the Jacobian that keeps each mode to itself: D, less the mean of N'."""
        return self.diagonal + self._mean_derivative().restricted(self.free).times(-1)

    def nonlinear_on(self, rows: int) -> NonlinearOperator:
        """A new N for so many samples, whose grid the space ranks share."""
        shape, ranks = self._loop.shape, self._loop.layout.space
        return NonlinearOperator(self.problem, shape, rows, self.degree, ranks=ranks)

    def _build(self, problem: Problem) -> None:
        loop, transform = self._loop, self.time_transform
        self.problem, self.discretisation = problem, discretise(problem.space, loop.shape)
        self.linear = LinearPart(problem, self.discretisation, transform.modes, loop.frequencies)
        self.nonlinear = self.nonlinear_on(len(self._times))

    def _sampled_terms(self, rates: Array, states: Array, velocities: Array) -> Array:
        """The samples that are subtracted from F, given those of N and of β."""
        return rates

    def _times_dt_ds(self, coefficients: Array) -> Array:
        return coefficients

    def _mean_derivative(self) -> LinearOperator:
        """The mean over time and space of `sampled_derivative`, on this rank's modes."""
        transform, coupled = self.time_transform, self.linear.coupled
        weights = self.dt_ds[0].ravel() * transform.parts / transform.times
        own = self.nonlinear.mean_derivative(coupled, weights)
        entries = self._loop.layout.all.sum(own.entries)[..., transform.modes]
        mean = LinearOperator(entries, coupled)
        if transform.parts > 1:  # of a mean over one part, keep what is the same in the others
            return LinearOperator(mean.diagonal.real.mean(axis=0) * np.ones_like(self.free))
        return mean

    def _unwound(self, states: Array) -> Array:
        """Samples of β, with the turns that the angles have made by then."""
        if not self._loop.winds:
            return states
        return states + np.multiply.outer(self._times, self._gains[-1])


class TimeMappedEquations(FrameEquations):
    """F = (dβ/ds)/T - w(s) (Y_ξ β/T + L β + N(β)), for an ODE under a time map with slope w.

    Only 2πin/T is diagonal now. The other linear terms are applied to the samples, beside N.
    """

    EXTRA_DEGREE_IN_TIME = 1  # w is one more factor

    def diagonal_at(self, velocities: Array) -> LinearOperator:
        return self.linear.temporal(velocities)

    def linearise(self, beta: Array, setting: Setting) -> dict[str, object]:
        members = super().linearise(beta, setting)
        self._spatial = self.linear.spatial(setting.velocities)
        return {**members, "dt_ds": self.dt_ds[0].copy(), "spatial": self._spatial}

    def sampled_derivative(self, samples: Array) -> Array:
        # Like N', this ignores the imaginary part of a real variable.
        is_real = np.array(self.problem.space.real)[:, None]
        linear_terms = self._spatial(np.where(is_real, samples.real, samples))
        return self.dt_ds[0] * (self.nonlinear.tangent(samples) + linear_terms)

    def _sampled_terms(self, rates: Array, states: Array, velocities: Array) -> Array:
        return self.dt_ds[0] * (rates + self.linear.spatial(velocities)(states))

    def _times_dt_ds(self, coefficients: Array) -> Array:
        transform = self.time_transform
        return transform.analyse(self.dt_ds[0] * transform.states(coefficients))

    def _mean_derivative(self) -> LinearOperator:
        return super()._mean_derivative() + self._spatial


def select_equations(problem: Problem, loop: Loop, degree: int) -> FrameEquations:
    """The equations in the loop's own time variable."""
    kind = FrameEquations if loop.time_map.is_uniform else TimeMappedEquations
    return kind(problem, loop, degree)


def _gains(loop: Loop) -> list[Array]:
    """What a unit of each velocity adds to dz/dt without changing β: offsets, and turns of angles.

    The list is empty if the group has neither.
    """
    group = loop.group
    if group.is_linear:
        return []
    return [*-group.offset_states(loop.shape), loop.ramp]
