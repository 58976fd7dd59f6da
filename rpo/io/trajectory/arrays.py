"""Read the arrays in a user's file: NumPy's, MATLAB's, HDF5 or text. None of it is unpickled.

A large array that lies uncompressed in a NumPy or HDF5 file is mapped, not read, so that each rank
can take its own times from it.
"""

import math
import os
import struct
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Literal, TypeAlias

import h5py
import numpy as np
from numpy.typing import ArrayLike

from rpo.core.arrays import Array
from rpo.core.errors import InputError
from rpo.io.hdf5.access import reading
from rpo.io.hdf5.solution_file import is_solution, read_summary
from rpo.io.solution import Solution
from rpo.io.trajectory.columns import Header, read_columns
from rpo.parallel.layout import least_split_size

Variables: TypeAlias = Iterator[tuple[str, Array]]
"""Arrays with their names, which are paths such as "tasks/u" for members of a group or struct."""

UNNAMED = "trajectory"
# The fixed part of a member's header in a zip file ends with the lengths of its two other parts.
_ZIP_HEADER = struct.Struct("<26xHH")


@dataclass(frozen=True, eq=False)
class Arrays:
    """What a guess holds, before anything is known of the problem that it is meant for."""

    origin: str
    """The file, as messages name it."""
    variables: dict[str, Array]
    """Its arrays by name. An array with no name is under `UNNAMED`."""
    headers: tuple[Header, ...] = ()
    """The lines of a text file that may name its columns. One may hold units instead."""
    time_is_first: bool = True
    """Whether time is the first axis by convention, as it is not in text or in MATLAB."""
    is_file: bool = True

    @property
    def period(self) -> float | None:
        """The single number named `period` or `T`, if there is one."""
        numbers = (self.variables.get(name) for name in ("period", "T"))
        return next((float(n.real.item()) for n in numbers if n is not None and n.size == 1), None)


def read_guess(guess: ArrayLike | str | os.PathLike[str] | Solution) -> Arrays | Solution:
    """What the argument `guess` holds. The kind of a file is told from its content."""
    if isinstance(guess, Solution):
        return guess
    if isinstance(guess, str | os.PathLike):
        return _read_file(Path(guess))
    try:
        variables = _numeric("the guess", _members(UNNAMED, np.asarray(guess)))
    except InputError:
        raise
    except ValueError as error:
        raise InputError("the rows of the guess differ in length") from error
    return Arrays("the guess", variables, is_file=False)


def _read_file(path: Path) -> Arrays | Solution:
    if not path.is_file():
        raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
    origin = str(path)
    try:
        with path.open("rb") as stream:
            start = stream.read(8)
        is_matlab = start.startswith(b"MATLAB") or (path.suffix.lower() == ".mat" and 0 in start)
        if h5py.is_hdf5(path):
            with reading(path) as file:
                if not is_solution(file):
                    variables = _numeric(origin, _from_hdf5(file, path, is_matlab))
                    return Arrays(origin, variables, time_is_first=not is_matlab)
            return read_summary(path)
        if is_matlab:
            return Arrays(origin, _numeric(origin, _from_matlab(path)), time_is_first=False)
        if start.startswith(b"PK\3\4"):
            return Arrays(origin, _numeric(origin, _from_zip(path)))
        if start.startswith(b"\x93NUMPY") or path.suffix.lower() in (".npy", ".npz", ".h5"):
            with path.open("rb") as stream:
                return Arrays(
                    origin, _numeric(origin, _members(UNNAMED, _from_npy(stream, path, 0)))
                )
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is no readable NumPy, MATLAB or HDF5 file: {error}") from error
    table = read_columns(path)
    return Arrays(origin, {UNNAMED: table.values}, table.headers, time_is_first=False)


def _numeric(origin: str, variables: Iterable[tuple[str, Array]]) -> dict[str, Array]:
    """The arrays of numbers, each under the last part of its name unless another has that too."""
    found = {name: a for name, a in variables if a.dtype.kind in "iufc" and a.size}
    if not found:
        raise InputError(f"{origin} holds no array of numbers")
    short = [name.rpartition("/")[2] for name in found]
    return {
        last if short.count(last) == 1 else name: array
        for last, (name, array) in zip(short, found.items())
    }


def _members(name: str, array: Array) -> Variables:
    """An array, or each member of an array of records or of a MATLAB struct."""
    members = array.dtype.names
    if members == ("real", "imag"):
        yield name, array["real"] + 1j * array["imag"]
    elif members:
        # MATLAB's ODE solvers return a struct with the times as x, and the states as y.
        renamed = {"x": "t", "y": UNNAMED} if "solver" in members else {}
        for member in members:
            yield from _members(f"{name}/{renamed.get(member, member)}", array[member])
    elif array.dtype == object and array.size == 1 and isinstance(array.item(), np.ndarray):
        yield from _members(name, array.item())
    else:
        yield name, array


def _from_hdf5(file: h5py.File, path: Path, is_matlab: bool) -> Variables:
    names: list[str] = []
    file.visit(names.append)
    # Dedalus keeps grids, wavenumbers and counters under "scales". Only its times matter here.
    unwanted = ("#", "scales/") if "scales/sim_time" in names else ("#",)
    for name in names:
        dataset = file[name]
        is_wanted = name == "scales/sim_time" or not name.startswith(unwanted)
        if not (is_wanted and isinstance(dataset, h5py.Dataset) and dataset.shape is not None):
            continue
        if not is_matlab:
            yield from _members(name, _dataset(dataset, path))
        elif dataset.attrs.get("MATLAB_class") not in (b"char", b"string", "char", "string"):
            # MATLAB's version 7.3 is HDF5, with the axes in reverse and text stored as numbers.
            yield from ((each, _squeezed(a.T)) for each, a in _members(name, np.asarray(dataset)))


def _dataset(dataset: h5py.Dataset, path: Path) -> Array:
    is_plain = dataset.dtype.kind in "fc" and not dataset.file.userblock_size
    is_large = dataset.shape and dataset.size >= least_split_size()
    if is_plain and is_large and (offset := dataset.id.get_offset()):
        return np.memmap(path, dataset.dtype, "r", offset, dataset.shape)
    return np.asarray(dataset)


def _from_npy(stream: IO[bytes], path: Path, offset: int | None) -> Array:
    """The array in a stream, whose bytes lie unchanged at `offset` in `path`, if that is given."""
    if offset is not None and np.lib.format.read_magic(stream) == (1, 0):
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
        if dtype.kind in "fc" and shape and math.prod(shape) >= least_split_size():
            order: Literal["C", "F"] = "F" if is_fortran else "C"
            return np.memmap(path, dtype, "r", offset + stream.tell(), shape, order)
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _from_matlab(path: Path) -> Variables:
    from scipy.io import matlab  # slow to import

    try:
        variables = matlab.loadmat(path)
    except (matlab.MatReadError, TypeError, IndexError) as error:
        raise ValueError(error) from error
    for name, variable in variables.items():
        if isinstance(variable, np.ndarray):
            yield from ((each, _squeezed(array)) for each, array in _members(name, variable))


def _from_zip(path: Path) -> Variables:
    with zipfile.ZipFile(path) as archive:
        if not any(name.endswith(".npy") for name in archive.namelist()):
            raise InputError(f"{path} is no .npz file; if it is a spreadsheet, save it as CSV")
        if damaged := archive.testzip():  # a mapped member is never read up to its checksum
            raise ValueError(f"{damaged} in it is damaged")
        for member in (m for m in archive.infolist() if m.filename.endswith(".npy")):
            with path.open("rb") as raw, archive.open(member) as stream:
                raw.seek(member.header_offset)
                start = sum(_ZIP_HEADER.unpack(raw.read(_ZIP_HEADER.size))) + raw.tell()
                offset = start if member.compress_type == zipfile.ZIP_STORED else None
                name = member.filename.removesuffix(".npy")
                try:
                    yield from _members(name, _from_npy(stream, path, offset))
                except ValueError as error:
                    # A pickled object, such as a dictionary of parameters, is left unread.
                    if "pickle" not in str(error) or len(archive.namelist()) == 1:
                        raise


def _squeezed(array: Array) -> Array:
    """MATLAB has no vectors or scalars, only matrices with one row or column."""
    return array.squeeze() if array.ndim == 2 else array
