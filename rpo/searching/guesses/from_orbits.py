"""Guesses that are bred from known orbits."""

from collections.abc import Iterator, Sequence

import numpy as np

from rpo.io.solution import Solution
from rpo.orbits.loop import Loop
from rpo.survey.trajectories import GUESSES_PER_TRAJECTORY, Trajectories
from rpo.symmetry.alignment import align

# The relative size of the kick: enough to leave an orbit within a period or two.
KICK = 0.15
# How many known orbits are kicked for one batch of guesses.
ORBITS_KICKED = 6
# Two orbits are compared at this many times each. The rough stage mends the rest.
COMPARED_TIMES = 12
PAIRS_TRIED = 4 * GUESSES_PER_TRAJECTORY


def near(
    trajectories: Trajectories, known: Sequence[Solution], periods: tuple[float, float],
    discrete: str | None, rng: np.random.Generator,
) -> Iterator[Loop]:  # fmt: skip
    """Close returns of short trajectories that start beside known orbits.

    These reach corners of the state space that the attractor's own trajectories seldom visit.
    """
    space = trajectories.problem.space
    for index in rng.integers(len(known), size=ORBITS_KICKED):
        loop = _coarse(trajectories, known[index])
        state = trajectories.subspace.project(loop.states(rng.uniform(0, loop.period)))
        kick = trajectories.random_state(rng) - trajectories.random_state(rng)
        state = state + KICK * space.norm(state) / (space.norm(kick) or 1.0) * kick
        yield from trajectories.close_returns(state, periods, discrete, rng, length=0.5)


def joined(
    trajectories: Trajectories, known: Sequence[Solution], periods: tuple[float, float],
    discrete: str | None, rng: np.random.Generator,
) -> Iterator[Loop]:  # fmt: skip
    """One turn of an orbit and then one of another, joined where the two come closest."""
    group, lengths = trajectories.problem.group, np.array([orbit.period for orbit in known])
    candidates = []
    for first in rng.integers(len(known), size=PAIRS_TRIED):
        total = lengths + lengths[first]
        if (partners := np.flatnonzero((periods[0] <= total) & (total <= periods[1]))).size:
            mirror = (None, *group.elements)[rng.integers(1 + len(group.elements))]
            second = _coarse(trajectories, known[rng.choice(partners)]).moved(
                group.identity(mirror)
            )
            candidates.append(_closest(trajectories, _coarse(trajectories, known[first]), second))
    candidates.sort(key=lambda candidate: candidate[0])
    for _, one, other in candidates[:GUESSES_PER_TRAJECTORY]:
        duration = one.period + other.period
        times = np.linspace(0, duration, 2 * trajectories.scales.time_points(duration) + 1)
        junction = align(group, one.states(one.period), other.states(0.0))[0]
        early, late = one.states(times), group.act(junction, other.states(times - one.period))
        # Fade from one to the other, since a jump would spoil the whole temporal spectrum.
        fade = (1 + np.tanh((times - one.period) * trajectories.scales.time_resolution / 2)) / 2
        path = early + ((late - early).T * fade).T
        closing = align(group, path[0], path[-1], discrete)[0]
        yield trajectories.loop(path, duration, closing)


def _closest(trajectories: Trajectories, one: Loop, other: Loop) -> tuple[float, Loop, Loop]:
    """How close two loops come up to the group, and both with that moment as their start."""
    fractions = np.arange(COMPARED_TIMES) / COMPARED_TIMES
    rows, columns = np.indices((COMPARED_TIMES, COMPARED_TIMES)).reshape(2, -1)
    mine, theirs = one.states(fractions * one.period), other.states(fractions * other.period)
    distances = trajectories.distances(mine[rows], theirs[columns])[0]
    best = distances.argmin()
    return (
        distances[best],
        one.delayed(fractions[rows[best]] * one.period),
        other.delayed(fractions[columns[best]] * other.period),
    )


def _coarse(trajectories: Trajectories, orbit: Solution) -> Loop:
    loop, scales = orbit.load_loop(), trajectories.scales
    coarse = loop.resized((*scales.resolution, scales.time_points(loop.period)))
    return Loop(trajectories.problem.group, coarse.coefficients, loop.period, loop.drift)


BREEDERS = {"near": near, "joined": joined}
