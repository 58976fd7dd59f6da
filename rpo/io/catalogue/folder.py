"""A catalogue's folder as one process sees it, kept up to date through the journal."""

from __future__ import annotations

import hashlib
import heapq
import os
import re
from collections import Counter
from collections.abc import Hashable, Iterator, Set
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from rpo.core.deadline import NEVER, Deadline
from rpo.core.errors import InputError
from rpo.core.tolerances import TOLERANCES
from rpo.io.catalogue.equations import StatedEquation
from rpo.io.catalogue.index import CatalogueIndex, Category, summary_of
from rpo.io.catalogue.journal import (
    Journal,
    JournalEntry,
    Summary,
    is_solution_name,
)
from rpo.io.hdf5.solution_file import LoopInFile
from rpo.io.progress import with_progress
from rpo.io.solution import KINDS, ORBIT, Solution

# A file's name starts with at most this many characters of its problem's name.
LONGEST_STEM = 40


@dataclass(frozen=True, eq=False)
class Snapshot:
    """All that a folder holds, at one moment, which bears on storing a certain solution."""

    candidates: list[Solution]
    """The solutions with nearly its invariants, which may be copies of it."""
    examples: list[Solution]
    """Solutions that stand for the equations under its problem's name."""
    count: int
    """The number of verified solutions of its category."""

    @property
    def version(self) -> Hashable:
        """This changes if another process stores a possible copy, or another equation."""
        files = {(s.file, s.resolution, s.residual, s.drift, s.discrete) for s in self.candidates}
        texts = {example.equation for example in self.examples}
        return frozenset(files), frozenset(texts), len(self.examples)


class CatalogueFolder:
    """The files of a catalogue, with their journal. No method reads coefficients or sends messages.

    Any number of processes may work on one folder. `refresh` takes in what the others have done.

    Args:
        path: The folder.
        create: Whether a missing folder counts as empty.
        deadline: When to stop waiting for another job's lock.
        trust_journal: Whether to leave unopened the files that the journal summarises. Damage to
            one of them is then noticed only when it is needed.

    Raises:
        InputError: The path is a file, or it does not exist and `create` is not set.
    """

    def __init__(
        self, path: Path, create: bool, deadline: Deadline = NEVER, trust_journal: bool = False
    ) -> None:
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file, but a catalogue is a folder")
        if not (create or path.exists()):
            raise InputError(f"{path} does not exist")
        self.path = path
        self.journal = Journal(path, deadline)
        self.index = CatalogueIndex(path)
        self._sightings: Counter[str] = Counter()
        self._claims: Counter[str] = Counter()
        self._listing: list[Solution] | None = None
        # The journal is read first, so that whatever is stored during the scan is seen later.
        history = self.journal.new_entries()
        self._tally(history)
        self._being_written = _being_written(history)
        summaries = _latest_summaries(history) if trust_journal else {}
        names = sorted(file.name for file in path.glob("*") if is_solution_name(file.name))
        for name in with_progress(names, f"opening the files of {path}"):
            self.index.announce(name, summaries.get(name))

    def refresh(self) -> CatalogueFolder:
        """Take in what other processes have stored. The cost depends on that alone."""
        entries = self.journal.new_entries()
        self._tally(entries)
        self.index.retry_missing()
        changed = dict.fromkeys(self._being_written) | _latest_summaries(entries)
        for name, summary in changed.items():
            self.index.announce(name, summary)
        if entries:
            self._being_written = _being_written(entries)
        self._listing = None
        return self

    def solutions(self) -> list[Solution]:
        """All solutions, by problem and parameters, kind, period and energy."""
        if self._listing is None:
            solutions = self._with_sightings(list(self.index.solutions().values()))
            self._listing = sorted(solutions, key=_listing_order)
        return self._listing

    def most_sighted(self, category: Category, count: int, excluded: Set[str]) -> list[Solution]:
        """The verified solutions that were found most often. Only those returned are opened."""
        names = (name for name in self.index.names(category) if name not in excluded)
        return self.index.solutions_named(heapq.nlargest(count, names, self._sightings.__getitem__))

    def snapshot(self, solution: Solution, equation: StatedEquation) -> Snapshot:
        """What decides whether to store a solution of this equation."""
        category = solution.system_key, solution.kind
        candidates = self.index.near(category, solution.invariants, TOLERANCES.same_solution)
        examples = self.index.examples.relevant_to(equation)
        return Snapshot(self._with_sightings(candidates), examples, self.index.count(category))

    def record_sighting(self, name: str, times: int) -> None:
        """Note that so many guesses have led to the solution in this file."""
        self.journal.add_sighting(name, times)
        self._tally(self.journal.new_sightings(only_ours=True))
        self.refresh()

    def claim(self, series: str) -> int:
        """The next number of a series. No two callers get the same, now or after a restart."""
        with self.locked():
            self.journal.append(JournalEntry("claimed", series))
            return self._claims[series]

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the catalogue's lock, knowing all that is stored."""
        self.refresh()  # so that little is left to read while the others wait
        with self.journal.locked():
            self.refresh()
            self._being_written = []
            yield

    def place(self, draft: Path, solution: Solution, replaces: Path | None) -> Solution:
        """Rename a solution's finished file into the folder. The caller holds the lock."""
        path = replaces or unused_path(self.path, solution)
        # The entry comes first, so that no crash leaves a file that running jobs never see.
        self.journal.append(JournalEntry("stored", path.name))
        draft.replace(path)
        with suppress(OSError):  # without this entry, the others merely have to open the file
            self.journal.append(JournalEntry("placed", path.name, summary=summary_of(solution)))
        self._tally(self.journal.new_entries())
        stored = replace(solution, file=path, load_loop=LoopInFile(path.absolute()))
        self.index.add(path.name, stored)
        self._listing = None
        return replace(stored, found=self._sightings[path.name])

    def _with_sightings(self, solutions: list[Solution]) -> list[Solution]:
        if solutions:  # this reads every slot's journal, so it is not done for nothing
            self._tally(self.journal.new_sightings())
        return [replace(s, found=self._sightings[s.file.name]) for s in solutions if s.file]

    def _tally(self, entries: list[JournalEntry]) -> None:
        for entry in entries:
            if entry.event == "sighted":
                self._sightings[entry.name] += entry.times
            elif entry.event == "claimed":
                self._claims[entry.name] += entry.times


def unused_path(folder: Path, solution: Solution) -> Path:
    """A path such as folder/ks-T16.314805-1a2b3c.h5."""
    stem = re.sub(r"[^A-Za-z0-9_]+", "-", solution.problem).strip("-")[:LONGEST_STEM]
    is_orbit = solution.kind == ORBIT
    label = f"T{solution.period:.6f}" if is_orbit else solution.kind.replace(" ", "-")
    digest = repr((solution.system_key, solution.invariants.round(5).tolist()))
    while True:  # the name may be taken by a mirror image, or by a damaged file
        digest = hashlib.sha256(digest.encode()).hexdigest()
        path = folder / f"{stem or 'solution'}-{label}-{digest[:6]}.h5"
        if not os.path.lexists(path):
            return path


def _listing_order(solution: Solution) -> tuple[object, ...]:
    log_energy = solution.invariants[1]
    return solution.system_key, KINDS.index(solution.kind), solution.period, log_energy


def _latest_summaries(entries: list[JournalEntry]) -> dict[str, Summary | None]:
    """For each file that the entries say was written, what the last of them says of it."""
    return {entry.name: entry.summary for entry in entries if entry.event in ("stored", "placed")}


def _being_written(entries: list[JournalEntry]) -> list[str]:
    """The file that may yet appear or change, if there is one.

    A writer holds the lock from its entry until its file is in place. So any later entry shows
    that it has finished or died.
    """
    return [entry.name for entry in entries[-1:] if entry.event == "stored"]
