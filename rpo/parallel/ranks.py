"""Collective operations on a group of ranks. A group of one rank needs no MPI."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from rpo.core.arrays import Array

if TYPE_CHECKING:
    from rpo.parallel.job import Comm

Summand = TypeVar("Summand", float, Array)
Item = TypeVar("Item")


class RankGroup:
    """Ranks that call each method together.

    This class is the group of one rank, whose operations return what they are given. `MpiGroup`
    is the group of several.
    """

    size, rank = 1, 0

    @property
    def comm(self) -> Comm:
        """The group's communicator. Asking for it starts MPI."""
        from mpi4py import MPI

        return MPI.COMM_SELF

    def share(self, count: int) -> slice:
        """This rank's block of `count` items. As in mpi4py-fft, the first blocks are the longer."""
        least, extra = divmod(count, self.size)
        start = self.rank * least + min(self.rank, extra)
        return slice(start, start + least + (self.rank < extra))

    def sum(self, local: Summand) -> Summand:
        """The sum over the ranks of a number or an array."""
        return local

    def max(self, local: Summand) -> Summand:
        """The maximum over the ranks of a number, or of each entry of an array."""
        return local

    def allgather(self, local: Item) -> list[Item]:
        """Each rank's object, in the order of the ranks."""
        return [local]

    def join(self, local: Array) -> Array:
        """The ranks' arrays, concatenated along the last axis."""
        return local

    def shift(self, local: Array) -> Array:
        """The array of the rank before this one. The first rank gets that of the last."""
        return local

    def agree(self, value: Item) -> Item:
        """The first rank's value, on every rank.

        Ranks differ in their clocks and may differ in their rounding. So a decision that leads to
        a collective call is passed through this first.
        """
        return self.on_leader(lambda: value)

    def on_leader(self, task: Callable[[], Item]) -> Item:
        """Run `task` on the first rank, and give its result, or its exception, to every rank."""
        return task()

    def on_all(self, task: Callable[[], Item]) -> Item:
        """Run `task`, which sends no messages, on every rank. If it fails on one, all raise."""
        return task()


ALONE = RankGroup()


def rank_group(comm: Comm | None) -> RankGroup:
    """All ranks of a communicator. None stands for this rank alone."""
    if comm is None or comm.size == 1:
        return ALONE
    from rpo.parallel.mpi import MpiGroup

    return MpiGroup(comm.size, comm.rank, lambda: comm)
