"""A catalogue: a folder with one HDF5 file for each distinct solution."""

from __future__ import annotations

import hashlib
import heapq
import math
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Set
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import overload

from rpo.core.arrays import Array
from rpo.core.errors import InputError
from rpo.io.atomic import naming, write_atomically
from rpo.io.catalogue.draft import Proxy, content_of, is_copy
from rpo.io.catalogue.index import CatalogueIndex, sketch_of
from rpo.io.catalogue.journal import Journal, JournalEntry, Summary
from rpo.io.display import catalogue_html
from rpo.io.hdf5 import files
from rpo.io.solution import KINDS, ORBIT, Solution
from rpo.orbits.identity import SAME
from rpo.orbits.loop import Loop

# Two resolutions of one orbit agree in drift far better than this, and mirror images far worse.
SAME_DRIFT = 1e-4


class Catalogue:
    """The solutions in a folder, by ascending period. Any number of processes may add to it.

    It is a sequence of `Solution`, in the order of problem, parameters, kind and period. Opening
    it reads no coefficients and runs no code. The public members are `len`, iteration, indexing,
    `path`, `damaged` and `add`.

    Args:
        path: The folder.
        create: Whether a missing folder counts as empty. It is made at the first write.

    Attributes:
        path: The folder.
        damaged: What is wrong with each file that was skipped.

    Raises:
        InputError: The folder does not exist, or is a file.

    Example:
        >>> catalogue = rpo.Catalogue("orbits", create=True)
        >>> orbit = rpo.solve("ks", period=16.3148, drift=[2.8634])
        >>> stored, is_new = catalogue.add(orbit)
        >>> [round(solution.period, 4) for solution in catalogue]
        [16.3148]
    """

    def __init__(self, path: str | os.PathLike[str], *, create: bool = False) -> None:
        self.path = Path(path)
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file, but a catalogue is a folder")
        if not (create or self.path.exists()):
            raise InputError(f"{self.path} does not exist")
        self.journal = Journal(self.path / ".rpo")
        self._held = CatalogueIndex(self.path)
        self.damaged, self.equations = self._held.damaged, self._held.equations
        self._tallies: dict[str, Counter[str]] = defaultdict(Counter)
        self._sorted: list[Solution] | None = None
        # The journal comes first: whatever is added during the scan is then still news.
        self._count(history := self.journal.news())
        self._unsure = _under_way(history)
        for file in sorted(self.path.glob("*")):
            if file.suffix.lower() in (".h5", ".hdf5") and not file.name.startswith("."):
                self._held.read(file.name)
        self._count(self.journal.sightings_at_desks())

    def __repr__(self) -> str:
        return f"<Catalogue {str(self.path)!r} of {len(self)} solutions>"

    def _repr_html_(self) -> str:
        return catalogue_html(str(self.path), self._in_order())

    def __len__(self) -> int:
        return len(self._held.everything())

    def __iter__(self) -> Iterator[Solution]:
        return iter(self._in_order())

    @overload
    def __getitem__(self, index: int) -> Solution: ...

    @overload
    def __getitem__(self, index: slice) -> list[Solution]: ...

    def __getitem__(self, index: int | slice) -> Solution | list[Solution]:
        return self._in_order()[index]

    def add(
        self, solution: Solution, *, limit: float = math.inf, as_given: bool = False
    ) -> tuple[Solution | None, bool]:
        """Store a solution unless it is here already. A finer copy replaces a coarser one.

        Args:
            solution: What to store.
            limit: Store no new one if this many of its kind and parameters are here.
            as_given: Also replace a copy that is another mirror image, or that closes after
                another element.

        Returns:
            The stored copy, which is None only if `limit` kept it out, and whether it is new.

        Raises:
            InputError: The catalogue holds another equation under the same name, or its file
                system has no locks.
        """
        # The slow work needs no lock. Its outcome stands unless a rival is stored meanwhile.
        while True:
            rivals = self.catch_up()._rivals(solution)
            known = self.copy_of(solution)
            if known and as_given and _restates(solution, known):
                new = replace(solution, settings=known.settings)
            elif known and not _supersedes(solution, known):
                self._count(self.journal.sightings_at_desks())
                return self._with_sightings(known), False
            else:
                new = solution
            room = math.inf if known else limit
            if self.count(new.system_key, new.kind) >= room:
                return None, False
            path = known.file if known and known.file else self.path / self._free_name(new)
            if stored := self._store(new, path, rivals, room, replaces=bool(known)):
                return stored, not known

    def catch_up(self) -> Catalogue:
        """Take in what other processes have added. This takes no lock."""
        self._refresh()
        self._sorted = None  # there may be sightings at the desks
        return self

    def find(
        self,
        key: Hashable,
        kind: str,
        invariants: Array,
        loop: Callable[[], Loop],
        tolerance: float = SAME,
    ) -> Solution | None:
        """The stored copy of a solution. `loop` gives its coefficients, should they be needed."""
        for stored in self._held.near((key, kind), invariants, tolerance).values():
            with suppress(InputError):  # a copy whose coefficients are damaged is none
                if is_copy(loop, stored, tolerance):
                    return self._with_sightings(stored)
        return None

    def copy_of(self, solution: Solution) -> Solution | None:
        """The stored copy of a solution, at whatever resolution and in whatever position."""
        return self.find(
            solution.system_key, solution.kind, solution.invariants, solution.load_loop
        )

    def count(self, key: Hashable, kind: str) -> int:
        """How many verified solutions of a kind one equation has here."""
        return self._held.count((key, kind))

    def commonest(self, key: Hashable, kind: str, count: int, but: Set[str]) -> list[Solution]:
        """The most often sighted solutions, but for some files. Only those returned are opened."""
        names = (name for name in self._held.names((key, kind)) if name not in but)
        chosen = heapq.nlargest(count, names, self._tallies["sighted"].__getitem__)
        return list(self._held.opened(chosen).values())

    def sighted(self, solution: Solution, times: int = 1) -> None:
        """Note that guesses have led to a stored solution."""
        if times > 0 and solution.file:
            self.journal.add_sighting(solution.file.name, times)
            self._count(self.journal.sightings_at_desks(only_ours=True))
            self._refresh()

    def claim(self, series: str) -> int:
        """The next number of a series. No two callers get the same, now or after a restart."""
        with self._locked():
            self.journal.append(JournalEntry("claimed", series, 1))
            return self._tallies["claimed"][series]

    def _store(
        self, solution: Solution, path: Path, rivals: set[Hashable], limit: float, replaces: bool
    ) -> Solution | None:
        """Write a file, unless others have meanwhile changed the grounds for it."""
        content, source = content_of(solution), solution.load_loop
        # A shared loop has its draft already. That only lacks a header, and can be used just once.
        is_drafted = isinstance(source, Proxy) and source.draft is not None
        with self.journal.draft() as draft, naming(path):
            write = partial(write_atomically, draft, content, draft.with_suffix(".part"))
            if not is_drafted:
                write()
            with self._locked():
                is_full = self.count(solution.system_key, solution.kind) >= limit
                if is_full or self._rivals(solution) != rivals or (path.exists() and not replaces):
                    return None
                if is_drafted:
                    write()
                # The entry comes first, so that no crash leaves a file that other jobs never see.
                self.journal.append(JournalEntry("stored", path.name, 1))
                draft.replace(path)
                with suppress(OSError):  # without it, others merely open the file
                    self.journal.append(JournalEntry("placed", path.name, 1, sketch_of(solution)))
                self._count(self.journal.news())
        stored = replace(solution, file=path, load_loop=files.Stored(path.absolute()))
        self._held.remember(path.name, stored)
        return self._with_sightings(stored)

    def _rivals(self, solution: Solution) -> set[Hashable]:
        """The versions of the files that may be copies. Raises InputError for another equation."""
        self.equations.require_same(
            solution.problem, solution.equation, solution.parameters, solution.group
        )
        near = self._held.near((solution.system_key, solution.kind), solution.invariants, SAME)
        return {(name, s.resolution, s.residual, s.drift, s.discrete) for name, s in near.items()}

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Hold the lock, knowing all that is stored. Nearly all of that is read beforehand."""
        self._refresh()
        with self.journal.locked():
            self._refresh()
            self._unsure = []
            yield

    def _refresh(self) -> None:
        """Take in what others have added. The cost depends on that alone."""
        self._count(news := self.journal.news())
        sketches: dict[str, Summary | None] = dict.fromkeys(self._unsure)
        sketches |= {e.name: e.sketch for e in news if e.event in ("stored", "placed")}
        for name, sketch in sketches.items():
            self._held.expect(name, sketch)
            self._sorted = None
        if news:
            self._unsure = _under_way(news)

    def _in_order(self) -> list[Solution]:
        if self._sorted is None:
            self._count(self.journal.sightings_at_desks())
            solutions = map(self._with_sightings, self._held.everything().values())
            self._sorted = sorted(solutions, key=listing_order)
        return self._sorted

    def _with_sightings(self, stored: Solution) -> Solution:
        assert stored.file
        return replace(stored, found=self._tallies["sighted"][stored.file.name])

    def _count(self, entries: list[JournalEntry]) -> None:
        for entry in entries:
            self._tallies[entry.event][entry.name] += entry.times
            self._sorted = None

    def _free_name(self, solution: Solution) -> str:
        stem = re.sub(r"[^A-Za-z0-9_]+", "-", solution.problem).strip("-")[:40] or "solution"
        what = (
            f"T{solution.period:.6f}" if solution.kind == ORBIT else solution.kind.replace(" ", "-")
        )
        digest = repr((solution.system_key, solution.invariants.round(5).tolist()))
        while True:  # a damaged file keeps its name
            digest = hashlib.sha256(digest.encode()).hexdigest()
            if not (self.path / (name := f"{stem}-{what}-{digest[:6]}.h5")).exists():
                return name


def solutions_at(path: str | os.PathLike[str]) -> list[Solution]:
    """The solutions in a catalogue, or the one in a file."""
    return list(Catalogue(path)) if Path(path).is_dir() else [files.load_unless_large(Path(path))]


def listing_order(solution: Solution) -> tuple[object, ...]:
    """By problem and parameters, kind, period, and size."""
    return solution.system_key, KINDS.index(solution.kind), solution.period, solution.invariants[1]


def _under_way(entries: list[JournalEntry]) -> list[str]:
    """The file that may yet appear or change, if any.

    A writer holds the lock from its entry until its file is in place. So any later entry shows
    that it is done, or dead.
    """
    return [entry.name for entry in entries[-1:] if entry.event == "stored"]


def _restates(new: Solution, old: Solution) -> bool:
    """Whether `new` is in another form, and nothing that a user refined would be lost for it."""
    same_drift = all(math.isclose(a, b, abs_tol=SAME_DRIFT) for a, b in zip(new.drift, old.drift))
    differs = new.discrete != old.discrete or not same_drift
    return differs and new.verified and new.kind == ORBIT and "refined_from" not in old.settings


def _supersedes(new: Solution, old: Solution) -> bool:
    finer = math.prod(new.resolution) > math.prod(old.resolution)
    return (new.verified, finer) > (old.verified, False)
