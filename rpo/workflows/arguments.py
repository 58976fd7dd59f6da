"""Checks on the arguments that several workflows share."""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeAlias

from rpo.errors import InputError, unknown
from rpo.model.declaration import Equation
from rpo.model.problem import Problem, describe
from rpo.storage.catalogue import Catalogue, solutions_at
from rpo.storage.solution import KINDS, Solution
from rpo.workflows.parallel import on_leader

ProblemLike: TypeAlias = Problem | str | Path | Callable[..., Equation]
PathLike: TypeAlias = str | os.PathLike[str]
Solutions: TypeAlias = Solution | Iterable[Solution] | PathLike


def as_problem(problem: ProblemLike) -> Problem:
    return problem if isinstance(problem, Problem) else Problem(problem)


def as_solutions(solutions: Solutions) -> list[Solution]:
    if isinstance(solutions, str | os.PathLike):
        return solutions_at(solutions)
    return [solutions] if isinstance(solutions, Solution) else list(solutions)


def as_kind(name: str) -> str:
    kind = name.replace("-", " ")
    if kind not in KINDS:
        raise unknown("kind", name, KINDS)
    return kind


def problem_of(solution: Solution, given: ProblemLike | None = None) -> Problem:
    """The problem that a solution solves, found again by its source unless it is `given`."""
    if given is None and not solution.source:
        raise InputError(f"{solution.problem} was defined in a program: give the problem as well")
    try:
        problem = as_problem(solution.source if given is None else given)
    except InputError as error:
        raise error if given else InputError(f"{error}; name its problem with --problem") from None
    problem = problem.with_parameters(**solution.parameters)
    group = solution.load_loop().group
    if (group.space, group.names) != (problem.space, problem.group.names):
        raise InputError(
            f"{solution.file or solution} does not have the fields, domain and symmetries of {problem}"
        )
    return problem


def one_system(solutions: Sequence[Solution], purpose: str) -> None:
    """Require some solutions, all of one equation at the same parameters."""
    if not solutions:
        raise InputError(f"there is nothing to {purpose}: the catalogue holds no such solution")
    systems = list({s.system_key: describe(s.problem, s.parameters) for s in solutions}.values())
    if len(systems) > 1:
        raise InputError(
            f"cannot {purpose} a catalogue that mixes problems or parameters: "
            f"{systems[0]} and {systems[1]}"
        )


def output_catalogue(output: PathLike, comm: Any) -> Catalogue | None:
    """The catalogue to write to, on rank 0 alone, once it is known to be writable."""
    opened: list[Catalogue] = []

    def open_it() -> None:
        opened.append(Catalogue(output, create=True))
        folder = next(p for p in (Path(output), *Path(output).absolute().parents) if p.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"cannot write to {output}: {folder} is not a writable folder")

    on_leader(comm, open_it)
    return opened[0] if opened else None


def positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive, finite number, not {value!r}")
    return float(value)


def whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def listed(value: Any) -> list:
    """A list, from one value or from several."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
