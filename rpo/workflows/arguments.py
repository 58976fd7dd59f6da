"""Turn a workflow's arguments into the problem and the catalogue that they name."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

from rpo.errors import InputError
from rpo.model.declaration import Equation
from rpo.model.problem import Problem
from rpo.storage.catalogue import Catalogue
from rpo.storage.solution import Solution
from rpo.workflows.inputs import PathLike
from rpo.workflows.parallel import on_leader

ProblemLike: TypeAlias = Problem | str | Path | Callable[..., Equation]


def as_problem(problem: ProblemLike) -> Problem:
    return problem if isinstance(problem, Problem) else Problem(problem)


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
            f"{solution.file or solution} lacks the fields, box or symmetries of {problem}"
        )
    return problem


class Output:
    """A catalogue to write to, which rank 0 of `comm` holds on behalf of all its ranks."""

    def __init__(self, path: PathLike, comm: Any) -> None:
        self.path, self._comm = Path(path), comm
        on_leader(comm, self._open)

    def ask(self, question: Callable[[Catalogue], Any]) -> Any:
        return on_leader(self._comm, lambda: question(self.catalogue))

    def add(self, solution: Solution) -> Solution:
        """The stored copy of a solution, which may have been there before."""
        return self.ask(lambda catalogue: catalogue.add(solution)[0])

    def _open(self) -> None:
        self.catalogue = Catalogue(self.path, create=True)
        folder = next(p for p in (self.path, *self.path.absolute().parents) if p.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"cannot write to {self.path}: {folder} is not a writable folder")
