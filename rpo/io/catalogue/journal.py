"""The log and the locks through which processes that share a catalogue work together."""

import errno
import fcntl
import json
import logging
import os
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from itertools import chain, count
from pathlib import Path
from typing import IO, Literal, NamedTuple

from rpo.core.deadline import NEVER, Deadline
from rpo.core.errors import InputError
from rpo.io.atomic import delete_abandoned_drafts, draft_in

# The folder inside a catalogue that holds its journal, locks, drafts and checkpoints.
HIDDEN_FOLDER = ".rpo"
# A healthy job holds the lock for milliseconds. After this long we say that we are waiting, and we
# give up if the deadline has passed.
PATIENCE_SECONDS = 2.0
# The pauses between two attempts to get the lock. They double from the first to the second.
SHORTEST_PAUSE, LONGEST_PAUSE = 0.001, 0.05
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
    for that lock takes any free numbered slot, which has its own lock `desk-N` and its own journal
    `sightings-N`. Slots are reused, so there are never more of them than processes that have
    written at the same moment.

    Args:
        catalogue: The catalogue's folder.
        deadline: When to stop waiting for another job's lock.
    """

    def __init__(self, catalogue: Path, deadline: Deadline = NEVER) -> None:
        self.folder, self._deadline = catalogue / HIDDEN_FOLDER, deadline
        self._bytes_read: dict[str, int] = {}
        self._last_slot = 0
        self._has_met_other_writers = False

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Exclude every other writer. The system releases the lock however the process ends.

        Raises:
            InputError: Another job still has the lock at the deadline.
        """
        patience, pause, is_quiet = Deadline.after(PATIENCE_SECONDS), SHORTEST_PAUSE, True
        while True:
            with self._try_main_lock() as has_lock:
                if has_lock:
                    yield
                    return
            if patience.passed():
                holder = f"another job holds the lock of {self.folder.parent}"
                if self._deadline.passed():
                    raise InputError(f"time is up, and {holder}; is that job suspended?")
                if is_quiet:
                    logging.getLogger("rpo").info("waiting: %s", holder)
                is_quiet = False
            time.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE)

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
            with self._try_main_lock() as has_lock:
                if has_lock:
                    return self.append(entry)
            self._has_met_other_writers = True
        with self._free_slot() as slot:
            self._append(f"sightings-{slot}", entry)

    def new_sightings(self, only_ours: bool = False) -> list[JournalEntry]:
        """The entries written since the last call in all slots, or in the one that we used last."""
        if only_ours:
            return self._new_entries(f"sightings-{self._last_slot}")
        files = self.folder.glob("sightings-*")
        return [entry for file in files for entry in self._new_entries(file.name)]

    def draft(self) -> AbstractContextManager[Path]:
        """A temporary file in the hidden folder: see `draft_in`."""
        self._make_folder()
        delete_abandoned_drafts(self.folder, "draft-[0-9]*")  # as the release before named them
        return draft_in(self.folder)

    def delete(self, name: str) -> None:
        """Delete one of the hidden folder's files, if it is there."""
        if not self.folder.is_symlink():
            (self.folder / name).unlink(missing_ok=True)

    @contextmanager
    def _try_main_lock(self) -> Iterator[bool]:
        """Take two locks, since each kind fails somewhere.

        `flock` excludes other threads and earlier releases, but on GPFS only within a node. A POSIX
        lock holds across the nodes there. NFS implements the first by the second, so each has its
        own file.
        """
        with self._open_to_append("lock") as first:
            if not try_lock(first, self.folder.parent):
                yield False
                return
            with self._open_to_append("posix-lock") as second:
                yield _try_posix_lock(second)

    @contextmanager
    def _free_slot(self) -> Iterator[int]:
        for slot in chain([self._last_slot], count()):
            with self._open_to_append(f"desk-{slot}") as file:
                if try_lock(file, self.folder.parent):
                    self._last_slot = slot
                    yield slot
                    return

    def _make_folder(self) -> None:
        refuse_link(self.folder)
        self.folder.mkdir(parents=True, exist_ok=True)

    def _open_to_append(self, name: str) -> IO[bytes]:
        self._make_folder()
        refuse_link(path := self.folder / name)
        flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK
        return os.fdopen(os.open(path, flags, 0o666), "ab")

    def _append(self, name: str, entry: JournalEntry) -> None:
        line = json.dumps(entry if entry.summary else entry[:3])
        # The leading newline ends whatever a full disk or a crash left half written.
        with self._open_to_append(name) as file:
            file.write(f"\n{line}\n".encode("ascii"))

    def _new_entries(self, name: str) -> list[JournalEntry]:
        start, path = self._bytes_read.get(name, 0), self.folder / name
        if not path.is_file():
            return []
        with path.open("rb") as file:
            file.seek(start)
            text = file.read()
        whole_lines = text[: text.rfind(b"\n") + 1]
        self._bytes_read[name] = start + len(whole_lines)
        entries = (_parse(line) for line in whole_lines.splitlines() if line)
        return [entry for entry in entries if entry]


def refuse_link(path: Path) -> None:
    """A catalogue may come from someone else, so no link in it may lead our writes elsewhere."""
    if path.is_symlink():
        raise InputError(f"cannot write to {path}: it is a symbolic link; delete it")


def try_lock(file: IO[bytes], catalogue: Path) -> bool:
    """Take an exclusive lock on an open file until it is closed, unless another process has it."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        raise InputError(
            f"cannot write to {catalogue}: its file system has no flock ({error.strerror}). Write "
            "to a local disk and copy the folder afterwards, or have it mounted with flock"
        ) from error
    return True


def _try_posix_lock(file: IO[bytes]) -> bool:
    """As `try_lock`. A file system that lacks such locks has to do with `flock` alone."""
    try:
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def is_solution_name(name: str) -> bool:
    """Whether this can name a solution in the catalogue's own folder, and not elsewhere."""
    is_plain = not name.startswith(".") and "/" not in name and "\0" not in name
    return is_plain and name.lower().endswith((".h5", ".hdf5"))


def _parse(line: bytes) -> JournalEntry | None:
    """The entry on a line, or None if the line is damaged or of a later release."""
    with suppress(ValueError, RecursionError):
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
