"""Find the linear terms of an expression, and its degree, without expanding it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import TYPE_CHECKING

import sympy

from rpo.core.errors import InputError
from rpo.equation.language.declaration import Expr

if TYPE_CHECKING:
    from rpo.equation.analysis.jets import Jets

# A higher power of a sum is left whole, since multiplying it out would lose digits.
MAX_MULTIPLIED_POWER = 4


@dataclass(frozen=True)
class Terms:
    """constant + Σ coefficient · symbol + rest. Only `rest` is nonlinear or varies in space."""

    constant: Expr = sympy.S.Zero
    linear: dict[Expr, Expr] = field(default_factory=dict)
    rest: Expr = sympy.S.Zero

    @property
    def varying(self) -> Expr:
        return sympy.Add(*(c * symbol for symbol, c in self.linear.items()), self.rest)

    @classmethod
    def total(cls, parts: Sequence[Terms]) -> Terms:
        """Their sum, in time proportional to their number."""
        coefficients = defaultdict(list)
        for part in parts:
            for symbol, coefficient in part.linear.items():
                coefficients[symbol].append(coefficient)
        return cls(
            sympy.Add(*(part.constant for part in parts)),
            {symbol: sympy.Add(*each) for symbol, each in coefficients.items()},
            sympy.Add(*(part.rest for part in parts)),
        )

    def __mul__(self, other: Terms) -> Terms:
        both = Terms(self.constant * other.constant, rest=self.varying * other.varying)
        return Terms.total(
            [both, self._varying_times(other.constant), other._varying_times(self.constant)]
        )

    def _varying_times(self, factor: Expr) -> Terms:
        if factor == 0:
            return Terms()
        return Terms(
            linear={s: factor * c for s, c in self.linear.items()}, rest=factor * self.rest
        )


def split(jets: Jets, expression: Expr) -> Terms:
    """The terms of a rewritten expression. Products are multiplied out no further than needed."""
    if expression.free_symbols <= set(jets.parameters):
        return Terms(expression)
    if jets.owner(expression):
        return Terms(linear={expression: sympy.S.One})
    if expression.is_Add:
        return Terms.total([split(jets, term) for term in expression.args])
    if expression.is_Mul:
        factors = [split(jets, factor) for factor in expression.args]
    elif (
        expression.is_Pow
        and expression.exp.is_Integer
        and 0 < expression.exp <= MAX_MULTIPLIED_POWER
    ):
        factors = [split(jets, expression.base)] * int(expression.exp)
    else:
        return Terms(rest=expression)
    # An ODE gains nothing from linear terms that cancel far from the origin, as in (x - 500)**3.
    shifted = sum(factor.constant != 0 and factor.varying != 0 for factor in factors)
    if shifted > 1 and not jets.coordinates:
        return Terms(rest=expression)
    product = reduce(Terms.__mul__, factors)
    return product if product.linear or product.constant != 0 else Terms(rest=expression)


def degree(jets: Jets, expression: Expr) -> int | None:
    """The degree in the jets, or None if it is no polynomial in them.

    A function of the coordinates spreads a spectrum as a field does, so it counts as one.
    """
    if not jets.within([expression]):
        return int(not expression.free_symbols <= set(jets.parameters))
    if expression.is_Symbol:
        return 1
    if expression.is_Pow:
        base, power = degree(jets, expression.base), expression.exp
        whole = power.is_Number and power > 0 and power == int(power)
        return base * int(power) if base is not None and whole else None
    if not isinstance(expression, sympy.Add | sympy.Mul | sympy.re | sympy.im | sympy.conjugate):
        return None
    degrees = [degree(jets, argument) for argument in expression.args]
    known = [d for d in degrees if d is not None]
    return None if known != degrees else sum(known) if expression.is_Mul else max(known)


def holomorphic_coefficient(of_real_part: Expr, of_imaginary_part: Expr) -> Expr:
    """The c in a Re w + b Im w = c w + d conj(w), which is (a - ib)/2."""
    return sympy.expand_mul((of_real_part - sympy.I * of_imaginary_part) / 2)


def field_coefficients(jets: Jets, expression: Expr, context: str) -> dict[int, Expr]:
    """The c[f] with expression = Σ c[f] field_f, where nothing else may appear."""
    terms, coefficients = split(jets, sympy.expand(expression)), {}
    left = dict(terms.linear)
    for index in {jet.source for jet in jets.within(left) if jet.source < len(jets.fields)}:
        real, imaginary = jets.undifferentiated(index).parts
        coefficients[index] = left.pop(real, sympy.S.Zero)
        if not jets.real[index]:
            left[imaginary] = sympy.expand(left.get(imaginary, 0) - sympy.I * coefficients[index])
    if any(term != 0 for term in (terms.constant, terms.rest, *left.values())):
        raise InputError(f"{context} must be linear in the fields, with no derivatives")
    return coefficients
