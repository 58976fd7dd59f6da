"""Writes that leave either the old file or the whole new one."""

import fcntl
import os
import socket
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# A draft is locked just after it is made. One that is older than this and not locked is abandoned.
SECONDS_TO_LOCK = 1.0
# Another node's lock may be invisible here, and earlier releases took none. So their drafts count
# as abandoned only after an hour without a write, which is longer than any flush takes.
SECONDS_ON_OTHER_NODE = 3600.0
_NODE = f"{zlib.crc32(socket.gethostname().encode()):08x}"
# Earlier releases named their drafts like this too, but without the node.
_DRAFTS = f".{'[0-9a-f]' * 32}*.part"


def write_atomically(path: Path, content: bytes) -> None:
    """Make `content` the content of the file, in one step."""
    with replacing(path) as draft, draft.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name beside `path`. If the block succeeds, that file is renamed to `path`."""
    with errors_naming(path), draft_in(path.parent) as draft:
        yield draft
        draft.replace(path)


@contextmanager
def draft_in(folder: Path) -> Iterator[Path]:
    """A new, empty file, which is deleted when the block ends unless it has been renamed.

    Its name is random, so two writers never share a draft, even where locks do not work.
    """
    delete_abandoned_drafts(folder)
    draft = folder / f".{uuid.uuid4().hex}-{_NODE}.part"
    with draft.open("xb") as file:
        try:
            with suppress(OSError):  # without locks, nobody can take it for abandoned either
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            yield draft
        finally:
            draft.unlink(missing_ok=True)


def delete_abandoned_drafts(folder: Path, pattern: str = _DRAFTS) -> None:
    """Delete what killed jobs have left of their files."""
    for draft in folder.glob(pattern):
        is_local = draft.stem.partition("-")[2] == _NODE
        least_age = SECONDS_TO_LOCK if is_local else SECONDS_ON_OTHER_NODE
        with suppress(OSError):
            if time.time() - draft.lstat().st_mtime > least_age:
                flags = os.O_WRONLY | os.O_NOFOLLOW | os.O_NONBLOCK
                with os.fdopen(os.open(draft, flags), "wb") as file:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    draft.unlink()


@contextmanager
def errors_naming(path: Path) -> Iterator[None]:
    """Make an OSError name this path, which the user knows, in place of a temporary file."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
