"""Kolmogorov flow at Re=40, on two ranks. It takes about an hour, so it runs only if it is named.

The long orbit is included if its state is at hand: see `long_orbit.py`.
"""

import re
import time
from pathlib import Path

import rpo
from benchmarks import long_orbit
from benchmarks.tools import CHECKOUT, launch, report
from rpo.io.tables.means import Means
from rpo.io.tables.rows import read_rows
from rpo.survey.scales import estimate_scales


def run(folder: Path) -> None:
    began = time.perf_counter()
    estimate_scales(rpo.Problem("kolmogorov"))
    seconds = time.perf_counter() - began
    report("the estimate of scales", f"{seconds:.1f} s (target 15)", seconds < 15)

    seconds = _rpo("solve", "kolmogorov", "--period", 5.38, "-o", folder / "short")[0]
    report("T=5.38, aimed at by its period", f"{seconds:.0f} s (target 120)", seconds < 120)
    _refining(folder)
    if command := long_orbit.command(folder):
        _long_orbit(folder / "long", command)

    steady = "--kind", "relative-equilibrium", "--minutes", 10
    _rpo("search", "kolmogorov", *steady, "-o", folder / "steady")
    found = list(rpo.Catalogue(folder / "steady"))
    table = read_rows(CHECKOUT / "runs" / "farazmand2016_steady.csv", ("D", "mean_D"))
    rows = sum(Means.of(row, ("D", "E")).nearest(found) is not None for row in table)
    report("steady solutions", f"{len(found)}, with {rows} of Farazmand's (target 15)", rows >= 15)
    seconds = _rpo("search", "kolmogorov", "--count", 10, "--minutes", 30, "-o", folder / "all")[0]
    count = sum(solution.kind == "orbit" for solution in rpo.Catalogue(folder / "all"))
    report("blind orbits", f"{count} in {seconds / 60:.0f} min (target 10 in 30)", count >= 10)


def _rpo(*arguments: object) -> tuple[float, str]:
    seconds, done = launch("-m", "rpo", *arguments, ranks=2)
    return seconds, done.stdout


def _refining(folder: Path) -> None:
    """The first Newton step from the same coarse orbit, in which nothing is recycled yet."""
    _rpo("refine", folder / "short", "--resolution", 48, 48, 20, "-o", folder / "coarse")
    counts = []
    for points in (64, 192):
        flags = "--resolution", points, points, 24, "-o", folder / f"at{points}"
        text = _rpo("refine", folder / "coarse", *flags, "-ksp_converged_reason")[1]
        counts.append(int(re.findall(r"iterations (\d+)", text)[0]))
    report(
        "GMRES iterations in the first step",
        f"{counts[0]} at 64², {counts[1]} at 192² (target within 20%)",
        counts[1] <= 1.2 * counts[0],
    )


def _long_orbit(output: Path, command: tuple[object, ...]) -> None:
    seconds = _rpo(*command, "-o", output)[0]
    exponents = rpo.Catalogue(output)[0].spectrum.exponents
    gap = max(abs(ours - theirs) for ours, theirs in zip(exponents, long_orbit.EXPONENTS))
    report(
        "T=60.8 from its state",
        f"{seconds:.0f} s (target 900), exponents to {gap:.0e} (target 2e-4)",
        seconds < 900 and gap < 2e-4,
    )
