"""Kuramoto-Sivashinsky orbits from one state, against shooting with conatus.

Shooting can use only a guess's first state, so we get no more. Our time includes the refinement,
the Floquet spectrum and the verification, none of which is asked of conatus.

`python -m benchmarks --try-out conatus_race` compares its settings.
"""

import logging
from pathlib import Path

import rpo
from benchmarks.races import Rival, values
from rpo.orbits.loop import Loop

CONATUS = Rival("conatus", "0.2.1")
# RKSMR is the scheme with the least error for its cost, and needs a step of 1/8 for our accuracy.
BEST = "cached RKSMR/24/0.5 RKSMR/32/0.25 RKSMR/32/0.125"
TRIED = (
    BEST,
    "cached RKSMR/24/0.5 RKSMR/32/0.125",
    "cached RKSMR/32/0.125",
    "cached RK443/24/0.5 RK443/32/0.125",
    "plain RKSMR/24/0.5 RKSMR/32/0.125",
)


def run(_: Path) -> None:
    logging.getLogger("rpo").setLevel(logging.ERROR)  # each guess's period is off on purpose
    for off_by in (0.01, 0.1):
        CONATUS.race(BEST, from_first_state, off_by)


def from_first_state(guess: Loop) -> float:
    state, drift = values(guess)[0], guess.drift.tolist()
    return rpo.solve("ks", guess=state, period=guess.period, drift=drift).period


def try_out() -> None:
    CONATUS.try_out(TRIED, 0.01)
