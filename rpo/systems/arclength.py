"""The moving-frame system with a free parameter, closed by a pseudo-arclength condition."""

from __future__ import annotations

from collections.abc import Sequence

from rpo.core.arrays import Array
from rpo.equation.problem import Problem
from rpo.systems.borders import Border, Hyperplane, Parameter
from rpo.systems.extended_state import ExtendedState, Metric
from rpo.systems.packing import by_mode
from rpo.systems.system import System


class ArclengthSystem(System):
    """F = 0 on the hyperplane through `predicted` that is normal to `normal` in the `metric`.

    The last unknown is the change in the parameter, in units of the metric's span. Any further
    `borders` come before it.
    """

    def __init__(
        self,
        problem: Problem,
        parameter: str,
        predicted: ExtendedState,
        normal: ExtendedState,
        metric: Metric,
        *,
        phase: str = "orthogonal",
        borders: Sequence[Border] = (),
    ) -> None:
        self._parameter = parameter
        problem = problem.with_parameters(**{parameter: predicted.value})
        loop = predicted.loop(problem)
        plane = Hyperplane(
            by_mode(loop.with_local(normal.like(loop) / metric.size**2)),
            frequency=normal.velocities[-1] / metric.frequency**2,
            parameters=(normal.value / metric.span,),
        )
        arclength = Border(Parameter(parameter, metric.span), plane)
        super().__init__(problem, loop, phase=phase, borders=[*borders, arclength])

    def position(self, vector: Array) -> ExtendedState:
        """The loop and the value of the parameter that a vector stands for."""
        problem = self.setting(self.unpack(vector)[1]).problem
        return ExtendedState.of(self.loop(vector), problem.parameters[self._parameter])
