"""The interface of the methods that compute a spectrum. `driver.refined` runs any of them."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, auto

from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.stability.estimate import SpectrumEstimate
from rpo.stability.request import SpectrumRequest


class ErrorSource(Enum):
    """What makes a computed value differ from the true one."""

    STEP = auto()
    """The time step, or the collocation mesh."""
    MODES = auto()
    """The truncation of the perturbations and of the solution."""
    ITERATION = auto()
    """An iteration that has not quite converged."""
    ROUND_OFF = auto()


@dataclass(frozen=True, eq=False)
class Rerun:
    """A second computation of the same values, in which one source of error has another size."""

    source: ErrorSource
    estimate: SpectrumEstimate
    weight: Array | float = 1.0
    """The error of each value, as a multiple of its change."""
    baseline: SpectrumEstimate | None = None
    """What the change is measured from, if that is a cheaper computation than the main one."""
    limit: float = math.inf
    """The most that this source can contribute, however large the weight."""


@dataclass(frozen=True, eq=False)
class Computation:
    """One round of a method: its best values, and the reruns that measure their errors."""

    estimate: SpectrumEstimate
    reruns: list[Rerun]


class SpectrumMethod(ABC):
    """Computes values at its present accuracy, which it can raise. All ranks call it together."""

    def __init__(self, request: SpectrumRequest) -> None:
        self.request = request

    @abstractmethod
    def compute(self) -> Computation | Failure:
        """One round at the present accuracy."""

    def completed(self, estimate: SpectrumEstimate) -> SpectrumEstimate:
        """The last round's values and errors, with whatever else the method knows about them."""
        return estimate

    def is_accurate(self, estimate: SpectrumEstimate) -> bool:
        """Whether the errors are as small as this method aims at."""
        return True

    def refine(self, sources: set[ErrorSource]) -> bool:
        """Reduce these sources of error for the next round. False if the method is at its limit."""
        return False

    def suffices(self, estimate: SpectrumEstimate) -> bool:
        """Whether its final result is good enough that no other method need be tried."""
        return True
