"""The log through which ranks and jobs that share a catalogue learn of each other's work."""

import errno
import fcntl
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain, count
from pathlib import Path
from typing import IO, Literal, NamedTuple

from rpo.core.errors import InputError

# What `flock` answers on Lustre mounted without it, on NFS with no lock service, and on others.
# 524 is the kernel's own ENOTSUPP, which some drivers let through.
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, 524}


class Summary(NamedTuple):
    """Enough of a solution to count it, and to tell without its file that another is no copy."""

    family: str
    """A digest of its equation, parameters and kind."""
    verified: bool
    invariants: list[float]


class JournalEntry(NamedTuple):
    """One line of a journal. "stored" is written before a file is renamed, and "placed" after."""

    event: Literal["stored", "placed", "sighted", "claimed"]
    name: str
    """The solution's file, or the series of guesses."""
    times: int
    sketch: Summary | None = None
    """Only for "placed". Earlier releases skip a line that has one."""


class Journal:
    """Append-only files of JSON lines. Solutions do not depend on them: they only add history.

    Anyone may read at any time. One writer at a time appends to a file, since appends are not
    atomic on NFS. The main file has the catalogue's lock. Work that need not wait for that lock
    takes any free *desk*, which has a lock, a draft and a file of sightings of its own. Desks are
    reused, so there are never more of them than processes that have written at the same moment.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._offsets: dict[str, int] = {}
        self._desk, self._is_crowded = 0, False

    @contextmanager
    def locked(self, wait: bool = True) -> Iterator[None]:
        """Exclude every other writer. The system releases the lock however the process ends.

        Raises:
            BlockingIOError: Another has the lock, and we are not to wait.
        """
        with self._lock_file("lock") as file:
            lock(file, self.folder.parent, wait)
            yield

    def append(self, entry: JournalEntry) -> None:
        """Add an entry. Needs the lock."""
        self._append("journal", entry)

    def news(self) -> list[JournalEntry]:
        """The entries written to the main file since the last call."""
        return self._news("journal")

    def add_sighting(self, name: str, times: int) -> None:
        """Record a sighting at once, without waiting for anyone.

        A lone writer uses the main file, where earlier releases look for it too.
        """
        entry = JournalEntry("sighted", name, times)
        if not self._is_crowded:
            with suppress(BlockingIOError), self.locked(wait=False):
                self.append(entry)
                return
            self._is_crowded = True
        with self._free_desk() as desk:
            self._append(f"sightings-{desk}", entry)

    def sightings_at_desks(self, only_ours: bool = False) -> list[JournalEntry]:
        """Those written since the last call, at all desks or at the one that we used last."""
        ours = f"sightings-{self._desk}"
        names = [ours] if only_ours else [file.name for file in self.folder.glob("sightings-*")]
        return [entry for name in names for entry in self._news(name)]

    @contextmanager
    def draft(self) -> Iterator[Path]:
        """A path that is ours alone for now. What a killed job left there is deleted."""
        with self._free_desk() as desk:
            path = self.folder / f"draft-{desk}"
            path.unlink(missing_ok=True)
            try:
                yield path
            finally:
                path.unlink(missing_ok=True)

    @contextmanager
    def _free_desk(self) -> Iterator[int]:
        for desk in chain([self._desk], count()):
            with self._lock_file(f"desk-{desk}") as file:
                try:
                    lock(file, self.folder.parent, wait=False)
                except BlockingIOError:
                    continue
                self._desk = desk
                yield desk
                return

    def _lock_file(self, name: str) -> IO[bytes]:
        self.folder.mkdir(parents=True, exist_ok=True)
        return (self.folder / name).open("ab")

    def _append(self, name: str, entry: JournalEntry) -> None:
        # The leading newline ends whatever a full disk or a crash left half written.
        with (self.folder / name).open("a", encoding="ascii") as file:
            file.write(f"\n{json.dumps(entry if entry.sketch else entry[:3])}\n")

    def _news(self, name: str) -> list[JournalEntry]:
        offset = self._offsets.get(name, 0)
        try:
            with (self.folder / name).open("rb") as file:
                file.seek(offset)
                text = file.read()
        except (FileNotFoundError, NotADirectoryError):
            return []
        whole = text[: text.rfind(b"\n") + 1]
        self._offsets[name] = offset + len(whole)
        return [entry for line in whole.splitlines() if line and (entry := _parsed(line))]


def lock(file: IO[bytes], catalogue: Path, wait: bool = True) -> None:
    """Take an exclusive lock on an open file, which lasts until it is closed."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        raise InputError(
            f"cannot write to {catalogue}: its file system has no flock ({error.strerror}). Write "
            "to a local disk and copy the folder afterwards, or have it mounted with flock"
        ) from error


def _parsed(line: bytes) -> JournalEntry | None:
    with suppress(ValueError):
        match json.loads(line):
            case [("stored" | "sighted" | "claimed") as event, str(name), int(times)]:
                return JournalEntry(event, name, times)
            case ["placed", str(name), int(times), [str(family), bool(verified), list(values)]]:
                return JournalEntry("placed", name, times, Summary(family, verified, values))
    return None
