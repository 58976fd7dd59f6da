"""Keep the ranks of a job in step, and end them all if one fails."""

import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias, TypeVar

import numpy as np
from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from rpo.core.deadline import Deadline
from rpo.core.errors import InputError, NotFound
from rpo.core.threads import chosen_by_user
from rpo.parallel import petsc, work
from rpo.parallel.layout import MESH_VARIABLE, SPLIT_SIZE_VARIABLE, least_split_size, requested_mesh
from rpo.parallel.progress import heartbeat, work_by_stage
from rpo.parallel.ranks import RankGroup, rank_group

# How long a failed rank waits to learn whether all the others have failed too.
PATIENCE_SECONDS = 5.0
# Finding nothing is a result that all ranks reach, though a slow node may reach it much later.
NOT_FOUND_PATIENCE_SECONDS = 600.0
POLL_SECONDS = 0.01
Result = TypeVar("Result")
Comm: TypeAlias = MPI.Comm


@dataclass(frozen=True)
class Job:
    """What a rank knows of the outermost call of rpo that it takes part in."""

    began: float
    """By `time.monotonic`."""
    leads: bool
    """Whether this is its first rank."""
    ranks_on_node: int
    """How many of its ranks share this rank's memory, this one included."""


_current: ContextVar[Job | None] = ContextVar("job", default=None)


def current_job() -> Job | None:
    """The job that this thread is in, if any."""
    return _current.get()


def ranks_on_node(comm: Comm) -> int:
    """How many ranks of `comm` have this rank's host name. All of them call this together."""
    host = os.uname().nodename
    return comm.allgather(host).count(host)


@contextmanager
def job(comm: Comm | None = None) -> Iterator[Comm]:
    """A private copy of `comm`, by default the world, with one BLAS thread for each rank.

    An exception on every rank is raised as usual. One on only some would leave the rest waiting
    for ever, so it is printed and the job is aborted.
    """
    parent = MPI.COMM_WORLD if comm is None else comm
    if not isinstance(parent, MPI.Comm) or parent == MPI.COMM_NULL:
        raise InputError("`comm` must be an mpi4py communicator that this rank belongs to")
    threads = None if chosen_by_user() else 1
    with _controller().limit(limits=threads, user_api="blas"), _noted(parent) as is_outermost:
        petsc.start(parent)
        with _private_copy(parent) as own:
            ranks = rank_group(own)
            _require_same_settings(ranks)
            yield own
            if ranks.agree(is_outermost and petsc.has_option("log_view")):
                stages = ranks.allgather(work_by_stage())
                ranks.on_leader(lambda: print(work.table(stages), file=sys.stderr))


def on_leader(comm: Comm | None, task: Callable[[], Result]) -> Result:
    """Run `task` on rank 0, and give its result, or its exception, to every rank."""
    return rank_group(comm).on_leader(task)


def on_all(comm: Comm | None, task: Callable[[], Result]) -> Result:
    """Run `task`, which sends no messages, on every rank. If it fails on one, all raise."""
    return rank_group(comm).on_all(task)


def _require_same_settings(ranks: RankGroup) -> None:
    """Ranks that disagreed on how they split a loop would wait for each other for ever."""
    for name, read in ((SPLIT_SIZE_VARIABLE, least_split_size), (MESH_VARIABLE, requested_mesh)):
        if len(set(ranks.allgather(ranks.on_all(read)))) > 1:
            raise InputError(f"{name} differs among the ranks; export it to all of them")


@contextmanager
def _private_copy(comm: Comm) -> Iterator[Comm]:
    if comm.size == 1:
        yield MPI.COMM_SELF
        return
    copy, for_failures = comm.Dup(), comm.Dup()
    try:
        with _ending_together(for_failures):
            yield copy
    finally:
        copy.Free()
        for_failures.Free()


@contextmanager
def _ending_together(comm: Comm) -> Iterator[None]:
    """Let an exception pass if every rank has one, and otherwise abort the job."""
    failures, error = np.zeros(1, int), None
    try:
        yield
    except BaseException as raised:
        failures[0], error = 1, raised
    counted = comm.Iallreduce(MPI.IN_PLACE, failures)
    if error is None:
        counted.Wait()
        if failures[0]:
            comm.Barrier()  # until a rank that failed has said why, and aborts
        return
    patience = NOT_FOUND_PATIENCE_SECONDS if isinstance(error, NotFound) else PATIENCE_SECONDS
    deadline = Deadline.after(patience)
    while not counted.Test():
        if deadline.passed():
            _abort(error)
        time.sleep(POLL_SECONDS)
    if failures[0] < comm.size:
        _abort(error)
    raise error


@contextmanager
def _noted(comm: Comm) -> Iterator[bool]:
    """Make this the current job and start its heartbeat, if it is the outermost. Yields that."""
    # Every rank counts, since some may be in an outer job while others are not.
    own, outer = Job(time.monotonic(), comm.rank == 0, ranks_on_node(comm)), _current.get()
    _current.set(outer or own)
    try:
        with heartbeat(speaks=own.leads):
            yield outer is None
    finally:
        _current.set(outer)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _abort(error: BaseException) -> None:
    if not isinstance(error, InputError | NotFound | OSError):
        traceback.print_exception(error)
    print(f"rpo: rank {MPI.COMM_WORLD.rank} failed: {error}", file=sys.stderr, flush=True)
    MPI.COMM_WORLD.Abort(2 if isinstance(error, InputError) else 1)
