"""Start PETSc on the ranks that call rpo, and not on all ranks.

Importing petsc4py.PETSc starts PETSc, which waits for every rank of MPI.COMM_WORLD. A script that
calls rpo on some ranks only would hang there. So the import and the start are done apart.
"""

import sys

import numpy as np
from mpi4py import MPI

from rpo.core.errors import InputError


def import_unstarted() -> None:
    """Make `from petsc4py import PETSc` give a PETSc that waits for `start`."""
    if MPI.COMM_WORLD.size > 1 and "petsc4py.PETSc" not in sys.modules:
        import petsc4py.lib

        petsc4py.PETSc = petsc4py.lib.ImportPETSc()


def start(comm: MPI.Comm) -> None:
    """Start PETSc wherever it is imported and waiting. All ranks of `comm` call this together."""
    module = sys.modules.get("petsc4py.PETSc")
    is_waiting = module is not None and not module.Sys.isInitialized()
    together = all(comm.allgather(is_waiting))
    if is_waiting:
        import petsc4py

        # PETSc uses its communicator until the process ends, and the user may free theirs.
        petsc4py.init(comm=comm.Dup() if together else MPI.COMM_SELF)


def has_option(name: str) -> bool:
    """Whether PETSc has started on this rank, and was given this option."""
    module = sys.modules.get("petsc4py.PETSc")
    return bool(module and module.Sys.isInitialized() and module.Options().hasName(name))


def require_indexable(length: int) -> None:
    """Raise InputError if PETSc's integers cannot index a vector of this length over all ranks."""
    from petsc4py import PETSc

    if length > (limit := np.iinfo(PETSc.IntType).max):
        raise InputError(
            f"this resolution has {length:,} unknowns, and this PETSc can index {limit:,}; "
            "lower --resolution, or use a PETSc built --with-64-bit-indices"
        )
