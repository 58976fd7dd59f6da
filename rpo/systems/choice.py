"""Choose how some ranks share the system of a loop."""

from mpi4py import MPI

from rpo.domains.discretisation import discretise
from rpo.equation.problem import Problem
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm
from rpo.systems.system import System
from rpo.timestepping.sharing import shares_grid


def system_for(
    problem: Problem, loop: Loop, comm: Comm, *, hold: bool = False, phase: str = "orthogonal",
    degree: int | None = None, unfold: int = 0,
) -> System:  # fmt: skip
    """The `System` of a loop, shared by `comm` if it can be."""
    if loop.is_steady and shares_grid(problem, loop.shape, comm):
        from rpo.systems.slabs import SlabSystem

        return SlabSystem(problem, loop, comm, hold=hold, phase=phase, degree=degree, unfold=unfold)
    ranks = ranks_for(loop, comm)
    return System(problem, loop, ranks, hold=hold, phase=phase, degree=degree, unfold=unfold)


def ranks_for(loop: Loop, comm: Comm) -> Comm:
    """The ranks that share a loop's times. With too few, each solves alone, to the same result."""
    times = loop.frequencies // (loop.closing.parts if loop.closing else 1)
    splits = comm.size <= min(discretise(loop.group.space, loop.shape).size, times)
    return comm if splits else MPI.COMM_SELF
