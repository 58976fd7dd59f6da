"""A loop's coefficients as Fourier series in time, laid out for normal_operator.c."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse

from rpo.core import fourier
from rpo.core.arrays import TAU, Array
from rpo.core.tolerances import NEGLIGIBLE
from rpo.domains.linear_operator import LinearOperator
from rpo.kernels.native import Members
from rpo.kernels.scatter import Scatter, matrix_members
from rpo.kernels.simd.arrays import SINGLE, lanes_of, vcomplex_zeros
from rpo.parallel.ranks import ALONE, RankGroup


class SimdSeries:
    """The coefficients that a loop's closing element allows, in groups of one series to a lane.

    In a loop of p parts, β(s + 1/p) = G β(s). A series holds the frequencies n = r + pm of one
    entry of a packed state, for one remainder r. Its sum u(s) gains the factor exp(2πir/p) from one
    part to the next. So it needs an FFT over one part only, and the twiddle factor exp(2πirs). It
    adds B_r u to the state, where B_r = (1/p) Σ_q G^(-q) exp(2πirq/p) is a projection. For most r
    that is zero, and those series are left out, so the work does not grow with p.

    Args:
        free: Which entries (field, mode) of a packed state are unknowns.
        coupled: Whether operators mix the fields. All fields then have the same series.
        frequencies: The number of frequencies in the loop.
        times: The number of time samples in the whole loop.
        parts: p.
        next_part: G on packed states, if p > 1.
        ranks: Each holds the series of its share of the modes, padded to the same number.
    """

    def __init__(
        self,
        free: Array,
        coupled: bool,
        frequencies: int,
        times: int,
        parts: int = 1,
        next_part: Scatter | None = None,
        ranks: RankGroup = ALONE,
    ) -> None:
        lanes, block_size = lanes_of(SINGLE), len(free) if coupled else 1
        self.ranks = ranks
        self.times = times // parts
        """The number of time samples in one part."""

        # A series has a remainder, a field and a mode. Coupled fields are listed as one. Each
        # rank's list is padded with copies, to fill the last group.
        projections, (fields, modes) = _projections(next_part, parts, free.size), free.shape
        used = _allowed(projections, free).reshape(parts, block_size, -1, modes).any(axis=1)
        shares = np.array_split(np.arange(modes), ranks.size)
        lists = [np.argwhere(used[..., share]) + [0, 0, share[0]] for share in shares]
        width = lanes * math.ceil(max(map(len, lists)) / lanes)
        are_series = np.arange(width) < np.array([[len(each)] for each in lists])
        every = np.array([np.resize(each, (width, 3)) for each in lists])
        is_series, own = are_series[ranks.rank], shares[ranks.rank]
        remainders, own_fields, own_modes = every[ranks.rank].T
        sites, site_count = own_fields * len(own) + own_modes - own[0], used.shape[1] * len(own)
        self.groups = block_size * width // lanes

        # The row of the loop's coefficients for each m and each series, if it has that frequency.
        multiples = np.unique(fourier.indices(frequencies) // parts)
        rows = remainders + parts * multiples[:, None] + frequencies // 2
        exists = is_series & (rows >= 0) & (rows < frequencies)
        self._exists = _grouped(exists, lanes)[..., None, :]

        def places_in(count: int) -> Array:
            """Where each `vcomplex` lies in an array (frequency, count, site) viewed as reals."""
            index = rows * exists * count + np.arange(count)[:, None, None]
            return 2 * _grouped(index * site_count + sites * is_series, lanes)[..., None, :] + [
                [0],
                [1],
            ]

        self._operator_places, places = places_in(block_size**2), places_in(block_size)
        kept = np.broadcast_to(self._exists, places.shape)
        self.size = kept.size
        """The length of a real vector in this layout."""
        self.kept = np.flatnonzero(kept)
        """The places in it that stand for a coefficient's real or imaginary part."""
        self.sources = places.ravel()[self.kept]
        """Where those lie in a system's vector."""

        # The map from the sums of all ranks' series to a state has those columns of the B_r.
        entries = (every[:, None, :, 1] + np.arange(block_size)[:, None]) * modes
        entries += every[:, None, :, 0] * fields * modes + every[:, None, :, 2]
        columns = np.ravel(2 * entries[..., None] + [0, 1])
        is_original = np.broadcast_to(are_series[:, None], entries.shape)
        without_copies = scipy.sparse.diags(np.repeat(1.0 * is_original, 2))
        to_state = scipy.sparse.hstack(projections, "csc")[:, columns] @ without_copies
        self.members: Members = {
            "block_size": block_size,
            "groups": self.groups,
            "frequencies": len(multiples),
            "negative_frequencies": int((multiples < 0).sum()),
            "to_state": matrix_members(to_state),
            "twiddles": _twiddles(remainders, times, parts, block_size) if parts > 1 else None,
        }
        """Those of a `SimdNormal` that describe the layout."""

    def operator(self, operator: LinearOperator) -> Array:
        """The entries of an operator on a loop, as `vcomplex` (matrix entry, group, frequency)."""
        entries = np.ascontiguousarray(operator.entries, complex).view(float)
        parts = entries.take(self._operator_places)
        result = vcomplex_zeros(parts.shape[:-2], SINGLE)
        return np.multiply(parts, self._exists, out=result, casting="same_kind")


def allowed_series(next_part: Scatter | None, parts: int, free: Array) -> Array:
    """Which series (remainder, field, mode) a loop of so many parts has. See `SimdSeries`."""
    return _allowed(_projections(next_part, parts, free.size), free)


def _allowed(projections: list[scipy.sparse.csr_matrix], free: Array) -> Array:
    column_sums = np.array([abs(each).sum(axis=0) for each in projections])
    return np.asarray(column_sums.reshape(-1, *free.shape, 2).any(axis=-1) & free)


def _projections(next_part: Scatter | None, parts: int, size: int) -> list[scipy.sparse.csr_matrix]:
    """B_r for each r, as real matrices. G is orthogonal, so its inverse is its transpose."""
    powers = [scipy.sparse.identity(2 * size, format="csr")]
    if next_part is None:
        return powers
    inverse = next_part.matrix(size, size).T.tocsr()
    while len(powers) < parts:
        powers.append(inverse @ powers[-1])
    times_i = scipy.sparse.kron(scipy.sparse.identity(size), [[0, -1], [1, 0]], "csr")
    projections = []
    for remainder in range(parts):
        angles = TAU * remainder * np.arange(parts) / parts
        cosines = sum(weight * power for weight, power in zip(np.cos(angles), powers))
        sines = sum(weight * power for weight, power in zip(np.sin(angles), powers))
        projection = (cosines + sines @ times_i) / parts
        projections.append(projection.multiply(abs(projection) > NEGLIGIBLE).tocsr())
    return projections


def _twiddles(remainders: Array, times: int, parts: int, block_size: int) -> Array:
    """exp(2πirs) at the times of the first part, as `vcomplex` (field, group, time)."""
    factors = np.exp(1j * TAU * np.outer(np.arange(times // parts), remainders) / times)
    factors = _grouped(factors, lanes_of(SINGLE))
    result = vcomplex_zeros((block_size, *factors.shape[:-1]), SINGLE)
    result[..., 0, :], result[..., 1, :] = factors.real, factors.imag
    return result


def _grouped(table: Array, lanes: int) -> Array:
    """An array (..., row, series) as (..., group, row, lane)."""
    return np.ascontiguousarray(table.reshape(*table.shape[:-1], -1, lanes).swapaxes(-2, -3))
