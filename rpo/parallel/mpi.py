"""Groups, partitions and layouts of several ranks. Importing this module starts MPI."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing
from contextvars import ContextVar
from functools import cached_property
from typing import cast

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from mpi4py_fft.pencil import Pencil

from rpo.core import fourier
from rpo.core.arrays import Array, Shape
from rpo.core.errors import InputError, NotFound
from rpo.parallel import work
from rpo.parallel.job import Comm
from rpo.parallel.layout import Layout
from rpo.parallel.partition import Partition, Sliceable, undivided
from rpo.parallel.ranks import ALONE, Item, RankGroup, Summand

# The most numbers in one reduction. MPI counts in 32 bits, and may allocate a copy of a message.
MAX_MESSAGE = 2**22


class MpiGroup(RankGroup):
    """Several ranks. `connect` gives their communicator when the first message needs it."""

    def __init__(self, size: int, rank: int, connect: Callable[[], Comm]) -> None:
        self.size, self.rank, self._connect = size, rank, connect

    @property
    def comm(self) -> Comm:
        return self._connect()

    def sum(self, local: Summand) -> Summand:
        return self._reduced(local, MPI.SUM)

    def max(self, local: Summand) -> Summand:
        return self._reduced(local, MPI.MAX)

    def allgather(self, local: Item) -> list[Item]:
        gathered = [self._broadcast(local, root) for root in range(self.size)]
        work.counts[work.BYTES] += sum(getattr(each, "nbytes", 0) for each in gathered)
        return gathered

    def join(self, local: Array) -> Array:
        return np.concatenate(self.allgather(np.ascontiguousarray(local)), axis=-1)

    def shift(self, local: Array) -> Array:
        received = np.array(local, order="C")
        after, before = (self.rank + 1) % self.size, (self.rank - 1) % self.size
        work.counts[work.BYTES] += received.nbytes
        self.comm.Sendrecv_replace(received, dest=after, source=before)
        return received

    def on_leader(self, task: Callable[[], Item]) -> Item:
        outcome: tuple[Item | None, Exception | None] = None, None
        if self.rank == 0:
            try:
                outcome = task(), None
            except Exception as error:
                outcome = None, error
        result, failure = self._broadcast(outcome, 0)
        if failure is not None:
            raise failure
        return cast(Item, result)

    def on_all(self, task: Callable[[], Item]) -> Item:
        result, failure = None, None
        try:
            result = task()
        except (InputError, NotFound, OSError) as error:
            failure = error
        failures = [each for each in self.comm.allgather(failure) if each is not None]
        if failures:
            raise failure or failures[0]
        return cast(Item, result)

    def _broadcast(self, message: Item, root: int) -> Item:
        """A plain `bcast` is limited to 2 GiB, and copies each array into its pickle."""
        previous = _sender.set(self)
        try:
            received = pkl5.Intracomm(self.comm).bcast(message, root)
        finally:
            _sender.reset(previous)
        return message if self.rank == root else received

    def __reduce__(self) -> tuple[Callable[[], MpiGroup], tuple[()]]:
        """A loop in a message refers to the group that sends it, and so does the copy."""
        sender = _sender.get(None)
        if sender is None or sender.comm != self.comm:
            raise TypeError("a loop on several ranks must be gathered before it is pickled")
        return _sending_group, ()

    def _reduced(self, local: Summand, operation: MPI.Op) -> Summand:
        result = np.array(local, order="C")
        _reduce_in_place(self.comm, result, operation)
        return cast(Summand, result[()])


_sender: ContextVar[MpiGroup] = ContextVar("sender")


def _sending_group() -> MpiGroup:
    return _sender.get()


class Transpose:
    """Moves an array between two of mpi4py-fft's pencils: by rows, and by columns.

    By rows, a rank has its share of the first axis. By columns it has its share of the last.
    """

    def __init__(self, ranks: RankGroup, shape: Shape, dtype: np.dtype) -> None:
        comms = [ranks.comm, *[MPI.COMM_SELF] * (len(shape) - 1)]
        by_rows = Pencil(comms, shape, axis=len(shape) - 1)
        by_columns = by_rows.pencil(0)
        self.rows_shape: Shape = by_rows.subshape
        self.columns_shape: Shape = by_columns.subshape
        self._transfer = by_rows.transfer(by_columns, dtype)

    def to_columns(self, rows: Array, columns: Array) -> None:
        """Fill `columns` from `rows`. Both are contiguous."""
        work.counts[work.BYTES] += rows.nbytes
        self._transfer.forward(rows, columns)

    def to_rows(self, columns: Array, rows: Array) -> None:
        """Fill `rows` from `columns`. Both are contiguous."""
        work.counts[work.BYTES] += columns.nbytes
        self._transfer.backward(columns, rows)

    def close(self) -> None:
        """Free the MPI datatypes."""
        self._transfer.destroy()


class MpiPartition(Partition):
    """Rows that are divided among several ranks, of which some may hold none."""

    def take(self, whole: Sliceable) -> Array:
        return whole[self.local]

    def gather(self, rows: Array) -> Array:
        whole = np.zeros((len(self), *rows.shape[1:]), rows.dtype)
        whole[self.local] = rows
        _reduce_in_place(self.ranks.comm, whole, MPI.SUM)
        return whole

    def row(self, index: int, row: Array) -> Array:
        received = np.array(row, order="C")
        work.counts[work.BYTES] += received.nbytes
        self.ranks.comm.Bcast(received, int(self.owners[index]))
        return received

    def stream(self, rows: Array) -> Iterator[tuple[slice, Array]]:
        own_rows, blank = iter(rows), np.zeros(rows.shape[1:], rows.dtype)
        for index, owner in enumerate(self.owners):
            row = self.row(index, next(own_rows) if owner == self.ranks.rank else blank)
            yield slice(index, index + 1), row[None]

    def redistribute(self, rows: Array, target: Partition) -> Array:
        kept = np.empty((len(target.local), *rows.shape[1:]), rows.dtype)
        for place, block in self.stream(rows):
            kept[target.local == place.start] = block
        return kept

    def to_columns(self, rows: Array) -> Array:
        with self._transpose(rows.shape[1:], rows.dtype) as transpose:
            padded = np.zeros(transpose.rows_shape, rows.dtype)
            padded[: len(rows)] = rows
            columns = np.empty(transpose.columns_shape, rows.dtype)
            transpose.to_columns(padded, columns)
        del padded  # the next line makes another copy
        return columns[self._padded_places]

    def to_rows(self, columns: Array, width: int) -> Array:
        with self._transpose((*columns.shape[1:-1], width), columns.dtype) as transpose:
            padded = np.zeros(transpose.columns_shape, columns.dtype)
            padded[self._padded_places] = columns
            rows = np.empty(transpose.rows_shape, columns.dtype)
            transpose.to_rows(padded, rows)
        return rows[: len(self.local)]

    def _transpose(self, row_shape: Shape, dtype: np.dtype) -> closing[Transpose]:
        """A pencil needs even blocks of rows, so each rank's are padded to the longest."""
        shape = (self.ranks.size * self._longest_block, *row_shape)
        return closing(Transpose(self.ranks, shape, dtype))

    @cached_property
    def _longest_block(self) -> int:
        return int(np.bincount(self.owners).max())

    @cached_property
    def _padded_places(self) -> Array:
        """Where each row lies when the ranks' padded blocks follow one another."""
        order = np.argsort(self.owners, kind="stable")
        owners = self.owners[order]
        within_block = np.arange(len(self)) - np.searchsorted(owners, owners)
        places = np.empty(len(self), int)
        places[order] = owners * self._longest_block + within_block
        return places


class MpiLayout(Layout):
    """A mesh of several ranks. Rank r has the coordinates (time, space) = divmod(r, mesh.space)."""

    @property
    def all(self) -> RankGroup:
        return self.pool

    @cached_property
    def time(self) -> RankGroup:
        return self._along_axis(0)

    @cached_property
    def space(self) -> RankGroup:
        return self._along_axis(1)

    def frequencies(self, count: int) -> Partition:
        return self._partition(np.abs(fourier.indices(count)) % self.mesh.time)

    def times(self, count: int) -> Partition:
        blocks = np.array_split(np.arange(count), self.mesh.time)
        return self._partition(np.repeat(np.arange(len(blocks)), list(map(len, blocks))))

    def _partition(self, owners: Array) -> Partition:
        return MpiPartition(self.time, owners) if self.mesh.time > 1 else undivided(len(owners))

    def _along_axis(self, axis: int) -> RankGroup:
        size, pool, width = self.mesh[axis], self.pool, self.mesh.space
        if size == 1:
            return ALONE
        if size == pool.size:
            return pool
        rank = divmod(pool.rank, width)[axis]
        return MpiGroup(size, rank, lambda: _mesh_comms(pool.comm, width)[axis])


def _free_mesh_comms(_comm: Comm, _key: int, meshes: dict[int, tuple[Comm, Comm]]) -> None:
    for time_comm, space_comm in meshes.values():
        time_comm.Free()
        space_comm.Free()


_MESHES = MPI.Comm.Create_keyval(delete_fn=_free_mesh_comms)


def _mesh_comms(comm: Comm, width: int) -> tuple[Comm, Comm]:
    """The time and space communicators of a mesh with `width` ranks in space.

    They are made once, cached as an attribute of `comm`, and freed with it.
    """
    if comm.Get_attr(_MESHES) is None:
        comm.Set_attr(_MESHES, {})
    meshes = cast(dict[int, tuple[Comm, Comm]], comm.Get_attr(_MESHES))
    if width not in meshes:
        time, space = divmod(comm.rank, width)
        meshes[width] = comm.Split(space, time), comm.Split(time, space)
    return meshes[width]


def _reduce_in_place(comm: Comm, values: Array, operation: MPI.Op) -> None:
    flat = values.reshape(-1)
    work.counts[work.BYTES] += flat.nbytes
    for start in range(0, len(flat), MAX_MESSAGE):
        comm.Allreduce(MPI.IN_PLACE, flat[start : start + MAX_MESSAGE], operation)
