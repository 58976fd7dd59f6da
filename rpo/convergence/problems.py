"""Turn a workflow's arguments into the problem and the catalogue that they name."""

import logging
import math
import os
import tempfile
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import TypeAlias, TypeVar

from mpi4py import MPI

from rpo.convergence.problem_file import objection
from rpo.convergence.verification.residual import residual_of
from rpo.core.errors import InputError
from rpo.equation import registry
from rpo.equation.language.declaration import Equation
from rpo.equation.problem import Problem
from rpo.io.catalogue.catalogue import Catalogue
from rpo.io.catalogue.draft import Proxy, Undecided
from rpo.io.catalogue.equations import has_equation, setting_of
from rpo.io.catalogue.journal import lock
from rpo.io.inputs import PathLike
from rpo.io.solution import Held, Solution
from rpo.orbits.identity import invariants
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm, current_job, on_leader

ProblemLike: TypeAlias = Problem | str | Path | Callable[..., Equation]
Answer = TypeVar("Answer")
# A solution still solves an equation if its residual is below this many times the stored one, or
# below this share of its coefficients, which is round-off in a respelled equation.
RESIDUAL_GROWTH, RESIDUAL_FLOOR = 100, 1e-9


def as_problem(problem: ProblemLike) -> Problem:
    """The problem that a name, a path or a function stands for."""
    return problem if isinstance(problem, Problem) else Problem(problem)


def problem_of(
    solution: Solution, given: ProblemLike | None = None, *, must_solve: bool = True,
    comm: Comm = MPI.COMM_SELF,
) -> Problem:  # fmt: skip
    """The problem of a solution at its parameters, from its own record unless it is `given`.

    The ranks of `comm` call this together.

    Raises:
        InputError: The source cannot be trusted or loaded, or the problem has another equation.
            Without `must_solve` the latter is only a warning, for a caller who will test it.
    """
    where = solution.file or solution
    problem = (_own_problem(solution) if given is None else as_problem(given)).with_parameters(
        **solution.parameters
    )
    if setting_of(solution.group) != setting_of(problem.group):
        raise InputError(f"{where} lacks the fields, box or symmetries of {problem}")
    solves = partial(_solves, problem, comm=comm)
    if not has_equation(solution, problem.definition.text, problem.parameters, solves):
        complaint = f"{where} is a solution of another equation than {problem.name} now has"
        advice = "leave out --problem" if solution.record else "give the old one as --problem"
        if must_solve:
            raise InputError(f"{complaint}; if you have edited it, {advice}")
        logging.getLogger("rpo").warning("%s", complaint)
    return problem


class Output:
    """A catalogue to write to, which rank 0 of `comm` holds on behalf of all its ranks.

    Whatever would keep solutions of `problem` from being stored is reported at once.
    """

    def __init__(self, path: PathLike, comm: Comm, problem: Problem | None = None) -> None:
        self.path, self._comm = Path(path), comm
        on_leader(comm, self._open)
        if problem:
            self.require_equation(problem)

    def ask(self, question: Callable[[Catalogue], Answer]) -> Answer:
        """Call a function of the catalogue on rank 0, and give every rank its result."""
        return on_leader(self._comm, lambda: question(self.catalogue))

    def add(self, solution: Solution, as_given: bool = False) -> Solution:
        """The stored copy of a solution, which may have been there before."""
        stored = self.offer(solution, as_given=as_given)[0]
        assert stored is not None  # only a limit keeps one out
        return stored

    def offer(
        self, solution: Solution, limit: float = math.inf, as_given: bool = False
    ) -> tuple[Solution | None, bool]:
        """`Catalogue.add`, for a solution whose loop the ranks may share."""
        proxy = Proxy(solution.loop_among(self._comm))
        solution = replace(solution, load_loop=proxy)
        with proxy.drafted(self.path / ".rpo"):
            return self._deciding(
                proxy, lambda held: held.add(solution, limit=limit, as_given=as_given)
            )

    def find(self, key: Hashable, kind: str, loop: Loop, tolerance: float) -> Solution | None:
        """`Catalogue.find`, for a loop that the ranks may share."""
        proxy, numbers = Proxy(loop), invariants(loop)
        return self._deciding(proxy, lambda held: held.find(key, kind, numbers, proxy, tolerance))

    def copy_of(self, solution: Solution) -> Solution | None:
        """The stored copy of a solution, if there is one."""
        proxy = Proxy(solution.loop_among(self._comm))
        return self._deciding(proxy, lambda held: held.copy_of(replace(solution, load_loop=proxy)))

    def require_equation(self, problem: Problem) -> None:
        """Raise InputError if the catalogue holds another equation under this problem's name."""
        claim = problem.name, problem.definition.text, problem.parameters, problem.group
        self.ask(lambda held: held.equations.require_same(*claim, partial(_solves, problem)))

    def _deciding(self, proxy: Proxy, question: Callable[[Catalogue], Answer]) -> Answer:
        """`ask`, with all ranks comparing the large loops that the catalogue cannot tell apart."""
        while True:
            try:
                return self.ask(question)
            except Undecided as doubt:
                proxy.decide(*doubt.args)

    def _open(self) -> None:
        self.catalogue = Catalogue(self.path, create=True)
        folder = next(p for p in (self.path, *self.path.absolute().parents) if p.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"cannot write to {self.path}: {folder} is not a writable folder")
        with tempfile.TemporaryFile(prefix=".", dir=folder) as trial:
            lock(trial, self.path)


def released(solution: Solution) -> Solution:
    """A solution that may outlive its job: if its loop is shared, each rank gets all of it."""
    if not isinstance(solution.load_loop, Held):
        return solution
    return replace(solution, load_loop=Held(solution.loop_among(None)))


def _own_problem(solution: Solution) -> Problem:
    """A solution's recorded equation. No file is run unless it has none, as in format 1."""
    if not solution.record:
        return _from_source(solution)
    if solution.source in registry.registered():  # whose scales and observables may be newer
        with suppress(InputError):
            installed = Problem(solution.source, **solution.parameters)
            fits = setting_of(installed.group) == setting_of(solution.group)
            if fits and installed.definition.text == solution.equation:
                return installed
    problem = Problem.recorded(solution.record, solution.problem, solution.source)
    if registry.digest(solution.source) not in ("", problem.digest):
        _note_edit(solution.source)
    return problem


@cache
def _note_edit(source: str) -> None:
    if not (job := current_job()) or job.leads:
        logging.getLogger("rpo").warning(
            "%s has changed since; the equation stored with the solution is used", source
        )


def _from_source(solution: Solution) -> Problem:
    if not solution.source:
        raise InputError(f"{solution.problem} was defined in a program: give the problem as well")
    if doubt := objection(solution.source, solution.problem):
        raise InputError(
            f"{solution.file or solution} names {solution.source!r} as its problem, which {doubt}; "
            "name a problem that you trust with --problem"
        )
    try:
        return Problem(solution.source)
    except InputError as error:
        raise InputError(f"{error}; name its problem with --problem") from None


def _solves(problem: Problem, stored: Solution, comm: Comm = MPI.COMM_SELF) -> bool:
    """Whether a stored solution solves this equation, at its own parameters."""
    if not stored.parameters.keys() <= problem.parameters.keys():
        return False
    problem, loop = problem.with_parameters(**stored.parameters), stored.loop_among(comm)
    if setting_of(loop.group) != setting_of(problem.group):
        return False
    residual = residual_of(problem, loop.on(problem.group), comm)
    floor = RESIDUAL_FLOOR * loop.norm()
    return residual <= RESIDUAL_GROWTH * stored.residual + floor
