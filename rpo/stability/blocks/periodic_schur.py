"""Eigenvalues of a product of matrices, to full relative accuracy however widely they range."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy.linalg import lapack

from rpo.core.arrays import Array

# A product with this condition number still has eleven digits of its smallest eigenvalue.
WELL_CONDITIONED = 1e5
# A basis that returns to a subspace this closely has found an invariant one, to round-off.
# Ill-conditioned factors have more round-off, so this will do once sweeps gain nothing.
DECOUPLED, STALLED = 1e-13, 1e-5
# Each sweep separates neighbours by their ratio. Those still together after this many are close.
MAX_SWEEPS = 60
TINY = 1e-300


def product_spectrum(
    factors: Sequence[Array] | Array, vectors: bool = False, leading: int | None = None
) -> tuple[Array, Array]:
    """The logarithms of the eigenvalues of factors[-1] ··· factors[0], and eigenvectors as rows.

    Orthogonal iteration around the cycle makes every factor block triangular (the periodic Schur
    form). It goes on until only eigenvalues of like size share a block, whose product can then be
    formed safely.

    `leading` is for factors from subspace iteration, which are triangular but for the last. The
    iteration then goes on from where it was, until that many of the largest are accurate.
    """
    size = len(factors[0])
    if size == 0:
        return np.zeros(0, complex), np.zeros((0, 0), complex)
    if leading:
        merged, common, basis = np.asarray(factors), 0.0, np.eye(size)
    else:
        merged, common = merge(np.asarray(factors), WELL_CONDITIONED)
        basis = orthogonalised(np.random.default_rng(0).normal(size=(size, size)))[0]
    residuals = np.ones(size - 1)
    for sweep in range(MAX_SWEEPS):
        start, triangles = basis, list(merged[:-1] if leading and not sweep else ())
        for factor in merged[len(triangles) :]:
            basis, triangle = orthogonalised(factor @ basis)
            triangles.append(triangle)
        stack = np.array([*triangles, start.conj().T @ basis])
        before, residuals = residuals, _subspace_residuals(stack[-1])
        apart = (residuals < DECOUPLED) | ((residuals < STALLED) & (residuals > before / 2))
        cuts = [0, *(1 + np.flatnonzero(apart)), size]
        blocks = list(zip(cuts, cuts[1:]))
        sizes = np.log(np.abs(np.einsum("sii->si", stack[:-1])) + TINY).sum(axis=0)
        wanted = sizes >= np.sort(sizes)[-(leading or size) :][0]
        if all(_is_narrow(stack, i, j, sizes[i:j]) for i, j in blocks if wanted[i:j].any()):
            break
    logarithms, found = [], []
    for first, last in blocks:
        values = _logarithms(stack[:, first:last, first:last])
        logarithms.append(values + common)
        if vectors:
            found += _vectors(stack[:, :last, :last], values, start)
    return np.concatenate(logarithms), np.array(found)


def orthogonalised(columns: Array) -> tuple[Array, Array]:
    """Q and R. LAPACK is called directly, since NumPy's wrapper costs more than a small QR."""
    factorise, form = _routines(np.iscomplexobj(columns))
    packed, scales, *_ = factorise(columns)
    count = columns.shape[1]
    return form(packed, scales)[0], packed[:count] * _upper(count)


@cache
def _routines(is_complex: bool) -> tuple[Callable[..., tuple[Array, ...]], ...]:
    return (lapack.zgeqrf, lapack.zungqr) if is_complex else (lapack.dgeqrf, lapack.dorgqr)


@cache
def _upper(size: int) -> Array:
    return np.triu(np.ones((size, size)))


def merge(factors: Array, condition: float = np.inf) -> tuple[Array, float]:
    """Fewer factors with the same product, up to a scale whose logarithm is also returned.

    Neighbours are multiplied, pair by pair, wherever the result's condition number allows.
    """
    scale, idle, offset = 0.0, 0, 0
    while True:
        sizes = np.abs(factors).max(axis=(1, 2)) + TINY
        factors, scale = factors / sizes[:, None, None], scale + float(np.log(sizes).sum())
        if len(factors) == 1 or idle == 2:
            return factors, scale
        first = np.arange(offset, len(factors) - 1, 2)
        products = factors[first + 1] @ factors[first]
        if np.isfinite(condition) and len(first):
            singular = np.linalg.svd(products, compute_uv=False)
            allowed = singular[:, 0] < condition * singular[:, -1]
            first, products = first[allowed], products[allowed]
        factors[first] = products
        factors = np.delete(factors, first + 1, axis=0)
        # When few pairs merge, the other pairing gets its turn.
        idle, offset = (0, 0) if 8 * len(first) > len(factors) else (idle + 1, 1 - offset)


def _subspace_residuals(wrap: Array) -> Array:
    """How far the span of the first 1, 2, ... vectors is from returning to itself."""
    below = np.maximum.accumulate(np.abs(wrap[::-1]))[::-1]
    return np.maximum.accumulate(below, axis=1).diagonal(-1)


def _is_narrow(stack: Array, first: int, last: int, sizes: Array) -> bool:
    """Whether a block's eigenvalues are of like size. `sizes` are its log-diagonal's sums."""
    if np.ptp(sizes) < np.log(WELL_CONDITIONED):
        return True
    # Values that turn, and shear on the way, never have an even diagonal.
    sizes = _logarithms(stack[:, first:last, first:last]).real
    return bool(np.ptp(sizes) < np.log(WELL_CONDITIONED))


def _logarithms(factors: Array) -> Array:
    """The logarithms of the eigenvalues of a product that is safe to form."""
    if factors.shape[1] == 1:
        signs = np.prod(factors / (np.abs(factors) + TINY), axis=0)[0]
        return np.log(np.abs(factors) + TINY).sum(axis=0)[0] + 1j * np.angle(signs)
    (product,), scale = merge(factors)
    return np.log(np.linalg.eigvals(product).astype(complex) + TINY) + scale


def _vectors(triangles: Array, logarithms: Array, basis: Array) -> list[Array]:
    """Eigenvectors of the last block. It dominates the inverse product, which is thus accurate."""
    (inverse,), scale = merge(np.linalg.inv(triangles[::-1]))
    values, vectors = np.linalg.eig(inverse)
    remaining, chosen = list(range(len(values))), []
    for logarithm in logarithms:
        nearest = np.abs(values[remaining] - np.exp(-logarithm - scale)).argmin()
        chosen.append(basis[:, : len(values)] @ vectors[:, remaining.pop(nearest)])
    return chosen
