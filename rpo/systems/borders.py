"""Borders: the pairs of an unknown and a constraint that extend the equations F = 0.

A border adds one column and one row to the Jacobian. The period with its phase condition is one,
and so are a parameter with the arclength condition, and a conserved quantity.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from rpo.core.arrays import Array, flatten
from rpo.systems.equations import Setting

if TYPE_CHECKING:
    from rpo.systems.system import System

# The step of a central difference by a parameter, near the cube root of the precision. The
# derivative enters Newton's matrix only, so its error does not reach the solution.
PARAMETER_STEP = 1e-6


class Unknown(Protocol):
    """A scalar that F depends on. Its *amount* is its change from the start."""

    def change(self, setting: Setting, amount: float) -> None:
        """Add that change to `setting`."""

    def column(self, system: System) -> Array:
        """∂F/∂amount where the system is being linearised, as this rank's coefficients."""


class Constraint(Protocol):
    """A scalar equation."""

    def value(self, system: System, vector: Array) -> float:
        """What must vanish."""

    def row(self, system: System, column: Array) -> Array:
        """The gradient of that, as a vector. `column` is that of the border's unknown."""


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
            sides.append(system.equations.residual(system.beta, setting))
        return (sides[0] - sides[1]) / (2 * PARAMETER_STEP)


@dataclass(frozen=True, eq=False)
class Forcing:
    """A multiple of fixed coefficients, which is added to F."""

    coefficients: Array

    def change(self, setting: Setting, amount: float) -> None:
        setting.forcing = setting.forcing + amount * self.coefficients

    def column(self, system: System) -> Array:
        return self.coefficients


@dataclass(frozen=True, eq=False)
class Hyperplane:
    """The point stays on the hyperplane through the start whose normal has these components."""

    coefficients: Array
    frequency: float = 0.0
    """The component along 1/T."""
    parameters: tuple[float, ...] = ()
    """The components along the unknowns of the system's last borders."""

    def value(self, system: System, vector: Array) -> float:
        return float(system.total(self._normal(system) @ (vector - system.start)))

    def row(self, system: System, column: Array) -> Array:
        return self._normal(system)

    def _normal(self, system: System) -> Array:
        extras = np.zeros(system.borders)
        extras[: len(system.directions)] = self.frequency * system.directions[:, -1]
        extras[system.borders - len(self.parameters) :] = self.parameters
        return system.pack(self.coefficients, extras)
