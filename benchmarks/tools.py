"""Timing, launching and reporting."""

import os
import platform
import re
import subprocess
import sys
import time
import timeit
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

CHECKOUT = Path(__file__).parent.parent
# Set this to leave out the other solvers, which take nearly all the time.
OURS_ONLY = bool(os.environ.get("OURS_ONLY"))
_ENVIRONMENT = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
# For more ranks than cores.
_OVERSUBSCRIBED = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


class Attempt(NamedTuple):
    """What one guess cost a solver in CPU time, and why it was lost if it was."""

    seconds: float
    failure: str | None

    def __str__(self) -> str:
        return f"{self.seconds:.3g} s" + f" ({self.failure})" * bool(self.failure)


def best_time(task: Callable[[], object], repeat: int = 5, number: int = 1) -> float:
    return min(timeit.repeat(task, repeat=repeat, number=number)) / number


def launch(
    *arguments: object, ranks: int = 0, cwd: Path | None = None, may_fail: bool = False
) -> tuple[float, subprocess.CompletedProcess[str]]:
    """Run Python, under mpirun if `ranks` is set. Gives the wall time and the finished process.

    With `may_fail`, the status 1 of a command that finds nothing is no error.
    """
    command = ["mpirun", "-n", str(ranks)] * bool(ranks) + [sys.executable, *map(str, arguments)]
    environment = _ENVIRONMENT | (_OVERSUBSCRIBED if ranks > 2 else {}) | dict(os.environ)
    began = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=cwd)
    if done.returncode not in (0, int(may_fail)):
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr}")
    return time.perf_counter() - began, done


def tally(log: str) -> Counter[str]:
    """The tally of guesses with which a search's log ends."""
    return Counter({end: int(count) for count, end in re.findall(r"(?m)^ +(\d+)  (.+)$", log)})


def processor() -> str:
    """The model of the processor, and the number of cores."""
    info = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    return f"{models[0] if models else platform.machine()}, {os.cpu_count()} cores"


def report(work: str, figures: str, met: bool | None = None) -> None:
    verdict = {True: "met   ", False: "MISSED", None: "      "}[None if met is None else bool(met)]
    print(f"{verdict} {work}: {figures}", flush=True)


def score(work: str, ours: Sequence[Attempt], rival: str, theirs: Sequence[Attempt] | None) -> None:
    """Report two solvers on the same guesses. The time spent on a lost guess counts."""
    for name, attempts in (("rpo", ours), (rival, theirs or [])):
        if attempts:
            won = sum(not attempt.failure for attempt in attempts)
            report(
                f"{work}, {name}",
                f"{won} of {len(attempts)} converge in "
                f"{_seconds(attempts):.3g} CPU seconds: {', '.join(map(str, attempts))}",
            )
    if theirs:
        figures = f"{_seconds(theirs) / _seconds(ours):.0f} times as fast on all guesses"
        if both := [(a, b) for a, b in zip(ours, theirs) if not (a.failure or b.failure)]:
            ratio = _seconds([b for _, b in both]) / _seconds([a for a, _ in both])
            figures += f", and {ratio:.0f} times on the {len(both)} on which both converge"
        report(work, figures)


def _seconds(attempts: Sequence[Attempt]) -> float:
    return sum(attempt.seconds for attempt in attempts)
