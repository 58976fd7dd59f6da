"""The blind search for 77 orbits, on one rank and on two."""

import re
from pathlib import Path

from benchmarks.minpack import lmder_step
from benchmarks.tools import launch, report

SEEDS = (0, 1, 2)
CONVERGED = ("orbit", "equilibrium", "outside the range", "lost in refinement", "not needed")


def run(folder: Path) -> None:
    seconds, tally = {1: 0.0, 2: 0.0}, {"all": 0, "converged": 0, "lost": 0}
    for seed, ranks in ((seed, ranks) for seed in SEEDS for ranks in (2, 1)):
        output = folder / f"{seed}-{ranks}"
        elapsed, done = launch(
            "-m",
            "rpo",
            "search",
            "cgle",
            "--period",
            0.02,
            0.46,
            "--count",
            77,
            "--seed",
            seed,
            "-o",
            output,
            ranks=ranks,
        )
        seconds[ranks] += elapsed / len(SEEDS)
        for count, fate in re.findall(r"(?m)^ +(\d+)  (.+)$", done.stderr) if ranks == 2 else ():
            tally["all"] += int(count)
            tally["converged"] += int(count) * any(word in fate for word in CONVERGED)
            tally["lost"] += int(count) * ("lost" in fate)
    steps, share = seconds[2] / lmder_step(), tally["converged"] / tally["all"]
    report(
        "77 orbits on two ranks",
        f"{seconds[2]:.1f} s, or {steps:.1f} lmder steps of {lmder_step():.1f} s (target 6)",
        steps <= 6,
    )
    report(
        "guesses that converge",
        f"{tally['converged']} of {tally['all']}, {share:.1%} (target 41.7%); "
        f"{tally['lost']} of them are lost in refinement",
        share > 146 / 350,
    )
    report(
        "two ranks against one",
        f"{seconds[1] / seconds[2]:.2f} times the rate; one takes {seconds[1]:.1f} s (target 1.8)",
        seconds[1] >= 1.8 * seconds[2],
    )
