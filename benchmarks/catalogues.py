"""Start-up, large catalogues, and memory over many attempts."""

import resource
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import rpo
from benchmarks.tools import launch, report


def run(folder: Path) -> None:
    solution, catalogue = rpo.published("cgle", 14), rpo.Catalogue(folder / "big", create=True)
    times = []
    for number in range(1000):
        began = time.perf_counter()
        catalogue.add(replace(solution, invariants=solution.invariants + 1e-3 * number))
        times.append(time.perf_counter() - began)
    early, late = np.median(times[:100]), np.median(times[-100:])
    report(
        "storing an orbit",
        f"{1e3 * early:.1f} ms among the first 100 and {1e3 * late:.1f} ms among the last of 1,000",
        late < 1.3 * early,
    )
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
    print(launch("-m", "benchmarks.catalogues", folder / "long")[1].stdout, end="")


def _memory(folder: str) -> None:
    """In a process of its own, so that the peak is the search's."""
    peaks = []
    for minutes in (0.2, 0.7):
        found = rpo.search("cgle", folder, period=(0.02, 0.13), minutes=minutes)
        peaks.append(
            (
                sum(orbit.found for orbit in found),
                resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
            )
        )
    text = " and ".join(f"{peak:.0f} MB after {count} successful attempts" for count, peak in peaks)
    report("memory in a search", text, peaks[1][1] < 1.1 * peaks[0][1])


if __name__ == "__main__":
    import sys

    _memory(sys.argv[1])
