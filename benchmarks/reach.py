"""How far blind searches get in ten minutes each, on two ranks. It runs only if it is named.

Davidchack's list of Kuramoto-Sivashinsky orbits is not ours to ship. Set RPO_KS_ORBITS to a CSV
file with the columns kind (relative or pre-periodic), period and shift. MINUTES shortens the runs.
"""

import csv
import os
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment

import rpo
from benchmarks.tools import launch, report

MINUTES, SEED, LENGTH = float(os.environ.get("MINUTES", 10)), 105, 22.0
# His periods and shifts carry the error of his time step.
SAME = 0.02
HARD = {
    "R=64 with T near 0.2": ("-p", "R=64", "--period", 0.18, 0.22),
    "R=16 with 3 < T < 4": ("--period", 3, 4),
}


def run(folder: Path) -> None:
    limits = "--minutes", MINUTES, "--seed", SEED
    for name, flags in (("relative", ()), ("pre-periodic", ("--discrete", "reflection"))):
        _search("ks", "--period", 10, 100, *flags, *limits, "-o", folder / name)
    report_ks({name: folder / name for name in ("relative", "pre-periodic")})
    for number, (work, scope) in enumerate(HARD.items()):
        seconds = _search("cgle", *scope, "--count", 1, *limits, "-o", folder / str(number))
        periods = [f"T={orbit.period:.6f}" for orbit in _orbits(folder / str(number))]
        report(work, f"{', '.join(periods) or 'nothing'} in {seconds:.0f} s", bool(periods))


def report_ks(catalogues: dict[str, Path]) -> None:
    """Count the orbits of each kind, and how many of them Davidchack lists."""
    found = {kind: _orbits(path) for kind, path in catalogues.items()}
    report("ks with T < 100", ", ".join(f"{len(each)} {kind}" for kind, each in found.items()))
    if path := os.environ.get("RPO_KS_ORBITS"):
        with open(path, encoding="utf-8") as file:
            rows = list(csv.DictReader(file))
        matched = sum(
            _matched(orbits, [row for row in rows if row["kind"] == kind])
            for kind, orbits in found.items()
        )
        report("of Davidchack's orbits", f"{matched} of {len(rows)} (target 250)", matched >= 250)


def _matched(orbits: list[rpo.Solution], rows: list[dict[str, str]]) -> int:
    """How many rows have their own orbit with their period, and their shift up to a mirror."""
    ours = np.reshape([(orbit.period, orbit.drift[0]) for orbit in orbits], (-1, 2))
    theirs = np.array([(float(row["period"]), float(row["shift"] or 0)) for row in rows])
    for table in (ours, theirs):
        table[:, 1] = np.abs((table[:, 1] + LENGTH / 2) % LENGTH - LENGTH / 2)
    is_same = np.abs(ours[:, None] - theirs).max(axis=2) < SAME
    return int(is_same[linear_sum_assignment(is_same, maximize=True)].sum())


def _search(*arguments: object) -> float:
    return launch("-m", "rpo", "search", *arguments, ranks=2, may_fail=True)[0]


def _orbits(path: Path) -> list[rpo.Solution]:
    return [each for each in rpo.Catalogue(path, create=True) if each.kind == "orbit"]
