"""Find the problem that an argument names, or that a stored solution belongs to."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeAlias

from rpo.core.errors import InputError
from rpo.equation import registry
from rpo.equation.language.declaration import Equation
from rpo.equation.problem import Problem
from rpo.io.catalogue.equations import StatedEquation
from rpo.io.solution import Solution
from rpo.parallel.job import Comm, current_job

log = logging.getLogger("rpo")

ProblemLike: TypeAlias = Problem | str | Path | Callable[..., Equation]


def as_problem(problem: ProblemLike) -> Problem:
    """The problem that a name, a path or a function stands for."""
    return problem if isinstance(problem, Problem) else Problem(problem)


def problem_of(
    solution: Solution,
    given: ProblemLike | None = None,
    *,
    must_solve: bool = True,
    comm: Comm | None = None,
) -> Problem:
    """The problem of a solution at its parameters, from its own record unless it is `given`.

    The ranks of `comm` call this together.

    Raises:
        InputError: The problem cannot be read, or the problem has another equation.
            Without `must_solve` the latter is only a warning, for a caller who will test it.
    """
    where = solution.file or solution
    problem = _own_problem(solution) if given is None else as_problem(given)
    problem = problem.with_parameters(**solution.parameters)
    equation = StatedEquation.of_problem(problem)
    if not equation.has_setting_of(solution):
        raise InputError(f"{where} lacks the fields, box or symmetries of {problem}")
    if not equation.is_equation_of(solution, comm):
        complaint = f"{where} is a solution of another equation than {problem.name} now has"
        advice = "leave out --problem" if solution.record else "give the old one as --problem"
        if must_solve:
            raise InputError(f"{complaint}; if you have edited it, {advice}")
        log.warning("%s", complaint)
    return problem


def _own_problem(solution: Solution) -> Problem:
    """A solution's recorded equation. No file that the solution names is ever executed."""
    if not solution.record:
        return _from_source(solution)
    if solution.source in registry.registered():  # whose scales and observables may be newer
        with suppress(InputError):
            installed = Problem(solution.source, **solution.parameters)
            fits = StatedEquation.of_problem(installed).has_setting_of(solution)
            if fits and installed.definition.text == solution.equation:
                return installed
    problem = Problem.recorded(solution.record, solution.problem, solution.source)
    if registry.digest(solution.source) not in ("", problem.digest):
        _note_edit(solution.source)
    return problem


@cache
def _note_edit(source: str) -> None:
    if not (job := current_job()) or job.leads:
        log.warning("%s has changed since; the equation stored with the solution is used", source)


def _from_source(solution: Solution) -> Problem:
    """The problem of a file with no record. Anyone may have written the path in it."""
    source = solution.source
    if not source:
        raise InputError(f"{solution.problem} was defined in a program: give the problem as well")
    if source in registry.registered():
        return Problem(source)
    path = Path(source)
    try:
        if not (path.is_absolute() and path.suffix == ".py" and path.stem == solution.problem):
            raise InputError("it is neither installed nor the path of a file of that name")
        return Problem.interpreted(path)
    except InputError as error:
        raise InputError(
            f"{solution.file or solution} names {source!r} as its problem, but {error}; "
            "name a problem that you trust with --problem"
        ) from None
