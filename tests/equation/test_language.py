"""Each feature of the equation language, against a closed form or a second formulation."""

import language
import numpy as np
import pytest
import sympy
from helpers import ROOT, run
from language import u, v, x
from scipy.optimize import brentq
from scipy.special import ellipj, ellipk

import rpo


def test_two_real_fields_have_the_orbit_of_the_complex_one(orbit14):
    values = orbit14.state(np.linspace(0, orbit14.period, 41))[:, ::2]
    guess = np.stack([values.real, values.imag], axis=1) * 1.02
    orbit = rpo.solve(language.real_cgle, period=0.113, guess=guess)
    assert (orbit.period, *orbit.drift) == pytest.approx((orbit14.period, *orbit14.drift), abs=1e-7)
    np.testing.assert_allclose(
        orbit.spectrum.exponents[:8], orbit14.spectrum.exponents[:8], atol=2e-4
    )


def test_the_flame_has_its_one_pole_solution():
    """u = -2ν sin x/(cosh b - cos x), with coth b = 1/ν (Thual, Frisch and Hénon 1985)."""
    grid = 2 * np.pi * np.arange(32) / 32
    solution = rpo.solve(language.flame, guess=-np.sin(grid), kind="equilibrium")
    grid = np.linspace(0, 2 * np.pi, solution.resolution[0], endpoint=False)
    exact = -1.2 * np.sin(grid) / (np.cosh(np.arctanh(0.6)) - np.cos(grid))
    np.testing.assert_allclose(solution.state(), exact, atol=1e-7)


def test_global_coupling_moves_the_uniform_state_and_only_its_uniform_perturbation():
    wave = rpo.solve(language.global_cgle, guess=np.full(16, 3.9), kind="relative equilibrium")
    power = 16 / 1.1
    assert wave.drift[0] == pytest.approx(5 * power - 0.5)
    rates = [
        np.linalg.eigvals(
            [[-(k**2) - 2 * power, -7 * k**2 + 0.5], [7 * k**2 - 0.5 - 10 * power, -(k**2)]]
        )
        for k in range(1, 8)
    ]
    assert wave.spectrum.leading_exponent == pytest.approx(np.real(rates).max())


def test_chafee_infante_has_its_elliptic_hump():
    modulus = brentq(lambda m: (1 + m) * (2 * ellipk(m) / np.pi) ** 2 - 5, 0.1, 0.999)
    speed = 2 * ellipk(modulus) / np.pi
    hump = rpo.solve(
        language.chafee_infante,
        guess=2 * np.sin((np.arange(16) + 0.5) * np.pi / 16),
        kind="equilibrium",
    )
    grid = (np.arange(hump.resolution[0]) + 0.5) * np.pi / hump.resolution[0]
    height = np.sqrt(2 * modulus) * speed
    assert height == pytest.approx(2.17278251)
    np.testing.assert_allclose(hump.state(), height * ellipj(speed * grid, modulus)[0], atol=1e-8)
    assert hump.spectrum.leading_exponent == pytest.approx(-7.081476, abs=1e-6)
    assert hump.averages["mass"] == pytest.approx(2 * np.sqrt(2) * np.arctanh(np.sqrt(modulus)))
    assert rpo.verify(hump, problem=language.chafee_infante)


@pytest.mark.slow
def test_walls_give_the_odd_subspace_of_twice_the_box(tmp_path):
    [walled] = rpo.search(language.walled_ks, tmp_path / "walls", period=(10, 60), count=1)
    half = walled.state(np.linspace(0, walled.period, 65))
    # The grid between walls lies half a cell off the periodic one, which a translation absorbs.
    odd = rpo.solve(
        rpo.Problem("ks", L=38.5), period=walled.period, guess=np.hstack([half, -half[:, ::-1]])
    )
    assert odd.period == pytest.approx(walled.period, rel=1e-7)
    for exponent in walled.spectrum.exponents[:3]:
        assert np.abs(odd.spectrum.exponents - exponent).min() < 1e-4
    (tmp_path / "walled_ks.py").write_text(
        "from language import walled_ks as f\ndef walled_ks(L=19.25): return f(L)"
    )
    flags = ("--problem", tmp_path / "walled_ks.py", "-o", tmp_path / "fine")
    run(
        "refine",
        walled.file,
        "--resolution",
        130,
        70,
        *flags,
        ranks=3,
        PYTHONPATH=f"{ROOT}:{ROOT / 'tests'}",
    )
    assert rpo.Catalogue(tmp_path / "fine")[0].period == pytest.approx(walled.period, rel=1e-6)
    rpo.export_table(walled, tmp_path / "table.csv")
    [copy] = rpo.import_table(language.walled_ks, tmp_path / "table.csv", tmp_path / "copy")
    assert copy.period == pytest.approx(walled.period, rel=1e-8)
    assert rpo.plot(walled, "spacetime").get_xlim()[1] == pytest.approx(19.25, rel=0.01)


@pytest.mark.parametrize("count", [5, pytest.param(40, marks=pytest.mark.slow)])
def test_an_integer_parameter_sizes_the_ring(count):
    problem = rpo.Problem(language.lorenz96, N=float(count), F=0.5)
    rest = rpo.solve(problem, guess=np.full(count, 0.4), kind="equilibrium")
    angles = 2 * np.pi * np.arange(1, count) / count
    growth = (np.cos(angles) - np.cos(2 * angles)).max()
    assert rest.parameters == {"N": count, "F": 0.5}
    branch = rpo.follow(rest, "F", 1.01 / growth, problem=problem, max_step=0.2)
    assert list(branch) and branch.bifurcations[0].parameters["F"] == pytest.approx(1 / growth)
    with pytest.raises(rpo.InputError, match="N is an integer"):
        problem.with_parameters(N=5.5)


WALLS = {x: rpo.Walls(3, dirichlet=[u])}


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: rpo.Equation({u: u.diff(x, 2) + u**2}, WALLS), r"term u\(x\)\*\*2 .* must be odd"),
        (lambda: rpo.Equation({u: u.diff(x, 2) + 1}, WALLS), "term 1 "),
        (lambda: rpo.Equation({u: u.diff(x) - u**3}, WALLS), r"term Derivative\(u"),
        (lambda: rpo.Equation({u: -u, v: u - v}, WALLS), r"term u\(x\) in the rate of v.*no flux"),
        (lambda: rpo.Equation({v: -v}, WALLS), "`dirichlet` names u"),
        (lambda: rpo.Equation({u: -u}, WALLS, {"S": rpo.Translation(x)}), "has walls"),
        (lambda: rpo.Equation({u: rpo.multiplier(lambda k, m: k, u)}, {x: 1}), "2 wavenumbers"),
        (lambda: rpo.Equation({u: rpo.multiplier(lambda k: k, u)}, {x: 1}), "not real"),
        (lambda: rpo.Equation({u: rpo.multiplier(lambda k: np.exp(k), u)}, {x: 1}), "SymPy's"),
        (lambda: rpo.Equation({u: rpo.multiplier(lambda k: k * x, u)}, {x: 1}), "uses x"),
        (lambda: rpo.Equation({u: rpo.multiplier(u, abs)}, {x: 1}), "function first"),
        (lambda: rpo.Equation({x: rpo.laplacian(x)}), "no domain"),
        (lambda: rpo.Equation({u: sympy.Integral(u, (x, 0, 1))}, {x: 1}), "rpo.integral"),
    ],
)
def test_a_mistake_is_named(make, message):
    def equation():
        return make()

    with pytest.raises(rpo.InputError, match=message):
        rpo.Problem(equation)
