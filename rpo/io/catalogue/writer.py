"""Look for copies in a catalogue and add solutions to it, from one rank or from several."""

from __future__ import annotations

import math
import os
import tempfile
from collections.abc import Callable, Hashable, Iterator, Sequence, Set
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from rpo.core.deadline import NEVER, Deadline
from rpo.core.errors import InputError
from rpo.core.tolerances import TOLERANCES
from rpo.io.atomic import delete_abandoned_drafts, errors_naming
from rpo.io.catalogue.equations import EquationExamples, StatedEquation
from rpo.io.catalogue.folder import CatalogueFolder, Snapshot, unused_path
from rpo.io.catalogue.journal import refuse_link, try_lock
from rpo.io.hdf5.solution_file import write_solution
from rpo.io.progress import with_progress
from rpo.io.solution import ORBIT, Solution
from rpo.orbits.identity import coincide, invariants
from rpo.orbits.loop import Loop
from rpo.parallel.progress import stage
from rpo.parallel.ranks import rank_group

if TYPE_CHECKING:
    from rpo.equation.problem import Problem
    from rpo.parallel.job import Comm

Result = TypeVar("Result")
# Two resolutions of one orbit agree in drift far better than this, and mirror images far worse.
SAME_DRIFT = 1e-4
# The folder inside a catalogue for the best iterates of failed solves.
UNVERIFIED_FOLDER = "unverified"


class Added(NamedTuple):
    """The outcome of offering a solution to a catalogue."""

    solution: Solution | None
    """The stored copy, which is None only if a limit kept it out."""
    is_new: bool


class CatalogueWriter:
    """A catalogue for the ranks of `comm`, which call every method together and get one answer.

    The first rank holds the `folder`, and tells the others what it finds there. Whatever needs
    coefficients, all ranks do together, each with its own part of the loop.
    """

    def __init__(self, path: Path, folder: CatalogueFolder | None, comm: Comm | None) -> None:
        self.path, self.folder = path, folder
        self._comm, self._ranks = comm, rank_group(comm)
        self._agreements: set[Hashable] = set()

    @classmethod
    def open(
        cls,
        path: str | os.PathLike[str],
        comm: Comm | None = None,
        problem: Problem | None = None,
        *,
        deadline: Deadline = NEVER,
        trust_journal: bool = False,
    ) -> CatalogueWriter:
        """Open a catalogue, which need not exist yet. `CatalogueFolder` explains the options.

        Raises:
            InputError: Solutions, or those of `problem`, could not be stored there. It is better
                to know that before computing them.
        """
        writer = cls(Path(path), None, comm)
        writer._ranks.on_leader(lambda: writer._open_folder(deadline, trust_journal))
        if problem:
            writer.require_equation(problem)
        return writer

    def solutions(self) -> list[Solution]:
        """All solutions, in the order of a `Catalogue`."""
        return self._ask(lambda folder: folder.refresh().solutions())

    def count(self, key: Hashable, kind: str) -> int:
        """The number of verified solutions with this `system_key` and kind."""
        return self._ask(lambda folder: folder.refresh().index.count((key, kind)))

    def most_sighted(
        self, key: Hashable, kind: str, count: int, excluded: Set[str]
    ) -> list[Solution]:
        """The solutions that were found most often, apart from those in the `excluded` files."""
        return self._ask(lambda folder: folder.most_sighted((key, kind), count, excluded))

    def record_sighting(self, solution: Solution, times: int = 1) -> None:
        """Note that so many guesses have led to a stored solution."""
        if times > 0 and solution.file:
            name = solution.file.name
            self._ask(lambda folder: folder.record_sighting(name, times))

    def claim(self, series: str) -> int:
        """The next number of a series. No two jobs get the same, now or after a restart."""
        return self._ask(lambda folder: folder.claim(series))

    def require_equation(self, problem: Problem) -> None:
        """Raise InputError if the catalogue holds another equation under this problem's name."""
        equation = StatedEquation.of_problem(problem)
        self._require_agreement(equation, self._examples(equation))

    @stage("comparing with known solutions")
    def find(
        self, key: Hashable, kind: str, loop: Loop, tolerance: float = TOLERANCES.same_solution
    ) -> Solution | None:
        """The stored copy of a loop, at any resolution and in any position, if there is one.

        Its count of sightings is not filled in.
        """
        query = (key, kind), invariants(loop), tolerance
        near = self._ask(lambda folder: folder.refresh().index.near(*query))
        return self._copy_among(near, loop, tolerance)

    def copy_of(self, solution: Solution) -> Solution | None:
        """The stored copy of a solution, if there is one."""
        equation = StatedEquation.of_solution(solution)
        seen = self._ask(lambda folder: folder.refresh().snapshot(solution, equation))
        if not seen.candidates:
            return None
        loop = solution.distributed_loop(self._comm)
        return self._copy_among(seen.candidates, loop, TOLERANCES.same_solution)

    @stage("comparing with known solutions")
    def add(self, solution: Solution, *, limit: float = math.inf, as_given: bool = False) -> Added:
        """Store a solution unless it is there already. `Catalogue.add` gives the details.

        Comparing and writing are slow, so they are done without the catalogue's lock. If another
        job meanwhile stores something that could change the outcome, they are done again.
        """
        loop = solution.distributed_loop(self._comm)
        equation = StatedEquation.of_solution(solution.with_loop(loop))
        while True:
            seen = self._ask(lambda folder: folder.refresh().snapshot(solution, equation))
            self._require_agreement(equation, seen.examples)
            known = self._copy_among(seen.candidates, loop, TOLERANCES.same_solution)
            if known is None:
                if seen.count >= limit:
                    return Added(None, False)
                stored = self._write(solution, loop, equation, seen, limit=limit)
            elif as_given and _is_other_form(solution, known):
                restated = replace(solution, settings=known.settings)
                stored = self._write(restated, loop, equation, seen, replaces=known.file)
            elif _is_better(solution, known):
                stored = self._write(solution, loop, equation, seen, replaces=known.file)
            else:
                stored = known
            if stored:
                return Added(stored, known is None)

    def store(self, solution: Solution, *, as_given: bool = False) -> Solution:
        """The stored copy of a solution, after `add` with no limit."""
        stored = self.add(solution, as_given=as_given).solution
        assert stored is not None
        return stored

    def keep_unverified(self, iterate: Solution) -> Solution:
        """Write the best iterate of a failed solve into a subfolder, apart from the solutions."""
        apart, loop = self.path / UNVERIFIED_FOLDER, iterate.distributed_loop(self._comm)

        def place(_: CatalogueFolder) -> Path:
            refuse_link(apart)
            apart.mkdir(exist_ok=True)
            return draft.replace(unused_path(apart, iterate))

        with self._draft_of(iterate, loop) as draft:
            return replace(iterate, file=self._ask(place))

    def merge(self, solutions: Sequence[Solution]) -> int:
        """Add solutions from other catalogues with their sightings, and count the new ones.

        All equations are checked first, so that a refusal leaves the catalogue unchanged.
        """
        earlier = EquationExamples()
        for solution in solutions:
            equation = StatedEquation.of_solution(solution)
            examples = self._examples(equation) + earlier.relevant_to(equation)
            self._require_agreement(equation, examples)
            earlier.add(solution)
        new = 0
        for solution in with_progress(solutions, "merging"):
            stored, is_new = self.add(solution)
            assert stored is not None
            # Keeping the larger count, not the sum, makes it safe to merge the same files twice.
            self.record_sighting(stored, solution.found - stored.found)
            new += is_new
        return new

    def _ask(self, question: Callable[[CatalogueFolder], Result]) -> Result:
        """Call a function of the folder on the first rank, and give every rank its result."""

        def answer() -> Result:
            assert self.folder is not None
            return question(self.folder)

        return self._ranks.on_leader(answer)

    def _open_folder(self, deadline: Deadline, trust_journal: bool) -> None:
        self.folder = CatalogueFolder(self.path, True, deadline, trust_journal)
        existing = next(p for p in (self.path, *self.path.absolute().parents) if p.exists())
        if not (existing.is_dir() and os.access(existing, os.W_OK)):
            raise InputError(f"cannot write to {self.path}: {existing} is not a writable folder")
        with tempfile.TemporaryFile(prefix=".", dir=existing) as trial:
            try_lock(trial, self.path)
        delete_abandoned_drafts(self.path)

    def _copy_among(
        self, candidates: list[Solution], loop: Loop, tolerance: float
    ) -> Solution | None:
        for candidate in candidates:
            with suppress(InputError):  # a file whose coefficients are damaged is no copy
                is_copy = coincide(loop, candidate.distributed_loop(self._comm), tolerance)
                # Ranks that each compare whole loops might differ in a borderline case.
                if all(self._ranks.allgather(is_copy)):
                    return candidate
        return None

    def _examples(self, equation: StatedEquation) -> list[Solution]:
        return self._ask(lambda folder: folder.index.examples.relevant_to(equation))

    def _require_agreement(self, equation: StatedEquation, examples: list[Solution]) -> None:
        for example in examples:
            agrees = True  # a damaged file says nothing about its equation
            with suppress(InputError):
                agrees = self._agree(equation, example)
            if not agrees:
                raise InputError(
                    f"{self.path} cannot mix solutions with those of another equation named "
                    f"{equation.name}; if you have edited it, use a new catalogue"
                )

    def _agree(self, equation: StatedEquation, example: Solution) -> bool:
        """Whether an example is of this equation.

        What agrees is remembered. That saves time, and a verdict that needed a problem's residual
        then holds for the solutions of that problem too.
        """
        texts = equation.name, equation.text, example.equation
        if texts not in self._agreements and not equation.is_equation_of(example, self._comm):
            return False
        self._agreements.add(texts)
        if example.system_key == equation.system_key:
            setting = equation.system_key, equation.setting
            if setting not in self._agreements and not equation.has_setting_of(example):
                return False
            self._agreements.add(setting)
        return True

    def _write(
        self,
        solution: Solution,
        loop: Loop,
        equation: StatedEquation,
        seen: Snapshot,
        replaces: Path | None = None,
        limit: float = math.inf,
    ) -> Solution | None:
        """Store a solution, or return None if the snapshot `seen` has become out of date."""

        def place(folder: CatalogueFolder) -> Solution | None:
            with folder.locked():
                now = folder.snapshot(solution, equation)
                if now.version != seen.version or now.count >= limit:
                    return None
                return folder.place(draft, solution, replaces)

        with self._draft_of(solution, loop) as draft:
            return self._ask(place)

    @contextmanager
    def _draft_of(self, solution: Solution, loop: Loop) -> Iterator[Path]:
        """The solution's finished file, which is deleted unless the block renames it."""
        with ExitStack() as stack, errors_naming(self.path):
            draft = self._ask(lambda folder: stack.enter_context(folder.journal.draft()))
            write_solution(draft, solution, loop)
            yield draft


def _is_other_form(new: Solution, old: Solution) -> bool:
    """Whether `new` is another image of an orbit, and replacing `old` loses no refinement."""
    same_drift = all(math.isclose(a, b, abs_tol=SAME_DRIFT) for a, b in zip(new.drift, old.drift))
    differs = new.discrete != old.discrete or not same_drift
    return differs and new.verified and new.kind == ORBIT and "refined_from" not in old.settings


def _is_better(new: Solution, old: Solution) -> bool:
    """A verified copy is better than one that is not, and otherwise the finer one is."""
    if new.verified != old.verified:
        return new.verified
    return math.prod(new.resolution) > math.prod(old.resolution)
