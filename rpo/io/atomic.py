"""Writes that leave either the old file or the whole new one."""

import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

Content: TypeAlias = bytes | Callable[[Path], None]
"""A file's bytes, or a function that makes the file at the path that it is given."""


def write_atomically(path: Path, content: Content, draft: Path | None = None) -> None:
    """`draft` is where it goes first, on the same file system; by default beside `path`."""
    draft = draft or path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with naming(path):
            if callable(content):
                content(draft)
            with draft.open("ab" if callable(content) else "wb") as file:
                file.write(b"" if callable(content) else content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
    finally:
        if draft.parent.is_dir():
            draft.unlink(missing_ok=True)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Make an error of the system name this path, which the user knows, in place of a draft."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
