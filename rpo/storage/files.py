"""One solution as one HDF5 file. docs/formats.md describes the layout."""

import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from rpo.analysis.spectrum import Spectrum
from rpo.analysis.symmetry import Symmetry
from rpo.errors import InputError
from rpo.model.group import DiscreteMap, Group
from rpo.model.loop import Loop
from rpo.model.space import Space
from rpo.storage.solution import Held, Solution

FORMAT, FORMAT_VERSION = "rpo solution", 1


def load(path: str | os.PathLike[str]) -> Solution:
    """Read one solution file. This needs neither its problem nor PETSc, and runs no code."""
    loop = read_loop(Path(path))
    return replace(read_summary(Path(path)), load_loop=Held(loop))


def read_summary(path: Path) -> Solution:
    """A solution whose coefficients are read when they are asked for."""
    with _opened(path) as file:
        attributes = dict(file.attrs)
        symmetry = json.loads(attributes["symmetry"])
        symmetry |= {key: tuple(v) for key, v in symmetry.items() if isinstance(v, list)}
        return Solution(
            problem=attributes["problem"],
            parameters=json.loads(attributes["parameters"]),
            kind=attributes["kind"],
            period=float(attributes["period"]),
            drift=tuple(attributes["drift"].tolist()),
            discrete=attributes["discrete"] or None,
            resolution=tuple(attributes["resolution"].tolist()),
            residual=float(attributes["residual"]),
            closure=float(attributes["closure"]),
            verified=bool(attributes["verified"]),
            spectrum=Spectrum(
                attributes["floquet_exponents"],
                attributes["floquet_marginal"].astype(bool),
                float(attributes["floquet_error"]),
                float(attributes["period"]),
            ),
            symmetry=Symmetry(**symmetry),
            averages=json.loads(attributes["averages"]),
            settings=json.loads(attributes["settings"]),
            file=path,
            generators=tuple(json.loads(attributes["generators"])),
            source=attributes["source"],
            equation=attributes["equation"],
            invariants=attributes["invariants"],
            load_loop=partial(read_loop, path.absolute()),
        )


def read_loop(path: Path) -> Loop:
    with _opened(path) as file:
        stored, data = file["symmetries"], file["coefficients"]
        space = Space(
            **{key: tuple(value) for key, value in json.loads(data.attrs["space"]).items()}
        )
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
        group = Group(space, names, stored["matrices"][()], stored["shifts"][()], discrete)
        return Loop(group, data[()], float(data.attrs["period"]), data.attrs["drift"])


def encode(solution: Solution) -> bytes:
    """The file's content. Building it in memory leaves only plain, atomic writes to the disk."""
    loop, spectrum, buffer = solution.load_loop(), solution.spectrum, io.BytesIO()
    # From 1.10 on, HDF5 checksums its metadata.
    with h5py.File(buffer, "w", libver=("v110", "v110")) as file:
        file.attrs.update(
            format=FORMAT,
            format_version=FORMAT_VERSION,
            problem=solution.problem,
            source=solution.source,
            equation=solution.equation,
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
            floquet_exponents=spectrum.values,
            floquet_marginal=spectrum.marginal.astype(np.int8),
            floquet_error=spectrum.error,
            symmetry=json.dumps(asdict(solution.symmetry)),
            averages=json.dumps(dict(solution.averages)),
            invariants=solution.invariants,
            settings=json.dumps(dict(solution.settings)),
        )
        data = file.create_dataset(
            "coefficients", data=loop.coefficients, chunks=loop.coefficients.shape, fletcher32=True
        )
        data.attrs.update(
            period=loop.period, drift=loop.drift, space=json.dumps(asdict(loop.group.space))
        )
        stored = file.create_group("symmetries")
        stored.update(matrices=loop.group.matrices, shifts=loop.group.shifts)
        discrete = stored.create_group("discrete")
        for number, (name, symmetry) in enumerate(loop.group.discrete.items()):
            entry = discrete.create_group(str(number))
            entry.update(matrix=symmetry.matrix, rotation=symmetry.rotation, offset=symmetry.offset)
            entry.attrs.update(name=name, conjugates=int(symmetry.conjugates))
    return buffer.getvalue()


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    if not path.is_file():
        raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
    try:
        # Files never change once they have their name, so readers need no lock.
        with h5py.File(path, "r", locking=False) as file:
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
