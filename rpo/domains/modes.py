"""A list of modes, on which a linear operator with constant coefficients is built."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpo.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Modes:
    """Some modes of a domain, such as those that one rank holds.

    Solvers only pass this on, to `Problem.linear_operator` and `Group.operator`.
    """

    wavenumbers: Array
    """The wave vector of each mode: (axis, mode)."""

    def __len__(self) -> int:
        return int(self.wavenumbers.shape[1])

    def __getitem__(self, chosen: slice | Array) -> Modes:
        return Modes(self.wavenumbers[:, chosen])

    def derivative(self, orders: Sequence[int]) -> Array:
        """The factor on each mode of a derivative with these orders along the axes."""
        factors = np.ones(len(self), complex)
        for wavenumbers, order in zip(self.wavenumbers, orders):
            if order:
                factors *= 1j**order * wavenumbers**order
        return factors

    def translation(self, shifts: Array) -> Array:
        """The generator i k · shift of translations (..., axis), as an array (..., mode)."""
        return 1j * (shifts @ self.wavenumbers)
