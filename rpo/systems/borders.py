"""The pairs (unknown, constraint) that border the system, beyond the loop's coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from rpo.core.arrays import Array, flatten
from rpo.equation.problem import Problem
from rpo.systems.phase import PHASE_CONDITIONS

if TYPE_CHECKING:
    from rpo.systems.system import System

# The derivative by a parameter enters Newton's matrix only, so a difference costs no accuracy.
PARAMETER_STEP = 1e-6


@dataclass
class Setting:
    """All that F depends on besides the coefficients."""

    problem: Problem
    velocities: Array
    """(ξ/T, 1/T)."""
    forcing: Array | None = None
    """Coefficients that are added to F."""


class Unknown(Protocol):
    def change(self, setting: Setting, amount: float) -> None:
        """Move `setting` from its starting value."""

    def column(self, system: System) -> Array:
        """∂F/∂amount at the system's present point, as this rank's coefficients."""


class Constraint(Protocol):
    def value(self, system: System, vector: Array) -> float:
        """What must vanish."""

    def row(self, system: System, column: Array) -> Array:
        """The gradient of that, as a vector. `column` is that of its own unknown."""


class Border(NamedTuple):
    unknown: Unknown
    constraint: Constraint


@dataclass(frozen=True, eq=False)
class Velocity:
    """A change of the velocities (ξ/T, 1/T) along a direction. F is linear in them."""

    direction: Array

    def change(self, setting: Setting, amount: float) -> None:
        setting.velocities = setting.velocities + amount * self.direction

    def column(self, system: System) -> Array:
        return system.coefficients(self.direction @ flatten(system.tangents))


@dataclass(frozen=True)
class Parameter:
    """A change of one of the problem's parameters, in units of `span`."""

    name: str
    span: float

    def change(self, setting: Setting, amount: float) -> None:
        if amount:
            value = setting.problem.parameters[self.name] + self.span * amount
            setting.problem = setting.problem.with_parameters(**{self.name: value})

    def column(self, system: System) -> Array:
        sides = []
        for amount in (PARAMETER_STEP, -PARAMETER_STEP):
            setting = system.setting(system.extras)
            self.change(setting, amount)
            sides.append(system.mismatch(system.beta, setting))
        return (sides[0] - sides[1]) / (2 * PARAMETER_STEP)


@dataclass(frozen=True, eq=False)
class Unfolding:
    """A multiple of a fixed forcing, which picks one orbit from a family.

    The forcing would change the conserved quantity, so on a closed loop its amount is zero.
    """

    forcing: Array

    def change(self, setting: Setting, amount: float) -> None:
        setting.forcing = amount * self.forcing + (
            0 if setting.forcing is None else setting.forcing
        )

    def column(self, system: System) -> Array:
        return self.forcing


@dataclass(frozen=True)
class Phase:
    """A phase condition. As in the paper, it is renewed at each iterate and so is always met."""

    kind: str = "orthogonal"

    def value(self, system: System, vector: Array) -> float:
        return 0.0

    def row(self, system: System, column: Array) -> Array:
        row = system.pack(PHASE_CONDITIONS[self.kind](system, -column), np.zeros(system.borders))
        return row / (system.norm(row) or 1.0)


@dataclass(eq=False)
class Hyperplane:
    """The vector stays on the hyperplane through the start that has this normal."""

    normal: Array

    def value(self, system: System, vector: Array) -> float:
        return float(system.total(self.normal @ (vector - system.start)))

    def row(self, system: System, column: Array) -> Array:
        return self.normal
