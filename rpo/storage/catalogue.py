"""A catalogue: a folder with one HDF5 file for each distinct solution."""

from __future__ import annotations

import hashlib
import logging
import math
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import overload

from rpo.orbit.identity import SAME, Index
from rpo.orbit.loop import Loop
from rpo.runtime.errors import InputError
from rpo.space.modes import Array
from rpo.storage import files
from rpo.storage.atomic import write_atomically
from rpo.storage.display import catalogue_html
from rpo.storage.draft import content_of, is_copy
from rpo.storage.equations import Equations
from rpo.storage.journal import Entry, Journal
from rpo.storage.solution import KINDS, ORBIT, Solution

log = logging.getLogger("rpo")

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
        self.damaged: list[str] = []
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file, but a catalogue is a folder")
        if not (create or self.path.exists()):
            raise InputError(f"{self.path} does not exist")
        self.journal = Journal(self.path / ".rpo")
        self.equations = Equations(self.path)
        self._solutions: dict[str, Solution] = {}
        self._indices: dict[Hashable, Index[str]] = defaultdict(Index)
        self._verified: Counter[Hashable] = Counter()
        self._tallies: dict[str, Counter[str]] = defaultdict(Counter)
        self._sorted: list[Solution] | None = None
        # The journal comes first: whatever is added during the scan is then still news.
        self._count(history := self.journal.news())
        # A writer makes its entry before its file, and holds the lock for both. So the last file
        # that the journal names, and no other, may appear or change after this scan has passed it.
        self._unsure = [entry.name for entry in history if entry.event == "stored"][-1:]
        for file in sorted(self.path.glob("*")):
            if file.suffix.lower() in (".h5", ".hdf5") and not file.name.startswith("."):
                self._read(file.name)

    def __repr__(self) -> str:
        return f"<Catalogue {str(self.path)!r} of {len(self)} solutions>"

    def _repr_html_(self) -> str:
        return catalogue_html(str(self.path), self._in_order())

    def __len__(self) -> int:
        return len(self._solutions)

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
        with self.journal.locked():
            self._refresh()
            self.equations.require_same(
                solution.problem, solution.equation, solution.parameters, solution.group
            )
            known = self.copy_of(solution)
            if known and as_given and _restates(solution, known):
                solution = replace(solution, settings=known.settings)
            elif known and not _supersedes(solution, known):
                return known, False
            if not known and self.count(solution.system_key, solution.kind) >= limit:
                return None, False
            name = known.file.name if known and known.file else self._free_name(solution)
            content = content_of(solution)
            self.journal.append(Entry("stored", name, 1))
            write_atomically(self.path / name, content, self.journal.folder / "draft")
            self._count(self.journal.news())
            path = self.path / name
            self._remember(
                name,
                replace(solution, file=path, load_loop=files.Stored(path.absolute())),
            )
            return self._with_sightings(name), not known

    def _refresh(self) -> None:
        """Take in what others have added. The cost depends on that alone. Needs the lock."""
        news = self.journal.news()
        self._count(news)
        names, self._unsure = {e.name for e in news if e.event == "stored"} | {*self._unsure}, []
        for name in names:
            if (self.path / name).exists():
                self._read(name)

    def catch_up(self) -> Catalogue:
        """Take in what other processes have added."""
        with self.journal.locked():
            self._refresh()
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
        for name in self._indices[key, kind].find(invariants, tolerance):
            with suppress(InputError):  # a copy whose coefficients are damaged is none
                if is_copy(loop, self._solutions[name], tolerance):
                    return self._with_sightings(name)
        return None

    def copy_of(self, solution: Solution) -> Solution | None:
        """The stored copy of a solution, at whatever resolution and in whatever position."""
        return self.find(
            solution.system_key, solution.kind, solution.invariants, solution.load_loop
        )

    def count(self, key: Hashable, kind: str) -> int:
        """How many verified solutions of a kind one equation has here."""
        return self._verified[key, kind]

    def sighted(self, solution: Solution, times: int = 1) -> None:
        """Note that guesses have led to a stored solution."""
        if times > 0 and solution.file:
            with self.journal.locked():
                self.journal.append(Entry("sighted", solution.file.name, times))
                self._refresh()

    def claim(self, series: str) -> int:
        """The next number of a series. No two callers get the same, now or after a restart."""
        with self.journal.locked():
            self._refresh()
            number = self._tallies["claimed"][series]
            self.journal.append(Entry("claimed", series, 1))
            return number

    def _in_order(self) -> list[Solution]:
        if self._sorted is None:
            self._sorted = sorted(map(self._with_sightings, self._solutions), key=listing_order)
        return self._sorted

    def _with_sightings(self, name: str) -> Solution:
        return replace(self._solutions[name], found=self._tallies["sighted"][name])

    def _count(self, entries: list[Entry]) -> None:
        for event, name, times in entries:
            self._tallies[event][name] += times
            self._sorted = None

    def _read(self, name: str) -> None:
        try:
            self._remember(name, files.read_summary(self.path / name))
        except InputError as error:
            if str(error) not in self.damaged:
                self.damaged.append(str(error))
                log.warning("skipped: %s", error)

    def _remember(self, name: str, solution: Solution) -> None:
        key = solution.system_key, solution.kind
        replaced = self._solutions.get(name)
        self._verified[key] += solution.verified - bool(replaced and replaced.verified)
        self._indices[key].add(solution.invariants, name)
        self.equations.note(solution)
        self._solutions[name], self._sorted = solution, None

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


def _restates(new: Solution, old: Solution) -> bool:
    """Whether `new` is in another form, and nothing that a user refined would be lost for it."""
    same_drift = all(math.isclose(a, b, abs_tol=SAME_DRIFT) for a, b in zip(new.drift, old.drift))
    differs = new.discrete != old.discrete or not same_drift
    return differs and new.verified and new.kind == ORBIT and "refined_from" not in old.settings


def _supersedes(new: Solution, old: Solution) -> bool:
    finer = math.prod(new.resolution) > math.prod(old.resolution)
    return (new.verified, finer) > (old.verified, False)
