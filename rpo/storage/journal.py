"""The log through which ranks and jobs that share a catalogue learn of each other's work."""

import fcntl
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any


class Journal:
    """An append-only file of JSON lines. Solutions do not depend on it: it only adds history."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._path, self._offset = folder / "journal", 0

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Exclude every other writer. The system releases the lock however the process ends."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with (self.folder / "lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    def append(self, *entry: object) -> None:
        # The leading newline ends whatever a full disk or a crash left half written.
        with self._path.open("a", encoding="ascii") as file:
            file.write(f"\n{json.dumps(entry)}\n")

    def news(self) -> list[list[Any]]:
        """The entries written since the last call."""
        try:
            with self._path.open("rb") as file:
                file.seek(self._offset)
                text = file.read()
        except (FileNotFoundError, NotADirectoryError):
            return []
        whole = text[: text.rfind(b"\n") + 1]
        self._offset += len(whole)
        entries = []
        for line in filter(None, whole.splitlines()):
            with suppress(ValueError):
                entries.append(json.loads(line))
        return [entry for entry in entries if isinstance(entry, list) and len(entry) == 3]
