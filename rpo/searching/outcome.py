"""A guess, what became of it, and the tally of such outcomes."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from rpo.core.arrays import Array
from rpo.core.errors import Failure, Reason
from rpo.io.solution import ORBIT, Solution
from rpo.orbits.loop import Loop
from rpo.timestepping.lsoda import Track

Result = tuple[Solution | Failure, bool]
"""A solution or why there is none, and whether it is new."""
Tally = Counter[str]
"""The number of guesses for each `GuessOutcome.label`."""


class Dropped(Reason):
    """Why a search does not keep a solution."""

    OUT_OF_RANGE = "outside the range of periods"
    NOT_NEEDED = "not needed: the count was reached"
    OFF_TARGET = "it has another period or drift"
    OTHER_MEANS = "it has other means"
    TRIED = "it was tried before"
    DEFERRED = "it is left for all ranks to finish together"


@dataclass(frozen=True, eq=False)
class Guess:
    """A starting point for the solver, held whole by one rank."""

    curve: Loop | Track
    """A loop, or one period of an ODE's attracting cycle, which needs no coarse solve."""
    origin: str = "returns"
    """The kind of source, which is stored as `settings["guesses"]`."""
    holds_drift: bool = False
    """Whether the coarse solve must keep the drift, as it does for an equilibrium."""
    is_upsampled: bool = False
    """Whether it already has the resolution of the first refinement."""
    features: Array | None = None
    """What `GuessRanker` knew of the guess, if it chose it."""


@dataclass(frozen=True, eq=False)
class GuessOutcome:
    """Where a guess led."""

    guess: Guess
    result: Solution | Failure
    is_new: bool = False
    """Whether the solution was unknown until now."""
    coarse: Loop | None = None
    """The coarse solution, if there was one, even if it was dropped."""
    is_repeat: bool = False
    """Whether the guess went round its solution more than once."""

    @property
    def orbit(self) -> Solution | None:
        """The result, if it is an orbit."""
        if isinstance(self.result, Solution) and self.result.kind == ORBIT:
            return self.result
        return None

    @property
    def is_new_orbit(self) -> bool:
        return self.is_new and self.orbit is not None

    @property
    def label(self) -> str:
        """The line of the tally under which this is counted."""
        if isinstance(self.result, Failure):
            return str(self.result)
        if self.is_new:
            return f"new {self.result.kind}"
        if self.is_repeat and self.orbit:
            return "repeat of a shorter, known orbit"
        return f"known {self.result.kind}"
