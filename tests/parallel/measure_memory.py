"""Run by test_memory.py: print how much a rank's memory grows, and the guard's estimate."""

import json
import resource
import sys

from mpi4py import MPI

import rpo
from rpo.convergence.context import Context
from rpo.convergence.memory import memory_per_rank

RESOLUTION = 768, 512


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


world, (file, output) = MPI.COMM_WORLD, sys.argv[1:]
rpo.refine(file, resolution=(96, 64))  # loads all the code
before = peak()
stored = rpo.refine(file, output, resolution=RESOLUTION)
assert rpo.verify(stored.file, comm=world)
growth = max(world.allgather(peak() - before))
if world.rank == 0:
    print(json.dumps([growth, memory_per_rank(Context(rpo.Problem("cgle"), world), RESOLUTION)]))
