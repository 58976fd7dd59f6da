"""The mesh of ranks (time, space) over which a loop is distributed, and how it is chosen.

A loop of shape (frequency, field, mode) has three distributions, all derived from one `Layout`:

    by frequency   how it is stored       split over the time ranks; the space ranks hold copies
    by mode        the solver's vectors   all frequencies; the modes split over the whole mesh
    by time        its sampled states     times split over the time ranks, modes over the others

The same transpose, among the time ranks, leads from the second to each of the other two.

A loop that is too small to be worth splitting has the mesh (1, 1) on every rank, and each rank
repeats the work on it. `Layout.agree` then keeps the ranks' results the same.
"""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from rpo.core.arrays import Shape
from rpo.core.errors import InputError
from rpo.parallel.partition import Partition, undivided
from rpo.parallel.ranks import ALONE, Item, RankGroup, rank_group

if TYPE_CHECKING:
    from rpo.parallel.job import Comm

# Below this many coefficients (1.6 MB), messages cost more than repeating the work on each rank.
LEAST_SPLIT_SIZE = 100_000
SPLIT_SIZE_VARIABLE, MESH_VARIABLE = "RPO_LARGE", "RPO_MESH"
# Work that copies its input many times takes this many numbers at once. The copies then need little
# memory beside Python's own.
BATCH_ENTRIES = 100_000

_mesh_text: ContextVar[str | None] = ContextVar("mesh", default=None)


class Mesh(NamedTuple):
    """The numbers of ranks among which the times and the spatial modes are split."""

    time: int = 1
    space: int = 1


@dataclass(frozen=True, eq=False)
class Layout:
    """Where this rank lies in a mesh, and what it holds of a loop.

    This class is the mesh (1, 1), which sends no message and needs no MPI. `MpiLayout` is any
    larger one. Use `choose_layout` to get either.
    """

    pool: RankGroup = ALONE
    """The ranks that the mesh was chosen for. A mesh uses all of them, or else it is (1, 1), and
    each of them repeats the same work."""
    mesh: Mesh = Mesh()

    @property
    def all(self) -> RankGroup:
        """The ranks of the mesh."""
        return ALONE

    @property
    def time(self) -> RankGroup:
        """The ranks that hold the same modes of a state as this one, at the other times."""
        return ALONE

    @property
    def space(self) -> RankGroup:
        """The ranks that hold the other modes of this rank's states."""
        return ALONE

    @property
    def size(self) -> int:
        return self.all.size

    @property
    def is_split(self) -> bool:
        return self.size > 1

    @property
    def comm(self) -> Comm:
        """The communicator of the mesh. Work on a loop sends its messages on no other."""
        return self.all.comm

    def agree(self, result: Item) -> Item:
        """The same result of some work on every rank of the pool. It may contain loops.

        Ranks that repeat the work may round differently, and even differ in whether it succeeds,
        so they take the first one's result. Ranks that split it have agreed at every step.
        """
        return result if self.is_split else self.pool.agree(result)

    def frequencies(self, count: int) -> Partition:
        """Frequency n goes to the time rank |n| mod `mesh.time`.

        So neither conjugation, which reverses the frequencies, nor a new resolution moves any, and
        a truncated loop stays evenly spread.
        """
        return undivided(count)

    def times(self, count: int) -> Partition:
        """Each time rank gets one block of consecutive times."""
        return undivided(count)

    def modes(self, count: int) -> slice:
        """This rank's modes in a solver's vector: its block of those of its space rank."""
        outer = self.space.share(count)
        inner = self.time.share(outer.stop - outer.start)
        return slice(outer.start + inner.start, outer.start + inner.stop)

    def stores_like(self, other: Layout) -> bool:
        """Whether both give every rank the same frequencies."""
        if self.mesh.time == other.mesh.time == 1:
            return True
        return self.mesh == other.mesh and self.pool.comm == other.pool.comm

    def unsplit(self) -> Layout:
        """The mesh (1, 1) on each rank of the same pool."""
        return Layout(self.pool)

    def chosen_for(self, shape: Shape, parts: int = 1) -> Layout:
        """The layout that the same pool takes for another loop: see `choose_layout`."""
        mesh = _best_mesh(self.pool.size, shape, parts)
        if mesh == self.mesh:
            return self
        if mesh == Mesh():
            return self.unsplit()
        from rpo.parallel.mpi import MpiLayout

        return MpiLayout(self.pool, mesh)


ONE_RANK = Layout()


def choose_layout(comm: Comm | None, shape: Shape, parts: int = 1) -> Layout:
    """The layout of a loop on the ranks of `comm`. Choosing it sends no message.

    The times are split first, since that takes one transpose for each Jacobian product, and
    splitting space takes one for each transform of a field. Space is split as well if the ranks
    outnumber the times, as they do for a steady solution. If the loop is small, or no mesh of all
    the ranks fits it, each rank holds the whole loop. A `requested_mesh` is used whenever it
    fits, however small the loop.

    Args:
        comm: The ranks. None stands for this one alone.
        shape: That of all the coefficients: (frequency, field, *modes).
        parts: The loop consists of so many images of its first part, and only that is sampled.
    """
    pool = rank_group(comm)
    return ONE_RANK if pool.size == 1 else Layout(pool).chosen_for(shape, parts)


def least_split_size() -> int:
    """The number of coefficients from which a loop is split. The environment may set it."""
    text = os.environ.get(SPLIT_SIZE_VARIABLE, "")
    if not text:
        return LEAST_SPLIT_SIZE
    if not (text.isascii() and text.isdigit()):
        raise InputError(
            f"{SPLIT_SIZE_VARIABLE} must be a whole number of coefficients, not {text!r}"
        )
    return int(text)


@contextmanager
def using_mesh(text: str | None, ranks: int) -> Iterator[None]:
    """Within this block, request a mesh as `RPO_MESH` does. It must divide the number of ranks."""
    previous = _mesh_text.set(text)
    try:
        if text and (mesh := requested_mesh()) and ranks % math.prod(mesh):
            raise InputError(f"--mesh {text} needs {math.prod(mesh)} ranks, and there are {ranks}")
        yield
    finally:
        _mesh_text.reset(previous)


def requested_mesh() -> Mesh | None:
    """The mesh that the command line or the environment asks for, if any."""
    text = _mesh_text.get() or os.environ.get(MESH_VARIABLE)
    if not text:
        return None
    if not (sizes := re.fullmatch("([1-9][0-9]*)x([1-9][0-9]*)", text)):
        raise InputError(
            f"--mesh or {MESH_VARIABLE} must give the ranks in time and in space, such as 4x2, "
            f"not {text!r}"
        )
    return Mesh(*map(int, sizes.groups()))


def _best_mesh(ranks: int, shape: Shape, parts: int) -> Mesh:
    if ranks == 1:
        return Mesh()
    requested = requested_mesh()
    meshes = [requested] if requested and math.prod(requested) == ranks else []
    if math.prod(shape) >= least_split_size():
        meshes += [Mesh(time, ranks // time) for time in range(ranks, 0, -1) if ranks % time == 0]
    return next((mesh for mesh in meshes if _fits(mesh, shape, parts)), Mesh())


def _fits(mesh: Mesh, shape: Shape, parts: int) -> bool:
    """Whether every rank gets some times, some modes and a slab of the grid."""
    frequencies, _, *counts = shape
    # Real fields and walls make up to half of the modes along an axis redundant.
    independent_modes = math.prod((count + 1) // 2 for count in counts)
    # A distributed transform needs one axis to work along while another is split.
    slabs = min(counts) if len(counts) > 1 else 1
    return (
        mesh.time <= max(1, frequencies // parts)
        and mesh.space <= slabs
        and mesh.time * mesh.space <= independent_modes
    )
