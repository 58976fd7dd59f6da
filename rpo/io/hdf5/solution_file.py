"""One solution as one HDF5 file. docs/formats.md describes the format."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from rpo.core.errors import InputError
from rpo.io.hdf5.access import attribute, has_attribute, reading
from rpo.io.hdf5.groups import read_group, write_group
from rpo.io.hdf5.loops import COEFFICIENTS, write_loop
from rpo.io.hdf5.spectra import read_spectrum, write_spectrum
from rpo.io.solution import KINDS, Solution
from rpo.orbits.isotropy import Symmetry
from rpo.orbits.loop import Loop
from rpo.orbits.time_map import TimeMap
from rpo.parallel.ranks import rank_group
from rpo.symmetry.group import Element, Group

if TYPE_CHECKING:
    from rpo.parallel.job import Comm

FORMAT, FORMAT_VERSION = "rpo solution", 2


def load(path: str | os.PathLike[str]) -> Solution:
    """Read one solution file. This needs neither its problem nor PETSc, and runs no code.

    Args:
        path: An HDF5 file that this or an earlier release wrote.

    Returns:
        The solution, with its coefficients in memory.

    Raises:
        InputError: The file is missing, damaged, no solution, or from a newer release.

    Example:
        >>> stored, _ = rpo.Catalogue("orbits", create=True).add(rpo.published("cgle", 14))
        >>> round(rpo.load(stored.file).period, 5)
        0.11282
    """
    solution = read_summary(Path(path))
    return solution.with_loop(solution.load_loop())


def read_summary(path: Path) -> Solution:
    """A solution whose coefficients stay in the file until they are asked for."""
    with _reading_solution(path) as file:
        read = partial(attribute, file)
        period, symmetry = float(read("period", float)), json.loads(read("symmetry"))
        symmetry |= {key: tuple(v) for key, v in symmetry.items() if isinstance(v, list)}
        solution = Solution(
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
            spectrum=read_spectrum(file, period),
            symmetry=Symmetry(**symmetry),
            averages=json.loads(read("averages")),
            settings=json.loads(read("settings")),
            file=path,
            generators=tuple(json.loads(read("generators"))),
            source=read("source"),
            equation=read("equation"),
            record=sys.intern(read("record")) if has_attribute(file, "record") else "",
            invariants=read("invariants", float),
            load_loop=LoopInFile(path.absolute()),
        )
        if flaw := _flaw(solution):
            raise InputError(f"{path} is damaged: its {flaw} cannot be right")
        return solution


@dataclass(frozen=True)
class LoopInFile:
    """The `LoopSource` of a stored solution."""

    path: Path

    def __call__(self) -> Loop:
        return self.distributed(None)

    def distributed(self, comm: Comm | None) -> Loop:
        # A damaged chunk is noticed only by the rank that reads it.
        return rank_group(comm).on_all(lambda: self._read_local_part(comm))

    def group(self) -> Group:
        with _reading_solution(self.path) as file:
            return read_group(file)

    def _read_local_part(self, comm: Comm | None) -> Loop:
        with _reading_solution(self.path) as file:
            dataset = file[COEFFICIENTS]
            period, drift = float(dataset.attrs["period"]), dataset.attrs["drift"]
            loop = Loop.from_coefficients(read_group(file), dataset, period, drift, comm)
            if not (np.isfinite(loop.local).all() and np.isfinite([period, *drift]).all()):
                raise ValueError("its coefficients are not all finite")
            if "clock" in file:
                loop = replace(loop, time_map=TimeMap(file["clock"][()]))
            if "turns" in dataset.attrs:
                loop = replace(loop, turns=dataset.attrs["turns"])
            discrete = file.attrs["discrete"]
            if not discrete:
                return loop
            closing = Element(file.attrs["drift"], discrete)
            return loop.closed_by(closing, float(file.attrs["period"]))


def write_solution(path: Path, solution: Solution, loop: Loop) -> None:
    """Write a solution, whose `loop` may have any layout. All its ranks call this together."""
    write_loop(path, loop, partial(_describe, solution, loop))


def is_solution(file: h5py.File) -> bool:
    """Whether an HDF5 file claims to be one of our solutions."""
    try:
        return bool(attribute(file, "format") == FORMAT)
    except (KeyError, OSError, TypeError, ValueError):  # it has no such string
        return False


def _flaw(solution: Solution) -> str | None:
    """An attribute that a catalogue could not sort, index or show, if there is one."""
    numbers = [*solution.parameters.values(), *solution.averages.values()]
    names = [*solution.generators, *solution.symmetry.labels]
    is_sound = {
        "kind": solution.kind in KINDS,
        "period": 0 < solution.period < np.inf,
        "drift": len(solution.drift) == len(solution.generators),
        "parameters or averages": all(isinstance(number, int | float) for number in numbers),
        "symmetry": all(isinstance(name, str) for name in names),
        "settings": isinstance(solution.settings, dict),
        "spectrum": solution.spectrum.marginal.shape == solution.spectrum.values.shape,
        "invariants": solution.invariants.shape == (4,),
    }
    return next((name for name, sound in is_sound.items() if not sound), None)


def _describe(solution: Solution, loop: Loop, file: h5py.File) -> None:
    """Complete a file that holds only the coefficients of the loop."""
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
    write_spectrum(file, solution.spectrum)
    write_group(file, loop.group)
    dataset = file[COEFFICIENTS]
    dataset.attrs.update(period=loop.period, drift=loop.drift)
    if loop.winds:
        dataset.attrs["turns"] = loop.turns
    if not loop.time_map.is_uniform:
        file.create_dataset("clock", data=loop.time_map.coefficients, fletcher32=True)


@contextmanager
def _reading_solution(path: Path) -> Iterator[h5py.File]:
    with reading(path) as file:
        if not is_solution(file):
            raise InputError(f"{path} is an HDF5 file, but not an rpo solution")
        version = int(attribute(file, "format_version", int))
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, from a newer rpo; "
                f"this one reads up to version {FORMAT_VERSION}"
            )
        yield file
