"""How one large orbit divides among ranks: in time, in memory and in counted work.

Each case runs end to end, with its spectrum and verification. Run as a script, this is one job.
These variables choose the work:

    CASES   Any of long (see `long_orbit.py`), wide and small. The default is the first two.
    RANKS   The numbers of ranks to compare with one. The default is "2 8 16". Only two ranks are
            timed, so the others may outnumber the cores.
"""

import os
import re
import resource
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

import rpo
from benchmarks import long_orbit
from benchmarks.tools import launch, report
from rpo.core.errors import unknown

# The row of the Kolmogorov catalogue that each case refines, and the resolution. The wide case has
# few times and many modes, unlike the long one. The small one only tries this benchmark out.
REFINEMENTS = {"wide": (2, (160, 128, 64)), "small": (1, (96, 80, 40))}
# The gain of two ranks, as a share of the gain of two independent processes.
TARGET_EFFICIENCY = 0.85
# The bytes for each unknown on one rank: 3 GB for the long orbit's 6.9 million.
TARGET_BYTES = 435
# The share of one rank's memory on 8 ranks, and of its transforms and GMRES iterations on 16.
TARGET_MEMORY, TARGET_WORK, TARGET_ITERATIONS = {8: 0.2}, {16: 0.1}, {16: 1.3}
# Periods and drifts on any number of ranks must agree this well.
AGREEMENT = 1e-9


class Job(NamedTuple):
    """What one command cost its busiest rank."""

    seconds: float
    peak_bytes: int
    work: dict[str, tuple[float, float]]
    """The points of the Fourier transforms, and the bytes of the messages, in each stage."""
    iterations: int
    solution: rpo.Solution

    @property
    def points(self) -> float:
        return sum(points for points, _ in self.work.values())


def run(folder: Path) -> None:
    launch("-m", "rpo", "check", "kolmogorov")  # so that nothing is timed while it compiles
    program = _job(("refine", _stored("cgle", 14, folder)), 1, folder / "program").peak_bytes
    report("the program itself, on a small orbit", f"{program / 1e9:.2f} GB")
    for case in os.environ.get("CASES", "long wide").split():
        if case in REFINEMENTS:
            row, resolution = REFINEMENTS[case]
            command = "refine", _stored("kolmogorov", row, folder), "--resolution", *resolution
            _compare(case, command, program, folder / case)
        elif case != "long":
            sys.exit(str(unknown("case", case, ["long", *REFINEMENTS])))
        elif solve := long_orbit.command(folder):
            _compare(case, solve, program, folder / case)
        else:
            report(case, "skipped, since RPO_LONG_ORBIT is not set")


def _compare(case: str, command: tuple[object, ...], program: int, folder: Path) -> None:
    one = _job(command, 1, folder / "1")
    unknowns = np.prod(np.subtract(one.solution.resolution, 1))
    report(
        f"{case}, {unknowns:,} unknowns on one rank",
        f"{one.seconds:.0f} s, {one.peak_bytes / 1e9:.2f} GB, {one.iterations} GMRES iterations "
        f"(target {(program + TARGET_BYTES * unknowns) / 1e9:.2f} GB)",
        one.peak_bytes <= program + TARGET_BYTES * unknowns,
    )
    for ranks in map(int, os.environ.get("RANKS", "2 8 16").split()):
        job, name = _job(command, ranks, folder / str(ranks)), f"{case}, {ranks} ranks"
        for figure, share, targets in (
            (
                "memory beyond the program",
                (job.peak_bytes - program) / one.peak_bytes,
                TARGET_MEMORY,
            ),
            ("transforms", job.points / one.points, TARGET_WORK),
            ("GMRES iterations", job.iterations / max(one.iterations, 1), TARGET_ITERATIONS),
        ):
            goal = f" (target {targets[ranks]})" if ranks in targets else ""
            met = share <= targets[ranks] if goal else None
            report(f"{name}, {figure}", f"{share:.2f} of one rank's{goal}", met)
        for stage, (points, sent) in job.work.items():
            alone = one.work.get(stage, (0, 0))[0]
            report(
                f"  {stage}", f"{points:.2g} points against {alone:.2g}, {sent / 1e6:.0f} MB sent"
            )
        gap = np.ptp([(each.solution.period, *each.solution.drift) for each in (one, job)], 0).max()
        report(
            name, f"period and drift agree to {gap:.0e}", gap < AGREEMENT and job.solution.verified
        )
        if ranks == 2:
            with ThreadPoolExecutor(2) as pool:
                pair = pool.map(lambda copy: _job(command, 0, folder / copy).seconds, "ab")
                ideal, gain = 2 * one.seconds / max(pair), one.seconds / job.seconds
            report(
                name,
                f"{job.seconds:.0f} s, a gain of {gain:.2f}, which is {gain / ideal:.2f} of the "
                f"{ideal:.2f} of two independent processes (target {TARGET_EFFICIENCY})",
                gain >= TARGET_EFFICIENCY * ideal,
            )


def _stored(problem: str, row: int, folder: Path) -> Path:
    rpo.Catalogue(path := folder / f"{problem}-{row}", create=True).add(rpo.published(problem, row))
    return path


def _job(command: tuple[object, ...], ranks: int, output: Path) -> Job:
    """With 0 `ranks` there is no mpirun, which would bind two jobs to the same core."""
    flags = "-o", output, "-refine_ksp_converged_reason", "-log_view"
    seconds, done = launch("-m", "benchmarks.scaling", *command, *flags, ranks=ranks)
    text = done.stdout + done.stderr
    table = re.findall(r"Work of the busiest rank.*\n((?:  .*\n)*)", text)[0]
    rows = re.findall(r"  (.*?) +(\S+) +(\S+)\n", table)
    return Job(
        seconds,
        int(re.findall(r"peak bytes (\d+)", text)[0]),
        {stage: (float(points), float(sent)) for stage, points, sent in rows},
        sum(map(int, re.findall(r"Linear refine_ solve .* iterations (\d+)", text))),
        rpo.Catalogue(output)[0],
    )


if __name__ == "__main__":
    from rpo.cli.main import main

    status = main(sys.argv[1:])
    from mpi4py import MPI

    unit = 1 if sys.platform == "darwin" else 1024
    if peaks := MPI.COMM_WORLD.gather(unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss):
        print(f"peak bytes {max(peaks)}", file=sys.stderr)
    sys.exit(status)
