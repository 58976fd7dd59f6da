"""Turn a SymPy expression into a NumPy function."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.special
import sympy
from sympy.printing.numpy import SciPyPrinter

from rpo.core.arrays import Array
from rpo.equation.language.declaration import Expr

# Larger integers overflow NumPy's own, or turn an array into one of Python objects.
LARGEST_INTEGER = 2**31
# NumPy takes integer powers above 2 through pow(), which is a hundred times slower than products.
SMALL_POWERS = range(3, 9)


def _power(base: Array, exponent: int) -> Array:
    return base if exponent == 1 else base * _power(base, exponent - 1)


_POWER = sympy.Function("small_power")
# Where lambdify's own translations are missing, or wrong for arrays or complex numbers.
_FUNCTIONS: dict[str, Callable[..., object]] = {
    "small_power": _power,
    "complex_sign": lambda z: z / np.where(z == 0, 1, np.abs(z)),
    "larger": np.maximum,
    "smaller": np.minimum,
    "erfi": scipy.special.erfi,
}


class _Printer(SciPyPrinter):
    """Brackets each function. SymPy 1.11 prints sech(x) as a bare quotient, even in sech(x)**y."""

    def _print(self, expr: Expr, **kwargs: object) -> str:
        text = super()._print(expr, **kwargs)
        return f"({text})" if isinstance(expr, sympy.Function) else text


def to_numpy(arguments: Sequence[Expr], expression: Expr) -> Callable[..., Expr]:
    """lambdify, made safe for huge constants. `expression` may be a list of expressions."""
    many = isinstance(expression, list)
    safe = [_safe(sympy.sympify(item), {}) for item in (expression if many else [expression])]
    modules = [_FUNCTIONS, "scipy", "numpy"]
    settings = {"fully_qualified_modules": False, "inline": True, "allow_unknown_functions": True}
    printer = _Printer({**settings, "user_functions": {name: name for name in _FUNCTIONS}})
    return sympy.lambdify(arguments, safe if many else safe[0], modules, printer, dummify=True)


def _safe(node: Expr, done: dict[Expr, Expr]) -> Expr:
    if node not in done:
        done[node] = _replacement(node, [_safe(argument, done) for argument in node.args])
    return done[node]


def _replacement(node: Expr, arguments: list[Expr]) -> Expr:
    if node.is_Float or (node.is_Rational and max(abs(node.p), node.q) >= LARGEST_INTEGER):
        return sympy.Float(float(node), 17)  # lambdify would print only 15 digits
    if node.is_Pow and node.base.is_number and node.base.is_negative:
        return sympy.exp(arguments[1] * sympy.log(arguments[0]))
    if node.is_Pow and node.exp.is_Integer and node.exp in SMALL_POWERS:
        return _POWER(*arguments)
    if isinstance(node, sympy.sign):
        return sympy.Function("complex_sign")(*arguments)
    if isinstance(node, sympy.DiracDelta):
        return sympy.S.Zero
    if isinstance(node, sympy.Max | sympy.Min):
        pair = sympy.Function("larger" if isinstance(node, sympy.Max) else "smaller")
        while len(arguments) > 1:
            arguments = [pair(*arguments[:2]), *arguments[2:]]
        return arguments[0]
    return node if tuple(arguments) == node.args else node.func(*arguments)
