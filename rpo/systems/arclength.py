"""The moving-frame system with a free parameter, closed by a pseudo-arclength condition."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rpo.core.arrays import Array
from rpo.equation.problem import Problem
from rpo.parallel.job import Comm
from rpo.systems.borders import Border, Hyperplane, Parameter
from rpo.systems.extended_state import ExtendedState, Metric
from rpo.systems.system import System


class ArclengthSystem(System):
    """F = 0 on the hyperplane through `predicted` that is normal to `normal`.

    The last unknown is the change in the parameter, in units of the metric's span. Any
    further `borders` come before it.
    """

    def __init__(
        self, problem: Problem, parameter: str, predicted: ExtendedState, normal: ExtendedState,
        metric: Metric, comm: Comm, phase: str, borders: Sequence[Border] = (),
    ) -> None:  # fmt: skip
        self._parameter, plane = parameter, Hyperplane(np.zeros(0))
        problem = problem.with_parameters(**{parameter: predicted.value})
        border = Border(Parameter(parameter, metric.span), plane)
        super().__init__(
            problem, predicted.loop(problem), comm, phase=phase, borders=[*borders, border]
        )
        along_velocities = self.directions[:, -1] * normal.velocities[-1] / metric.frequency**2
        plane.normal = self.pack(
            self.share(normal.like(self.template) / metric.size**2),
            np.concatenate(
                [along_velocities, np.zeros(len(borders)), [normal.value / metric.span]]
            ),
        )

    def position(self, vector: Array) -> ExtendedState:
        """The loop and the value of the parameter that a vector stands for."""
        problem = self.setting(self.unpack(vector)[1]).problem
        return ExtendedState.of(self.loop(vector), problem.parameters[self._parameter])
