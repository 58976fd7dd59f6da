"""What every time integrator offers, and the choice between them.

Radau collocation (stability/methods/radau.py) is not one of these. It takes no initial state, but
solves the linearised equation along a known orbit, on all steps at once.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.equation.problem import Problem
from rpo.timestepping.etdrk4 import Etdrk4
from rpo.timestepping.lsoda import Lsoda

if TYPE_CHECKING:
    from rpo.parallel.job import Comm


class Integrator(Protocol):
    """Solves dz/dt = X(z) over intervals of one length."""

    def path(self, state: Array, intervals: int) -> Array:
        """The state at the start and after each interval: (intervals + 1, field, *modes).

        If the solution blows up, the path ends in NaN.
        """


@dataclass(frozen=True)
class StepControl:
    """How time steps are chosen: equal ones by ETDRK4, or adaptive ones by LSODA."""

    step: float = math.inf
    """The longest of the equal steps."""
    tolerance: float | None = None
    """If given, the relative error of each adaptive step. Only an ODE may have one."""
    evaluations: float = math.inf
    """An adaptive path that needs more evaluations of X than this counts as a blow-up."""

    def halved(self) -> StepControl:
        """Half the step, or the tolerance that gains as much as that does at fourth order."""
        tolerance = self.tolerance and self.tolerance / 2**4
        return StepControl(self.step / 2, tolerance, 2 * self.evaluations)


def select_integrator(
    problem: Problem, shape: Shape, interval: float, control: StepControl, comm: Comm | None = None
) -> Integrator:
    """The integrator that `control` asks for, for states with the modes of `shape`.

    The ranks of `comm` use it together, with the same states.
    """
    if control.tolerance is None:
        return Etdrk4(problem, shape, interval, control.step, comm=comm)
    return AdaptiveIntegrator(Lsoda(problem, control.tolerance), interval, control.evaluations)


@dataclass(frozen=True)
class AdaptiveIntegrator:
    """LSODA as an `Integrator`."""

    lsoda: Lsoda
    interval: float
    evaluations: float

    def path(self, state: Array, intervals: int) -> Array:
        start, times = self.lsoda.points(state[None])[0], self.interval * np.arange(intervals + 1)
        return self.lsoda.states(self.lsoda.at(start, times, evaluations=self.evaluations))
