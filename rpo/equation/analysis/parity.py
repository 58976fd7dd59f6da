"""Learn properties of an expression from its values at random points: reality and parity."""

import numpy as np
import sympy

from rpo.core.arrays import Array
from rpo.core.errors import InputError
from rpo.equation.analysis.jets import Jet, Jets
from rpo.equation.analysis.numeric import to_numpy
from rpo.equation.language.declaration import Expr

POINTS = 64
# Two values that agree this closely are equal but for round-off.
EQUAL = 1e-9


def is_real(jets: Jets, expression: Expr) -> bool:
    if not expression.has(sympy.I):
        return True
    values = _values(jets, expression, set())
    return not (np.abs(values.imag) > EQUAL * np.abs(values)).any()


class Parities:
    """Which sources are odd in a mirror at the wall x=0, for each axis with walls."""

    def __init__(self, jets: Jets, odd_fields: Array) -> None:
        self._jets = jets
        self.odd = np.zeros((len(jets.real), len(jets.coordinates)), bool)
        """(source, axis)."""
        self.odd[: len(odd_fields)] = odd_fields
        for operand, source in jets.operands.items():
            if not operand.has(*jets.inside):  # of an integrand, only the mean is used
                for axis in jets.walls:
                    self.odd[source, axis] = self._has(operand, axis, odd=True)

    def require(self, field: int, rate: Expr) -> None:
        """Refuse a rate that would turn a sine series into a cosine series, or the reverse."""
        jets, name = self._jets, self._jets.names[field]
        for axis in jets.walls:
            odd, x = bool(self.odd[field, axis]), jets.coordinates[axis]
            if self._has(jets.rewrite(rate, name), axis, odd):
                continue
            terms = sympy.Add.make_args(sympy.expand_mul(rate, deep=False))
            broken = [term for term in terms if not self._has(jets.rewrite(term, name), axis, odd)]
            condition = "vanishes" if odd else "has no flux"
            raise InputError(
                f"the term {(broken or [rate])[0]} in the rate of {name} breaks the walls along "
                f"{x}: {name} {condition} there, so each term must be {'odd' if odd else 'even'} "
                "about them"
            )

    def _has(self, expression: Expr, axis: int, odd: bool) -> bool:
        flipped = {self._jets.coordinates[axis]}
        for jet in self._jets.within([expression]):
            if (sign := self._sign(jet, axis)) == 0:
                return False
            flipped |= set(jet.parts) if sign < 0 else set()
        plain, mirrored = (_values(self._jets, expression, s) for s in (set(), flipped))
        return _same(mirrored, -plain if odd else plain)

    def _sign(self, jet: Jet, axis: int) -> int:
        """+1 for an even jet, -1 for an odd one, and 0 for one that is neither."""
        jets, odd = self._jets, bool(self.odd[jet.source, axis])
        for operand, source in jets.operands.items():
            if source == jet.source and not (
                operand.has(*jets.inside) or self._has(operand, axis, odd)
            ):
                return 0
        sign = (-1) ** (jet.orders[axis] + odd)
        waves = np.random.default_rng(0).normal(size=(len(jets.coordinates), POINTS))
        mirror = np.where(np.arange(len(waves)) == axis, -1, 1)[:, None]
        for symbol, imaginary in (jets.multipliers[index] for index in jet.multipliers):
            plain, mirrored = (
                symbol.part(imaginary, jets.generic_values, k) for k in (waves, mirror * waves)
            )
            sign *= 1 if _same(plain, mirrored) else -1 if _same(plain, -mirrored) else 0
        return int(sign)


def _same(first: Array, second: Array) -> bool:
    return bool(np.allclose(first, second, rtol=EQUAL, atol=0, equal_nan=True))


def _values(jets: Jets, expression: Expr, flipped: set[Expr]) -> Array:
    """The expression at the same random points on every call, with some symbols negated."""
    symbols = sorted(expression.free_symbols - set(jets.parameters), key=str)
    points = np.random.default_rng(0).normal(size=(len(symbols), POINTS))
    points[:, : POINTS // 2] = np.abs(points[:, : POINTS // 2])  # for roots and logarithms
    points[[symbol in flipped for symbol in symbols]] *= -1
    function = to_numpy([jets.parameters, symbols], expression)
    with np.errstate(all="ignore"):
        return function(np.array(jets.generic_values), points) + np.zeros(POINTS, complex)
