"""Weights that turn averages over orbits into a prediction for the attractor."""

import numpy as np
from scipy.optimize import nnls
from scipy.signal import lfilter

from rpo.core.arrays import TAU, Array
from rpo.symmetry.group import Group
from rpo.symmetry.invariants import density_moduli, moduli

# The stretching of a cycle is rounded to one of so many levels below the cut-off, which is far
# finer than the fading of the last fifth.
STABILITY_BINS = 2000
# The random functions approximate their kernel to about 1/√FEATURES. They see the degrees up to the
# second number, which hold nearly all the energy.
FEATURES, LOW_DEGREE = 400, 8


def cycle_expansion(periods: Array, stretching: Array, cutoff: float) -> tuple[Array, float]:
    """Weights from the dynamical zeta function Π(1 - t_p), and how far that is from its exact 0.

    t_p = exp(-stretching_p), where stretching is the logarithm of the product of the expanding
    multipliers. The expansion keeps each pseudo-cycle whose total stretching is below `cutoff`
    (Dettmann and Morriss 1997), and fades out the last fifth so that no one cycle tips the sum.
    """
    bins = np.maximum(1, np.round(stretching / cutoff * STABILITY_BINS).astype(int))
    kept, factors = np.flatnonzero(bins < STABILITY_BINS), np.exp(-stretching)
    series = np.zeros(STABILITY_BINS)
    series[0] = 1
    for p in kept:
        series[bins[p] :] -= factors[p] * series[: -bins[p]]
    fade = np.sin(np.pi / 2 * np.minimum(1, 5 * np.linspace(1, 0, STABILITY_BINS))) ** 2
    weights = np.zeros(len(periods))
    for p in kept:
        padded = np.pad(series, (0, -STABILITY_BINS % bins[p])).reshape(-1, bins[p])
        without = lfilter([1], [1, -factors[p]], padded, axis=0).ravel()  # series/(1 - t_p)
        weights[p] = periods[p] * factors[p] * without[: STABILITY_BINS - bins[p]] @ fade[bins[p] :]
    return weights / weights.sum(), float(series @ fade)


class Features:
    """Random smooth functions of a state that no symmetry changes.

    Matching their means matches the distribution of states, with no observable singled out: they
    approximate a Gaussian kernel (Rahimi and Recht 2007).
    """

    def __init__(self, group: Group, typical: Array, rng: np.random.Generator) -> None:
        self._group = group
        coordinates = self._coordinates(typical)
        self._scale = np.concatenate(
            [np.full(part.shape[1], np.sqrt(part.var(axis=0).sum()) or 1.0) for part in coordinates]
        )
        self._waves = rng.normal(size=(len(self._scale), FEATURES)) / np.sqrt(len(coordinates))
        self._phases = rng.uniform(0, TAU, FEATURES)

    def __call__(self, states: Array) -> Array:
        images = [self._group.reflect(name, states) for name in (None, *self._group.elements)]
        scaled = [np.hstack(self._coordinates(image)) / self._scale for image in images]
        return np.mean([np.cos(x @ self._waves + self._phases) for x in scaled], axis=0)

    def _coordinates(self, states: Array) -> list[Array]:
        """Invariants of the continuous group: the moduli of the modes of z, and of |z|²."""
        group, space = self._group, self._group.space
        low = space.resize(states, space.domain.shape_up_to(space.domain.cube(LOW_DEGREE)))
        if not (group.rotates.any() or group.translates.any()):
            return [moduli(group, states)]
        parts = moduli(group, low), density_moduli(space, group.modulo_offsets(low))
        return [part for part in parts if part.size]


def fitted(features: Array, target: Array) -> Array:
    """The weights, none negative and with sum 1, whose mix of `features` is nearest to `target`."""
    gaps = (features - target).T
    scale = np.linalg.norm(gaps) / np.sqrt(len(features))
    matrix = np.vstack([gaps / scale, np.ones(len(features))])
    weights = nnls(matrix, np.eye(len(matrix))[-1], maxiter=50 * max(matrix.shape))[0]
    return weights / weights.sum()
