"""The generated C is the user's expression: against mpmath, SciPy and closed forms."""

import random
from unittest.mock import Mock

import mpmath
import numpy as np
import pytest
import sympy
from helpers import ROOT, linearised, product, random_loop
from scipy.optimize import fsolve
from sympy import Abs, I, Max, Min, Piecewise, Rational, conjugate, im, re

import rpo
from rpo.kernels.codegen import pointwise, program
from rpo.timestepping.vector_field import ode_functions, ode_jacobians, vector_field

TRIGONOMETRIC = ["sin", "cos", "tan", "sinh", "cosh", "tanh"]
RECIPROCAL = ["cot", "sec", "csc", "coth", "sech", "acot", "asec", "acoth", "sinc"]
ANALYTIC = ["exp", "log", "sqrt", *TRIGONOMETRIC, *(f"a{f}" for f in TRIGONOMETRIC), *RECIPROCAL]
CONSTANTS = [2, -3, Rational(1, 3), 0.7, I, 1 - 2 * I, sympy.pi, sympy.E]
EXPONENTS = [2, 3, -1, -2, 1.5, Rational(1, 3), Rational(-5, 2), I, 2.0]
A, u = rpo.complex_fields("A"), rpo.real_fields("u")
k = sympy.Symbol("k", real=True)


def tree(rng, depth):
    """A random expression, and the same thing written directly for mpmath."""
    if depth == 0:
        leaf = rng.choice(["A", "A", "mixed", "constant"])
        if leaf == "constant":
            number = rng.choice(CONSTANTS)
            return number * A, lambda a, _: complex(number) * a
        return (A, lambda a, _: a) if leaf == "A" else (u + I * k, lambda _, v: v + 0.4j)
    (first, f), (second, g) = tree(rng, depth - 1), tree(rng, rng.randrange(depth))
    name, power = rng.choice(ANALYTIC), rng.choice(EXPONENTS)
    call = lambda *z: getattr(mpmath, name)(f(*z))  # noqa: E731
    return rng.choice(
        [
            *[lambda: (getattr(sympy, name)(first), call)] * 5,
            lambda: (first + second, lambda *z: f(*z) + g(*z)),
            lambda: (first * second, lambda *z: f(*z) * g(*z)),
            lambda: (first**power, lambda *z: f(*z) ** complex(power)),
            lambda: (first**second, lambda *z: f(*z) ** g(*z)),
            lambda: (conjugate(first), lambda *z: mpmath.conj(f(*z))),
            lambda: (Abs(first, evaluate=False) * second, lambda *z: abs(f(*z)) * g(*z)),
            lambda: (Max(u, re(A)) * first, lambda a, v: max(v, a.real) * f(a, v)),
            lambda: (Min(u, im(A), 1) * first, lambda a, v: min(v, a.imag, 1) * f(a, v)),
            lambda: (
                Piecewise((first, u > re(A)), (second, True)),
                lambda a, v: f(a, v) if v > a.real else g(a, v),
            ),
        ]
    )()


def problem_with(rate):
    def equation(k=0.4):
        return rpo.Equation({A: rate, u: -u})

    return rpo.Problem(equation)


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 72))]
)
def test_random_expressions_have_their_values_and_derivatives(seed):
    expression, exact = tree(random.Random(seed), 3)
    problem, points = problem_with(expression), np.random.default_rng(seed).normal(size=(6, 3))
    states = np.column_stack([points[:, 0] + 1j * points[:, 1], points[:, 2]])
    rates, jacobian = ode_functions(problem)
    results = zip(points, vector_field(problem, states), ode_jacobians(problem, states))
    compared = 0
    with mpmath.workdps(40):
        for point, rate, matrix in results:

            def at(change, point=point):
                x, y, v = (mpmath.mpf(a) + b for a, b in zip(point, change))
                return exact(mpmath.mpc(x, y), v)

            value, step = complex(at([0, 0, 0])), mpmath.mpf(1e-15)
            slopes = np.array(
                [complex((at(step * e) - at(-step * e)) / (2 * step)) for e in np.eye(3)]
            )
            if max(abs(value), *np.abs(slopes)) > 1e6:  # round-off in the point would matter
                continue
            compared += 1
            assert [rate[0], complex(*rates(point)[:2])] == pytest.approx([value] * 2, 1e-9, 1e-11)
            for rows in (matrix, jacobian(point)):
                assert rows[0] + 1j * rows[1] == pytest.approx(slopes, 1e-7, 1e-9)
    assert compared
    assert all(finding.passed for finding in rpo.check(problem) if "compiled" in finding.subject)


@pytest.mark.parametrize(
    "name, term",
    [
        ("phase", lambda a: np.exp(1j * abs(a) ** 2)),
        ("constant", lambda a: np.exp(2j) * abs(a) ** 2),
        ("power", lambda a: a**1.5),
        ("arcsine", np.arcsin),
        ("large", lambda a: a**2),
    ],
)
def test_terms_that_continuation_turns_on(name, term):
    start = rpo.solve(ROOT / "tests/cases/terms.py", guess=[0.5 + 0.5j], kind="equilibrium")
    end = list(rpo.follow(start, name, 0.3, max_step=0.2))[-1]

    def rate(point):
        value = (1 + 1j) / 2 - complex(*point) - 0.3 * term(complex(*point))
        return value.real, value.imag

    assert end.state()[0] == pytest.approx(complex(*fsolve(rate, [0.5, 0.5], xtol=1e-12)), abs=1e-9)
    assert rpo.verify(end)


@pytest.mark.parametrize(
    "rate, cause",
    [
        (sympy.erf(A), "erf.*complex argument"),
        (sympy.besselj(0, u), "besselj"),
        (sympy.gamma(u), "polygamma"),
        (10**400 * A**2, "beyond double precision"),
    ],
)
def test_what_cannot_be_compiled_is_refused_by_name(rate, cause):
    with pytest.raises(rpo.InputError, match=cause):
        rpo.check(problem_with(rate))


def test_a_wrongly_compiled_term_fails_the_check(monkeypatch):
    monkeypatch.setitem(program._IN_OTHER_TERMS, sympy.sech, sympy.cosh)
    findings = rpo.check(problem_with(sympy.sech(A)))
    assert "compiled term" in [finding.subject for finding in findings if not finding.passed]


def test_a_modulus_has_a_derivative_at_zero():
    jacobian = ode_functions(problem_with(abs(A) * A + 2 * I * A))[1]
    np.testing.assert_array_equal(jacobian(np.zeros(3))[:2, :2], [[0, -2], [2, 0]])


def test_expressions_are_not_expanded():
    def equation():
        x, y = rpo.real_fields("x y")
        bump = sympy.exp(-(((x - 30) ** 2 + (y - 30) ** 2) ** 2))
        return rpo.Equation({x: bump, y: (x - y + 1) ** 40})

    rates = vector_field(rpo.Problem(equation), np.array([[30.5, 30.5]], complex))
    assert rates[0] == pytest.approx([np.exp(-0.25), 1])


def lorenz96(n: int = 40, forcing=8.0):
    x = rpo.real_fields(" ".join(f"x{i}" for i in range(n)))
    return rpo.Equation(
        {x[i]: (x[(i + 1) % n] - x[i - 2]) * x[i - 1] - x[i] + forcing for i in range(n)}
    )


def test_a_ring_has_its_rates_and_its_jacobian():
    problem, x = rpo.Problem(lorenz96, n=99), np.random.default_rng(0).normal(size=99)
    after, before, second = (np.roll(np.eye(99), shift, axis=1) for shift in (1, -1, -2))
    exact = (after @ x - second @ x) * (before @ x) - x + 8
    matrix = (before @ x)[:, None] * (after - second) + ((after - second) @ x)[:, None] * before
    rates, jacobian = ode_functions(problem)
    for found in (rates(x), vector_field(problem, x[None] + 0j)[0]):
        np.testing.assert_allclose(found, exact, atol=1e-13)
    for found in (jacobian(x), ode_jacobians(problem, x[None] + 0j)[0]):
        np.testing.assert_allclose(found, matrix - np.eye(99), atol=1e-13)


def test_the_adjoint_of_a_ring_is_the_transpose():
    problem = rpo.Problem(lorenz96, n=99)
    system = linearised(problem, random_loop(problem, 0))
    left, right = np.random.default_rng(0).normal(size=(2, len(system.start)))
    assert left @ product(system, right) == pytest.approx(right @ product(system, left, True))


def test_the_code_of_a_ring_does_not_grow_with_it(monkeypatch):
    sources = []
    monkeypatch.setattr(pointwise, "load", lambda source, **_: sources.append(source) or Mock())
    for n in (120, 360):
        pointwise.Kernel(rpo.Problem(lorenz96, n=n).definition)
    small, large = (source.count(";") for source in sources)
    assert large < 1.5 * small


def test_an_observable_keeps_the_brackets_of_a_reciprocal_function():
    def equation():
        return rpo.Equation({u: -u}, observables={"bump": 3 / sympy.sech(u) ** 1.5})

    observed = rpo.Problem(equation).observe(np.array([[0.7 + 0j]]))
    assert observed["bump"] == pytest.approx(3 * np.cosh(0.7) ** 1.5, 1e-14)
