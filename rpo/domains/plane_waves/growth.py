"""Growth rates of plane waves, and how they depend on the mode number along each axis."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from rpo.core.arrays import Array
from rpo.core.tolerances import TRANSFORM_ROUND_OFF


def growth_rates(symbols: Array) -> Array:
    """The largest real part of the eigenvalues of each matrix (..., n, n), less its round-off.

    The round-off grows with the wavenumber. So of waves that grow alike, as purely dispersive ones
    do, the longest comes first.
    """
    return _spectral_abscissa(symbols) - TRANSFORM_ROUND_OFF * np.abs(symbols).max(axis=(-1, -2))


def _spectral_abscissa(symbols: Array) -> Array:
    """Sizes 1 and 2 have formulas, which are far faster than LAPACK on thousands of matrices."""
    if symbols.shape[-1] == 1:
        return symbols[..., 0, 0].real
    if symbols.shape[-1] > 2:
        return np.linalg.eigvals(symbols).real.max(axis=-1)
    (a, b), (c, d) = np.moveaxis(symbols, (-2, -1), (0, 1))
    mean, root = (a + d) / 2, np.sqrt((a - d) ** 2 / 4 + b * c + 0j)
    # The larger eigenvalue is free of cancellation, and the determinant gives the other.
    larger = np.where(np.abs(mean + root) > np.abs(mean - root), mean + root, mean - root)
    smaller = np.divide(a * d - b * c, larger, out=np.zeros_like(larger), where=larger != 0)
    return np.maximum(larger.real, smaller.real)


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
