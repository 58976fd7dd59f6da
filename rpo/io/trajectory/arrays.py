"""Read the arrays in a user's file: NumPy's, MATLAB's, HDF5 or text. None of it is unpickled.

A large array that lies uncompressed in a NumPy or HDF5 file is mapped, not read, so that each rank
can take its own times from it.
"""

import math
import struct
import zipfile
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Literal

import h5py
import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import InputError
from rpo.io.hdf5 import files
from rpo.io.solution import Solution
from rpo.io.trajectory.columns import read_columns
from rpo.parallel.large import is_large

# The fixed part of a member's header in a zip file ends with the lengths of its two other parts.
_ZIP_HEADER = struct.Struct("<26xHH")


@dataclass(frozen=True, eq=False)
class Arrays:
    """What a file holds, before anything is known of the problem that it is meant for."""

    origin: str
    """The file, as messages name it."""
    variables: dict[str, Array]
    """Its arrays by name. A file with one array and no names has it under "trajectory"."""
    columns: tuple[str, ...] = field(default=())
    """The header of a text file."""
    time_is_first: bool = True
    """Whether time is the first axis by convention, as it is not in text or in MATLAB."""


def read_arrays(path: Path) -> Arrays:
    """The numeric arrays in a file, whose kind is told from its content.

    A solution file gives its own trajectory.
    """
    if not path.is_file():
        raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
    try:
        with path.open("rb") as stream:
            start = stream.read(8)
        is_matlab = start.startswith(b"MATLAB") or (path.suffix.lower() == ".mat" and 0 in start)
        if h5py.is_hdf5(path):
            variables = _from_hdf5(path, is_matlab)
        elif is_matlab:
            variables = _from_matlab(path)
        elif start.startswith(b"PK\3\4"):
            variables = _from_zip(path)
        elif start.startswith(b"\x93NUMPY") or path.suffix.lower() in (".npy", ".npz", ".h5"):
            with path.open("rb") as stream:
                variables = {"trajectory": _from_npy(stream, path, 0)}
        else:
            table = read_columns(path)
            return Arrays(str(path), {"trajectory": table.values}, table.names, False)
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is no readable NumPy, MATLAB or HDF5 file: {error}") from error
    numeric = {name: array for name, array in variables.items() if array.dtype.kind in "iufc"}
    if not numeric:
        raise InputError(f"{path} holds no array of numbers")
    return Arrays(str(path), numeric, (), not is_matlab)


def large_solution(path: Path) -> Solution | None:
    """The solution in a file, if it holds one with a large loop. No coefficients are read."""
    try:
        solution = files.read_summary(path)
    except InputError:
        return None
    size = len(solution.group.space.fields) * math.prod(solution.resolution)
    return solution if is_large(size) else None


def _from_hdf5(path: Path, is_matlab: bool) -> dict[str, Array]:
    with h5py.File(path, "r", locking=False) as file:
        if str(file.attrs.get("format")) != files.FORMAT:
            found = {n: _dataset(d, path) for n, d in file.items() if isinstance(d, h5py.Dataset)}
            # MATLAB's version 7.3 is HDF5, with the axes in reverse.
            return {n: _squeezed(_complex(a).T) for n, a in found.items()} if is_matlab else found
    solution = files.load(path)
    times = np.linspace(0, solution.period, 2 * solution.resolution[-1] + 9)
    return {"trajectory": solution.state(times)}


def _dataset(dataset: h5py.Dataset, path: Path) -> Array:
    is_plain = dataset.dtype.kind in "fc" and not dataset.file.userblock_size
    if (
        is_plain
        and dataset.shape
        and is_large(dataset.size)
        and (offset := dataset.id.get_offset())
    ):
        return np.memmap(path, dataset.dtype, "r", offset, dataset.shape)
    return np.asarray(dataset)


def _from_npy(stream: IO[bytes], path: Path, offset: int | None) -> Array:
    """The array in a stream, whose bytes lie unchanged at `offset` in `path`, if that is given."""
    if offset is not None and np.lib.format.read_magic(stream) == (1, 0):
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
        if dtype.kind in "fc" and shape and is_large(math.prod(shape)):
            order: Literal["C", "F"] = "F" if is_fortran else "C"
            return np.memmap(path, dtype, "r", offset + stream.tell(), shape, order)
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _from_matlab(path: Path) -> dict[str, Array]:
    from scipy.io import matlab  # slow to import

    try:
        variables = matlab.loadmat(path)
    except (matlab.MatReadError, TypeError, IndexError) as error:
        raise ValueError(error) from error
    return {name: _squeezed(a) for name, a in variables.items() if isinstance(a, np.ndarray)}


def _from_zip(path: Path) -> dict[str, Array]:
    with zipfile.ZipFile(path) as archive:
        if not any(name.endswith(".npy") for name in archive.namelist()):
            raise InputError(f"{path} is no .npz file; if it is a spreadsheet, save it as CSV")
        if damaged := archive.testzip():  # a mapped member is never read up to its checksum
            raise ValueError(f"{damaged} in it is damaged")
        variables = {}
        for member in (m for m in archive.infolist() if m.filename.endswith(".npy")):
            with path.open("rb") as raw, archive.open(member) as stream:
                raw.seek(member.header_offset)
                start = sum(_ZIP_HEADER.unpack(raw.read(_ZIP_HEADER.size))) + raw.tell()
                offset = start if member.compress_type == zipfile.ZIP_STORED else None
                variables[member.filename.removesuffix(".npy")] = _from_npy(stream, path, offset)
    return variables


def _complex(array: Array) -> Array:
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array


def _squeezed(array: Array) -> Array:
    """MATLAB has no vectors or scalars, only matrices with one row or column."""
    return array.squeeze() if array.ndim == 2 else array
