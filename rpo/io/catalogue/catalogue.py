"""A catalogue: a folder with one HDF5 file for each distinct solution."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import overload

from rpo.io.catalogue.folder import CatalogueFolder
from rpo.io.catalogue.writer import CatalogueWriter
from rpo.io.display import catalogue_html
from rpo.io.hdf5.solution_file import read_summary
from rpo.io.solution import Solution


class Catalogue:
    """The solutions in a folder, by ascending period. Any number of processes may add to it.

    It is a sequence of `Solution`, in the order of problem, parameters, kind and period. Opening
    it reads no coefficients and runs no code.

    Args:
        path: The folder.
        create: Whether a missing folder counts as empty. It is made at the first write.

    Attributes:
        path: The folder.
        damaged: What is wrong with each file that was skipped.

    Raises:
        InputError: The folder does not exist, or is a file.

    Example:
        >>> catalogue = rpo.Catalogue("orbits", create=True)
        >>> stored, is_new = catalogue.add(rpo.published("cgle", 14))
        >>> is_new, [round(solution.period, 5) for solution in catalogue]
        (True, [0.11282])
    """

    def __init__(self, path: str | os.PathLike[str], *, create: bool = False) -> None:
        self.path = Path(path)
        self._folder = CatalogueFolder(self.path, create)
        self._writer = CatalogueWriter(self.path, self._folder, comm=None)
        self.damaged = self._folder.index.damaged

    def __repr__(self) -> str:
        return f"<Catalogue {str(self.path)!r} of {len(self)} solutions>"

    def _repr_html_(self) -> str:
        return catalogue_html(str(self.path), self._folder.solutions())

    def __len__(self) -> int:
        return len(self._folder.index.solutions())

    def __iter__(self) -> Iterator[Solution]:
        return iter(self._folder.solutions())

    @overload
    def __getitem__(self, index: int) -> Solution: ...

    @overload
    def __getitem__(self, index: slice) -> list[Solution]: ...

    def __getitem__(self, index: int | slice) -> Solution | list[Solution]:
        return self._folder.solutions()[index]

    def add(
        self, solution: Solution, *, limit: float = math.inf, as_given: bool = False
    ) -> tuple[Solution | None, bool]:
        """Store a solution unless it is here already. A finer copy replaces a coarser one.

        Args:
            solution: What to store.
            limit: Store no new one if this many of its kind and parameters are here.
            as_given: Also replace a copy that is another mirror image, or that closes after
                another element.

        Returns:
            The stored copy, which is None only if `limit` kept it out, and whether it is new.

        Raises:
            InputError: The catalogue holds another equation under the same name, or its file
                system has no locks.
        """
        stored, is_new = self._writer.add(solution, limit=limit, as_given=as_given)
        return stored, is_new


def solutions_at(path: str | os.PathLike[str]) -> list[Solution]:
    """The solutions in a catalogue, or the one in a file. No coefficients are read."""
    return list(Catalogue(path)) if Path(path).is_dir() else [read_summary(Path(path))]
