"""One solution as one HDF5 file. docs/formats.md describes the layout."""

from __future__ import annotations

import io
import json
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import InputError
from rpo.domains.space import Space
from rpo.io.hdf5 import coefficients
from rpo.io.solution import Held, Solution, Source
from rpo.orbits.isotropy import Symmetry
from rpo.orbits.loop import Loop
from rpo.orbits.time_map import TimeMap
from rpo.parallel.large import is_large
from rpo.stability.spectrum import Spectrum
from rpo.symmetry.discrete import DiscreteMap
from rpo.symmetry.group import Element, Group

if TYPE_CHECKING:
    from rpo.parallel.job import Comm

FORMAT, FORMAT_VERSION = "rpo solution", 2
_DTYPES: dict[type, np.dtype] = {kind: np.dtype(kind) for kind in (int, float, complex)}
_DTYPES[str] = h5py.string_dtype()
_MEMORY_TYPES = {kind: h5py.h5t.py_create(dtype) for kind, dtype in _DTYPES.items()}


def load(path: str | os.PathLike[str]) -> Solution:
    """Read one solution file. This needs neither its problem nor PETSc, and runs no code.

    Args:
        path: An HDF5 file that this or an earlier release wrote.

    Returns:
        The solution, with its coefficients in memory.

    Raises:
        InputError: The file is missing, damaged, no solution, or from a newer release.

    Example:
        >>> orbit = rpo.load("orbits/lorenz-T1.558652-1a2b3c.h5")  # doctest: +SKIP
    """
    loop = read_loop(Path(path))
    return replace(read_summary(Path(path)), load_loop=Held(loop))


def load_unless_large(path: Path) -> Solution:
    """As `load`, but the coefficients of a large loop stay on disk, for ranks to share."""
    with _opened(path) as file:
        size = math.prod(file[coefficients.NAME].shape)
    return read_summary(path) if is_large(size) else load(path)


@dataclass(frozen=True)
class Stored(Source):
    """The loop in a file."""

    path: Path

    def __call__(self) -> Loop:
        return read_loop(self.path)

    def group(self) -> Group:
        with _opened(self.path) as file:
            return _read_group(file)

    def among(self, comm: Comm | None) -> Loop:
        from rpo.parallel.job import on_all

        return on_all(comm, lambda: read_loop(self.path, comm)).among(comm)


def read_summary(path: Path) -> Solution:
    """A solution whose coefficients are read when they are asked for."""
    with _opened(path) as file:
        read = partial(_attribute, file)
        period, symmetry = float(read("period", float)), json.loads(read("symmetry"))
        symmetry |= {key: tuple(v) for key, v in symmetry.items() if isinstance(v, list)}
        return Solution(
            problem=read("problem"),
            parameters=json.loads(read("parameters")),
            kind=read("kind"),
            period=period,
            drift=tuple(read("drift", float).tolist()),
            discrete=read("discrete") or None,
            resolution=tuple(read("resolution", int).tolist()),
            residual=float(read("residual", float)),
            closure=float(read("closure", float)),
            verified=bool(read("verified", int)),
            spectrum=_read_spectrum(file, "floquet", period),
            symmetry=Symmetry(**symmetry),
            averages=json.loads(read("averages")),
            settings=json.loads(read("settings")),
            file=path,
            generators=tuple(json.loads(read("generators"))),
            source=read("source"),
            equation=read("equation"),
            record=sys.intern(read("record")) if h5py.h5a.exists(file.id, b"record") else "",
            invariants=read("invariants", float),
            load_loop=Stored(path.absolute()),
        )


def read_loop(path: Path, comm: Comm | None = None) -> Loop:
    """The coefficients in a file, with the space and the group that give them their meaning.

    If `comm` shares a loop of its size, only this rank's frequencies are read.
    """
    with _opened(path) as file:
        data = file[coefficients.NAME]
        rows, deal = coefficients.read_own(data, comm)
        loop = Loop(
            _read_group(file),
            rows,
            float(data.attrs["period"]),
            data.attrs["drift"],
            clock=TimeMap(file["clock"][()]) if "clock" in file else None,
            turns=data.attrs.get("turns"),
            ranks=comm if deal else None,
            shared=deal,
        )
        if not (name := file.attrs["discrete"]):
            return loop
        return loop.closed_by(Element(file.attrs["drift"], name), float(file.attrs["period"]))


def _read_group(file: h5py.File) -> Group:
    stored, layout = file["symmetries"], json.loads(file[coefficients.NAME].attrs["space"])
    space = Space(**{key: _tuples(value) for key, value in layout.items()})
    discrete = {
        entry.attrs["name"]: DiscreteMap(
            entry["matrix"][()],
            bool(entry.attrs["conjugates"]),
            entry["rotation"][()],
            entry["offset"][()],
        )
        for entry in stored["discrete"].values()
    }
    names = tuple(json.loads(file.attrs["generators"]))
    offsets = stored["offsets"][()] if "offsets" in stored else None
    return Group(space, names, stored["matrices"][()], stored["shifts"][()], discrete, offsets)


def encode(solution: Solution) -> bytes:
    """The file's content, built in memory, which is the fastest way for a small loop."""
    loop, buffer = solution.load_loop(), io.BytesIO()
    with h5py.File(buffer, "w", libver=coefficients.HDF5_VERSIONS) as file:
        coefficients.add_whole(loop, file)
        describe(file, solution, loop)
    return buffer.getvalue()


def describe(file: h5py.File, solution: Solution, loop: Loop) -> None:
    """Complete a file that holds only the coefficients of the solution's `loop`."""
    file.attrs.update(
        format=FORMAT,
        format_version=FORMAT_VERSION,
        problem=solution.problem,
        source=solution.source,
        equation=solution.equation,
        record=solution.record,
        parameters=json.dumps(dict(solution.parameters)),
        kind=solution.kind,
        period=solution.period,
        generators=json.dumps(solution.generators),
        drift=np.array(solution.drift, float),
        discrete=solution.discrete or "",
        resolution=np.array(solution.resolution),
        residual=solution.residual,
        closure=solution.closure,
        verified=int(solution.verified),
        symmetry=json.dumps(asdict(solution.symmetry)),
        averages=json.dumps(dict(solution.averages)),
        invariants=solution.invariants,
        settings=json.dumps(dict(solution.settings)),
    )
    write_spectrum(file, "floquet", solution.spectrum)
    data = file[coefficients.NAME]
    data.attrs.update(
        period=loop.period, drift=loop.drift, space=json.dumps(asdict(loop.group.space))
    )
    if loop.turns is not None:
        data.attrs["turns"] = loop.turns
    if loop.clock:
        file.create_dataset("clock", data=loop.clock.coefficients, fletcher32=True)
    stored = file.create_group("symmetries")
    stored.update(matrices=loop.group.matrices, shifts=loop.group.shifts)
    if loop.group.offsets is not None:
        stored["offsets"] = loop.group.offsets
    discrete = stored.create_group("discrete")
    for number, (name, symmetry) in enumerate(loop.group.discrete.items()):
        entry = discrete.create_group(str(number))
        entry.update(matrix=symmetry.matrix, rotation=symmetry.rotation, offset=symmetry.offset)
        entry.attrs.update(name=name, conjugates=int(symmetry.conjugates))


def _tuples(value: Any) -> Any:
    """A value from JSON, with a tuple for each list."""
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def write_spectrum(file: h5py.File, prefix: str, spectrum: Spectrum) -> None:
    parts = {
        "exponents": spectrum.values.astype(complex),
        "marginal": spectrum.marginal.astype(np.int8),
        "error": spectrum.error,
        "errors": spectrum.errors,
        "bounds": spectrum.bounds,
        "family": spectrum.family,
    }
    file.attrs.update({f"{prefix}_{name}": value for name, value in parts.items()})
    if spectrum.within:
        write_spectrum(file, f"{prefix}_within", spectrum.within)


def _read_spectrum(file: h5py.File, prefix: str, period: float) -> Spectrum:
    def read(name: str, kind: type) -> Array:
        return np.asarray(_attribute(file, f"{prefix}_{name}", kind))

    def has(name: str) -> bool:
        return bool(h5py.h5a.exists(file.id, f"{prefix}_{name}".encode()))

    values, marginal = read("exponents", complex), read("marginal", int).astype(bool)
    error = float(read("error", float))
    if not has("errors"):  # format 1 has one error for all values
        return Spectrum(values, marginal, error, period)
    return Spectrum(
        values,
        marginal,
        error,
        period,
        errors=read("errors", float),
        bounds=read("bounds", float),
        family=int(read("family", int)),
        within=_read_spectrum(file, f"{prefix}_within", period) if has("within_error") else None,
    )


def _attribute(file: h5py.File, name: str, kind: type = str) -> Any:
    """Twice as fast as `file.attrs[name]`, which is most of the cost of opening a catalogue."""
    attribute = h5py.h5a.open(file.id, name.encode())
    attribute.read(value := np.empty(attribute.shape, _DTYPES[kind]), _MEMORY_TYPES[kind])
    return value.item().decode("utf-8", "surrogateescape") if kind is str else value


def _open(path: Path) -> h5py.File:
    """Files never change once they have their name, so readers need no lock."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking flag" not in str(error):
            raise
    return h5py.File(path, "r")  # the user has it open too, and HDF5 insists on the same flags


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    if not path.is_file():
        raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
    try:
        with _open(path) as file:
            if str(file.attrs.get("format")) != FORMAT:
                raise InputError(f"{path} is an HDF5 file, but not an rpo solution")
            if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, from a newer rpo; "
                    f"this one reads up to version {FORMAT_VERSION}"
                )
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        if os.access(path, os.R_OK) and not h5py.is_hdf5(path):
            raise InputError(f"{path} is not an HDF5 file") from error
        raise InputError(f"{path} is damaged or unreadable: {error}") from error
