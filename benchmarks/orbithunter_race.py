"""Kuramoto-Sivashinsky orbits from whole loops, to ‖F‖₂ < 1e-9 on one grid, against orbithunter.

`python -m benchmarks --try-out orbithunter_race` compares its methods.
"""

from pathlib import Path

import rpo
from benchmarks.races import Rival
from rpo.convergence.context import Context
from rpo.convergence.solves import descend, newton
from rpo.orbits.loop import Loop

ORBITHUNTER = Rival("orbithunter", "1.3.3")
BEST = "adj newton_descent"
# Its `solve` needs a square matrix, which a free period and shift rule out.
TRIED = (
    *(BEST, "newton_descent", "lstsq", "adj lstsq", "l-bfgs-b lstsq"),
    *("adj", "l-bfgs-b", "lsqr", "lsmr", "adj lsmr", "adj gmres", "adj minres", "lm"),
)


def run(_: Path) -> None:
    for off_by in (0.01, 0.1):
        ORBITHUNTER.race(BEST, from_loop, off_by)


def from_loop(guess: Loop) -> float:
    context = Context(rpo.Problem("ks"))
    iterate = descend(context, guess)
    if not iterate.failure:
        iterate = newton(context, iterate.loop)
    if iterate.failure:
        raise iterate.failure.error()
    return iterate.loop.period


def try_out() -> None:
    ORBITHUNTER.try_out(TRIED, 0.1)
