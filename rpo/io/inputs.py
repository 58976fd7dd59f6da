"""Checks on paths, numbers and stored solutions. They load neither SymPy, PETSc nor MPI."""

import logging
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import TypeAlias, TypeVar, cast

from rpo.core.deadline import NEVER, Deadline
from rpo.core.errors import InputError, unknown
from rpo.io.catalogue.catalogue import solutions_at
from rpo.io.solution import KINDS, Solution
from rpo.orbits.loop import Loop

Item = TypeVar("Item")
PathLike: TypeAlias = str | os.PathLike[str]
Solutions: TypeAlias = Solution | Iterable[Solution] | PathLike


def as_solutions(solutions: Solutions) -> list[Solution]:
    """The solutions that an argument holds or names."""
    if isinstance(solutions, str | os.PathLike):
        return solutions_at(solutions)
    return [solutions] if isinstance(solutions, Solution) else list(solutions)


def as_kind(name: str) -> str:
    """A kind of solution, which a flag may spell with a hyphen."""
    kind = name.replace("-", " ")
    if kind not in KINDS:
        raise unknown("kind", name, KINDS)
    return kind


def one_system(solutions: Sequence[Solution], purpose: str) -> None:
    """Require some solutions, all of one equation at the same parameters."""
    if not solutions:
        raise InputError(f"there is nothing to {purpose}: the catalogue holds no such solution")
    systems = list({s.system_key: s.system for s in solutions}.values())
    if len(systems) > 1:
        raise InputError(
            f"cannot {purpose} a catalogue that mixes problems or parameters: "
            f"{systems[0]} and {systems[1]}"
        )


def positive(name: str, value: object) -> float:
    """`value`, which messages call `name`, if it is a positive and finite number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive, finite number, not {value!r}")
    return float(value)


def whole(name: str, value: object, least: int) -> int:
    """`value`, which messages call `name`, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def listed(value: Sequence[Item]) -> list[Item]:
    """A list of the values. Users also pass a single name or number in their place."""
    is_several = isinstance(value, Iterable) and not isinstance(value, str)
    return list(value) if is_several else [cast(Item, value)]


def require_folder_of(file: PathLike) -> None:
    """Make sure that a file can be written there."""
    path = Path(file)
    if path.is_dir():
        raise InputError(f"{path} is a folder, but the output is a file")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to {path}: {error.strerror}") from error


def one_solution(solution: Solutions) -> Solution:
    """The solution that an argument holds or names, which must be the only one."""
    if len(loaded := as_solutions(solution)) != 1:
        where = f" in {solution}" if isinstance(solution, str | os.PathLike) else ""
        raise InputError(
            f"this takes one solution, and there are {len(loaded)}{where}: name a file"
        )
    return loaded[0]


def readable(solutions: Iterable[Solution]) -> Iterator[Solution]:
    """The solutions whose coefficients can be read. The others are named and skipped."""
    return (solution for solution, _ in readable_loops(solutions))


def readable_loops(solutions: Iterable[Solution]) -> Iterator[tuple[Solution, Loop]]:
    """The `readable` solutions, each with its loop."""
    for solution in solutions:
        try:
            loop = solution.load_loop()
        except InputError as error:
            logging.getLogger("rpo").warning("skipped: %s", error)
        else:
            yield solution, loop


def deadline_after(minutes: float | None) -> Deadline:
    """The deadline that the argument `minutes` sets, checked and counted from now."""
    return NEVER if minutes is None else Deadline.after(60 * positive("minutes", minutes))


def period_range(period: Sequence[float] | None) -> tuple[float, float] | None:
    """A range of periods, checked. Its lower end may be zero."""
    if period is None:
        return None
    if len(ends := listed(period)) != 2:
        raise InputError(f"the period range must be two numbers, MIN and MAX, not {period!r}")
    shortest = 0.0 if ends[0] == 0 else positive("the least period", ends[0])
    longest = positive("the greatest period", ends[1])
    if shortest >= longest:
        raise InputError(f"the period range is reversed or empty: {shortest:g} to {longest:g}")
    return shortest, longest
