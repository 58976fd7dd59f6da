"""What a goal is: a filter on solutions, and a test of whether enough have passed it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from enum import Enum, auto

from rpo.core.errors import Failure
from rpo.io.solution import Solution
from rpo.orbits.loop import Loop
from rpo.searching.outcome import Result


class Convergence(Enum):
    """How far a loop has been converged, which says how far its period and means may yet move."""

    COARSE = auto()
    INTERMEDIATE = auto()
    FINAL = auto()


class Goal(ABC):
    """What a search is for.

    `is_met` and `status` are called on the leader of a group of ranks, and the rest on all.
    """

    @abstractmethod
    def objection(self, loop: Loop, stage: Convergence) -> Failure | None:
        """Why this loop cannot refine into a wanted solution, if it cannot."""

    @abstractmethod
    def accept(self, solution: Solution) -> Result:
        """Take a verified solution. Return it as it is kept, and whether it is new."""

    @abstractmethod
    def is_met(self) -> bool:
        """Whether no further guess is needed."""

    @abstractmethod
    def status(self) -> str:
        """How near the goal is, for a line of progress."""

    def longest_period(self, guess: Loop) -> float:
        """The period at which to abandon the coarse solve of a guess."""
        return math.inf

    def final_form(self, loop: Loop) -> tuple[Loop, str | None]:
        """The image of a loop that is to be kept, and the discrete symmetry that closes it."""
        return loop, None
