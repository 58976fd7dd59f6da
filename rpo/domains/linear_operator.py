"""Linear operators that act on each Fourier mode separately."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rpo.core.arrays import TAU, Array

# The φ functions cancel badly for arguments below this. There they are means over a circle of
# radius 1 with this many points (Kassam and Trefethen 2005).
CANCELS_BELOW, CIRCLE_POINTS = 0.5, 24
# So many terms of the exponential's series reach round-off at a norm of 1/2.
EXACT_TERMS = 15


@dataclass(frozen=True, eq=False)
class LinearOperator:
    """A number for each field and mode or, if it couples the fields, a matrix for each mode.

    `entries` has the shape (..., field, mode) or (..., field, field, mode). It acts on arrays
    (..., field, mode), and the leading axes broadcast.
    """

    entries: Array
    coupled: bool = False

    @classmethod
    def of_matrices(cls, matrices: Array) -> LinearOperator:
        """From an array (..., mode, field, field)."""
        return cls(np.ascontiguousarray(np.moveaxis(matrices, -3, -1)), True)

    @property
    def matrices(self) -> Array:
        """The matrix of each mode: (..., mode, field, field)."""
        return np.moveaxis(self._full, -1, -3)

    @property
    def diagonal(self) -> Array:
        return np.einsum("...ffm->...fm", self.entries) if self.coupled else self.entries

    def __call__(self, states: Array) -> Array:
        if self.coupled:
            return np.asarray(np.einsum("...fgm,...gm->...fm", self.entries, states))
        return self.entries * states

    def __add__(self, other: LinearOperator) -> LinearOperator:
        if self.coupled or other.coupled:
            return LinearOperator(self._full + other._full, True)
        return LinearOperator(self.entries + other.entries)

    def __matmul__(self, other: LinearOperator) -> LinearOperator:
        if self.coupled or other.coupled:
            return self.of_matrices(self.matrices @ other.matrices)
        return LinearOperator(self.entries * other.entries)

    def times(self, factor: complex) -> LinearOperator:
        return LinearOperator(factor * self.entries, self.coupled)

    def shifted(self, shift: Array | complex) -> LinearOperator:
        """The operator plus a diagonal one, whose entries broadcast against states."""
        return self + LinearOperator(shift * np.ones(self.diagonal.shape[-2:]))

    def restricted(self, free: Array) -> LinearOperator:
        """The operator with no effect on, or from, the coefficients that are not `free`."""
        kept = free[..., None, :] & free[..., None, :, :] if self.coupled else free
        return LinearOperator(self.entries * kept, self.coupled)

    def adjoint(self) -> LinearOperator:
        entries = self.entries.swapaxes(-2, -3) if self.coupled else self.entries
        return LinearOperator(entries.conj(), self.coupled)

    def inverse(self, floor: float = 0.0) -> LinearOperator:
        """The inverse, with each singular value up to `floor` taken as `floor`, or as 1 if zero."""
        if not self.coupled:
            kept = np.abs(self.entries) > floor
            return LinearOperator(1 / np.where(kept, self.entries, floor or 1.0))
        left, sizes, right = np.linalg.svd(np.nan_to_num(self.matrices))
        sizes = np.where(sizes > floor, sizes, floor or 1.0)
        return self.of_matrices(left / sizes[..., None, :] @ right).adjoint()

    def moduli(self) -> Array:
        """The moduli of the eigenvalues, in the shape of `diagonal`."""
        return np.abs(self.eigenvalues())

    def eigenvalues(self) -> Array:
        """Those of each mode, in the shape of `diagonal`."""
        if not self.coupled:
            return self.entries
        return np.linalg.eigvals(np.nan_to_num(self.matrices)).swapaxes(-1, -2)

    def powers(self, sigma: float, *exponents: float) -> list[LinearOperator]:
        """(AᴴA + σ²)^p for each exponent p. A diagonal operator's are real."""
        if not self.coupled:
            squares = np.abs(self.entries) ** 2 + sigma**2
            return [LinearOperator(squares**exponent) for exponent in exponents]
        squares, vectors = np.linalg.eigh(np.nan_to_num((self.adjoint() @ self).matrices))
        squares, back = np.abs(squares[..., None, :]) + sigma**2, vectors.conj().swapaxes(-1, -2)
        return [self.of_matrices(vectors * squares**exponent @ back) for exponent in exponents]

    def phi_functions(self) -> Array:
        """The entries of φ₀(A) = exp(A) and of φ₁ to φ₃, where φₖ₊₁(z) = (φₖ(z) - 1/k!)/z."""
        if self.coupled:
            # They form the first block row of the exponential of one larger matrix.
            count = self.entries.shape[-2]
            larger = np.tile(np.eye(4 * count, k=count, dtype=complex), (len(self.matrices), 1, 1))
            larger[:, :count, :count] = np.nan_to_num(self.matrices)
            return (
                exponentials(larger)[:, :count].reshape(-1, count, 4, count).transpose(2, 1, 3, 0)
            )
        small = np.abs(self.entries) < CANCELS_BELOW
        circle = np.exp(1j * TAU * (np.arange(CIRCLE_POINTS) + 0.5) / CIRCLE_POINTS)
        phis = _phis(np.where(small, 1, self.entries))
        phis[:, small] = _phis(self.entries[small][:, None] + circle).mean(axis=-1)
        return phis

    @property
    def _full(self) -> Array:
        if self.coupled:
            return self.entries
        return self.entries[..., None, :] * np.eye(self.entries.shape[-2])[:, :, None]


def exponentials(matrices: Array, terms: int = EXACT_TERMS) -> Array:
    """exp of each of a stack of matrices, by scaling and squaring.

    Each is halved until its norm is below 1/2, where `terms` of the series are summed. SciPy's
    `expm` takes one matrix at a time, and is several times slower on thousands of small ones.
    """
    norms = np.nan_to_num(np.abs(matrices).sum(axis=-1).max(axis=-1), posinf=0)
    squarings, identity = np.maximum(0, np.frexp(norms)[1] + 1), np.eye(matrices.shape[-1])
    small = matrices * np.ldexp(1.0, -squarings)[:, None, None]
    # The identity is left out till the end, or squaring would lose the slow part of a stiff matrix.
    excess = small / (terms - 1)
    for power in range(terms - 2, 0, -1):
        excess = small @ excess
        excess += small
        excess /= power
    for done in range(squarings.max(initial=0)):
        left = slice(None) if done < squarings.min() else squarings > done
        part = excess[left]
        excess[left] = part @ part + 2 * part
    return np.asarray(identity + excess)


def _phis(z: Array) -> Array:
    phis = [np.exp(z.astype(complex))]
    for inverse_factorial in (1, 1, 1 / 2):
        phis.append((phis[-1] - inverse_factorial) / z)
    return np.array(phis)
