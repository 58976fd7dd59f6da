"""Expressions evaluated by NumPy, against SymPy's own arbitrary precision."""

import numpy as np
import pytest
import sympy as sp

from rpo.equation.analysis.numeric import to_numpy

x, a = sp.symbols("x a", real=True)
EXPRESSIONS = [
    *(x**5 / 3 - x**-2 + 10**20 * a, sp.sqrt(x + sp.I), (-2) ** x, 2**-x, sp.pi**a * sp.E),
    *(sp.sech(x) ** a, sp.atan2(x, a), sp.arg(x + sp.I), sp.sinc(x), sp.cot(x), sp.acosh(2 + x**2)),
    *(sp.erfi(x), sp.gamma(x + 2), sp.besselj(1, x), sp.polygamma(1, x + 2), sp.LambertW(x**2)),
    *(sp.Max(x, a, 0), sp.Min(x, a), sp.sign(x + sp.I), sp.Heaviside(x), sp.floor(3 * x), x % a),
    sp.Piecewise((x, (x > 0) & (x < a)), (a, sp.Ne(x, 1) | (a > 2)), (0, True)),
]


@pytest.mark.parametrize("expression", EXPRESSIONS, ids=str)
def test_values_agree(expression):
    points = np.array([-0.7, 0.2, 1.3])
    exact = [complex(expression.subs({x: point, a: 0.6})) for point in points]
    assert to_numpy([[a], [x]], expression)([0.6], [points]) + 0 * points == pytest.approx(exact)
