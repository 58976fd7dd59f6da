"""The memory of one rank on 1, 2, 4 and 8 of them. Run as a script, this is one rank of one job.

Ranks may outnumber the cores, so no times are given. With RPO_LONG_ORBIT set, the orbit of
`long_orbit.py` is solved and timed too, on one rank and on two.
"""

import json
import os
import re
import resource
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import rpo
from benchmarks import long_orbit
from benchmarks.tools import launch, report

RANKS = (1, 2, 4, 8)
# What a second rank must bring the memory of each down to on the long orbit, and its speed up to.
TARGET, SPEED_UP = 0.65, 1.5
# Periods and drifts on any number of ranks must agree this well.
AGREEMENT = 1e-9
_CROWDED = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def run(folder: Path) -> None:
    added = {name: value for name, value in _CROWDED.items() if name not in os.environ}
    os.environ.update(added)
    try:
        _cases(folder)
    finally:
        for name in added:
            del os.environ[name]


def _cases(folder: Path) -> None:
    def stored(problem: str, row: int) -> Path:
        rpo.Catalogue(path := folder / f"{problem}{row}", create=True).add(
            rpo.published(problem, row)
        )
        return path

    small = _peak(folder / "small", 1, "refine", stored("cgle", 14), "--resolution", 96, 64)
    report("the program itself, on a small orbit", f"{small / 1e6:.0f} MB")
    # Padding with zeros costs the solver as much memory as real modes do, but not the analysis.
    for work, problem, row, resolution in (
        ("solution 14, padded to 1024×512", "cgle", 14, (1024, 512)),
        ("the Kolmogorov orbit with T=5.38 at 112×96×48", "kolmogorov", 2, (112, 96, 48)),
        ("a Kolmogorov travelling wave, padded to 512×512", "kolmogorov", 6, (512, 512)),
    ):
        refining = "refine", stored(problem, row), "--resolution", *resolution
        _compare(work, folder / f"refined-{problem}{row}", RANKS, refining)
    if command := long_orbit.command(folder):
        began = time.perf_counter()
        one = _peak(folder / "long1", 1, *command)
        alone = time.perf_counter() - began
        two = _peak(folder / "long2", 2, *command)
        shared = time.perf_counter() - began - alone
        report(
            "T=60.8 from its state",
            f"{alone:.0f} s on one rank and {shared:.0f} s on two (target {SPEED_UP} times)",
            alone >= SPEED_UP * shared,
        )
        sizes = f"{one / 1e9:.2f} GB alone, {two / 1e9:.2f} GB each of two (target {TARGET:.0%})"
        report("its memory", sizes, two <= TARGET * one)


def _compare(work: str, folder: Path, counts: Sequence[int], command: Sequence[object]) -> None:
    peaks = [_peak(folder / str(ranks), ranks, *command) for ranks in counts]
    solutions = [rpo.Catalogue(folder / str(ranks))[0] for ranks in counts]
    gap = np.ptp([(each.period, *each.drift) for each in solutions], axis=0).max()
    leading = np.ptp([each.spectrum.leading_exponent for each in solutions])
    sizes = ", ".join(f"{peak / 1e6:.0f} MB on {ranks}" for ranks, peak in zip(counts, peaks))
    report(
        work,
        f"{sizes}; periods and drifts agree to {gap:.0e}, leading exponents to {leading:.0e}",
        peaks == sorted(peaks, reverse=True)
        and gap < AGREEMENT
        and all(each.verified for each in solutions),
    )


def _peak(output: Path, ranks: int, *command: object) -> int:
    """The most resident bytes that any rank of a command has had."""
    text = launch("-m", "benchmarks.memory", *command, "-o", output, ranks=ranks)[1].stderr
    return max(json.loads(re.findall(r"peaks (\[.*\])", text)[0]))


if __name__ == "__main__":
    from rpo.cli.main import main

    status = main(sys.argv[1:])
    from mpi4py import MPI

    unit = 1 if sys.platform == "darwin" else 1024
    peaks = MPI.COMM_WORLD.gather(unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    if peaks:
        print(f"peaks {peaks}", file=sys.stderr)
    sys.exit(status)
