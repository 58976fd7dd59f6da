"""Align two states where it matters that the very best element is found.

`alignment.align` follows the highest point of a fixed grid of drifts, which suits guesses. A
pattern of short waves has many maxima of nearly equal height, and that grid may show the
wrong one.
"""

import math

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import TAU, Array
from rpo.symmetry.alignment import align, polish
from rpo.symmetry.group import Element, Group

# Points of the grid in each typical wavelength. A maximum then shows at 92% of its height or more.
POINTS_PER_WAVE = 8
# Maxima on the grid are followed if they fall short of the highest by less than this share of the
# range of heights, and no more than this many are.
SHORTFALL, MAXIMA_TRIED = 0.15, 48
# The most points on the grid, which bounds its memory to some tens of megabytes.
MAX_POINTS = 2**20


def register(
    group: Group, target: Array, state: Array, discrete: str | None, enough: float
) -> tuple[Element, float]:
    """As `align`, but it tries the other maxima too until the relative distance is `enough`.

    Where the rotations do not commute, it is `align` alone.
    """
    best = align(group, target, state, discrete)
    if best[1] < enough or not len(group) or not group.central.all():
        return best
    for drift in _maxima(
        group.linear, *map(group.modulo_offsets, (target, group.reflect(discrete, state)))
    ):
        best = min(best, polish(group, target, state, Element(drift, discrete)), key=lambda f: f[1])
        if best[1] < enough:
            break
    return best


def _maxima(group: Group, target: Array, state: Array) -> Array:
    """The drifts at the highest local maxima of the overlap, on a grid that suits the states.

    In a basis where the generators are diagonal, with whole charges q, the overlap is the Fourier
    series Re Σ conj(target) state exp(2πi q · ξ/periods).
    """
    from scipy.ndimage import maximum_filter  # slow to import, and reading needs none

    space, count, shape = group.space, len(group), state.shape[1:]
    # A combination with irrational weights has no eigenvector that its terms do not share.
    generic = np.tensordot(np.exp(np.arange(count) / np.pi), group.matrices, 1)
    basis = np.linalg.eigh(-1j * generic)[1]
    target, state = (basis.conj().T @ each.reshape(len(each), -1) for each in (target, state))
    turning = np.einsum("af,jab,bf->jf", basis.conj(), group.matrices, basis).imag
    wavenumbers = space.wavenumbers(shape).reshape(space.dimension, state.shape[1])
    rates = turning[:, :, None] + (group.shifts @ wavenumbers)[:, None, :]
    charges = np.rint(rates.reshape(count, -1) * group.periods[:, None] / TAU).astype(int)
    terms = (target.conj() * state).ravel()
    weights = np.abs(terms) * (charges != 0)
    typical = np.sqrt((weights * charges**2).sum(axis=1) / (weights.sum(axis=1) + 1e-300))
    points = [fourier.ladder(POINTS_PER_WAVE * waves) for waves in typical]
    while math.prod(points) > MAX_POINTS:
        points[int(np.argmax(points))] //= 2
    series = np.zeros(points, complex)
    np.add.at(series, tuple(charges % np.array(points)[:, None]), terms)
    overlaps = np.fft.ifftn(series).real
    peaks = overlaps == maximum_filter(overlaps, 3, mode="wrap")
    peaks &= overlaps >= overlaps.max() - SHORTFALL * np.ptp(overlaps)
    highest = np.argsort(-overlaps[peaks])[:MAXIMA_TRIED]
    return np.argwhere(peaks)[highest] / points * group.periods
