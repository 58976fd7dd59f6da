"""Why a branch ends, and why a step along it fails."""

from dataclasses import dataclass

from rpo.core.errors import Reason


class BranchEnding(Reason):
    """How a branch ends. Each value starts a sentence that follows "the branch"."""

    REACHED = "reached the target"
    CLOSED = "closed on itself"
    EQUILIBRIUM = "shrank to an equilibrium"
    RELATIVE_EQUILIBRIUM = "shrank to a relative equilibrium"
    REPEAT = "merged with a repeat of a shorter orbit"
    SYMMETRIC = "ended on a more symmetric branch"
    STOPPED = "stopped"
    STUCK = "cannot go on"


@dataclass(frozen=True)
class BranchEnd:
    """How and where a branch has ended."""

    reason: BranchEnding
    details: str = ""
    """The words that follow the reason's own."""

    def __str__(self) -> str:
        return f"{self.reason}{self.details}"


class StepFailure(Reason):
    """Why a step was refused, other than by a failure of the solver."""

    BENDS = "the branch bends too sharply"
    COLLAPSED = "the orbit collapses to a steady state"
    OUTSIDE = "the equation is not defined there"
    NEAR_END = "it meets another branch"
    HOMOCLINIC = (
        "the period grows while the parameter stays put, as on the way to a homoclinic orbit"
    )
    FAMILY = "it is one of a family, and no conserved total singles out a branch"
    NO_EXPONENT = "its critical exponent is not resolved"
    NO_BRANCH = "no new branch was found"


@dataclass(frozen=True)
class Overshoot:
    """A step was refused because it passed a turning point. One of this `length` stops short."""

    length: float

    def __str__(self) -> str:
        return str(StepFailure.NEAR_END)
