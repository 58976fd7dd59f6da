"""Guesses for steady solutions: slow moments of a trajectory, and simple patterns."""

from collections.abc import Iterator

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import Array
from rpo.orbits.loop import Loop
from rpo.survey.trajectories import GUESSES_PER_TRAJECTORY, Trajectories
from rpo.timestepping.rates import frame_velocity

# Each guess is the slowest of this many samples.
SAMPLES_A_GUESS = 8
# With several axes, this share of the guesses are patterns. Steady solves are cheap beside their
# spectra, so guesses there get this many times the modes, which keeps false solutions rare.
PATTERN_SHARE, FINER = 0.75, 1.8
# The logarithm of a wave's size, beside that of its field, has this standard deviation.
SIZE_SCATTER = 0.5
# The sizes that a pattern's extra, oblique wave may have beside the others.
OBLIQUE_SIZES = (0.0, 0.3, 1.0)


def snapshots(
    trajectories: Trajectories, rng: np.random.Generator, moving: bool, number: int
) -> Iterator[Loop]:
    """Guesses from trajectory `number`, transient included. Unless `moving`, they have no drift."""
    problem, subspace, space = (
        trajectories.problem,
        trajectories.subspace,
        trajectories.problem.space,
    )
    count, shape = SAMPLES_A_GUESS * GUESSES_PER_TRAJECTORY, trajectories.scales.shape
    if space.dimension > 1:
        shape = tuple(fourier.ladder(FINER * (n + 1)) - 1 for n in shape)
    start = trajectories.random_state(rng, 0 if space.dimension else trajectories.cloud_of(number))
    path = trajectories.path(start, 2 * trajectories.scales.transient / count, count)
    for piece in np.split(path[1:], GUESSES_PER_TRAJECTORY):
        state = piece[np.argmin([frame_velocity(problem, state)[1] for state in piece])]
        if space.dimension > 1 and rng.random() < PATTERN_SHARE:
            state = subspace.project(_pattern(trajectories, rng))
        elif space.dimension < 2 and rng.random() < 0.5:
            state = _few_modes(trajectories, state, rng)
        state = space.resize(state, shape)
        yield Loop.steady(problem.group, state, frame_velocity(problem, state)[0] * moving)


def _few_modes(trajectories: Trajectories, state: Array, rng: np.random.Generator) -> Array:
    """Simple waves lie far from the attractor. So this keeps a few modes only, and the norm."""
    noisy = np.abs(state) * rng.exponential(size=state.shape) ** 2
    sparse = state * (noisy >= np.sort(noisy, axis=None)[-rng.integers(1, 4) :][0])
    sparse = trajectories.subspace.project(trajectories.problem.space.project(sparse))
    return np.asarray(sparse * np.linalg.norm(state) / (np.linalg.norm(sparse) or 1.0))


def _pattern(trajectories: Trajectories, rng: np.random.Generator) -> Array:
    """Crossed rolls: a sine or cosine along each axis, and perhaps an oblique one.

    Such a state has many symmetries, which the solver keeps. So it leads to the symmetric
    solutions that no trajectory comes near. Its waves are in the longer half of the guesses' modes.
    """
    space, shape = trajectories.problem.space, trajectories.scales.shape
    centre, highest = np.array(shape) // 2, np.array(shape) // 4 + 1
    numbers = [*np.diag(rng.integers(1, highest + 1)), rng.integers(-highest, highest + 1)]
    sizes = [1.0] * space.dimension + [rng.choice(OBLIQUE_SIZES)]
    state = np.zeros((len(space.fields), *shape), complex)
    for field, typical in enumerate(trajectories.scales.sizes[: len(space.declared.fields)]):
        for number, size in zip(numbers, sizes):
            # A field that vanishes at some walls needs a wave across them.
            place = centre + np.where(space.odd[field] & (number == 0), 1, number)
            gain = size * typical * np.exp(SIZE_SCATTER * rng.normal())
            state[(field, *place)] += gain * 1j ** rng.integers(4)
    return space.project(state)
