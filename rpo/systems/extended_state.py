"""Points and directions along a curve of solutions, and their lengths."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import Array
from rpo.equation.problem import Problem
from rpo.orbits.loop import Loop
from rpo.orbits.time_map import TimeMap


@dataclass(frozen=True, eq=False)
class ExtendedState:
    """A loop and a value of the parameter as one vector, or the difference of two such.

    If ranks share the loop, `coefficients` holds this rank's frequencies: see `Series`.
    """

    coefficients: Array
    velocities: Array
    """(ξ/T, 1/T), in which the system is linear."""
    value: float
    template: Loop
    """A loop that supplies whatever does not vary within a step: its clock, closing and ranks."""

    @classmethod
    def of(cls, loop: Loop, value: float) -> ExtendedState:
        """The position of a loop at this value of the parameter."""
        return cls(loop.coefficients, np.append(loop.drift, 1.0) / loop.period, value, loop)

    @property
    def is_steady(self) -> bool:
        """Whether the loop has one temporal mode."""
        return self.template.is_steady

    def norm(self) -> float:
        """The 2-norm of all the coefficients."""
        return self.template.deal.norm(self.coefficients)

    def loop(self, problem: Problem) -> Loop:
        """The loop, in the space of `problem`, whose box may depend on the parameter."""
        period = float(1 / self.velocities[-1])
        return replace(
            self.template,
            group=problem.group,
            coefficients=self.coefficients,
            period=period,
            drift=self.velocities[:-1] * period,
        )

    def like(self, other: Loop) -> Array:
        """The coefficients at the resolution of `other`, and shared as it is."""
        own = self.template
        if own.whole_shape == other.whole_shape and bool(own.shared) == bool(other.shared):
            return self.coefficients
        series = replace(own, coefficients=self.coefficients)
        return series.among(other.ranks).resized(other.resolution).coefficients

    def plus(self, factor: float, other: ExtendedState) -> ExtendedState:
        """self + factor · other, at the resolution of self."""
        return ExtendedState(
            self.coefficients + factor * other.like(self.template),
            self.velocities + factor * other.velocities,
            self.value + factor * other.value,
            self.template,
        )

    def minus(self, other: ExtendedState) -> ExtendedState:
        """self - other, at the resolution of self."""
        return self.plus(-1, other)

    def times(self, factor: float) -> ExtendedState:
        """factor · self."""
        return ExtendedState(
            factor * self.coefficients, factor * self.velocities, factor * self.value, self.template
        )

    def scaled(self, factors: Array) -> ExtendedState:
        """The same with each field multiplied by its factor, as for a change of units."""
        return replace(self, coefficients=self.coefficients * factors)

    def under(self, clock: TimeMap | None, count: int) -> ExtendedState:
        """The same curve in time, or direction, as `count` modes of another clock's variable."""
        points = np.arange(2 * count + 1) / (2 * count + 1)
        times = clock.time(points) if clock else points
        own = self.template.clock.inverse(times) if self.template.clock else times
        coefficients = fourier.analyse(fourier.evaluate(self.coefficients, own), [0])
        coefficients = fourier.resize(coefficients, [count], [0])
        template = replace(self.template, coefficients=coefficients, clock=clock, closing=None)
        return replace(self, coefficients=coefficients, template=template)

    def along_parameter(self, change: float) -> ExtendedState:
        """The direction in which only the parameter changes."""
        return replace(self.times(0), value=change)


@dataclass(frozen=True, eq=False)
class Metric:
    """Lengths in which relative changes of each field, the period and the parameter count alike.

    ‖δ‖² = Σ_f ‖δβ_f‖²/size_f² + δ(1/T)²/frequency² + δp²/span²
    """

    size: Array
    """The unit of each field, shaped to broadcast against states."""
    frequency: float
    span: float

    def dot(self, first: ExtendedState, second: ExtendedState) -> float:
        """The inner product of two directions."""
        own = np.vdot(first.coefficients / self.size**2, second.like(first.template)).real
        return float(
            first.template.deal.total(own)
            + first.velocities[-1] * second.velocities[-1] / self.frequency**2
            + first.value * second.value / self.span**2
        )

    def length(self, step: ExtendedState) -> float:
        """The length of a direction."""
        return float(np.sqrt(self.dot(step, step)))

    def unit(self, step: ExtendedState) -> ExtendedState:
        """The same direction with length 1."""
        return step.times(1 / self.length(step))
