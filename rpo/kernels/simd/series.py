"""A loop's coefficients as series in time, laid out for the lane kernels."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse

from rpo.core import fourier
from rpo.core.arrays import TAU, Array
from rpo.domains.linear_operator import LinearOperator
from rpo.kernels.native import Native, link_matrix, matrix_links
from rpo.kernels.simd.batches import SINGLE, bundles, lanes_of
from rpo.kernels.time_transform import NO_LINK, TimeTransform


class LaneSeries:
    """The coefficients that a loop's closing element allows, eight series to a group.

    In a loop of p parts, β(s + 1/p) = G β(s). A *series* holds the frequencies n = r + pm of one
    entry of a packed state, for one remainder r. Its sum u(s) gains the factor exp(2πir/p) from
    one part to the next, so it needs a transform over one part only, and a twist by exp(2πirs).
    It adds B_r u to the state, with B_r = (1/p) Σ_q G^(-q) exp(2πirq/p). For most r that is zero,
    and those series are left out. So the work does not grow with p.

    Args:
        sampler: That of the loop, on one rank.
        free: Which entries (field, mode) of a packed state are unknowns.
        coupled: Whether operators mix the fields, whose series must then lie alike.
    """

    def __init__(self, sampler: TimeTransform, free: Array, coupled: bool) -> None:
        parts, count, lanes = sampler.parts, sampler.struct.c.frequencies, lanes_of(SINGLE)
        self.fields, self.times = len(free) if coupled else 1, sampler.times // parts
        maps = _maps(sampler.link, parts, free.size)
        used = _allowed(maps, free).reshape(parts, self.fields, -1).any(axis=1)
        remainders, sites = np.nonzero(used)
        width = lanes * math.ceil(len(sites) / lanes)
        is_real = np.arange(width) < len(sites)
        remainders, sites = (np.resize(each, width) for each in (remainders, sites))
        entries = sites + used.shape[1] * np.arange(self.fields)[:, None]

        multiples = np.unique(fourier.indices(count) // parts)
        self.frequencies, self.negative = len(multiples), int((multiples < 0).sum())
        self.groups = self.fields * width // lanes
        rows = remainders + parts * multiples[:, None] + count // 2
        exists = is_real & (rows >= 0) & (rows < count)
        self._exists = _grouped(exists, lanes)[..., None, :]

        def parts_of(matrix_size: int) -> Array:
            """Where the parts lie in an array (frequency, matrix entry, site), as bundles."""
            which = rows * exists * matrix_size + np.arange(matrix_size)[:, None, None]
            return 2 * _grouped(which * used.shape[1] + sites, lanes)[..., None, :] + [[0], [1]]

        self._entries, places = parts_of(self.fields**2), parts_of(self.fields)
        kept = np.broadcast_to(self._exists, places.shape)
        self.size = kept.size
        """The length of a real vector in this layout."""
        self.kept = np.flatnonzero(kept)
        """The places in it that stand for a coefficient's real or imaginary part."""
        self.sources = places.ravel()[self.kept]
        """Where those lie in a system's vector."""

        chosen = np.ravel((remainders * free.size + entries)[..., None] * 2 + [0, 1])
        spread = scipy.sparse.hstack(maps, "csc")[:, chosen]
        spread = spread @ scipy.sparse.diags(np.tile(np.repeat(1.0 * is_real, 2), self.fields))
        self.link: Native = matrix_links(spread)
        """From the sums of the series to a packed state."""
        self.twists = None
        if parts > 1:
            turns = np.exp(1j * TAU * np.outer(np.arange(self.times), remainders) / sampler.times)
            self.twists = _split(np.array([_grouped(turns, lanes)] * self.fields))

    def operator(self, operator: LinearOperator) -> Array:
        """The entries of an operator on a loop, as bundles (field, field, group, frequency)."""
        parts = np.ascontiguousarray(operator.entries, complex).view(float).take(self._entries)
        result = bundles(parts.shape[:-2], SINGLE)
        return np.multiply(parts, self._exists, out=result, casting="same_kind")


def allowed_series(link: Native, parts: int, free: Array) -> Array:
    """Which series (remainder, field, mode) a loop has, if `link` gives each part from the last."""
    return _allowed(_maps(link, parts, free.size), free)


def _allowed(maps: list[scipy.sparse.csr_matrix], free: Array) -> Array:
    sums = np.array([abs(each).sum(axis=0) for each in maps])
    return np.asarray(sums.reshape(len(maps), *free.shape, 2).any(axis=-1) & free)


def _maps(link: Native | None, parts: int, size: int) -> list[scipy.sparse.csr_matrix]:
    """B_r for each r, as real matrices. G is orthogonal, so its inverse is its transpose."""
    powers = [scipy.sparse.identity(2 * size, format="csr")]
    if link is None:
        return powers
    back = link_matrix(link, size).T.tocsr()
    while len(powers) < parts:
        powers.append(back @ powers[-1])
    turn = scipy.sparse.kron(scipy.sparse.identity(size), [[0, -1], [1, 0]], "csr")
    maps = []
    for angles in TAU * np.outer(np.arange(parts), np.arange(parts)) / parts:
        cosines, sines = (sum(w * g for w, g in zip(f(angles), powers)) for f in (np.cos, np.sin))
        total = (cosines + sines @ turn) / parts
        maps.append(total.multiply(abs(total) > NO_LINK).tocsr())
    return maps


def _grouped(table: Array, lanes: int) -> Array:
    """(..., row, series) as (..., group, row, lane)."""
    return np.ascontiguousarray(table.reshape(*table.shape[:-1], -1, lanes).swapaxes(-2, -3))


def _split(numbers: Array) -> Array:
    """Complex numbers (..., lane) as bundles."""
    result = bundles(numbers.shape[:-1], SINGLE)
    result[..., 0, :], result[..., 1, :] = numbers.real, numbers.imag
    return result
