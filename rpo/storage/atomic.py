"""Writes that leave either the old file or the whole new one."""

import os
import uuid
from pathlib import Path


def write_atomically(path: Path, content: bytes, draft: Path | None = None) -> None:
    """`draft` is where the bytes go first, on the same file system; by default beside `path`."""
    draft = draft or path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        if draft.parent.is_dir():
            draft.unlink(missing_ok=True)
