"""The moving-frame system with a free parameter, closed by a pseudo-arclength condition."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rpo.dynamics.system import System
from rpo.model import modes
from rpo.model.loop import Loop
from rpo.model.modes import Array
from rpo.model.problem import Problem

# The derivative by the parameter enters Newton's matrix only, so a difference costs no accuracy.
PARAMETER_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Position:
    """A loop and a value of the parameter, or the difference of two such."""

    coefficients: Array
    rates: Array
    """(ξ/T, 1/T)."""
    value: float

    @classmethod
    def of(cls, loop: Loop, value: float) -> Position:
        return cls(loop.coefficients, np.append(loop.drift, 1.0) / loop.period, value)

    def loop(self, problem: Problem) -> Loop:
        period = float(1 / self.rates[-1])
        return Loop(problem.group, self.coefficients, period, self.rates[:-1] * period)

    def like(self, other: Position) -> Array:
        """The coefficients at the resolution of `other`."""
        shape = other.coefficients.shape
        return modes.resize(self.coefficients, shape, range(len(shape)))

    def plus(self, factor: float, other: Position) -> Position:
        return Position(
            self.coefficients + factor * other.like(self),
            self.rates + factor * other.rates,
            self.value + factor * other.value,
        )

    def times(self, factor: float) -> Position:
        return Position(factor * self.coefficients, factor * self.rates, factor * self.value)


@dataclass(frozen=True)
class Metric:
    """Lengths in which relative changes of the states, period and parameter count alike."""

    size: float
    frequency: float
    span: float

    def dot(self, first: Position, second: Position) -> float:
        return float(
            np.vdot(first.coefficients, second.like(first)).real / self.size**2
            + first.rates[-1] * second.rates[-1] / self.frequency**2
            + first.value * second.value / self.span**2
        )

    def length(self, step: Position) -> float:
        return self.dot(step, step) ** 0.5

    def unit(self, step: Position) -> Position:
        return step.times(1 / self.length(step))


class ArclengthSystem(System):
    """F = 0 on the hyperplane through `predicted` that is normal to `normal`.

    The last unknown is the change in the parameter, in units of the metric's span.
    """

    own_borders = 1

    def __init__(
        self, problem: Problem, parameter: str, predicted: Position, normal: Position,
        metric: Metric, comm: Any, phase: str,
    ) -> None:  # fmt: skip
        self._parameter, self._first, self._span = parameter, predicted.value, metric.span
        problem = problem.with_parameters(**{parameter: predicted.value})
        super().__init__(problem, predicted.loop(problem), comm, phase=phase)
        share = (slice(None), slice(None), self.grid.owned)[: self.beta.ndim]
        self._normal = self.pack(
            normal.like(predicted)[share] / metric.size**2,
            np.append(
                self.directions[:, -1] * normal.rates[-1] / metric.frequency**2,
                normal.value / metric.span,
            ),
        )
        self.rows[-1], self.corner[-1] = self._normal[: self.size], self.unpack(self._normal)[1]

    def position(self, vector: Array) -> Position:
        return Position.of(self.loop(vector), self._value(vector))

    def residual(self, vector: Array) -> Array:
        self._set(self._value(vector))
        residual, offset = (
            super().residual(vector),
            self.total(self._normal @ (vector - self.start)),
        )
        if self.comm.rank == 0:
            residual[-1] = offset
        return residual

    def linearise(self, vector: Array) -> None:
        (beta, extras), value, sides = self.unpack(vector), self._value(vector), []
        for side in (1, -1):
            self._set(value + side * PARAMETER_STEP * self._span)
            sides.append(self.mismatch(beta, self.rates(extras)))
        self.columns[-1] = (sides[0] - sides[1]).ravel().view(float) / (2 * PARAMETER_STEP)
        self._set(value)
        super().linearise(vector)

    def _value(self, vector: Array) -> float:
        return self._first + self._span * float(self.unpack(vector)[1][-1])

    def _set(self, value: float) -> None:
        if value != self.problem.parameters[self._parameter]:
            self.bind(self.problem.with_parameters(**{self._parameter: value}))
