"""A short vector that tells where a piece of a trajectory spends its time."""

import math
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from rpo.core import fourier
from rpo.core.arrays import Array
from rpo.orbits.loop import Loop
from rpo.survey.trajectories import Trajectories

# The number of waves, and their length over 2π as a share of the attractor's spread.
WAVES, WIDTH = 48, 0.7


class OccupationEmbedding:
    """The footprint of z(t) is ∫ exp(i w·m(z)) dt, for some fixed random wave vectors w.

    m(z) holds the moduli of the coefficients, summed over mirror images, so shifts and reflections
    do not change it. The distance between two footprints measures how much time one curve spends
    where the other does not (it is a kernel mean embedding with random Fourier features). A running
    sum along a path gives the footprints of all its pieces at once.

    Args:
        trajectories: Those of a PDE.
        path: A typical path, which sets the scale of m.
    """

    def __init__(self, trajectories: Trajectories, path: Array) -> None:
        self._trajectories, self._shape = trajectories, path.shape[2:]
        moduli = self.moduli(path)
        spread = math.sqrt(moduli.var(axis=0).sum()) or 1.0
        noise = np.random.default_rng(0).normal(size=(moduli.shape[1], WAVES))
        self._waves = noise / (WIDTH * spread)

    def of_pieces(self, path: Array, interval: float, starts: Array, lags: Array) -> Array:
        """The footprints of some pieces of an evenly sampled path."""
        features = self._features(path)
        sums = np.cumsum(features, axis=0) - features / 2  # the trapezoidal rule
        return np.asarray(interval * (sums[starts + lags] - sums[starts]))

    def of_loop(self, loop: Loop) -> Array:
        """The footprint of a loop, per unit of time."""
        loop = loop.on(self._trajectories.problem.group)
        points = min(loop.resolution[-1], self._trajectories.scales.time_points(loop.period))
        coarse = loop.resized((*(count + 1 for count in self._shape), points))
        return np.asarray(self._features(coarse.frames(fourier.ladder(2 * points))).mean(axis=0))

    def _features(self, states: Array) -> Array:
        return np.exp(1j * self.moduli(states) @ self._waves).view(float) / math.sqrt(WAVES)

    def moduli(self, states: Array) -> Array:
        """m(z) for a batch of states."""
        states = self._trajectories.problem.group.modulo_offsets(states) / self._trajectories.units
        power = (np.abs(states) ** 2).reshape(len(states) * states.shape[1], -1)
        return np.sqrt(power @ self._mirrors).reshape(len(states), -1)

    @cached_property
    def _mirrors(self) -> csr_matrix:
        """The matrix that sums the modes whose numbers differ only in sign."""
        numbers = np.meshgrid(*(np.abs(fourier.indices(n)) for n in self._shape), indexing="ij")
        classes = np.unique(np.ravel_multi_index(numbers, self._shape), return_inverse=True)[1]
        return csr_matrix((np.ones(classes.size), (np.arange(classes.size), classes.ravel())))
