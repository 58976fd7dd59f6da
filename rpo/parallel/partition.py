"""How the rows of an array are divided among ranks. The rows are a loop's frequencies or times."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any, Protocol

import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.parallel.ranks import ALONE, RankGroup, Summand


class Sliceable(Protocol):
    """An array, or an HDF5 dataset, which reads only the rows that are asked for."""

    @property
    def shape(self) -> Shape: ...

    def __getitem__(self, index: Any, /) -> Any: ...


class Partition:
    """Which rank holds each row. All its ranks call each method together.

    Work that couples the rows, such as a Fourier transform, is done on *columns*: there a rank has
    all rows, but only its share of the last axis.

    This class is the partition of one rank, which holds everything and moves nothing.
    `MpiPartition` is that of several.
    """

    def __init__(self, ranks: RankGroup, owners: Array) -> None:
        self.ranks, self.owners = ranks, owners
        self.local = np.flatnonzero(owners == ranks.rank)
        """The indices of this rank's rows, in ascending order."""

    def __len__(self) -> int:
        return len(self.owners)

    @cached_property
    def numbers(self) -> Array:
        """The mode numbers of this rank's rows, if they are frequencies in centred order."""
        return self.local - len(self) // 2

    def with_ends(self) -> tuple[Partition, Array]:
        """For intervals of time: the partition of their ends, and the number of each end.

        The end of one rank's last interval is the start of the next rank's, and appears twice.
        """
        ends = np.flatnonzero(np.diff(self.owners, append=-1)) + 1
        owners = np.insert(self.owners, ends, self.owners[ends - 1])
        return type(self)(self.ranks, owners), np.insert(np.arange(len(self)), ends, ends)

    def sum(self, local: Summand) -> Summand:
        """The sum over the ranks."""
        return self.ranks.sum(local)

    def max(self, local: Summand) -> Summand:
        """The maximum over the ranks."""
        return self.ranks.max(local)

    def norm(self, rows: Array) -> float:
        """The 2-norm of all rows."""
        return math.sqrt(self.sum(float(np.linalg.norm(rows)) ** 2))

    def own_columns(self, width: int) -> slice:
        """This rank's share of a last axis of this width."""
        return self.ranks.share(width)

    def take(self, whole: Sliceable) -> Array:
        """This rank's rows of an array that has them all. It sends no message."""
        return whole[...]

    def gather(self, rows: Array) -> Array:
        """All rows, on every rank."""
        return rows

    def row(self, index: int, row: Array) -> Array:
        """The `row` that the owner of this index passes. The others pass one of its shape."""
        return row

    def stream(self, rows: Array) -> Iterator[tuple[slice, Array]]:
        """All rows in order, block by block, each with its place. Every rank gets every block."""
        yield slice(0, len(self)), rows

    def redistribute(self, rows: Array, target: Partition) -> Array:
        """This rank's rows under another partition."""
        return target.take(rows)

    def to_columns(self, rows: Array) -> Array:
        """Transpose from (this rank's rows, ..., width) to (all rows, ..., this rank's columns)."""
        return rows

    def to_rows(self, columns: Array, width: int) -> Array:
        """The inverse of `to_columns`."""
        return columns


@lru_cache(maxsize=256)
def undivided(count: int) -> Partition:
    """The partition in which this rank holds all `count` rows."""
    return Partition(ALONE, np.zeros(count, int))
