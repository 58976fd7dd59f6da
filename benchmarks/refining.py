"""Refine solution 14 from 32×48 to ever larger grids. Run as a script, this does one of them."""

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
    start = rpo.refine(rpo.published("cgle", 14), folder, resolution=(32, 48)).file

    def refined(nx: int, nt: int, ranks: int = 1, repeat: int = 2) -> dict[str, float]:
        runs = [
            launch("-m", "benchmarks.refining", start, nx, nt, ranks=ranks)[1].stdout
            for _ in range(repeat)
        ]
        counts = [int(count) for count in re.findall(r"iterations (\d+)", runs[0])]
        figures = [json.loads(re.findall(r"\{.*\}", text)[0]) for text in runs]
        return {**min(figures, key=lambda f: f["seconds"]), "iterations": sum(counts) / len(counts)}

    small, one, two = refined(64, 96), refined(1024, 512, 1, 3), refined(1024, 512, 2, 3)
    growth, gain = two["iterations"] / small["iterations"], one["seconds"] / two["seconds"]
    report(
        "GMRES iterations a step",
        f"{two['iterations']:.1f} at 1024×512, {small['iterations']:.1f} at 64×96 "
        "(target within 20%)",
        abs(growth - 1) <= 0.2,
    )
    report(
        "1024×512",
        f"{one['seconds']:.1f} s on one rank and {two['seconds']:.1f} s on two: "
        f"{gain:.2f} times (target 1.5)",
        gain >= 1.5,
    )
    report(
        "1024×512 on two ranks",
        f"{two['bytes'] / 1e9:.2f} GB in all (target 1.5)",
        two["bytes"] < 1.5e9,
    )
    sizes = {n: refined(n, n) for n in (128, 256, 512, 1024)}
    allowed = 64 * math.log(1024**2) / math.log(128**2)
    for key, unit, scale in (("seconds", "s", 1), ("growth", "MB", 1e-6)):
        series = ", ".join(f"{scale * size[key]:.3g}" for size in sizes.values())
        ratio = sizes[1024][key] / sizes[128][key]
        report(
            f"{'time' if unit == 's' else 'memory'} from 128² to 1024²",
            f"{series} {unit}: {ratio:.0f} times (N log N: {allowed:.0f})",
            ratio <= allowed,
        )


def _one(path: str, nx: int, nt: int) -> None:
    from mpi4py import MPI
    from petsc4py import PETSc

    def peak() -> int:
        return MPI.COMM_WORLD.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)

    solution = rpo.load(path)
    rpo.refine(solution, resolution=(48, 48))  # loads the libraries and the kernels
    PETSc.Options().setValue("ksp_converged_reason", None)
    before, began = peak(), time.perf_counter()
    assert rpo.refine(solution, resolution=(nx, nt)).verified
    figures = {"seconds": time.perf_counter() - began, "bytes": peak(), "growth": peak() - before}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    _one(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
