"""The record of how a solution was made, which its file keeps as JSON."""

from collections.abc import Sequence
from typing import TypedDict


class Settings(TypedDict, total=False):
    """How a solution was made. Each workflow writes the keys that apply to it.

    A stored file may hold further keys, from another release or from the user. They are kept.

    Example:
        >>> rpo.published("cgle", 14).settings["method"]
        'import'
    """

    method: str
    """The workflow: "search", "solve", "guess", "import" or "continue"."""
    rpo: str
    """The release that made it."""
    solver: str
    phase: str
    """The kind of phase condition."""

    # What a search or a solve was asked for.
    seed: int
    kind: str
    discrete: str | None
    subspace: Sequence[str]
    period: float
    drift: Sequence[float] | None
    periods: Sequence[float]
    guesses: str
    trajectory: int
    """The number, in its search, of the trajectory that gave the guess."""
    period_error: float
    """The error of the period, where it is above round-off: for rates that are not smooth, or a
    cycle on which a variable nearly vanishes."""
    closure_pieces: int
    """In how many pieces time integration checked the orbit."""
    failure: str
    """Why the solve failed, if this is only its best iterate."""

    # An import.
    row: str
    """The id of its row in the table."""
    found_by: str
    """The method that the table names."""

    # A refinement.
    refined_from: Sequence[int]
    """The resolution that it had before."""

    # A continuation.
    branch: str
    parameter: str
    target: float
    index: float
    """Its place along the branch. Bifurcations lie between the whole numbers."""
    step: float
    heading: int
    bifurcation: str
    crossing: int
    """How many exponents change sign at a bifurcation."""
    unstable_side: int
    """1 if they are positive above its value of the parameter, -1 if below, and 0 at a turn."""
    parameter_error: float
    """How far the exponents' errors may move that value."""
    unresolved: Sequence[Sequence[float]]
    """For each change before this point that could not be located: two values of the parameter,
    and the unstable dimension at each."""
