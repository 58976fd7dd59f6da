"""The generated C is the user's expression: against mpmath, SciPy and closed forms."""

import os
import random
import sys
from concurrent.futures import ThreadPoolExecutor

import mpmath
import numpy as np
import pytest
import sympy
from helpers import ROOT, launch
from scipy.optimize import fsolve
from sympy import Abs, I, Max, Min, Piecewise, Rational, conjugate, im, re

import rpo
from rpo.kernels.codegen import program
from rpo.kernels.fftw import transform
from rpo.timestepping.etdrk4 import Etdrk4, ode_functions, ode_jacobians, vector_field

ANALYTIC = [
    *(
        [
            "exp",
            "log",
            "sqrt",
            "sin",
            "cos",
            "tan",
            "sinh",
            "cosh",
            "tanh",
            "asin",
            "acos",
            "atan",
            "asinh",
            "acosh",
            "atanh",
        ]
    ),
    *(["cot", "sec", "csc", "coth", "sech", "acot", "asec", "acoth", "sinc"]),
]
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


def test_threads_share_no_buffers(ks_orbit):
    problem, loop = rpo.Problem("ks"), ks_orbit.load_loop()

    def end(fraction):
        return Etdrk4(problem, loop.shape, 5.0, 0.005).path(loop.states(fraction), 1)[1]

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(end, range(8)))
        spectra = list(pool.map(lambda _: rpo.floquet(ks_orbit, 4).exponents, range(2)))
    np.testing.assert_array_equal(together, [end(time) for time in range(8)])
    np.testing.assert_allclose(spectra, [ks_orbit.spectrum.exponents[:4]] * 2, atol=1e-4)


def test_a_damaged_or_unwritable_cache_is_rebuilt_or_bypassed(tmp_path):
    script = (
        "import cffi; from rpo.kernels.compiler import compiled\n"
        "ffi = cffi.FFI(); ffi.cdef('int seven(void);')\n"
        "print(compiled('int seven(void) { return 7; }', [], ffi.dlopen).seven())"
    )

    def answer(cache, **variables):
        return launch([sys.executable, "-c", script], RPO_CACHE=str(cache), **variables).stdout

    assert answer(tmp_path) == "7\n"
    [built] = tmp_path.iterdir()
    os.truncate(built, 3000)
    assert answer(tmp_path) == "7\n"
    assert answer(tmp_path, PATH="") == "7\n"  # with no compiler at hand, so from the cache
    assert answer(built / "no folder can be made here") == "7\n"


def test_a_plan_that_fftw_refuses_is_an_error():
    plans = transform.Geometry((1, 3), (1, 4))
    plans.padded = (1, 0)
    with pytest.raises(rpo.InputError, match="FFTW cannot plan"):
        plans._plan(0, True, [np.zeros(8, complex), np.zeros(8, complex)])


def test_an_observable_keeps_the_brackets_of_a_reciprocal_function():
    def equation():
        return rpo.Equation({u: -u}, observables={"bump": 3 / sympy.sech(u) ** 1.5})

    observed = rpo.Problem(equation).observe(np.array([[0.7 + 0j]]))
    assert observed["bump"] == pytest.approx(3 * np.cosh(0.7) ** 1.5, 1e-14)
