"""Evaluate a Fourier multiplier's symbol on wave vectors."""

from collections.abc import Sequence

import numpy as np

from rpo.core.arrays import Array
from rpo.equation.analysis.numeric import to_numpy
from rpo.equation.language.declaration import Expr
from rpo.equation.language.operators import MAX_DIMENSION, WAVENUMBERS

# A symbol such as sin(k)/k is undefined at k=0 but has a limit. It is taken to have one if its
# values at ±NEAR_ZERO and at half of that agree this closely.
NEAR_ZERO, HAS_LIMIT = 1e-7, 1e-5


class Symbol:
    """m(k), where a singularity at k=0 counts as zero."""

    def __init__(self, expression: Expr, parameters: Sequence[Expr]) -> None:
        self._function = to_numpy([list(parameters), list(WAVENUMBERS)], expression)

    def __call__(self, values: Sequence[float], wavenumbers: Array) -> Array:
        """The symbol at these values of the parameters, on wave vectors (dimension, *modes)."""
        symbol = self._raw(values, wavenumbers)
        undefined = ~np.isfinite(symbol) & ~wavenumbers.any(axis=0)
        if undefined.any():
            probes = np.outer(np.ones(len(wavenumbers)), NEAR_ZERO * np.array([0.5, 1, -1]))
            near = self._raw(values, probes)
            has_limit = np.abs(near - near[0]).max() <= HAS_LIMIT * abs(near[0])
            symbol[undefined] = 2 * near[0] - near[1] if has_limit else 0
        return symbol

    def part(self, imaginary: bool, values: Sequence[float], wavenumbers: Array) -> Array:
        """The h or the a of m = h + i a, where both keep a real function real."""
        forward, backward = self(values, wavenumbers), self(values, -wavenumbers).conj()
        return (forward - backward) / 2j if imaginary else (forward + backward) / 2

    def _raw(self, values: Sequence[float], wavenumbers: Array) -> Array:
        padded = [*wavenumbers, *np.zeros((MAX_DIMENSION - len(wavenumbers), 1))]
        with np.errstate(all="ignore"):
            return self._function(values, padded) + np.zeros(wavenumbers.shape[1:], complex)
