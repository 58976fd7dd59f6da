"""Find the group element that brings one state nearest to another.

The group preserves the norm, so this maximises the overlap ⟨target, g · state⟩. The overlap is
sampled on a grid of drifts, and Newton's method then climbs from the best samples.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import TAU, Array, Shape, flatten
from rpo.domains.regime import Regime
from rpo.symmetry.group import Element, Group

# The fixed grid. Its size is the product over the generators, so each gets fewer points when there
# are more of them. Rotations that do not commute have no lattice, and are sampled at random.
SHIFTS_SAMPLED = {Regime.ODE: 1, Regime.PDE_1D: 64, Regime.PDE_ND: 16}
ANGLES_ALONE, ANGLES_OF_FEW, ANGLES_OF_MANY, RANDOM_ROTATIONS = 64, 24, 8, 512

# Newton's method. Steps are shares of a full turn: the longest that is trusted, and the one after
# which quadratic convergence leaves only round-off.
NEWTON_STEPS, LONGEST_STEP, LAST_STEP = 8, 0.05, 1e-7
# A direction with less than this share of the largest curvature leaves the state unchanged.
FLAT = 1e-9

# The adapted grid has this many points in a typical wavelength, so that a maximum shows at 92% of
# its height or more.
POINTS_PER_WAVE = 8
# So a maximum on that grid may be the highest if it falls short by less than this share of the
# range of heights. At most the second number of them are followed.
SHORTFALL, MAXIMA_TRIED = 0.15, 48
# Where rotations do not commute, Newton's method starts from this many at each promising shift.
# From the nearest alone it fails once in a few hundred times, as random samples leave gaps.
ROTATIONS_TRIED = 6
# The most points on the adapted grid, which bounds its memory to some tens of megabytes.
MAX_POINTS = 2**20


def align(
    group: Group,
    target: Array,
    state: Array,
    discrete: str | None = None,
    enough: float = math.inf,
) -> tuple[Element, float]:
    """The element g = exp(ξ) σ that minimises ‖target - g · state‖/‖target‖, and that minimum.

    It starts from the best point of a fixed grid of drifts. A pattern of short waves has many
    maxima of nearly equal height, and that grid may show the wrong one. So while the distance
    exceeds `enough`, the other high maxima are tried too.
    """
    image = group.reflect(discrete, state)
    start = best_overlaps(group, target[None], image[None])[1][0]
    best = polish(group, target, state, Element(start, discrete))
    if not (best[1] >= enough and len(group)):
        return best
    maxima = _abelian_maxima if group.central.all() else _non_abelian_maxima
    for start in maxima(group.linear, group.modulo_offsets(target), group.modulo_offsets(image)):
        fit = polish(group, target, state, Element(start, discrete))
        if fit[1] < best[1]:
            best = fit
        if best[1] < enough:
            break
    return best


def best_overlaps(group: Group, targets: Array, states: Array) -> tuple[Array, Array]:
    """For each pair, the largest ⟨target, exp(ξ) state⟩ on the fixed grid of drifts, and that ξ.

    Both batches are arrays (pair, field, *shape). The overlaps are taken `modulo_offsets`.
    """
    grid = _fixed_grid(group.linear, group.space.shape_of(states))
    offsets = group.offset_levels(targets) - group.offset_levels(states)
    pairs, (first, second) = len(states), group.rotations.links
    rows = group.modulo_offsets(targets).conj()[:, first]
    products = (rows * group.modulo_offsets(states)[:, second]).reshape(pairs * len(first), -1)
    # The overlap of each two linked fields, at every shift and then at every rotation.
    by_shift = (products @ grid.phases).reshape(pairs, len(first), -1)
    by_shift = by_shift.swapaxes(1, 2).reshape(-1, len(first))
    overlaps = (flatten(by_shift) @ flatten(grid.rotations.conj()).T).reshape(pairs, -1)
    best = overlaps.argmax(axis=1)
    return overlaps[np.arange(pairs), best], grid.drifts[best] + offsets


def polish(group: Group, target: Array, state: Array, start: Element) -> tuple[Element, float]:
    """As `align`, for the local minimum near `start`, by Newton's method on the overlap."""
    state = group.reflect(start.discrete, state)
    offsets = group.offset_levels(target) - group.offset_levels(state)
    linear, target, state = group.linear, group.modulo_offsets(target), group.modulo_offsets(state)
    drift, moved = start.drift, linear.flow(start.drift, 1.0, state)
    of_target = flatten(linear.tangents(target))
    for _ in range(NEWTON_STEPS if len(group) else 0):
        of_moved = flatten(linear.tangents(moved))
        gradient = of_moved @ flatten(target[None])[0]
        curvature = (of_target @ of_moved.T + of_moved @ of_target.T) / 2
        step = np.linalg.pinv(curvature, FLAT, hermitian=True) @ gradient
        length = np.abs(step / group.periods).max()
        drift = group.compose(step * LONGEST_STEP / max(length, LONGEST_STEP), drift)
        moved = linear.flow(drift, 1.0, state)
        if length < LAST_STEP:
            break
    drift = np.where(group.added.any(axis=1), offsets, drift)
    return Element(drift, start.discrete), linear.distance(target, moved)


@dataclass(frozen=True, eq=False)
class _DriftGrid:
    """Every combination of some translations with some rotations."""

    drifts: Array
    """(translation × rotation, generator)."""
    phases: Array
    """The factor by which each translation multiplies each mode: (mode, translation)."""
    rotations: Array
    """The entries of each rotation at the `Rotations.links`: (rotation, link)."""


@lru_cache(maxsize=32)
def _fixed_grid(group: Group, shape: Shape) -> _DriftGrid:
    points = SHIFTS_SAMPLED[group.space.regime]
    lines = [np.arange(points) / points * period for period in group.periods[group.translates]]
    shifts, angles = np.array(list(product(*lines))), _sampled_angles(group)
    drifts = np.zeros((len(shifts), len(angles), len(group)))
    drifts[:, :, group.translates] = shifts[:, None]
    drifts[:, :, group.rotates] = angles
    generators = group.space.domain.modes(shape).translation(drifts[:, 0] @ group.shifts)
    return _DriftGrid(
        drifts.reshape(len(shifts) * len(angles), len(group)),
        np.exp(generators).T,
        group.rotations.entries(drifts[0]),
    )


def _sampled_angles(group: Group) -> Array:
    """Angles (sample, rotation) that cover the rotations."""
    count = int(group.rotates.sum())
    if not group.central.all():
        return np.random.default_rng(0).uniform(-np.pi, np.pi, (RANDOM_ROTATIONS, count))
    if count == 1 and not group.translates.any():
        points = ANGLES_ALONE
    else:
        points = ANGLES_OF_FEW if count < 3 else ANGLES_OF_MANY
    return np.array(list(product(TAU * np.arange(points) / points, repeat=count)))


def _abelian_maxima(group: Group, target: Array, state: Array) -> Array:
    """The drifts at the highest local maxima of the overlap, on a grid adapted to the states.

    In a basis where the generators are diagonal, with integer charges q, the overlap is the Fourier
    series Re Σ conj(target) state exp(2πi q · ξ/periods), which one FFT sums on the whole grid.
    """
    basis, charges = _diagonalised(group, group.space.shape_of(state))
    target, state = (basis.conj().T @ each.reshape(len(each), -1) for each in (target, state))
    terms = (target.conj() * state).ravel()
    weights = np.abs(terms) * (charges != 0)
    totals = weights.sum(axis=1)
    typical = np.sqrt((weights * charges**2).sum(axis=1) / np.where(totals > 0, totals, 1))
    points = [fourier.ladder(POINTS_PER_WAVE * charge) for charge in typical]
    while math.prod(points) > MAX_POINTS:
        points[int(np.argmax(points))] //= 2
    series = np.zeros(points, complex)
    np.add.at(series, tuple(charges % np.array(points)[:, None]), terms)
    overlaps = np.fft.ifftn(series).real
    peaks = _is_local_maximum(overlaps)
    peaks &= overlaps >= overlaps.max() - SHORTFALL * np.ptp(overlaps)
    highest = np.argsort(-overlaps[peaks])[:MAXIMA_TRIED]
    return np.argwhere(peaks)[highest] / points * group.periods


def _non_abelian_maxima(group: Group, target: Array, state: Array) -> Array:
    """Drifts near the highest maxima of the overlap, where the rotations do not commute.

    At a shift S the overlap is Re tr(R C(S)), with the cross-correlation C of the fields. Its
    maximum over all unitary R is the sum of the singular values of C. That ranks the shifts
    without sampling the rotations, and an exact match ranks first.
    """
    grid, fields = _fixed_grid(group, group.space.shape_of(state)), len(state)
    products = target.conj().reshape(fields, 1, -1) * state.reshape(1, fields, -1)
    correlations = (products.reshape(fields**2, -1) @ grid.phases).T  # (shift, field × field)
    heights = np.linalg.svd(correlations.reshape(-1, fields, fields), compute_uv=False).sum(axis=1)
    points = [SHIFTS_SAMPLED[group.space.regime]] * int(group.translates.sum())
    is_peak = _is_local_maximum(heights.reshape(points or [1])).ravel()
    peaks = np.flatnonzero(is_peak & (heights >= (1 - SHORTFALL) * heights.max()))
    peaks = peaks[np.argsort(-heights[peaks])]
    # The best rotation is the unitary factor of C. Evening out the singular values makes the
    # samples nearest to it rank first, and not those near a saddle that reverses a weak direction.
    left, sizes, right = np.linalg.svd(correlations[peaks].reshape(-1, fields, fields))
    balanced = (left * sizes[:, None] ** 0.25 @ right)[(..., *group.rotations.links)]
    overlaps = flatten(balanced) @ flatten(grid.rotations.conj()).T  # (peak, rotation)
    nearest = np.argsort(-overlaps, axis=1)[:, :ROTATIONS_TRIED]
    starts = grid.drifts.reshape(len(heights), len(grid.rotations), -1)[peaks[:, None], nearest]
    return starts.reshape(-1, len(group))[:MAXIMA_TRIED]


def _is_local_maximum(heights: Array) -> Array:
    """Whether each point of a periodic grid is as high as all its neighbours."""
    from scipy.ndimage import maximum_filter  # slow to import, and reading files needs none

    return np.asarray(heights == maximum_filter(heights, 3, mode="wrap"))


def _diagonalised(group: Group, shape: Shape) -> tuple[Array, Array]:
    """Common eigenvectors (field, vector) of commuting generators, and their integer charges.

    The charges are an array (generator, vector × mode).
    """
    # A combination with irrational weights has no eigenvector that its terms do not share.
    generic = np.tensordot(np.exp(np.arange(len(group)) / np.pi), group.matrices, 1)
    basis = np.linalg.eigh(-1j * generic)[1]
    by_vector = np.einsum("af,jab,bf->jf", basis.conj(), group.matrices, basis)
    by_mode = group.space.domain.modes(shape).translation(group.shifts)
    rates = (by_vector[:, :, None] + by_mode[:, None, :]).imag.reshape(len(group), -1)
    return basis, np.rint(rates * group.periods[:, None] / TAU).astype(int)
