"""A short vector that tells where a segment of a trajectory spends its time."""

import math

import numpy as np
from scipy.sparse import csr_matrix

from rpo.core import fourier
from rpo.core.arrays import Array
from rpo.core.resolution import Resolution
from rpo.orbits.loop import Loop
from rpo.survey.trajectories import Trajectories

# The number of waves, and their length over 2π as a share of the attractor's spread.
WAVES, WIDTH = 48, 0.7


class OccupationEmbedding:
    """The embedding of z(t) is ∫ exp(i w·m(z)) dt, for some fixed random wave vectors w.

    m(z) holds the moduli of the coefficients, summed over mirror images, so shifts and reflections
    do not change it. The distance between two embeddings measures how much time one curve spends
    where the other does not (it is a kernel mean embedding with random Fourier features). A running
    sum along a path gives the embeddings of all its segments at once.

    Args:
        trajectories: Those of a PDE.
        path: A typical path, which sets the scale of m.
    """

    def __init__(self, trajectories: Trajectories, path: Array) -> None:
        self._trajectories, self._shape = trajectories, path.shape[2:]
        classes = trajectories.problem.space.domain.mirror_classes(self._shape)
        self._mirrors = csr_matrix((np.ones(classes.size), (np.arange(classes.size), classes)))
        """The matrix that sums the modes which reflections exchange."""
        moduli = self.moduli(path)
        spread = math.sqrt(moduli.var(axis=0).sum()) or 1.0
        noise = np.random.default_rng(0).normal(size=(moduli.shape[1], WAVES))
        self._waves = noise / (WIDTH * spread)

    def of_segments(self, path: Array, interval: float, starts: Array, lags: Array) -> Array:
        """The embeddings of some segments of an evenly sampled path."""
        features = self._features(path)
        sums = np.cumsum(features, axis=0) - features / 2  # the trapezoidal rule
        return np.asarray(interval * (sums[starts + lags] - sums[starts]))

    def of_loop(self, loop: Loop) -> Array:
        """The embedding of a loop, per unit of time."""
        loop = loop.on(self._trajectories.problem.group)
        points = min(loop.resolution.time, self._trajectories.scales.time_points(loop.period))
        coarse = loop.resized(Resolution.of_modes(self._shape, points - 1))
        return np.asarray(self._features(coarse.frames(fourier.ladder(2 * points))).mean(axis=0))

    def _features(self, states: Array) -> Array:
        return np.exp(1j * self.moduli(states) @ self._waves).view(float) / math.sqrt(WAVES)

    def moduli(self, states: Array) -> Array:
        """m(z) for a batch of states."""
        states = self._trajectories.problem.group.modulo_offsets(states) / self._trajectories.units
        power = (np.abs(states) ** 2).reshape(len(states) * states.shape[1], -1)
        return np.sqrt(power @ self._mirrors).reshape(len(states), -1)
