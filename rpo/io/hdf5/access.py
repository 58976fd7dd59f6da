"""Open HDF5 files for reading and for writing, and read their attributes quickly."""

from __future__ import annotations

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import h5py
import numpy as np

from rpo.core.errors import InputError

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

# From version 1.10 on, HDF5 checksums its metadata.
HDF5_VERSIONS = ("v110", "v110")
_DTYPES: dict[type, np.dtype] = {kind: np.dtype(kind) for kind in (int, float, complex)}
_DTYPES[str] = h5py.string_dtype()
_MEMORY_TYPES = {kind: h5py.h5t.py_create(dtype) for kind, dtype in _DTYPES.items()}
# The option to take no lock came with HDF5 1.10.7 and 1.12.1.
_VERSION = h5py.version.hdf5_version_tuple
_NO_LOCK = {"locking": False} if _VERSION >= (1, 12, 1) or (1, 10, 7) <= _VERSION < (1, 11) else {}


@contextmanager
def reading(path: Path) -> Iterator[h5py.File]:
    """The open file. Whatever goes wrong while it is read becomes an InputError that names it."""
    if not path.is_file():
        raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
    try:
        with _open_without_lock(path) as file:
            yield file
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        if os.access(path, os.R_OK) and not h5py.is_hdf5(path):
            raise InputError(f"{path} is not an HDF5 file") from error
        raise InputError(f"{path} is damaged or unreadable: {error}") from error


@contextmanager
def writing(path: Path, mode: Literal["w", "r+"]) -> Iterator[h5py.File]:
    """A file that is new ("w") or to be changed ("r+"), which nobody else has open.

    It is on the disk at the end of the block, or else an OSError is raised.
    """
    with _DeferredErrorFile(path, "w+" if mode == "w" else "r+") as stream:
        try:
            with h5py.File(stream, mode, libver=HDF5_VERSIONS) as file:
                yield file
        finally:
            if stream.error:
                raise stream.error
        os.fsync(stream.fileno())


def attribute(file: h5py.File, name: str, kind: type = str) -> Any:
    """A string, or an array of numbers of this kind.

    This is twice as fast as `file.attrs[name]`, which is most of the cost of opening a catalogue.
    """
    stored = h5py.h5a.open(file.id, name.encode())
    value = np.empty(stored.shape, _DTYPES[kind])
    stored.read(value, _MEMORY_TYPES[kind])
    return value.item().decode("utf-8", "surrogateescape") if kind is str else value


def has_attribute(file: h5py.File, name: str) -> bool:
    return bool(h5py.h5a.exists(file.id, name.encode()))


def _open_without_lock(path: Path) -> h5py.File:
    """Our files never change once they have their name, so readers need no lock."""
    try:
        return h5py.File(path, "r", **_NO_LOCK)
    except OSError as error:
        if "locking flag" not in str(error):
            raise
    return h5py.File(path, "r")  # the user has it open too, and HDF5 insists on the same flags


class _DeferredErrorFile(io.FileIO):
    """A file that records its first error instead of raising it.

    HDF5 crashes when it closes a file after a write has failed, as on a full disk.
    """

    error: OSError | None = None

    def write(self, data: ReadableBuffer, /) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while len(rest) and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0
