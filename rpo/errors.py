"""The two ways in which a job ends badly, and the wording that they share."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches


class InputError(ValueError):
    """The user's input is at fault. The command line exits with status 2."""


class NotFound(RuntimeError):
    """A computation gave no solution. The command line exits with status 1."""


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
