"""Blind searches and one long orbit, against an earlier release doing the same work in turn.

These variables choose the work:

    CASES           Any of cgle, ks, kolmogorov and long. The default is all.
    SEEDS           The number of seeds for each search. The default is 3.
    RANKS           The default is 2.
    RPO_LONG_ORBIT  The state of the long orbit: see `long_orbit.py`. Without it, that is skipped.
    RECORD          If set, the release's runs replace those with the same seeds in `REFERENCE`.
"""

import io
import json
import os
import re
import subprocess
import sys
import tarfile
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

import rpo
from benchmarks import long_orbit
from benchmarks.tools import CHECKOUT, launch, processor, report, tally
from rpo.core.errors import unknown

RELEASE = "4f7d131"
REFERENCE = Path(__file__).with_name(f"reference_{RELEASE}.json")
FIRST_SEED = 111
SEARCHES = {
    "cgle": ("--period", 0.02, 0.46, "--count", 77),
    "ks": ("--period", 10, 100, "--count", 40),
    "kolmogorov": ("--period", 1.3, 9, "--count", 2, "--minutes", 3),
}
CASES = (*SEARCHES, "long")
# Two orbits are one if their periods agree to this share. No distinct ones are known to be so near.
SAME_PERIOD = 1e-7
# The logarithms of their leading multipliers should then agree to this. It is the error that a
# spectrum with two spatial axes may have, 2e-4 in an exponent, over a period of ten.
SAME_GROWTH = 2e-3
# The release's `rpo check` leaves these two libraries to be compiled during a search.
_COMPILE_SIMD = "from rpo.kernels.lanes import *; lane_library(SINGLE); lane_library(DOUBLE)"


@dataclass(frozen=True)
class Run:
    """What one command cost, and what it found."""

    seconds: float
    cpu_seconds: float
    guesses: int
    orbits: list[list[float]]
    """The period, the leading Floquet exponent and the unstable dimension of each verified one."""
    ranks: int
    processor: str


def run(folder: Path) -> None:
    cases = os.environ.get("CASES", "").split() or list(CASES)
    for case in set(cases) - set(CASES):
        sys.exit(str(unknown("case", case, CASES)))
    versions = {"now": CHECKOUT, RELEASE: _extract(folder / RELEASE)}
    for case in cases:
        if not (commands := _commands(case, folder)):
            report(case, "skipped, since RPO_LONG_ORBIT is not set")
            continue
        for source in versions.values():  # so that neither is timed while it compiles
            launch("-m", "rpo", "check", "kolmogorov" if case == "long" else case, cwd=source)
        runs: dict[str, dict[str, Run]] = {name: {} for name in versions}
        for turn, (label, command) in enumerate(commands.items()):
            for name in list(versions)[:: (-1) ** turn]:  # each goes first in turn
                output = folder / f"{case}-{name}-{turn}"
                runs[name][label] = result = _measure(command, versions[name], output)
                report(f"{case}, {label}, {name}", _describe([result]))
        if os.environ.get("RECORD"):
            _record(case, runs[RELEASE])
        _compare_times(case, *(list(each.values()) for each in runs.values()))
        recorded = [Run(**each) for each in _reference().get(case, {}).values()]
        _compare_orbits(case, list(runs["now"].values()), [*runs[RELEASE].values(), *recorded])


def _extract(folder: Path) -> Path:
    """Unpack the release from git, and compile what its first run would."""
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=CHECKOUT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder)
    for source in (folder, CHECKOUT):
        launch("-m", "compileall", "-q", "rpo", cwd=source)
    launch("-c", _COMPILE_SIMD, cwd=folder)
    return folder


def _commands(case: str, folder: Path) -> dict[str, tuple[object, ...]]:
    if case == "long":
        command = long_orbit.command(folder)
        return {"from one state": command} if command else {}
    seeds = range(FIRST_SEED, FIRST_SEED + int(os.environ.get("SEEDS", 3)))
    return {f"seed {seed}": ("search", case, *SEARCHES[case], "--seed", seed) for seed in seeds}


def _measure(command: tuple[object, ...], source: Path, output: Path) -> Run:
    ranks, before = int(os.environ.get("RANKS", 2)), os.times()
    arguments = "-m", "rpo", *command, "-o", output
    seconds, done = launch(*arguments, ranks=ranks, cwd=source, may_fail=True)
    cpu_seconds = sum(os.times()[2:4]) - sum(before[2:4])
    if "Traceback" in done.stderr:  # its status is that of finding nothing
        raise RuntimeError(done.stderr)
    orbits = [
        [each.period, float(each.spectrum.leading_exponent), int(each.spectrum.unstable_dimension)]
        for each in rpo.Catalogue(output, create=True)
        if each.kind == "orbit" and each.verified
    ]
    guesses = tally(done.stderr).total() or 1
    return Run(round(seconds, 2), round(cpu_seconds, 2), guesses, orbits, ranks, processor())


def _describe(runs: list[Run]) -> str:
    seconds, cpu_seconds, guesses = np.sum([(r.seconds, r.cpu_seconds, r.guesses) for r in runs], 0)
    periods = [orbit[0] for each in runs for orbit in each.orbits]
    mean = f" with a mean period of {np.mean(periods):.3g}" if periods else ""
    return (
        f"{seconds:.1f} s, {len(periods)} orbits{mean}, {guesses:.0f} guesses, "
        f"{cpu_seconds / guesses:.3g} CPU seconds a guess"
    )


def _compare_times(case: str, now: list[Run], release: list[Run]) -> None:
    """By the time for each orbit, since a search may be cut off before it has them all."""
    speeds = []
    for name, runs in (("now", now), (RELEASE, release)):
        report(f"{case}, in all, {name}", _describe(runs))
        speeds.append(sum(len(each.orbits) for each in runs) / sum(each.seconds for each in runs))
    ratio = f"{speeds[0] / speeds[1]:.2f} times as fast" if speeds[1] else "the release found none"
    report(case, f"{ratio} (target 1)", speeds[0] >= speeds[1] and speeds[0] > 0)


def _compare_orbits(case: str, now: list[Run], release: list[Run]) -> None:
    """The spectra of those orbits that both versions have found."""
    ours, theirs = (
        np.reshape([orbit for each in runs for orbit in each.orbits], (-1, 3))
        for runs in (now, release)
    )
    rows, columns = np.nonzero(np.abs(ours[:, :1] / theirs[:, 0] - 1) < SAME_PERIOD)
    if not len(rows):
        report(case, "no orbit is among the release's")
        return
    gap = np.abs((ours[rows, 1] - theirs[columns, 1]) * ours[rows, 0]).max()
    differing = len(set(rows[ours[rows, 2] != theirs[columns, 2]]))
    report(
        case,
        f"{len(set(rows))} of {len(ours)} orbits are among the release's; their leading "
        f"multipliers agree to {gap:.0e}, and {differing} differ in the unstable dimension",
        gap < SAME_GROWTH * max(1, ours[rows, 0].max() / 10) and not differing,
    )


def _reference() -> dict[str, dict[str, dict]]:
    return json.loads(REFERENCE.read_text("utf-8")) if REFERENCE.exists() else {}


def _record(case: str, runs: dict[str, Run]) -> None:
    reference = _reference()
    reference.setdefault(case, {}).update({label: asdict(each) for label, each in runs.items()})
    text = json.dumps(reference, indent=1)
    on_one_line = re.sub(r"\[[^][]*\]", lambda numbers: json.dumps(json.loads(numbers[0])), text)
    REFERENCE.write_text(on_one_line + "\n", "utf-8")
