"""Evaluate the user's own expressions with NumPy.

This is the second route for the compiled kernels. It walks the expression as it was written, and
knows nothing of jets, of the linear part or of the generated C.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import scipy.fft
import sympy
from sympy.core.function import AppliedUndef

from rpo.core import fourier
from rpo.core.arrays import TAU, Array, Shape
from rpo.domains.space import Space
from rpo.equation.analysis.multipliers import Symbol
from rpo.equation.analysis.numeric import to_numpy
from rpo.equation.language.declaration import Expr
from rpo.equation.language.operators import BoxIntegral, Operator

# After a transform and back, an imaginary part this small beside the real part is round-off.
ROUND_OFF = 1e-11


class Reference:
    """Some states on a uniform grid over one period of their Fourier series."""

    def __init__(
        self, space: Space, components: Sequence[Sequence[Expr]], coordinates: Sequence[Expr],
        parameters: dict[Expr, float], states: Array, points: Shape,
    ) -> None:  # fmt: skip
        """`components` has each field's real part, and its imaginary part if it is complex."""
        self._space, self._points, self._parameters = space, points, parameters
        self._coordinates = list(coordinates)
        self._batch = states.shape[: states.ndim - space.dimension - 1]
        self._known: dict[Expr, Array] = {s: np.asarray(v) for s, v in parameters.items()}
        self._known |= dict(zip(coordinates, np.ix_(*grid_lines(space, points))))
        self._spectra: dict[Expr, Array] = {}
        fields = np.moveaxis(states * space.units, space.state_axes[0], 0)
        for parts, field in zip(components, fields):
            mirrored = space.conjugate(field)
            self._spectra |= dict(zip(parts, [(field + mirrored) / 2, (field - mirrored) / 2j]))

    def __call__(self, expression: Expr) -> Array:
        """The expression's values, as an array (*batch, *points)."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._value(expression), (*self._batch, *self._points))

    def _value(self, node: Expr) -> Array:
        if node not in self._known:
            self._known[node] = self._compute(node)
        return self._known[node]

    def _compute(self, node: Expr) -> Array:
        axes = self._space.axes
        if isinstance(node, BoxIntegral):
            weights = 1.0
            for line in np.ix_(*quadrature(self._space, self._points)):
                weights = weights * line
            means = (self(node.args[0]) * weights).mean(axis=axes, keepdims=True)
            return np.asarray(np.prod(self._space.lengths) * means)
        if node in self._spectra or isinstance(node, sympy.Derivative | Operator):
            values = fourier.synthesise(self._spectrum(node), self._points, axes)
            is_complex = np.abs(values.imag).max() > ROUND_OFF * np.abs(values.real).max()
            return values if is_complex and not _is_real(node) else values.real
        leaves, function = _pointwise(node)
        return np.asarray(function([self._value(leaf) for leaf in leaves]))

    def _spectrum(self, node: Expr) -> Array:
        """Operators act on a field's own coefficients, so that they do not magnify round-off."""
        if node in self._spectra:
            return self._spectra[node]
        if isinstance(node, BoxIntegral) or not isinstance(node, sympy.Derivative | Operator):
            spectrum = scipy.fft.fftn(self(node), axes=self._space.axes, norm="forward")
            for axis, points in zip(self._space.axes, self._points):
                spectrum = spectrum.take(fourier.indices((points - 1) // 2 * 2 + 1), axis)
            return np.asarray(spectrum)
        inner = self._spectrum(node.args[0])
        wavenumbers = self._space.wavenumbers(self._space.shape_of(inner))
        if isinstance(node, Operator):
            symbol = _symbol(node.symbol(), tuple(self._parameters))
            return inner * symbol(list(self._parameters.values()), wavenumbers)
        for variable in node.variables:
            inner = 1j * wavenumbers[self._coordinates.index(variable)] * inner
        return inner


def grid_lines(space: Space, points: Shape) -> list[Array]:
    """The coordinates along each axis of a whole period: [0, L), or [-L, L) between walls."""
    lines = [np.arange(count) * period / count for count, period in zip(points, space.periods)]
    for axis in space.walls:
        lines[axis][(points[axis] + 1) // 2 :] -= space.periods[axis]
    return lines


def quadrature(space: Space, points: Shape) -> list[Array]:
    """Weights along each axis, with which a mean over the grid is the mean over [0, L].

    Between walls they are 1 + sign(x), as the Fourier series 1 + Σ 4 sin(πmx/L)/(πm) over odd m.
    """
    weights = [np.ones(count) for count in points]
    for axis in space.walls:
        odd = np.arange(1, (points[axis] + 1) // 2, 2)
        waves = np.sin(TAU * np.outer(np.arange(points[axis]) / points[axis], odd))
        weights[axis] += waves @ (4 / (np.pi * odd))
    return weights


def _is_real(node: Expr) -> bool:
    return isinstance(node.expr if isinstance(node, sympy.Derivative) else node, AppliedUndef)


_symbol = cache(Symbol)


@cache
def _pointwise(expression: Expr) -> tuple[list[Expr], Callable[..., Array]]:
    """The outermost symbols, fields and operators in an expression, and it as their function."""
    leaves: dict[Expr, Expr] = {}

    def cut(node: Expr) -> Expr:
        if isinstance(node, sympy.Subs | sympy.Sum | sympy.Product | sympy.Integral):
            return cut(node.doit())
        if isinstance(node, sympy.Symbol | AppliedUndef | sympy.Derivative | Operator):
            return leaves.setdefault(node, sympy.Dummy())
        return node.func(*map(cut, node.args)) if node.args else node

    body = cut(sympy.sympify(expression))
    return list(leaves), to_numpy([list(leaves.values())], body)
