"""The rows of an array, dealt out among ranks: a loop's frequencies, or its times."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import Array, Shape
from rpo.parallel.large import is_large

if TYPE_CHECKING:
    from mpi4py_fft.pencil import Transfer

    from rpo.parallel.job import Comm

Summand = TypeVar("Summand", float, Array)
# The most numbers in one reduction. MPI counts in 32 bits, and may allocate a copy of a message.
MESSAGE = 2**22


def splits(comm: Comm | None, shape: Shape) -> bool:
    """Whether these ranks share a loop whose coefficients have this shape."""
    if comm is None or comm.size == 1 or len(shape) == 2:  # an ODE is solved on one rank
        return False
    return comm.size <= min(shape[0], math.prod(shape[2:])) and is_large(math.prod(shape))


class Partition:
    """Which rank holds each row. With no `comm` all rows are here, and no method needs MPI.

    All ranks call each method together. *Columns* are the other layout, in which a rank has its
    share of the last axis for all rows. mpi4py-fft moves data between the two.
    """

    def __init__(self, comm: Comm | None, owners: Array) -> None:
        self.comm, self.owners = comm, owners
        self.local = np.flatnonzero(owners == (comm.rank if comm else 0))
        """This rank's rows, in ascending order."""

    @classmethod
    def of_frequencies(cls, comm: Comm | None, count: int) -> Partition:
        """Frequency n goes to rank |n| mod size.

        So neither conjugation, which reverses the frequencies, nor a new resolution moves a row,
        and a loop that is cut short stays evenly spread.
        """
        return cls(comm, np.abs(fourier.indices(count)) % comm.size) if comm else _undealt(count)

    @classmethod
    def of_times(cls, comm: Comm | None, count: int) -> Partition:
        """Each rank gets one stretch of consecutive rows."""
        return cls(comm, np.arange(count) * comm.size // count) if comm else _undealt(count)

    def __len__(self) -> int:
        return len(self.owners)

    @property
    def ranks(self) -> int:
        return self.comm.size if self.comm else 1

    @cached_property
    def numbers(self) -> Array:
        """The mode numbers of this rank's rows, if they are frequencies."""
        return self.local - len(self) // 2

    def with_ends(self) -> tuple[Partition, Array]:
        """For intervals of time: the deal of their ends, and which end each of its rows is.

        The end of one rank's stretch is the start of the next one's, and so appears twice.
        """
        ends = np.flatnonzero(np.diff(self.owners, append=-1)) + 1
        deal = Partition(self.comm, np.insert(self.owners, ends, self.owners[ends - 1]))
        return deal, np.insert(np.arange(len(self)), ends, ends)

    def total(self, local: Summand) -> Summand:
        """The sum over the ranks."""
        return self._reduced(local, "SUM")

    def largest(self, local: Summand) -> Summand:
        """The maximum over the ranks."""
        return self._reduced(local, "MAX")

    def norm(self, rows: Array) -> float:
        """The 2-norm of all rows."""
        own = float(np.linalg.norm(rows))
        return math.sqrt(self.total(own**2)) if self.comm else own

    def joined(self, rows: Array) -> Array:
        """All rows, on every rank."""
        if self.comm is None:
            return rows
        every = np.zeros((len(self), *rows.shape[1:]), rows.dtype)
        every[self.local] = rows
        self._reduce_in_place(every, "SUM")
        return every

    def row(self, index: int, row: Array) -> Array:
        """The `row` that the owner of this index passes, on every rank."""
        if self.comm is None:
            return row
        return self.total(row if self.owners[index] == self.comm.rank else np.zeros_like(row))

    def own_columns(self, width: int) -> slice:
        """This rank's share of a last axis of this width."""
        if self.comm is None:
            return slice(0, width)
        from mpi4py import MPI
        from mpi4py_fft.pencil import Pencil

        pencil = Pencil([MPI.COMM_SELF, self.comm], (self.comm.size, width), 0)
        return slice(pencil.substart[1], pencil.substart[1] + pencil.subshape[1])

    def to_columns(self, rows: Array) -> Array:
        """From this rank's rows (row, ..., width) to its columns of all rows."""
        if self.comm is None:
            return rows
        with self._transfer(rows.shape[1:], rows.dtype) as transfer:
            sent = np.zeros(transfer.subshapeA, rows.dtype)
            sent[: len(rows)] = rows
            transfer.forward(sent, columns := np.empty(transfer.subshapeB, rows.dtype))
        del sent
        return columns[self._places]

    def to_rows(self, columns: Array, width: int) -> Array:
        """The inverse of `to_columns`."""
        if self.comm is None:
            return columns
        with self._transfer((*columns.shape[1:-1], width), columns.dtype) as transfer:
            sent = np.zeros(transfer.subshapeB, columns.dtype)
            sent[self._places] = columns
            transfer.backward(sent, rows := np.empty(transfer.subshapeA, columns.dtype))
        return rows[: len(self.local)]

    @cached_property
    def _most(self) -> int:
        return int(np.bincount(self.owners).max())

    @cached_property
    def _places(self) -> Array:
        """Where each row lies when the ranks' rows, each padded to the most, follow one another."""
        order = np.argsort(self.owners, kind="stable")
        ranks, places = self.owners[order], np.empty(len(self), int)
        places[order] = ranks * self._most + np.arange(len(self)) - np.searchsorted(ranks, ranks)
        return places

    @contextmanager
    def _transfer(self, shape: Shape, dtype: np.dtype) -> Iterator[Transfer]:
        from mpi4py import MPI
        from mpi4py_fft.pencil import Pencil

        assert self.comm is not None
        comms = [self.comm, *[MPI.COMM_SELF] * len(shape)]
        by_row = Pencil(comms, (self.comm.size * self._most, *shape), len(shape))
        transfer = by_row.transfer(by_row.pencil(0), dtype)
        try:
            yield transfer
        finally:
            transfer.destroy()

    def _reduced(self, local: Summand, operation: str) -> Summand:
        if self.comm is None:
            return local
        self._reduce_in_place(result := np.array(local, order="C"), operation)
        return cast(Summand, result[()])

    def _reduce_in_place(self, values: Array, operation: str) -> None:
        from mpi4py import MPI

        assert self.comm is not None
        flat = values.reshape(-1)
        for start in range(0, len(flat), MESSAGE):
            self.comm.Allreduce(
                MPI.IN_PLACE, flat[start : start + MESSAGE], getattr(MPI, operation)
            )


@lru_cache(maxsize=256)
def _undealt(count: int) -> Partition:
    return Partition(None, np.zeros(count, int))
