"""What one process knows of the solutions in a catalogue's folder."""

import hashlib
import logging
from collections import Counter, defaultdict
from collections.abc import Hashable
from pathlib import Path

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import InputError
from rpo.io.catalogue.equations import Equations
from rpo.io.catalogue.journal import Summary
from rpo.io.hdf5 import files
from rpo.io.solution import Solution
from rpo.orbits.identity import Index

log = logging.getLogger("rpo")

Shelf = tuple[Hashable, str]
"""A solution's `system_key` and kind."""


class CatalogueIndex:
    """Solutions by the names of their files, and by their invariants.

    Were each of many ranks to open every file that the others store, they would do little else.
    So a file whose sketch is known is opened only when it is asked for.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self.equations = Equations(path)
        self.damaged: list[str] = []
        self._solutions: dict[str, Solution] = {}
        self._unread: set[str] = set()
        self._shelves: dict[str, Shelf] = {}
        self._sketches: dict[str, Summary] = {}
        self._indices: dict[Shelf, Index[str]] = defaultdict(Index)
        self._verified: Counter[Shelf] = Counter()

    def expect(self, name: str, sketch: Summary | None) -> None:
        """Take in a file that another process has written, or has tried to."""
        # The first of a family is read, as a witness of its equation.
        if sketch and sketch.family in self._shelves and name not in self._sketches:
            self._unread.add(name)
            self._file_under(name, sketch)
        elif (self._path / name).exists():
            self.read(name)

    def read(self, name: str) -> None:
        """Take in a file now. A damaged one is named and skipped."""
        try:
            self.remember(name, files.read_summary(self._path / name))
        except InputError as error:
            if name in self._unread:
                self._unread.remove(name)
                self._uncount(name)
            if str(error) not in self.damaged:
                self.damaged.append(str(error))
                log.warning("skipped: %s", error)

    def remember(self, name: str, solution: Solution) -> None:
        """Take in a solution that is at hand."""
        sketch = sketch_of(solution)
        self._shelves[sketch.family] = solution.system_key, solution.kind
        self._file_under(name, sketch)
        self.equations.note(solution)
        self._solutions[name] = solution
        self._unread.discard(name)

    def count(self, shelf: Shelf) -> int:
        """How many verified solutions it holds."""
        return self._verified[shelf]

    def near(self, shelf: Shelf, invariants: Array, tolerance: float) -> dict[str, Solution]:
        """The solutions with such invariants, nearest first."""
        return self.opened(self._indices[shelf].find(invariants, tolerance))

    def names(self, shelf: Shelf) -> list[str]:
        """The files of its verified solutions. None is opened."""
        sketches = self._sketches.items()
        return [name for name, s in sketches if s.verified and self._shelves[s.family] == shelf]

    def opened(self, names: list[str]) -> dict[str, Solution]:
        """The solutions in these files, in that order, less any that are damaged."""
        for name in self._unread.intersection(names):
            self.read(name)
        return {name: self._solutions[name] for name in names if name in self._solutions}

    def everything(self) -> dict[str, Solution]:
        """All solutions."""
        for name in sorted(self._unread):
            self.read(name)
        return self._solutions

    def _file_under(self, name: str, sketch: Summary) -> None:
        shelf = self._shelves[sketch.family]
        if self._uncount(name) != sketch:
            self._indices[shelf].add(np.array(sketch.invariants), name)
        self._sketches[name] = sketch
        self._verified[shelf] += sketch.verified

    def _uncount(self, name: str) -> Summary | None:
        if former := self._sketches.pop(name, None):
            self._verified[self._shelves[former.family]] -= former.verified
        return former


def sketch_of(solution: Solution) -> Summary:
    """What the journal tells of a solution."""
    family = repr((solution.system_key, solution.kind, solution.equation))
    digest = hashlib.sha256(family.encode()).hexdigest()[:16]
    return Summary(digest, bool(solution.verified), solution.invariants.tolist())
