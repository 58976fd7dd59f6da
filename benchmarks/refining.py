"""Refine the Kolmogorov orbit with T=5.38 to round-off. Run as a script, this is one such job.

rpo picks the resolution, so every mode is one that the orbit needs.
"""

import json
import math
import re
import resource
import sys
import time
from pathlib import Path

import rpo
from benchmarks.tools import launch, report


def run(folder: Path) -> None:
    start = rpo.Catalogue(folder).add(rpo.published("kolmogorov", 2))[0]
    assert start is not None
    seconds = []
    for ranks in (1, 2):
        text = launch("-m", "benchmarks.refining", start.file, folder / str(ranks), ranks=ranks)[
            1
        ].stdout
        figures = json.loads(re.findall(r"\{.*\}", text)[0])
        seconds.append(figures["seconds"])
        unknowns = math.prod(n - 1 for n in figures["resolution"])
        resolution = "×".join(map(str, figures["resolution"]))
        report(
            f"{resolution}, {unknowns:,} unknowns, on {ranks}",
            f"{seconds[-1]:.1f} s, {figures['bytes'] / 1e9:.2f} GB a rank, "
            f"GMRES iterations {', '.join(re.findall(r'iterations ([0-9]+)', text))}",
        )
    report("two ranks against one", f"{seconds[0] / seconds[1]:.2f} times as fast")


def _one(path: str, output: str) -> None:
    from mpi4py import MPI
    from petsc4py import PETSc

    PETSc.Options().setValue("ksp_converged_reason", None)
    began = time.perf_counter()
    refined = rpo.refine(path, output)
    assert refined.verified
    peak = max(MPI.COMM_WORLD.allgather(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))
    figures = {"seconds": time.perf_counter() - began, "bytes": peak}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures | {"resolution": refined.resolution}))


if __name__ == "__main__":
    _one(*sys.argv[1:])
