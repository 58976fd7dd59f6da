"""What a stored point records of its branch, so that the same call can resume from it."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

from rpo.io.settings import Settings
from rpo.io.solution import Solution


@dataclass(frozen=True)
class BranchCheckpoint:
    """A place on a branch. It is kept in the settings of the solution there."""

    branch: str
    """A name that depends only on the start, the parameter, the target and on switching."""
    parameter: str
    target: float
    index: float
    """The number of steps so far. Bifurcations lie between the whole numbers."""
    step: float
    """The length of the next step."""
    heading: int = 0
    """1 if the parameter grows from here, -1 if it falls, and 0 if that is not known."""

    @classmethod
    def at_start(
        cls, start: Solution, parameter: str, target: float, switch: bool, step: float
    ) -> BranchCheckpoint:
        """The beginning of the branch that these arguments ask for."""
        key = start.system_key, start.invariants.round(6).tolist(), parameter, target, switch
        return cls(hashlib.sha256(repr(key).encode()).hexdigest()[:12], parameter, target, 0, step)

    @classmethod
    def of(cls, solution: Solution) -> BranchCheckpoint | None:
        """The place of a stored solution, or None if no continuation made it."""
        kept = solution.settings
        if "branch" not in kept:
            return None
        place = kept["index"], kept["step"], kept.get("heading", 0)
        return cls(kept["branch"], kept["parameter"], kept["target"], *place)

    def settings(self) -> Settings:
        """The settings to store with the solution here."""
        return {
            "method": "continue",
            "branch": self.branch,
            "parameter": self.parameter,
            "target": self.target,
            "index": self.index,
            "step": float(self.step),
            "heading": self.heading,
        }
