"""Borders: the pairs of an unknown and a constraint that extend the equations F = 0.

A border adds one column and one row to the Jacobian. A parameter with the arclength condition is
one, and so is a conserved quantity. Those of the period and the drift are in phase.py.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from rpo.core.arrays import Array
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


class Border(NamedTuple):
    unknown: Unknown
    constraint: Hyperplane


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
        """What must vanish."""
        return float(system.total(self.normal(system) @ (vector - system.start)))

    def normal(self, system: System) -> Array:
        """The gradient of that, as a vector."""
        extras = np.zeros(system.borders)
        extras[: len(system.directions)] = self.frequency * system.directions[:, -1]
        extras[system.borders - len(self.parameters) :] = self.parameters
        return system.pack(self.coefficients, extras)
