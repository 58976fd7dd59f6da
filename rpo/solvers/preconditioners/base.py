"""What every preconditioner of Newton's method provides."""

from abc import ABC, abstractmethod

import numpy as np

from rpo.core.arrays import Array
from rpo.systems.system import System

# Factors cost as much as dozens of iterations, and still serve until the iterate has moved by this
# share of its norm.
STALE = 0.05


class Preconditioner(ABC):
    """An approximate inverse M of the Jacobian of a linearised system."""

    title: str
    """The method's name, for -snes_view."""
    is_sound = True
    """False if M could not be built for this system, so that another method must be used."""

    @abstractmethod
    def apply(self, vector: Array, out: Array) -> None:
        """out = M vector."""

    def update(self) -> bool:
        """Follow the system to its new point of linearisation. False means: build M afresh."""
        return False


class FactorisedPC(Preconditioner):
    """One whose factors are kept for as long as the iterate stays near."""

    def __init__(self, system: System) -> None:
        self._system, self._built_at = system, system.beta.copy()

    def update(self) -> bool:
        system = self._system
        moved, size = (
            system.total(np.vdot(each, each).real)
            for each in (system.beta - self._built_at, system.beta)
        )
        return bool(moved < STALE**2 * size)
