"""Lower SymPy expressions to straight-line C in real arithmetic, and differentiate them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import reduce
from typing import TypeAlias

import sympy
from sympy import Piecewise, acos, acosh, asin, asinh, atan, atanh, cos, cosh, sin, sinh, sqrt

from rpo.core.errors import InputError
from rpo.equation.language.declaration import Expr

Value: TypeAlias = tuple[str | None, str | None]
"""The C names of a real part and an imaginary part. None is a zero."""
Shortcut: TypeAlias = Callable[[Expr], Value | None]
ZERO: Value = (None, None)
ONE: Value = ("1.0", None)
# Whole powers up to this are found by repeated squaring, which is faster than `pow` and vectorises.
MAX_REPEATED_POWER = 64

# Functions that C has for real and for complex arguments, with their derivatives on the principal
# branch. SymPy's own derivative of acosh has the wrong sign in the left half-plane.
_ANALYTIC: dict[type, Callable[[Expr], Expr]] = {
    sympy.exp: sympy.exp,
    sympy.log: lambda w: 1 / w,
    sin: cos,
    cos: lambda w: -sin(w),
    sympy.tan: lambda w: cos(w) ** -2,
    sinh: cosh,
    cosh: sinh,
    sympy.tanh: lambda w: 1 - sympy.tanh(w) ** 2,
    asin: lambda w: 1 / sqrt(1 - w**2),
    acos: lambda w: -1 / sqrt(1 - w**2),
    atan: lambda w: 1 / (1 + w**2),
    asinh: lambda w: 1 / sqrt(1 + w**2),
    acosh: lambda w: 1 / sinh(acosh(w), evaluate=False),
    atanh: lambda w: 1 / (1 - w**2),
}
# Functions that are rewritten in terms of those that C has.
_IN_OTHER_TERMS: dict[type, Callable[..., Expr]] = {
    sympy.cot: lambda w: cos(w) / sin(w),
    sympy.sec: lambda w: 1 / cos(w),
    sympy.csc: lambda w: 1 / sin(w),
    sympy.coth: lambda w: 1 / sympy.tanh(w),
    sympy.sech: lambda w: 1 / cosh(w),
    sympy.csch: lambda w: 1 / sinh(w),
    sympy.acot: lambda w: atan(1 / w),
    sympy.asec: lambda w: acos(1 / w),
    sympy.acsc: lambda w: asin(1 / w),
    sympy.acoth: lambda w: atanh(1 / w),
    sympy.asech: lambda w: acosh(1 / w),
    sympy.acsch: lambda w: asinh(1 / w),
    sympy.sinc: lambda w: Piecewise((1, sympy.Eq(sympy.Abs(w), 0)), (sin(w) / w, True)),
    sympy.sign: lambda w: Piecewise((0, sympy.Eq(sympy.Abs(w), 0)), (w / sympy.Abs(w), True)),
    sympy.arg: lambda w: sympy.atan2(
        *(part(w, evaluate=False) for part in (sympy.im, sympy.re)), evaluate=False
    ),
    sympy.Mod: lambda a, b: a - b * sympy.floor(a / b),
    sympy.UnevaluatedExpr: lambda w: w,
}
# Functions whose derivative is taken to be zero everywhere.
_STEPS = (sympy.Heaviside, sympy.floor, sympy.ceiling, sympy.DiracDelta)


class Program:
    """C statements that compute values and derivatives. Each distinct one is written once.

    An expression is real unless it holds a complex number. So the root of a negative real is NaN,
    and a function of a complex argument takes its principal value.
    """

    def __init__(
        self,
        names: Mapping[Expr, str],
        is_real: Callable[[Expr], bool],
        shortcut: Shortcut = lambda _: None,
    ) -> None:
        """`names` gives the C for each real symbol. `shortcut` may supply a value from a table."""
        self.lines: list[str] = []
        self._symbols, self._is_real, self._shortcut = names, is_real, shortcut
        self._names: dict[str, str] = {}
        self._values: dict[Expr, Value] = {}
        self._derivatives: dict[tuple[Expr, Expr], Value] = {}

    def value(self, node: Expr) -> Value:
        if node.is_Symbol and node in self._symbols:
            return self._symbols[node], None
        if node not in self._values:
            self._values[node] = self._shortcut(node) or self._value(node)
        return self._values[node]

    def derivative(self, node: Expr, symbol: Expr) -> Value:
        """The derivative by a real symbol."""
        if (node, symbol) not in self._derivatives:
            self._derivatives[node, symbol] = self._derivative(node, symbol)
        return self._derivatives[node, symbol]

    def _value(self, node: Expr) -> Value:
        if not node.free_symbols:
            return _constant(node)
        if node.is_Add:
            return self._sum(map(self.value, node.args))
        if node.is_Mul:
            return reduce(self._times, map(self.value, node.args))
        if node.is_Pow:
            return self._power(self._base(node), node.exp)
        if node.func in _IN_OTHER_TERMS:
            return self.value(_IN_OTHER_TERMS[node.func](*node.args))
        if node.func in _ANALYTIC and len(node.args) == 1:
            return self._call(node.func.__name__, self.value(node.args[0]))
        if isinstance(node, sympy.re | sympy.im | sympy.conjugate):
            return self._part(node, self.value(node.args[0]))
        if isinstance(node, sympy.Abs):
            real, imaginary = self.value(node.args[0])
            size = f"hypot({real or 0}, {imaginary})" if imaginary else f"fabs({real or 0})"
            return self._let(size), None
        if isinstance(node, Piecewise | sympy.Max | sympy.Min):
            return self._choice(node, self.value)
        return self._real_function(node), None

    def _derivative(self, node: Expr, symbol: Expr) -> Value:
        if node == symbol:
            return ONE
        if not node.has(symbol):
            return ZERO
        if node.is_Add:
            return self._sum(self.derivative(term, symbol) for term in node.args)
        if node.is_Mul:
            value, derivative = ONE, ZERO
            for factor in node.args:
                changed = self._times(value, self.derivative(factor, symbol))
                derivative = self._sum([self._times(derivative, self.value(factor)), changed])
                value = self._times(value, self.value(factor))
            return derivative
        if node.is_Pow:
            return self._power_derivative(node, symbol)
        if node.func in _IN_OTHER_TERMS:
            return self.derivative(_IN_OTHER_TERMS[node.func](*node.args), symbol)
        if isinstance(node, Piecewise | sympy.Max | sympy.Min):
            return self._choice(node, lambda branch: self.derivative(branch, symbol))
        if isinstance(node, _STEPS):
            return ZERO
        inner = self.derivative(node.args[0], symbol)
        if node.func in _ANALYTIC:
            return self._times(self.value(_ANALYTIC[node.func](self._alias(node.args[0]))), inner)
        if isinstance(node, sympy.re | sympy.im | sympy.conjugate):
            return self._part(node, inner)
        if isinstance(node, sympy.Abs):  # d|w| = Re(conj(w) dw)/|w|, and 0 at w=0
            along = self._times(self._conjugate(self.value(node.args[0])), inner)[0]
            size = self.value(node)[0]
            return along and self._let(f"{size} == 0 ? 0 : {along} / {size}"), None
        aliases = [self._alias(a, real_for=node) if a.free_symbols else a for a in node.args]
        return self._sum(
            self._times(
                self.value(node.func(*aliases).diff(alias)), self.derivative(argument, symbol)
            )
            for alias, argument in zip(aliases, node.args)
            if argument.has(symbol)
        )

    def _base(self, power: Expr) -> Value:
        base = self.value(power.base)
        return (base[0], "0.0") if power.base.is_number and power.base.is_negative else base

    def _power(self, base: Value, exponent: Expr) -> Value:
        if exponent.is_Number and abs(exponent) <= MAX_REPEATED_POWER and exponent == int(exponent):
            return self._whole_power(base, int(exponent))
        (real, imaginary), power = base, self.value(exponent)
        if power[1]:
            return self._call("exp", self._times(power, self._call("log", base)))
        if not imaginary:
            if exponent == sympy.S.Half:
                return self._let(f"sqrt({real or 0})"), None
            return self._let(f"pow({real or 0}, {power[0] or 0})"), None
        size = self._let(f"pow(hypot({real or 0}, {imaginary}), {power[0] or 0})")
        angle = self._let(f"{power[0] or 0} * atan2({imaginary}, {real or 0})")
        return self._let(f"{size} * cos({angle})"), self._let(f"{size} * sin({angle})")

    def _whole_power(self, base: Value, count: int) -> Value:
        if count < 0:
            if not base[1]:
                return self._whole_power((self._let(f"1.0 / {base[0] or 0.0}"), None), -count)
            size = self._let(f"1.0 / hypot({base[0] or 0}, {base[1]})")  # its square may overflow
            inverse = self._times(self._times(self._conjugate(base), (size, None)), (size, None))
            return self._whole_power(self._select(f"{size} == 0", ZERO, inverse), -count)
        if count < 2:
            return base if count else ONE
        half = self._whole_power(base, count // 2)
        return self._times(self._times(half, half), base if count % 2 else ONE)

    def _power_derivative(self, node: Expr, symbol: Expr) -> Value:
        base, parts = self._base(node), []
        inner = self.derivative(node.base, symbol)
        if inner != ZERO:
            outer = self._times(self.value(node.exp), self._power(base, node.exp - 1))
            parts.append(self._times(outer, inner))
            # 0 · ∞ is 0 here: so for |A| A at A=0, and for 1/(1 + exp(u)) where exp overflows.
            guarded = [inner] * (not node.exp.is_Integer) + [outer] * bool(node.exp.is_negative)
            for factor in guarded:
                vanishes = " && ".join(f"{part} == 0" for part in factor if part)
                parts[0] = self._select(vanishes or "1", ZERO, parts[0])
        inner = self.derivative(node.exp, symbol)
        if inner != ZERO:
            parts.append(self._times(self._times(self.value(node), self._call("log", base)), inner))
        return self._sum(parts)

    def _call(self, name: str, argument: Value) -> Value:
        real, imaginary = argument
        if not imaginary:
            return self._let(f"{name}({real or 0})"), None
        result = self._let(f"c{name}(CMPLX({real or 0}, {imaginary}))", "number")
        return self._let(f"creal({result})"), self._let(f"cimag({result})")

    def _real_function(self, node: Expr) -> str:
        """Any other function that SymPy can write in C, of real arguments."""
        if isinstance(node, sympy.DiracDelta):
            return "0.0"
        if isinstance(node, sympy.Heaviside):
            step, middle = self._real(node.args[0], node), float(node.func(0, *node.args[1:]))
            return self._let(f"{step} > 0 ? 1.0 : {step} < 0 ? 0.0 : {middle} + {step}")
        name, code = type(node).__name__, "Not supported"
        if isinstance(node, sympy.Function):
            arguments = [sympy.Symbol(self._real(a, node), real=True) for a in node.args]
            with suppress(NotImplementedError, ValueError):
                code = str(sympy.ccode(node.func(*arguments, evaluate=False)))
        if "Not supported" in code:
            raise InputError(f"{name} appears in a rate or in its derivative, but has no form in C")
        return self._let(code)

    def _real(self, argument: Expr, user: Expr) -> str:
        real, imaginary = self.value(argument)
        if imaginary and not self._is_real(argument):
            raise InputError(f"{type(user).__name__} in a rate cannot take a complex argument")
        return real or "0.0"

    def _alias(self, node: Expr, real_for: Expr = None) -> Expr:
        """A symbol with the value of a node, on which SymPy can simplify nothing."""
        alias = sympy.Dummy(real=None if real_for is None else True)
        self._values[alias] = (
            self.value(node) if real_for is None else (self._real(node, real_for), None)
        )
        return alias

    def _choice(self, node: Expr, lower: Callable[[Expr], Value]) -> Value:
        """`lower` of whichever branch of a Piecewise, Max or Min applies."""
        if isinstance(node, Piecewise):
            result: Value = ("NAN", None)
            for piece in reversed(node.args):
                result = self._select(self._condition(piece.args[1]), lower(piece.args[0]), result)
            return result
        best, result = self._real(node.args[0], node), lower(node.args[0])
        for argument in node.args[1:]:
            rival = self._real(argument, node)
            wins = f"{rival} {'>' if isinstance(node, sympy.Max) else '<'} {best} || isnan({rival})"
            best = self._let(f"{wins} ? {rival} : {best}")
            result = self._select(wins, lower(argument), result)
        return result[0], None

    def _condition(self, node: Expr) -> str:
        if node in (sympy.true, sympy.false):
            return str(int(bool(node)))
        if node.is_Relational:
            return f"({self._real(node.lhs, node)} {node.rel_op} {self._real(node.rhs, node)})"
        if isinstance(node, sympy.Not):
            return f"!{self._condition(node.args[0])}"
        if isinstance(node, sympy.And | sympy.Or):
            joint = " && " if isinstance(node, sympy.And) else " || "
            return f"({joint.join(map(self._condition, node.args))})"
        if (plain := sympy.to_nnf(node)) != node:
            return self._condition(plain)
        raise InputError(f"the condition {type(node).__name__} in a rate has no form in C")

    def _select(self, condition: str, yes: Value, no: Value) -> Value:
        if condition == "1":
            return yes
        real, imaginary = (
            (a or b) and self._let(f"{condition} ? {a or 0} : {b or 0}") for a, b in zip(yes, no)
        )
        return real, imaginary

    def _part(self, node: Expr, value: Value) -> Value:
        if isinstance(node, sympy.conjugate):
            return self._conjugate(value)
        return value[isinstance(node, sympy.im)], None

    def _conjugate(self, value: Value) -> Value:
        return value[0], value[1] and self._let(f"-{value[1]}")

    def _sum(self, values: Iterable[Value]) -> Value:
        real, imaginary = zip(ZERO, *values)
        return self._total(real), self._total(imaginary)

    def _total(self, terms: Iterable[str | None]) -> str | None:
        present = [term for term in terms if term]
        return self._let(" + ".join(present)) if len(present) > 1 else next(iter(present), None)

    def _times(self, first: Value, second: Value) -> Value:
        (a, b), (c, d) = first, second
        cross = self._product(b, d)
        real = self._total([self._product(a, c), cross and self._let(f"-{cross}")])
        return real, self._total([self._product(a, d), self._product(b, c)])

    def _product(self, first: str | None, second: str | None) -> str | None:
        if not (first and second):
            return None
        if "1.0" in (first, second):
            return second if first == "1.0" else first
        return self._let(" * ".join(sorted([first, second])))

    def _let(self, code: str, kind: str = "double") -> str:
        """The name of a C constant with this value, which is defined if it is new."""
        if code not in self._names:
            self._names[code] = f"t{len(self.lines)}"
            self.lines.append(f"const {kind} {self._names[code]} = {code};")
        return self._names[code]


def _constant(node: Expr) -> Value:
    try:
        number = complex(node)
    except (TypeError, OverflowError):
        number = complex(math.nan)
    if not math.isfinite(abs(number)) or (number == 0 and node.is_zero is False):
        raise InputError(f"the constant {sympy.N(node, 3)} in a rate is beyond double precision")
    real, imaginary = (
        None if part == 0 else repr(part) if part > 0 else f"({part!r})"
        for part in (number.real, number.imag)
    )
    return real, imaginary
