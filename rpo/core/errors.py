"""The exceptions of the public API, and the `Failure` that an internal step returns instead."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from enum import Enum
from typing import Any


class Reason(Enum):
    """Why a computation gave up. Each package lists its own reasons in a subclass.

    Code compares members. A member's value is the wording that the user reads.
    """

    def __str__(self) -> str:
        return str(self.value)


class InputError(ValueError):
    """The user's input is at fault, and the message names the cause.

    The command line exits with status 2.

    Example:
        >>> try:
        ...     rpo.Problem("no-such-problem")
        ... except rpo.InputError as error:
        ...     print(str(error).split(" (")[0])
        unknown problem 'no-such-problem'
    """


class OptionError(InputError):
    """A PETSc option is at fault, so no other guess or step would fare better."""


class NotFound(RuntimeError):
    """A computation gave no solution. The command line exits with status 1.

    Args:
        message: What to tell the user, or a reason, whose own wording is then used.
        reason: The cause as a member of an enumeration, kept as the attribute `reason`.

    Example:
        >>> try:
        ...     rpo.solve("lorenz", period=0.3, minutes=0.01)  # its shortest orbit has T=1.56
        ... except rpo.NotFound:
        ...     print("no such orbit")
        no such orbit
    """

    best: Any = None
    """The best iterate of a failed `solve`, as a `Solution` that is not verified, if it has one."""

    def __init__(self, message: str | Reason = "", reason: Reason | None = None) -> None:
        super().__init__(str(message))
        self.reason = message if isinstance(message, Reason) else reason


@dataclass(frozen=True)
class Failure:
    """What a step returns in place of its result when it finds nothing.

    Most guesses fail, so this is an ordinary outcome. Only the public functions turn it into an
    exception.
    """

    reason: Reason
    message: str = ""
    """What to tell the user, if the reason's own wording is not enough."""

    def __str__(self) -> str:
        return self.message or str(self.reason)

    def error(self, context: str = "") -> NotFound:
        """The exception to raise, with `context` before the message."""
        return NotFound(f"{context}: {self}" if context else str(self), self.reason)


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    by_lower_case = {option.lower(): option for option in known}
    message = f"unknown {kind} {name!r}"
    if nearest := get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0.5):
        message += f"; did you mean {by_lower_case[nearest[0]]!r}?"
    return InputError(f"{message} (known: {', '.join(by_lower_case.values()) or 'none'})")


def describe(name: str, parameters: Mapping[str, float]) -> str:
    """A problem at definite parameters, as messages name it."""
    return f"{name}({', '.join(f'{key}={value:.10g}' for key, value in parameters.items())})"
