"""Evaluate the user's own expressions with NumPy.

This is the second route for the compiled kernels. It walks the expression as it was written, and
knows nothing of jets, of the linear part or of the generated C.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from rpo.core.arrays import Array, Shape
from rpo.domains.space import Space
from rpo.equation.analysis.multipliers import Symbol
from rpo.equation.analysis.numeric import to_numpy
from rpo.equation.language.declaration import Expr, as_expression
from rpo.equation.language.operators import BoxIntegral, Operator

# After a transform and back, an imaginary part this small beside the real part is round-off.
# High derivatives magnify it, so the level lies well above that of the transform alone.
IS_REAL = 1e-11


class Reference:
    """Evaluates expressions in the fields of some states, at the domain's nodes."""

    def __init__(
        self,
        space: Space,
        components: Sequence[Sequence[Expr]],
        coordinates: Sequence[Expr],
        parameters: dict[Expr, float],
        states: Array,
        points: Shape,
    ) -> None:
        """`components` has each field's real part, and its imaginary part if it is complex."""
        self._space, self._points, self._parameters = space, points, parameters
        self._coordinates = list(coordinates)
        self._batch = states.shape[: space.state_axes[0]]
        self._known: dict[Expr, Array] = {s: np.asarray(v) for s, v in parameters.items()}
        self._known |= dict(zip(coordinates, np.ix_(*space.domain.nodes(points))))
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
        domain = self._space.domain
        if isinstance(node, BoxIntegral):
            weights = 1.0
            for line in np.ix_(*domain.quadrature(self._points)):
                weights = weights * line
            means = (self(node.args[0]) * weights).mean(axis=domain.axes, keepdims=True)
            return np.asarray(np.prod(domain.lengths) * means)
        if node in self._spectra or isinstance(node, sympy.Derivative | Operator):
            values = domain.to_nodes(self._spectrum(node), self._points)
            is_complex = np.abs(values.imag).max() > IS_REAL * np.abs(values.real).max()
            return values if is_complex and not _is_real(node) else values.real
        leaves, function = _pointwise(node)
        return np.asarray(function([self._value(leaf) for leaf in leaves]))

    def _spectrum(self, node: Expr) -> Array:
        """Operators act on a field's own coefficients, so that they do not magnify round-off."""
        if node in self._spectra:
            return self._spectra[node]
        if isinstance(node, BoxIntegral) or not isinstance(node, sympy.Derivative | Operator):
            return self._space.domain.from_nodes(self(node))
        inner = self._spectrum(node.args[0])
        wavenumbers = self._space.domain.wavenumbers(self._space.shape_of(inner))
        if isinstance(node, Operator):
            symbol = _symbol(node.symbol(), tuple(self._parameters))
            return inner * symbol(list(self._parameters.values()), wavenumbers)
        for variable in node.variables:
            inner = 1j * wavenumbers[self._coordinates.index(variable)] * inner
        return inner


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

    body = cut(as_expression(expression))
    return list(leaves), to_numpy([list(leaves.values())], body)
