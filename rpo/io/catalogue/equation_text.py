"""Tell whether two stored texts state one equation. The texts are parsed, and never evaluated."""

import ast
import operator
import re
import zlib
from collections.abc import Mapping
from itertools import chain

import numpy as np
import sympy

from rpo.domains.space import Space

# Stored constants have 15 digits, and rearranging a sum loses a few of them.
SAME_RATE = 1e-11
# The states at which rates are compared. Several are needed for terms such as |u| or Max(u, 0).
TRIALS = 4
_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_NONLOCAL = ("InverseLaplacian", "Multiplier", "BoxIntegral")
_CONSTANTS = {"I": sympy.I, "E": sympy.E, "pi": sympy.pi}


def have_equal_rates(
    texts: tuple[str, str],
    parameters: tuple[Mapping[str, float], Mapping[str, float]],
    space: Space,
) -> bool | None:
    """Whether two equations have equal rates at random states; None if one cannot be evaluated.

    A parameter that both have takes random values too. One that only one has keeps its value.
    """
    shared = parameters[0].keys() & parameters[1].keys()
    try:
        for trial in range(TRIALS):
            first, second = (
                _RandomState(space, {k: v for k, v in own.items() if k not in shared}, trial).rates(
                    text
                )
                for text, own in zip(texts, parameters)
            )
            if first.keys() != second.keys():
                return False
            pairs = np.array([(first[name], second[name]) for name in first])
            if not np.isfinite(pairs).all():
                return None
            if not np.allclose(pairs[:, 0], pairs[:, 1], rtol=SAME_RATE, atol=0):
                return False
    except (SyntaxError, ValueError, TypeError, KeyError, ArithmeticError, RecursionError):
        return None
    return True


class _RandomState:
    """A value for every name in an equation, which depends on the name and on `seed` alone.

    A field is the sum of two sine waves, so that it has derivatives of every order.
    """

    def __init__(self, space: Space, fixed: Mapping[str, float], seed: int) -> None:
        self._space, self._fixed, self._seed = space, fixed, seed
        self._coordinates = {
            name: sympy.Symbol(name, real=True) for name in space.domain.coordinates
        }

    def rates(self, text: str) -> dict[str, complex]:
        """The right-hand side for each field, at one random point."""
        point = {symbol: self._random(name)[0] for name, symbol in self._coordinates.items()}
        rates = {}
        for part in text.split("; "):
            if not (match := re.fullmatch(r"d(.+?)/dt = (.+)", part)):
                raise ValueError(part)
            rate = self._value(ast.parse(match[2], mode="eval").body)
            rates[match[1]] = complex(rate.xreplace(point).evalf())
        return rates

    def _value(self, node: ast.expr) -> sympy.Expr:
        match node:
            case ast.Constant(value=int() | float() as number):
                return sympy.sympify(number, strict=True)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -self._value(operand)
            case ast.BinOp(left=left, op=op, right=right):
                base = self._value(left)  # an exact power of a whole number could take for ever
                base = base.evalf() if isinstance(op, ast.Pow) and base.is_Number else base
                return _OPERATORS[type(op)](base, self._value(right))
            case ast.Subscript():  # a multiplier's wavenumber
                return self._named(ast.unparse(node))
            case ast.Name(id=name):
                return self._named(name)
            case ast.Call(func=ast.Name(id="Derivative"), args=[function, *along]):
                # Each of the further arguments is x, or a pair such as (x, 2).
                parts = chain.from_iterable(getattr(each, "elts", [each]) for each in along)
                return sympy.diff(self._value(function), *map(self._value, parts))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._call(name, [self._value(argument) for argument in arguments])
        raise ValueError(node)

    def _named(self, name: str) -> sympy.Expr:
        if name in self._space.fields:
            return self._field(name)
        if name in self._fixed:
            return sympy.Float(self._fixed[name])
        known = _CONSTANTS | self._coordinates
        return known[name] if name in known else sympy.Float(self._random(name)[0])

    def _call(self, name: str, arguments: list[sympy.Expr]) -> sympy.Expr:
        if name in self._space.fields:
            return self._field(name)
        if name == "Laplacian":
            return sympy.Add(*(arguments[0].diff(x, 2) for x in self._coordinates.values()))
        if name in _NONLOCAL:  # a scaled shift stands in for each of these linear maps
            size, *shifts = self._random(name)
            moved = {x: x + shift for x, shift in zip(self._coordinates.values(), shifts)}
            return size * sympy.Mul(arguments[0].xreplace(moved), *arguments[1:2])
        if name == "sqrt" or isinstance(vars(sympy).get(name), sympy.FunctionClass):
            return vars(sympy)[name](*arguments)
        raise ValueError(name)

    def _field(self, name: str) -> sympy.Expr:
        total = sympy.Integer(0)
        for unit in (1, 1 if self._space.real[self._space.fields.index(name)] else sympy.I):
            size, phase, *wavenumbers = self._random(f"{name} {total == 0}")
            angle = sum(k * x for k, x in zip(wavenumbers, self._coordinates.values()))
            total += unit * size * sympy.sin(angle + 10 * phase)
        return total

    def _random(self, name: str) -> list[float]:
        rng = np.random.default_rng([self._seed, zlib.crc32(name.encode())])
        return rng.uniform(0.5, 1.5, 2 + len(self._coordinates)).tolist()
