"""Rewrite expressions in fields and operators as plain functions of real symbols."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from rpo.core.errors import InputError
from rpo.equation.analysis.linear_part import split
from rpo.equation.analysis.multipliers import Symbol
from rpo.equation.analysis.numeric import to_numpy
from rpo.equation.language import operators
from rpo.equation.language.declaration import Equation, Expr, Walls, as_expression

# A part of a multiplier's symbol that is this small beside the whole is round-off.
NEGLIGIBLE_PART = 1e-13


@dataclass(frozen=True, order=True)
class Jet:
    """A linear operator applied to one source: a field, or the operand of a nonlocal operator."""

    source: int
    orders: tuple[int, ...]
    """How often it is differentiated along each axis."""
    multipliers: tuple[int, ...] = ()
    """Indices into `Jets.multipliers`."""

    @cached_property
    def parts(self) -> tuple[Expr, Expr]:
        """The symbols for its real and imaginary parts."""
        stem = "_".join(map(str, ("jet", self.source, *self.orders, *self.multipliers)))
        return sympy.Symbol(f"{stem}.re", real=True), sympy.Symbol(f"{stem}.im", real=True)


class Jets:
    """The fields of an equation, and every operator on them that has been met.

    A nonlocal operator on a nonlinear expression needs that expression's own spectrum. It becomes
    an *operand*: a further real source, numbered after the fields, which is computed first.
    """

    def __init__(self, equation: Equation, defaults: dict[str, float]) -> None:
        self.coordinates, sides = list(equation.domain), list(equation.domain.values())
        self.lengths = [side.length if isinstance(side, Walls) else side for side in sides]
        self.walls = tuple(axis for axis, side in enumerate(sides) if isinstance(side, Walls))
        self.inside = [sympy.Symbol(f"inside[{axis}]", real=True) for axis in self.walls]
        """For each axis with walls, the quadrature weight that picks [0, L] from twice the box."""
        self.parameters = [sympy.Symbol(name, real=True) for name in defaults]
        # No default is special, as a zero would be, at these values.
        self.generic_values = [1.013 * value or 0.37 for value in defaults.values()]
        self.fields = list(equation.rates)
        self._places = {field: index for index, field in enumerate(self.fields)}
        self.names: list[str] = []
        self.real: list[bool] = []
        """Whether each source is real."""
        self.operands: dict[Expr, int] = {}
        self.multipliers: list[tuple[Symbol, bool]] = []
        """Symbols, each with which of its two real-valued parts is meant."""
        self._indices: dict[Expr, list[tuple[Expr, int]]] = {}
        self._rewritten: dict[Expr, Expr] = {}
        self._by_symbol: dict[Expr, tuple[Jet, int]] = {}
        for index, field in enumerate(self.fields):
            self._register(index, field)

    def undifferentiated(self, source: int) -> Jet:
        return Jet(source, (0,) * len(self.coordinates))

    def index_of(self, field: Expr, context: str) -> int:
        if field not in self._places:
            raise InputError(f"{context} names {field}, which is not a field with a rate")
        return self._places[field]

    def part(self, jet: Jet, which: int) -> Expr:
        """The symbol for a jet's real (0) or imaginary (1) part."""
        self._by_symbol[jet.parts[which]] = jet, which
        return jet.parts[which]

    def owner(self, symbol: Expr) -> tuple[Jet, int] | None:
        """The jet and the part that a symbol stands for, if any."""
        return self._by_symbol.get(symbol)

    def within(self, expressions: Iterable[Expr]) -> list[Jet]:
        """The jets on which the expressions depend."""
        symbols = set().union(*(expression.free_symbols for expression in expressions))
        return sorted({self._by_symbol[symbol][0] for symbol in symbols & self._by_symbol.keys()})

    def rewrite(self, expression: Expr, context: str) -> Expr:
        """`expression` with a symbol in place of each part of each jet."""
        return self._rewrite(as_expression(expression, context), context)

    def evaluator(self, expressions: object, jets: Sequence[Jet] = ()) -> Callable[..., Expr]:
        """A NumPy function of (parameters, coordinates, the parts of `jets`)."""
        parts = [part for jet in jets for part in jet.parts]
        return to_numpy([self.parameters, self.coordinates, parts], expressions)

    def _rewrite(self, node: Expr, context: str) -> Expr:
        if node not in self._rewritten:
            self._rewritten[node] = self._rewrite_afresh(node, context)
        return self._rewritten[node]

    def _rewrite_afresh(self, node: Expr, context: str) -> Expr:
        if isinstance(node, sympy.Subs | sympy.Sum | sympy.Product | sympy.Integral):
            if isinstance(done := node.doit(), type(node)):
                raise InputError(f"{context} holds {node}; for the box, use rpo.integral")
            return self._rewrite(done, context)
        if isinstance(node, sympy.Symbol | AppliedUndef):
            if node not in (*self.coordinates, *self.parameters):
                raise InputError(
                    f"{context} uses {node}, which is no parameter, "
                    "no coordinate of the domain and no field with a rate"
                )
            return node
        if isinstance(node, sympy.Derivative):
            result = self._rewrite(node.expr, context)
            for variable in node.variables:
                if variable not in self.coordinates:
                    raise InputError(f"{context} differentiates by {variable}, not in the domain")
                result = self._derivative(result, self.coordinates.index(variable))
            return result
        if isinstance(node, operators.Operator):
            return self._operator(node, self._rewrite(node.args[0], context), context)
        arguments = tuple(self._rewrite(argument, context) for argument in node.args)
        return node if arguments == node.args else node.func(*arguments)

    def _derivative(self, expression: Expr, axis: int) -> Expr:
        """The total derivative along an axis, by the chain rule through every jet."""
        result = expression.diff(self.coordinates[axis])
        for symbol in sorted(expression.free_symbols & self._by_symbol.keys(), key=str):
            jet, which = self._by_symbol[symbol]
            orders = tuple(order + (other == axis) for other, order in enumerate(jet.orders))
            result += expression.diff(symbol) * self.part(replace(jet, orders=orders), which)
        return result

    def _operator(self, node: Expr, operand: Expr, context: str) -> Expr:
        dimension = len(self.coordinates)
        if not dimension:
            raise InputError(f"{context} applies a spatial operator, but there is no domain")
        if isinstance(node, operators.Multiplier):
            if node.args[2] != dimension:
                raise InputError(
                    f"{context} has a multiplier of {node.args[2]} wavenumbers, "
                    f"but the domain has {dimension} coordinates"
                )
            if strangers := node.symbol().free_symbols - {*operators.WAVENUMBERS, *self.parameters}:
                raise InputError(
                    f"{context} has a multiplier that uses {min(map(str, strangers))}; "
                    "it may depend on the wavenumbers and the parameters only"
                )
        if isinstance(node, operators.BoxIntegral):
            at_zero = sympy.Eq(operators.SQUARED_WAVENUMBER, 0)
            symbol = sympy.Piecewise((sympy.Mul(*self.lengths), at_zero), (0, True))
            operand *= sympy.Mul(*self.inside)
        else:
            symbol = node.symbol()
        terms = split(self, operand)
        linear, rest = dict(terms.linear), terms.constant + terms.rest
        result = sympy.S.Zero
        if isinstance(node, operators.Laplacian):  # it is local, so it needs no operand
            for axis in range(dimension):
                result += self._derivative(self._derivative(rest, axis), axis)
        elif rest != 0:
            parts = [part(rest, evaluate=False) for part in (sympy.re, sympy.im)]
            for part, unit in zip(parts if rest.has(sympy.I) else [rest], (1, sympy.I)):
                linear[self._operand(part)] = unit
        for inner, coefficient in linear.items():
            jet, which = self._by_symbol[inner]
            for unit, index in self._multiplier(symbol):
                multiplied = replace(jet, multipliers=tuple(sorted((*jet.multipliers, index))))
                result += unit * coefficient * self.part(multiplied, which)
        return result

    def _operand(self, expression: Expr) -> Expr:
        if expression not in self.operands:
            self.operands[expression] = len(self.real)
            self.real.append(True)
        return self.part(self.undifferentiated(self.operands[expression]), 0)

    def _multiplier(self, expression: Expr) -> list[tuple[Expr, int]]:
        """A symbol as h + i a: the unit and the index of each part that does not vanish."""
        if expression not in self._indices:
            symbol, found = Symbol(expression, self.parameters), []
            random = np.random.default_rng(0).normal(size=(len(self.coordinates), 64))
            probes = random * np.append(0, np.geomspace(1e-3, 1e3, 63))
            sizes = np.abs(symbol(self.generic_values, probes))
            for imaginary, unit in ((False, 1), (True, sympy.I)):
                part = symbol.part(imaginary, self.generic_values, probes)
                if (np.abs(part) > NEGLIGIBLE_PART * sizes).any():
                    found.append((unit, len(self.multipliers)))
                    self.multipliers.append((symbol, imaginary))
            self._indices[expression] = found
        return self._indices[expression]

    def _register(self, index: int, field: Expr) -> None:
        parts = components(field)
        if not all(isinstance(part, sympy.Symbol | AppliedUndef) for part in parts):
            raise InputError(
                f"the key {field} of `rates` must come from real_fields or complex_fields"
            )
        name, axes = parts[0].name.removesuffix(".re"), list(parts[0].args)
        if axes != self.coordinates:
            raise InputError(
                f"field {name} depends on {axes}, but the domain is {self.coordinates}"
            )
        if parts[0] in self.parameters:
            raise InputError(f"{name} is the name of both a field and a parameter")
        self.names.append(name)
        self.real.append(len(parts) == 1)
        for which, part in enumerate(parts):
            self._rewritten[part] = self.part(self.undifferentiated(index), which)


def components(field: Expr) -> list[Expr]:
    """A real field itself, or the real and imaginary parts of a complex one."""
    real, imaginary = as_expression(field).as_real_imag()
    return [real] if imaginary == 0 else [real, imaginary]
