"""Growth rates of plane waves, and how they depend on the mode number along each axis."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from rpo.core.arrays import Array, Shape
from rpo.core.tolerances import TRANSFORM_ROUND_OFF


@dataclass(frozen=True)
class Tail:
    """What is known of the waves that some modes do not resolve."""

    bound: float = -np.inf
    """None of them grows faster."""
    edge: float = -np.inf
    """The growth of the shortest ones, if it levels off. The spectrum accumulates there."""
    width: float = 0.0
    """Exponents up to this far above `bound` belong to the accumulation, and are not isolated."""
    frequency: float = np.inf
    """An eigenvalue that oscillates faster than this belongs to one of these waves."""

    @property
    def accumulates(self) -> bool:
        return self.edge > -np.inf


NO_TAIL = Tail()


class WaveGrowth:
    """What plane waves tell of perturbations. This class is for a domain that has none.

    `LocalSymbol` is for the others, and describes the methods.
    """

    def shape_for(self, level: float) -> Shape:
        return ()

    def scanned(self, at_most: float) -> Shape:
        return ()

    def tail(self, shape: Shape) -> Tail:
        return NO_TAIL

    def growth_of_fastest(self, count: int) -> float:
        return 0.0


def growth_rates(symbols: Array) -> Array:
    """The largest real part of the `eigenvalues` of each matrix (..., n, n)."""
    return eigenvalues(symbols).real.max(axis=-1)


def eigenvalues(symbols: Array) -> Array:
    """The eigenvalues (..., n) of each matrix, less their round-off.

    The round-off grows with the wavenumber. So of waves that grow alike, as purely dispersive ones
    do, the longest comes first. Sizes 1 and 2 have formulas, which are far faster than LAPACK on
    thousands of matrices.
    """
    round_off = TRANSFORM_ROUND_OFF * np.abs(symbols).max(axis=(-1, -2))[..., None]
    if symbols.shape[-1] == 1:
        return symbols[..., 0] - round_off
    if symbols.shape[-1] > 2:
        return np.linalg.eigvals(symbols) - round_off
    (a, b), (c, d) = np.moveaxis(symbols, (-2, -1), (0, 1))
    mean, root = (a + d) / 2, np.sqrt((a - d) ** 2 / 4 + b * c + 0j)
    # The larger eigenvalue is free of cancellation, and the determinant gives the other.
    larger = np.where(np.abs(mean + root) > np.abs(mean - root), mean + root, mean - root)
    smaller = np.divide(a * d - b * c, larger, out=np.zeros_like(larger), where=larger != 0)
    return np.stack([larger, smaller], axis=-1) - round_off


def axis_profiles(growth: Array) -> list[Array]:
    """For each axis of `growth` (*modes), the fastest growth at each |mode number| along it."""
    profiles = []
    for axis, count in enumerate(growth.shape):
        fastest = np.moveaxis(growth, axis, 0).reshape(count, -1).max(axis=1)
        folded = np.maximum(fastest, fastest[::-1])[count // 2 :]
        # Between walls, an impulse misses the modes that have a node at its place. They take the
        # growth of the two neighbours on either side.
        profiles.append(np.where(np.isfinite(folded), folded, maximum_filter1d(folded, 5)))
    return profiles


def growth_beyond(profile: Array) -> float:
    """A bound on the growth of the waves that are shorter than those of a profile.

    If the profile still rises over its outer half, it is taken to rise by as much again.
    """
    half = len(profile) // 2
    last, middle = profile[-2:].max(), profile[half - 1 : half + 1].max()
    return float(last + max(0.0, last - middle)) if np.isfinite(last + middle) else float(last)
