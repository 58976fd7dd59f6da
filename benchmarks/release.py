"""Blind searches, against the first release doing the same work in the same run."""

import io
import os
import shutil
import statistics
import subprocess
import tarfile
from collections import Counter
from pathlib import Path

import rpo
from benchmarks.tools import CHECKOUT, fates, launch, report

RELEASE = "65c33bf"
SEEDS = os.environ.get("SEEDS", "111 112 113").split()
SEARCHES = {
    "cgle": ("--period", 0.02, 0.46, "--count", 77),
    "ks": ("--period", 10, 100, "--count", 40),
}
TARGETS = {"cgle": 2.5, "ks": 1.5}


def run(folder: Path) -> None:
    archive = subprocess.run(
        ["git", "archive", RELEASE], cwd=CHECKOUT, capture_output=True, check=True
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / RELEASE)
    versions = {"now": CHECKOUT, "release": folder / RELEASE}
    for problem, flags in SEARCHES.items():
        seconds: dict[str, list[float]] = {name: [] for name in versions}
        tallies: dict[str, Counter[str]] = {name: Counter() for name in versions}
        periods: dict[str, list[float]] = {name: [] for name in versions}
        for source in versions.values():  # so that neither is timed while it compiles
            warm_up = ("-m", "rpo", "search", problem, "--count", 1, "-o", folder / "warm-up")
            launch(*warm_up, cwd=source)
            shutil.rmtree(folder / "warm-up")
        for seed in SEEDS:
            for name, source in versions.items():
                output = folder / f"{problem}-{name}-{seed}"
                search = ("-m", "rpo", "search", problem, *flags, "--seed", seed, "-o", output)
                elapsed, done = launch(*search, ranks=2, cwd=source)
                seconds[name].append(elapsed)
                tallies[name] += fates(done.stderr)
                periods[name] += [s.period for s in rpo.Catalogue(output) if s.kind == "orbit"]
        for name in versions:
            times = ", ".join(f"{each:.0f}" for each in seconds[name])
            share = tallies[name]["new orbit"] / tallies[name].total()
            report(
                f"{problem}, {name}",
                f"{times} s; {share:.1%} of guesses give a new orbit; "
                f"the mean period is {statistics.mean(periods[name]):.3g}",
            )
        ratio = sum(seconds["release"]) / sum(seconds["now"])
        target = TARGETS[problem]
        report(problem, f"{ratio:.2f} times as fast (target {target})", ratio >= target)
