"""Start-up, large catalogues, many writers, and memory over many attempts."""

import json
import resource
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import rpo
from benchmarks.tools import launch, report

WRITERS, WRITING_SECONDS = 32, 10


def run(folder: Path) -> None:
    solution, catalogue = rpo.published("cgle", 14), rpo.Catalogue(folder / "big", create=True)
    small = rpo.Catalogue(folder / "small", create=True)

    def store(where: rpo.Catalogue) -> float:
        began = time.perf_counter()
        where.add(replace(solution, invariants=solution.invariants + 1e-3 * len(where)))
        return time.perf_counter() - began

    while len(catalogue) < 900:
        store(catalogue)
    # In turns, since a disk's speed drifts.
    early, late = np.median([(store(small), store(catalogue)) for _ in range(100)], axis=0)
    report(
        "storing an orbit",
        f"{1e3 * early:.1f} ms among the first 100 and {1e3 * late:.1f} ms among the last of 1,000",
        late < 1.3 * early,
    )
    _many_writers(small[0], folder / "shared")
    bare = min(launch("-c", "pass")[0] for _ in range(3))
    for name, arguments, limit in (
        ("rpo --help", ["--help"], 0.3),
        ("rpo list on 1,000", ["list", catalogue.path], 2),
    ):
        seconds = min(launch("-m", "rpo", *arguments)[0] for _ in range(3))
        report(
            name,
            f"{seconds:.2f} s, {seconds / bare:.0f} times a bare Python (target {limit} s)",
            seconds < limit,
        )
    # Under mpirun, since a direct child would inherit this process's peak.
    short, long = (
        json.loads(launch("-m", __name__, folder / str(minutes), minutes, ranks=1)[1].stdout)
        for minutes in (0.2, 1.5)
    )
    text = " and ".join(f"{peak:.0f} MB after {count}" for count, peak in (short, long))
    report("memory in a search", f"{text} successful attempts", long[1] < 1.1 * short[1])


def _many_writers(orbit: rpo.Solution, folder: Path) -> None:
    done = launch("-m", "benchmarks.writers", orbit.file, folder, WRITERS, WRITING_SECONDS)[1]
    sums = json.loads(done.stdout)
    waiting, holding = (sums[key] / sums["seconds"] for key in ("waiting", "holding"))
    report(
        f"{WRITERS} writers",
        f"each waits for the lock {waiting:.2%} of its time and holds it {holding:.2%}; "
        f"{sums['guesses']:.0f} guesses and {sums['orbits']:.0f} orbits in {WRITING_SECONDS} s",
    )


def _search(folder: str, minutes: float) -> None:
    """In a process of its own, so that the peak is the search's."""
    found = rpo.search("cgle", folder, period=(0.02, 0.13), minutes=minutes)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps([sum(orbit.found for orbit in found), peak]))


if __name__ == "__main__":
    _search(sys.argv[1], float(sys.argv[2]))
