"""Points and directions along a curve of solutions, and their lengths."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import Array
from rpo.equation.problem import Problem
from rpo.orbits.loop import NO_CLOSING, Loop
from rpo.orbits.time_map import TimeMap


@dataclass(frozen=True, eq=False)
class ExtendedState:
    """A loop and a value of the parameter as one vector, or the difference of two such."""

    local: Array
    """This rank's coefficients, stored as those of the template."""
    velocities: Array
    """(ξ/T, 1/T), in which the system is linear."""
    value: float
    template: Loop
    """A loop that supplies what is fixed within a step: its time map, closing and layout."""

    @classmethod
    def of(cls, loop: Loop, value: float) -> ExtendedState:
        """The position of a loop at this value of the parameter."""
        return cls(loop.local, np.append(loop.drift, 1.0) / loop.period, value, loop)

    @property
    def is_steady(self) -> bool:
        """Whether the loop has one temporal mode."""
        return self.template.is_steady

    def series(self) -> Loop:
        """The template with these coefficients. Its period and drift are not this vector's."""
        return self.template.with_local(self.local)

    def with_local(self, local: Array) -> ExtendedState:
        """The same with other local coefficients."""
        return replace(self, local=local)

    def norm(self) -> float:
        """The 2-norm of all the coefficients."""
        return self.series().norm()

    def loop(self, problem: Problem) -> Loop:
        """The loop, in the space of `problem`, whose box may depend on the parameter."""
        period = float(1 / self.velocities[-1])
        drift = self.velocities[:-1] * period
        return replace(self.series(), group=problem.group, period=period, drift=drift)

    def like(self, other: Loop) -> Array:
        """The local coefficients at the resolution of `other`, and in its layout."""
        own = self.template
        if own.whole_shape == other.whole_shape and own.layout.stores_like(other.layout):
            return self.local
        series = replace(self.series(), closing=other.closing)
        return series.distributed_like(other).resized(other.resolution).local

    def plus(self, factor: float, other: ExtendedState) -> ExtendedState:
        """self + factor · other, at the resolution of self."""
        return ExtendedState(
            self.local + factor * other.like(self.template),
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
            factor * self.local, factor * self.velocities, factor * self.value, self.template
        )

    def scaled(self, factors: Array) -> ExtendedState:
        """The same with each field multiplied by its factor, as for a change of units."""
        return self.with_local(self.local * factors)

    def under(self, time_map: TimeMap, frequencies: int) -> ExtendedState:
        """The same function of time, for an ODE, as a series in the variable of another map."""
        points = 2 * frequencies + 1  # twice too many, against aliasing
        times = time_map.time(np.arange(points) / points)
        values = self.series().at(self.template.time_map.inverse(times))
        local = fourier.resize(fourier.analyse(values, [0]), [frequencies], [0])
        template = replace(self.template, local=local, time_map=time_map, closing=NO_CLOSING)
        return replace(self, local=local, template=template)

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
        own = np.vdot(first.local / self.size**2, second.like(first.template)).real
        return float(
            first.template.partition.sum(own)
            + first.velocities[-1] * second.velocities[-1] / self.frequency**2
            + first.value * second.value / self.span**2
        )

    def length(self, step: ExtendedState) -> float:
        """The length of a direction."""
        return float(np.sqrt(self.dot(step, step)))

    def unit(self, step: ExtendedState) -> ExtendedState:
        """The same direction with length 1."""
        return step.times(1 / self.length(step))
