"""One blind search on one rank and on two, for the same time."""

from pathlib import Path

import rpo
from benchmarks.tools import launch, report, tally

MINUTES, SEED = 0.75, 104


def run(folder: Path) -> None:
    launch("-m", "rpo", "check", "cgle")  # so that neither is timed while it compiles
    rates = {}
    for ranks in (1, 2):
        output = folder / str(ranks)
        flags = ("--period", 0.02, 0.46, "--minutes", MINUTES, "--seed", SEED, "-o", output)
        seconds, done = launch("-m", "rpo", "search", "cgle", *flags, ranks=ranks)
        guesses = tally(done.stderr).total()
        orbits = sum(solution.kind == "orbit" for solution in rpo.Catalogue(output))
        rates[ranks] = guesses / seconds, orbits / seconds
        report(f"{ranks} of 2 ranks", f"{guesses} guesses and {orbits} orbits in {seconds:.0f} s")
    # New orbits grow rarer as a catalogue fills, so the guesses tell more about the ranks.
    guess_gain, orbit_gain = (two / one for one, two in zip(rates[1], rates[2]))
    report(
        "two ranks against one", f"{guess_gain:.2f} times the guesses, {orbit_gain:.2f} the orbits"
    )
