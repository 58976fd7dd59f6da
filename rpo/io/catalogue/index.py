"""Look up the solutions in a catalogue's folder, and open as few of its files as possible."""

import hashlib
import logging
import os
from collections import Counter, defaultdict
from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import InputError
from rpo.io.catalogue.equations import EquationExamples
from rpo.io.catalogue.journal import Summary
from rpo.io.hdf5.solution_file import read_summary
from rpo.io.solution import Solution
from rpo.orbits.identity import InvariantIndex

log = logging.getLogger("rpo")

Category: TypeAlias = tuple[Hashable, str]
"""A solution's `system_key` and kind. Only solutions of one category can be copies."""


class CatalogueIndex:
    """Solutions by the names of their files, and by their invariants.

    If each of many ranks opened every file that the others store, they would do little else. So a
    file whose `Summary` is known from the journal is opened only when it is asked for.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self.examples = EquationExamples()
        self.damaged: list[str] = []
        self._solutions: dict[str, Solution] = {}
        self._summaries: dict[str, Summary] = {}
        self._unread: set[str] = set()
        self._missing: set[str] = set()
        self._category_of_digest: dict[str, Category] = {}
        self._by_invariants: dict[Category, InvariantIndex[str]] = defaultdict(InvariantIndex)
        self._verified: Counter[Category] = Counter()

    def announce(self, name: str, summary: Summary | None) -> None:
        """Take in a file that another process has written, or has tried to write."""
        # The first file with a digest is read at once, to learn its category and its equation.
        if summary and summary.digest in self._category_of_digest and name not in self._summaries:
            self._unread.add(name)
            self._enter(name, summary)
        else:
            self.read(name)

    def retry_missing(self) -> None:
        """Look again for announced files that were not there, as NFS may show them late."""
        if self._missing:
            with suppress(OSError):  # opening the folder makes NFS drop what it remembers of it
                os.close(os.open(self._path, os.O_RDONLY))
        for name in sorted(self._missing):
            self.read(name)

    def read(self, name: str) -> None:
        """Take in a file now. A damaged one is named and skipped."""
        path = self._path / name
        is_there = os.path.lexists(path)
        self._missing.discard(name)
        try:
            self.add(name, read_summary(path))
        except InputError as error:
            if name in self._unread:
                self._unread.remove(name)
                self._withdraw(name)
            if not is_there:
                self._missing.add(name)
            elif str(error) not in self.damaged:
                self.damaged.append(str(error))
                log.warning("skipped: %s", error)

    def add(self, name: str, solution: Solution) -> None:
        """Take in a solution that has been read or written."""
        summary = summary_of(solution)
        self._category_of_digest[summary.digest] = solution.system_key, solution.kind
        self._enter(name, summary)
        self.examples.add(solution)
        self._solutions[name] = solution
        self._unread.discard(name)
        self._missing.discard(name)

    def count(self, category: Category) -> int:
        """The number of verified solutions."""
        return self._verified[category]

    def near(self, category: Category, invariants: Array, tolerance: float) -> list[Solution]:
        """The solutions whose invariants are within `tolerance` of these, nearest first."""
        return self.solutions_named(self._by_invariants[category].find(invariants, tolerance))

    def names(self, category: Category) -> list[str]:
        """The files of the verified solutions. None is opened."""
        return [
            name
            for name, summary in self._summaries.items()
            if summary.verified and self._category_of_digest[summary.digest] == category
        ]

    def solutions_named(self, names: list[str]) -> list[Solution]:
        """The solutions in these files, in that order, without any that are damaged."""
        for name in self._unread.intersection(names):
            self.read(name)
        return [self._solutions[name] for name in dict.fromkeys(names) if name in self._solutions]

    def solutions(self) -> dict[str, Solution]:
        """All solutions, by the names of their files."""
        for name in sorted(self._unread):
            self.read(name)
        return self._solutions

    def _enter(self, name: str, summary: Summary) -> None:
        category = self._category_of_digest[summary.digest]
        if self._withdraw(name) != summary:
            self._by_invariants[category].add(np.array(summary.invariants), name)
        self._summaries[name] = summary
        self._verified[category] += summary.verified

    def _withdraw(self, name: str) -> Summary | None:
        """Stop counting a file, and return the summary that it had."""
        former = self._summaries.pop(name, None)
        if former:
            self._verified[self._category_of_digest[former.digest]] -= former.verified
        return former


def summary_of(solution: Solution) -> Summary:
    """What the journal tells other processes of a solution."""
    identity = repr((solution.system_key, solution.kind, solution.equation))
    digest = hashlib.sha256(identity.encode()).hexdigest()[:16]
    return Summary(digest, bool(solution.verified), solution.invariants.tolist())
