"""Solve roughly from a user's guess, even if its trajectory strays from the orbit on the way."""

from collections.abc import Callable
from contextlib import suppress
from itertools import chain

import numpy as np

from rpo.convergence.pipeline import Pipeline
from rpo.core.arrays import Array
from rpo.core.errors import NotFound
from rpo.orbits.loop import Loop

# A user knows the period to this share, so a solution that is further off was not the one meant.
PERIOD_DOUBT = 0.1
InFrame = Callable[[Array], Loop]


def coarse_orbit(pipeline: Pipeline, guess: Loop, in_frame: InFrame | None) -> Loop:
    """The coarse solution that a guess leads to, with nearly its period if that can be had.

    A trajectory that has strayed leaves a wide gap. The cheapest way to close it is to lengthen
    the period, which gives the loop time to come back. So if the period runs away, it is held
    until the gap has closed. Such a trajectory is also a poor guide to the whole turns in the
    drift, so the neighbouring frames are tried too.

    Args:
        pipeline: The solvers.
        guess: The trajectory, bent into a loop.
        in_frame: Bends it anew for a given drift, if that can be done.
    """
    try:
        first = pipeline.coarse_solution(guess, thorough=True)[0]
    except NotFound:
        if rescued := _rescued(pipeline, guess, in_frame):
            return rescued
        raise
    return first if _fits(first, guess) else _rescued(pipeline, guess, in_frame) or first


def _rescued(pipeline: Pipeline, guess: Loop, in_frame: InFrame | None) -> Loop | None:
    if guess.clock or guess.group.space.forced:
        return None
    group = guess.group
    turns = np.diag(group.periods)[group.wraps]
    others = map(in_frame, guess.drift + np.concatenate([-turns, turns])) if in_frame else ()
    for start in chain([guess], others):
        with suppress(NotFound):
            held = pipeline.descend(start.resized(guess.resolution), hold=True)[0]
            if _fits(loop := pipeline.coarse_solution(held, thorough=True)[0], guess):
                return loop
    return None


def _fits(loop: Loop, guess: Loop) -> bool:
    """Whether some repeat of a solution has about the period of the guess."""
    repeats = max(1, round(guess.period / loop.period))
    return not loop.is_steady and abs(repeats * loop.period / guess.period - 1) < PERIOD_DOUBT
