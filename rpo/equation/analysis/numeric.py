"""Evaluate a SymPy expression with NumPy.

An expression may come from a received file, so it is never turned into source code. It becomes a
list of steps, each of which applies a function that is looked up by the *class* of a node. The
name of a symbol or of a field is only a label, and selects nothing.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import sympy
from sympy.core.function import AppliedUndef
from sympy.functions.elementary.piecewise import ExprCondPair
from sympy.logic.boolalg import BooleanAtom

from rpo.core.arrays import Array
from rpo.core.errors import InputError
from rpo.equation.language.declaration import Expr, as_expression

# NumPy takes integer powers above 2 through pow(), which is a hundred times slower than products.
SMALL_POWERS = range(2, 9)
# Larger integers overflow NumPy's own, and are taken as floats.
LARGEST_INTEGER = 2**31


def to_numpy(arguments: Sequence[Sequence[Expr]], expression: Expr) -> Callable[..., Any]:
    """An expression, or a list of them, as a function of one sequence for each list of symbols."""
    symbols = [symbol for group in arguments for symbol in group]
    places = {symbol: place for place, symbol in enumerate(symbols)}
    steps: list[tuple[Callable[..., Any], list[int]]] = []

    def place_of(node: Expr) -> int:
        if node not in places:
            function, operands = _operation(node)
            steps.append((function, [place_of(operand) for operand in operands]))
            places[node] = len(symbols) + len(steps) - 1
        return places[node]

    many = isinstance(expression, list)
    results = [place_of(as_expression(item)) for item in (expression if many else [expression])]

    def evaluate(*groups: Sequence[Any]) -> Any:
        values = [value for group in groups for value in group]
        if len(values) != len(symbols):
            raise ValueError(f"expected {len(symbols)} values, not {len(values)}")
        for function, operands in steps:
            values.append(function(*(values[place] for place in operands)))
        return [values[place] for place in results] if many else values[results[0]]

    return evaluate


def _operation(node: Expr) -> tuple[Callable[..., Any], Sequence[Expr]]:
    """The function that gives a node's value, and the nodes whose values it takes."""
    if isinstance(node, BooleanAtom):
        return partial(np.bool_, bool(node)), ()
    if node.is_Integer and abs(node) < LARGEST_INTEGER:
        return partial(int, int(node)), ()
    if node.is_Atom and node.is_number:
        value = complex(node)
        return partial(np.complex128, value) if value.imag else partial(np.float64, value.real), ()
    if node.is_Pow:
        return _power_of(node), node.args
    if type(node) in _FUNCTIONS:
        return _FUNCTIONS[type(node)], node.args
    if isinstance(node, sympy.Function) and not isinstance(node, AppliedUndef):
        return _special_function(node.func, len(node.args)), node.args
    raise InputError(f"{node} has no numerical value here")


def _power_of(node: Expr) -> Callable[[Array, Array], Array]:
    if node.base.is_number and node.base.is_negative:
        return lambda base, exponent: np.exp(exponent * np.log(base + 0j))
    if node.exp.is_Integer and int(node.exp) in SMALL_POWERS:
        count = int(node.exp)
        return lambda base, _: reduce(operator.mul, [base] * count)
    if node.exp is sympy.S.Half:
        return lambda base, _: np.sqrt(base)
    return operator.pow


@cache
def _special_function(kind: type, count: int) -> Callable[..., Any]:
    """SymPy's own translation of one of its functions. Only the class and dummies are printed."""
    from scipy.special import erfi  # slow to import, and most equations need no special function

    dummies = sympy.symbols(f":{count}", cls=sympy.Dummy, seq=True)
    return sympy.lambdify(dummies, kind(*dummies), [{"erfi": erfi}, "scipy", "numpy"])


def _fold(pair: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *values: reduce(pair, values)


def _piecewise(*pieces: tuple[Array, Array]) -> Array:
    values, conditions = zip(*pieces)
    return np.select(conditions, values, math.nan)


_FUNCTIONS: dict[type, Callable[..., Any]] = {
    sympy.Add: _fold(operator.add),
    sympy.Mul: _fold(operator.mul),
    sympy.Max: _fold(np.maximum),
    sympy.Min: _fold(np.minimum),
    sympy.And: _fold(np.logical_and),
    sympy.Or: _fold(np.logical_or),
    sympy.Xor: _fold(np.logical_xor),
    sympy.Not: np.logical_not,
    sympy.ITE: np.where,
    sympy.Eq: np.equal,
    sympy.Ne: np.not_equal,
    sympy.Lt: np.less,
    sympy.Le: np.less_equal,
    sympy.Gt: np.greater,
    sympy.Ge: np.greater_equal,
    sympy.Piecewise: _piecewise,
    ExprCondPair: lambda value, condition: (value, condition),
    sympy.UnevaluatedExpr: lambda value: value,
    sympy.re: np.real,
    sympy.im: np.imag,
    sympy.conjugate: np.conj,
    sympy.Abs: np.abs,
    sympy.sign: lambda z: z / np.where(z == 0, 1, np.abs(z)),
    sympy.DiracDelta: lambda z, *_: np.zeros_like(z),
    sympy.exp: np.exp,
    sympy.log: np.log,
    sympy.sin: np.sin,
    sympy.cos: np.cos,
    sympy.tanh: np.tanh,
    sympy.cosh: np.cosh,
}
