"""The log and the locks through which processes that share a catalogue work together."""

import errno
import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain, count
from pathlib import Path
from typing import IO, Literal, NamedTuple

from rpo.core.errors import InputError

# The folder inside a catalogue that holds its journal, locks, drafts and checkpoints.
HIDDEN_FOLDER = ".rpo"
# What `flock` answers on Lustre mounted without it, on NFS with no lock service, and on others.
# 524 is the kernel's own ENOTSUPP, which some drivers let through.
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, 524}


class Summary(NamedTuple):
    """Enough of a solution to count it, and to tell without its file that another is no copy."""

    digest: str
    """A hash of its equation, parameters and kind."""
    verified: bool
    invariants: list[float]


class JournalEntry(NamedTuple):
    """One line of a journal.

    "stored" is written before a file gets its name, and "placed" after. "sighted" counts guesses
    that led to a solution, and "claimed" takes the next number of a series of trajectories.
    """

    event: Literal["stored", "placed", "sighted", "claimed"]
    name: str
    """The solution's file, or the series."""
    times: int = 1
    summary: Summary | None = None
    """Only for "placed". Release 0.1 skips a line that has one."""


class Journal:
    """Append-only files of JSON lines. Solutions do not depend on them: they only add history.

    Anyone may read at any time, but only one process at a time appends to a file, since appends
    are not atomic on NFS. The main file is guarded by the catalogue's lock. Work that need not wait
    for that lock takes any free numbered slot, which has its own lock `desk-N`, its own temporary
    file `draft-N` and its own journal `sightings-N`. Slots are reused, so there are never more of
    them than processes that have written at the same moment.
    """

    def __init__(self, catalogue: Path) -> None:
        self.folder = catalogue / HIDDEN_FOLDER
        self._bytes_read: dict[str, int] = {}
        self._last_slot = 0
        self._has_met_other_writers = False

    @contextmanager
    def locked(self, wait: bool = True) -> Iterator[None]:
        """Exclude every other writer. The system releases the lock however the process ends.

        Raises:
            BlockingIOError: Another process has the lock, and we are not to wait.
        """
        with self._lock("lock", wait):
            yield

    def append(self, entry: JournalEntry) -> None:
        """Add an entry to the main file. The caller holds the lock."""
        self._append("journal", entry)

    def new_entries(self) -> list[JournalEntry]:
        """The entries written to the main file since the last call."""
        return self._new_entries("journal")

    def add_sighting(self, name: str, times: int) -> None:
        """Record a sighting without waiting for any lock.

        A lone writer uses the main file, where release 0.1 looks for it too.
        """
        entry = JournalEntry("sighted", name, times)
        if not self._has_met_other_writers:
            with suppress(BlockingIOError), self.locked(wait=False):
                self.append(entry)
                return
            self._has_met_other_writers = True
        with self._free_slot() as slot:
            self._append(f"sightings-{slot}", entry)

    def new_sightings(self, only_ours: bool = False) -> list[JournalEntry]:
        """The entries written since the last call in all slots, or in the one that we used last."""
        if only_ours:
            return self._new_entries(f"sightings-{self._last_slot}")
        files = self.folder.glob("sightings-*")
        return [entry for file in files for entry in self._new_entries(file.name)]

    @contextmanager
    def draft(self) -> Iterator[Path]:
        """A name for a temporary file, which no other process uses until the block ends."""
        self._delete_abandoned_drafts()
        with self._free_slot() as slot:
            path = self.folder / f"draft-{slot}"
            path.unlink(missing_ok=True)
            try:
                yield path
            finally:
                path.unlink(missing_ok=True)

    def delete(self, name: str) -> None:
        """Delete one of the hidden folder's files, if it is there."""
        if not self.folder.is_symlink():
            (self.folder / name).unlink(missing_ok=True)

    def _delete_abandoned_drafts(self) -> None:
        """A draft whose slot nobody holds was left by a killed job."""
        for path in self.folder.glob("draft-[0-9]*"):
            slot = path.stem.removeprefix("draft-")
            with suppress(OSError), self._lock(f"desk-{slot}", wait=False):
                path.unlink()

    @contextmanager
    def _free_slot(self) -> Iterator[int]:
        for slot in chain([self._last_slot], count()):
            with self._open_to_append(f"desk-{slot}") as file:
                try:
                    lock(file, self.folder.parent, wait=False)
                except BlockingIOError:
                    continue
                self._last_slot = slot
                yield slot
                return

    @contextmanager
    def _lock(self, name: str, wait: bool) -> Iterator[None]:
        with self._open_to_append(name) as file:
            lock(file, self.folder.parent, wait)
            yield

    def _open_to_append(self, name: str) -> IO[bytes]:
        """A catalogue may come from someone else, so a link must not lead our writes out of it."""
        path = self.folder / name
        for place in (self.folder, path):
            if place.is_symlink():
                raise InputError(f"cannot write to {place}: it is a symbolic link; delete it")
        self.folder.mkdir(parents=True, exist_ok=True)
        flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NOFOLLOW
        return os.fdopen(os.open(path, flags, 0o666), "ab")

    def _append(self, name: str, entry: JournalEntry) -> None:
        line = json.dumps(entry if entry.summary else entry[:3])
        # The leading newline ends whatever a full disk or a crash left half written.
        with self._open_to_append(name) as file:
            file.write(f"\n{line}\n".encode("ascii"))

    def _new_entries(self, name: str) -> list[JournalEntry]:
        start = self._bytes_read.get(name, 0)
        try:
            with (self.folder / name).open("rb") as file:
                file.seek(start)
                text = file.read()
        except (FileNotFoundError, NotADirectoryError):
            return []
        whole_lines = text[: text.rfind(b"\n") + 1]
        self._bytes_read[name] = start + len(whole_lines)
        entries = (_parse(line) for line in whole_lines.splitlines() if line)
        return [entry for entry in entries if entry]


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


def is_solution_name(name: str) -> bool:
    """Whether this can name a solution in the catalogue's own folder, and not elsewhere."""
    is_plain = not name.startswith(".") and "/" not in name and "\0" not in name
    return is_plain and name.lower().endswith((".h5", ".hdf5"))


def _parse(line: bytes) -> JournalEntry | None:
    """The entry on a line, or None if the line is damaged or of a later release."""
    with suppress(ValueError):
        match json.loads(line):
            case [("sighted" | "claimed") as event, str(name), int(times)]:
                return JournalEntry(event, name, times)
            case ["stored", str(name), int(times)] if is_solution_name(name):
                return JournalEntry("stored", name, times)
            case [
                "placed",
                str(name),
                int(times),
                [str(digest), bool(verified), [float(), float(), float(), float()] as invariants],
            ] if is_solution_name(name):
                return JournalEntry("placed", name, times, Summary(digest, verified, invariants))
    return None
