"""Writes that leave either the old file or the whole new one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def write_atomically(path: Path, content: bytes) -> None:
    """Make `content` the content of the file, in one step."""
    with replacing(path) as draft, draft.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name beside `path`. If the block succeeds, that file is renamed to `path`."""
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with errors_naming(path):
            yield draft
            draft.replace(path)
    finally:
        if draft.parent.is_dir():
            draft.unlink(missing_ok=True)


@contextmanager
def errors_naming(path: Path) -> Iterator[None]:
    """Make an OSError name this path, which the user knows, in place of a temporary file."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
