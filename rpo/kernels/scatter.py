"""Sparse real-linear maps of complex vectors, and their form as tables for C."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from rpo.core.arrays import Array
from rpo.kernels.native import Members, Native, ffi

# The layout of a `ScatterEntry` of kernels.h. "block" is its diagonal and then its off-diagonal.
_ENTRY = np.dtype(
    [("target", np.intp), ("source", np.intp), ("block", float, 4), ("as_float", np.float32, 4)],
    align=True,
)
# Where those four numbers stand in the real 2×2 block.
_ROWS, _COLUMNS = np.array([0, 1, 0, 1]), np.array([0, 1, 1, 0])


@dataclass(frozen=True, eq=False)
class Scatter:
    """The map to[target] += factor · from[source], with the conjugate of that source if marked.

    The four arrays have one element for each entry.
    """

    targets: Array
    sources: Array
    conjugated: Array
    factors: Array

    @classmethod
    def sum(cls, scatters: Iterable[Scatter]) -> Scatter:
        """The sum of one or more maps."""
        columns = zip(*((s.targets, s.sources, s.conjugated, s.factors) for s in scatters))
        return cls(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.targets)

    def scaled(self, multipliers: Array) -> Scatter:
        """This map, followed by multiplying each target by its own number."""
        factors = self.factors * multipliers[self.targets]
        return Scatter(self.targets, self.sources, self.conjugated, factors)

    def placed(self, places: Array) -> Scatter:
        """This map with each target t moved to places[t], or dropped if that is negative."""
        targets = places[self.targets]
        kept = targets >= 0
        return Scatter(targets[kept], self.sources[kept], self.conjugated[kept], self.factors[kept])

    def from_row(self, row: int, length: int) -> Scatter:
        """This map applied to one row of a flattened array, whose rows have this length."""
        return Scatter(self.targets, row * length + self.sources, self.conjugated, self.factors)

    def matrix(self, targets: int, sources: int) -> scipy.sparse.csr_matrix:
        """The real matrix for vectors of these lengths, with real and imaginary parts in turn."""
        rows, columns = 2 * self.targets[:, None] + _ROWS, 2 * self.sources[:, None] + _COLUMNS
        blocks = self._blocks()
        kept = blocks != 0
        entries = blocks[kept], (rows[kept], columns[kept])
        return scipy.sparse.csr_matrix(entries, (2 * targets, 2 * sources))

    def members(self) -> Members:
        """The members of a `Scatter` of kernels.h."""
        return {"count": len(self), "entries": _table(self.targets, self.sources, self._blocks())}

    def _blocks(self) -> Array:
        signs, real, imaginary = 1 - 2 * self.conjugated, self.factors.real, self.factors.imag
        return np.column_stack([real, signs * real, -signs * imaginary, imaginary])


def matrix_members(matrix: scipy.sparse.spmatrix) -> Members:
    """A `Scatter` of kernels.h for any real matrix on alternating real and imaginary parts."""
    blocks = matrix.tobsr((2, 2))
    blocks.eliminate_zeros()
    targets = np.repeat(np.arange(len(blocks.indptr) - 1), np.diff(blocks.indptr))
    table = _table(targets, blocks.indices, blocks.data[:, _ROWS, _COLUMNS])
    return {"count": len(targets), "entries": table}


def _table(targets: Array, sources: Array, blocks: Array) -> Native:
    table = np.zeros(len(targets), _ENTRY)
    table["target"], table["source"], table["block"] = targets, sources, blocks
    with np.errstate(over="ignore"):  # whoever uses single precision checks that it will do
        table["as_float"] = blocks
    return ffi.from_buffer("ScatterEntry[]", table)
