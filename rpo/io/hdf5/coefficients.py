"""A loop's coefficients as an HDF5 dataset, which no rank has to hold whole to write or to read."""

from __future__ import annotations

import io
import math
import os
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import h5py
import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.orbits.loop import Loop
from rpo.parallel.large import is_large
from rpo.parallel.partition import Partition, splits

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

    from rpo.parallel.job import Comm

Filler: TypeAlias = Callable[[h5py.File], h5py.Dataset]
"""Adds the dataset of a loop's coefficients to a file."""

NAME = "coefficients"
# From 1.10 on, HDF5 checksums its metadata.
HDF5_VERSIONS = ("v110", "v110")
# The coefficients in a chunk of a large loop: 32 kB, so that the index stays small beside the data,
# and 64 MB, since HDF5 copies a chunk to checksum it and refuses one of 4 GiB.
SMALLEST_CHUNK, LARGEST_CHUNK = 2**11, 2**22


class _Stream(io.FileIO):
    """A file that keeps its first error to itself. HDF5 crashes on closing after a failed write."""

    failure: OSError | None = None

    def write(self, data: ReadableBuffer, /) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while len(rest) and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextmanager
def writable(path: Path, mode: str) -> Iterator[h5py.File]:
    """A file that is new ("w") or to be changed ("r+"), which nobody else has open.

    It is on the disk at the end, or else an OSError is raised, as when the disk is full.
    """
    with _Stream(path, "w+" if mode == "w" else "r+") as stream:
        try:
            with h5py.File(stream, mode, libver=HDF5_VERSIONS) as file:
                yield file
        finally:
            if stream.failure:
                raise stream.failure
        os.fsync(stream.fileno())


def chunks_of(shape: Shape) -> Shape:
    """A small loop is one chunk. A large one is cut by frequency, as ranks share it."""
    if not is_large(math.prod(shape)) and math.prod(shape) <= LARGEST_CHUNK:
        return shape
    chunks = [min(shape[0], math.ceil(SMALLEST_CHUNK / math.prod(shape[1:]))), *shape[1:]]
    for axis in range(1, len(shape)):
        chunks[axis] = min(shape[axis], max(1, LARGEST_CHUNK // math.prod(shape[axis + 1 :])))
    return tuple(chunks)


def add_whole(loop: Loop, file: h5py.File) -> h5py.Dataset:
    """Add the coefficients of a loop that is not shared."""
    dataset = _create(file, loop)
    dataset[...] = loop.coefficients
    return dataset


def write_together(loop: Loop, write: Callable[[Filler], None]) -> None:
    """Call `write` on rank 0 of the loop's ranks, to which the others send their frequencies.

    All of them call this together, and all raise if the writing fails.
    """
    from rpo.parallel.job import on_leader

    rows = _at_leader(loop)

    def fill(file: h5py.File) -> h5py.Dataset:
        dataset = _create(file, loop)
        for index, row in enumerate(rows):
            dataset[index] = row
        return dataset

    def lead() -> None:
        try:
            write(fill)
        finally:  # after a failure, the others are still sending
            deque(rows, maxlen=0)

    if loop.ranks is None:
        return write(fill)
    if loop.ranks.rank:
        deque(rows, maxlen=0)
    on_leader(loop.ranks, lead)


def read_own(dataset: h5py.Dataset, comm: Comm | None) -> tuple[Array, Partition | None]:
    """This rank's frequencies and who holds each; or all and None, if they are not shared."""
    if comm is None or not splits(comm, dataset.shape):
        return dataset[()], None
    deal = Partition.of_frequencies(comm, len(dataset))
    rows = np.empty((len(deal.local), *dataset.shape[1:]), complex)
    # The negative frequencies are evenly spaced, and so are the others.
    for places in np.split(np.arange(len(rows)), [int((deal.numbers < 0).sum())]):
        if len(places):
            first, last = deal.local[places[[0, -1]]]
            source, target = np.s_[first : last + 1 : comm.size], np.s_[places[0] : places[-1] + 1]
            dataset.read_direct(rows, source, target)
    return rows, deal


def _create(file: h5py.File, loop: Loop) -> h5py.Dataset:
    shape = loop.whole_shape
    return file.create_dataset(NAME, shape, complex, chunks=chunks_of(shape), fletcher32=True)


def _at_leader(loop: Loop) -> Iterator[Array]:
    """On rank 0, each frequency in turn. The others yield nothing, and send their own."""
    comm, own = loop.deal.comm, iter(loop.coefficients)
    if comm is None:
        yield from own
        return
    for owner in loop.deal.owners.tolist():
        if comm.rank == owner == 0:
            yield next(own)
        elif comm.rank == owner:
            comm.Ssend(np.ascontiguousarray(next(own), complex), 0)
        elif comm.rank == 0:
            comm.Recv(row := np.empty(loop.whole_shape[1:], complex), owner)
            yield row
