"""What a stored point records of its branch, so that a later call can go on from it."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace

from rpo.io.settings import Settings
from rpo.io.solution import Solution


@dataclass(frozen=True)
class BranchCheckpoint:
    """A place on a branch. It is kept in the settings of the solution there."""

    branch: str
    """The name that the points of one branch share."""
    parameter: str
    target: float
    index: float
    """The number of steps from the branch's start. Bifurcations lie between the whole numbers."""
    step: float
    """The length of the next step."""
    heading: int = 0
    """1 if the parameter grows with the index, -1 if it falls, and 0 if that is not known."""
    direction: int = 1
    """The change of the index with each step. It is -1 if a branch is extended beyond its start."""

    @classmethod
    def of(cls, solution: Solution) -> BranchCheckpoint:
        """The place of a solution that a continuation made."""
        kept = solution.settings
        place = kept["index"], kept["step"], kept.get("heading", 0)
        return cls(kept["branch"], kept["parameter"], kept["target"], *place)

    def advanced(self, steps: float) -> BranchCheckpoint:
        """The place so many steps further on."""
        return replace(self, index=self.index + self.direction * steps)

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


def branch_names(start: Solution, parameter: str, target: float, switch: bool) -> tuple[str, str]:
    """The name of the branch that leaves `start` towards the target, and a name for this target.

    Calls that differ only in how far they go share the first, and so extend one branch. Older
    catalogues use the second.
    """

    def name(goal: float | str) -> str:
        key = start.system_key, start.invariants.round(6).tolist(), parameter, goal, switch
        return hashlib.sha256(repr(key).encode()).hexdigest()[:12]

    return name("up" if target > start.parameters[parameter] else "down"), name(target)
