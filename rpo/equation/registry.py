"""Find a problem by its registered name, by the path of its file, or as a function."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path

from rpo.core.errors import InputError, unknown
from rpo.equation.language.declaration import Equation
from rpo.equation.sources.family import EquationFamily, family_of
from rpo.equation.sources.python_file import run_file

ENTRY_POINT_GROUP = "rpo.problems"


@cache
def registered() -> dict[str, EntryPoint]:
    """The installed problems, by name."""
    points = entry_points(group=ENTRY_POINT_GROUP)
    return {point.name: point for point in sorted(points, key=lambda point: point.name)}


def load(source: str | Path | Callable[..., Equation]) -> tuple[str, str, EquationFamily]:
    """A problem's name, the text that finds it again (empty if none does), and its equations.

    A file is run, so `source` must come from the user and never from a stored solution.
    """
    if callable(source):
        return source.__name__, "", family_of(source)
    if str(source) in registered():
        return str(source), str(source), family_of(registered()[str(source)].load())
    path = Path(source).expanduser()
    if path.suffix != ".py":
        raise unknown("problem", str(source), registered())
    content, path = content_of(path), path.resolve()
    return path.stem, str(path), run_file(path, content)


def content_of(path: Path) -> bytes:
    """The bytes of a problem file, which must be a regular file and no pipe or device."""
    try:
        if not path.is_file():
            raise InputError(f"the problem file {path} does not exist")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the problem file {path}: {error.strerror}") from error


def digest(source: str) -> str:
    """What tells whether a problem's file has changed. It is empty if there is no such file."""
    with suppress(InputError):
        if Path(source).suffix == ".py":
            return hashlib.sha256(content_of(Path(source))).hexdigest()[:16]
    return ""
