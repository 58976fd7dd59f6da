"""Branches whose bifurcations are known in closed form, or from SciPy."""

import numpy as np
import pytest
from judges import Ode
from scipy.optimize import brentq
from sympy import I, exp, pi

import rpo

pytestmark = pytest.mark.slow


def followed(equation, state, parameter, to, folder):
    """The branch of the equilibrium near `state`, followed to its end."""
    start = rpo.solve(equation, guess=np.array(state), kind="equilibrium")
    return continued(start, equation, parameter, to, folder)


def continued(start, equation, parameter, to, folder, **options):
    branch = rpo.follow(start, parameter, to, folder, problem=equation, **options)
    solutions = list(branch)
    assert solutions[-1].parameters[parameter] == to, branch.ending
    for point in {*solutions[::10], *branch.bifurcations, solutions[-1]}:
        assert rpo.verify(point.file), point
    return [(s.bifurcation, s.parameters[parameter]) for s in solutions if s.bifurcation], solutions


def points(*expected):
    return [(kind, pytest.approx(value, rel=1e-6)) for kind, value in expected]


def budworm(r=0.2, k=10):
    n = rpo.real_fields("n")
    return rpo.Equation({n: r * n * (1 - n / k) - n**2 / (1 + n**2)})


def test_the_folds_of_the_spruce_budworm(tmp_path):
    """At a fold k = 2n³/(n² - 1) and r = 2n³/(1 + n²)²."""
    sizes = np.sort(np.roots([2, -10, 0, 10]))[1:]
    folds = [("fold", 2 * n**3 / (1 + n**2) ** 2) for n in sizes]
    assert followed(budworm, [0.2], "r", 0.8, tmp_path)[0] == points(*folds)


def toggle(alpha=1):
    u, v = rpo.real_fields("u v")
    return rpo.Equation({u: alpha / (1 + v**2) - u, v: alpha / (1 + u**2) - v})


def test_the_pitchfork_of_the_toggle_switch(tmp_path):
    """Past α = 2, u and v are the roots of s² - αs + 1."""
    found, solutions = followed(toggle, [0.7, 0.7], "alpha", 3, tmp_path / "even")
    assert found == points(("branch point", 2))
    fork = next(s for s in solutions if s.bifurcation)
    end = continued(fork, toggle, "alpha", 3, tmp_path / "uneven", switch=True)[1][-1]
    assert sorted(end.state(0.0).real) == pytest.approx(sorted(np.roots([1, -3, 1])))


def semenov(heating=0.05):
    theta = rpo.real_fields("theta")
    return rpo.Equation({theta: heating * exp(theta / (1 + theta / 5)) - theta})


def test_ignition_and_extinction_in_a_thermal_explosion(tmp_path):
    """The folds have θ = (1 + θ/5)²."""
    folds = [("fold", t * np.exp(-t / (1 + t / 5))) for t in np.sort(np.roots([1, -15, 25]))]
    assert followed(semenov, [0.05], "heating", 0.7, tmp_path)[0] == points(*folds)


def genesio_tesi(c=2, a=1.2, b=2.92):
    x, v, w = rpo.real_fields("x v w")
    return rpo.Equation({x: v, v: w, w: -c * x - b * v - a * w + x**2})


def test_from_a_hopf_point_to_a_period_doubling(tmp_path):
    """The Hopf point has c = ab, and at the doubling the multipliers are 1, -1 and -exp(-aT)."""
    found, solutions = followed(genesio_tesi, [0.0, 0, 0], "c", 4, tmp_path / "rest")
    assert found == points(("hopf", 1.2 * 2.92))
    hopf = next(s for s in solutions if s.bifurcation)
    found, cycles = continued(hopf, genesio_tesi, "c", 5.5, tmp_path / "cycles", switch=True)
    assert [kind for kind, _ in found] == ["period doubling"]
    flip = next(s for s in cycles if s.bifurcation)
    judge, state = Ode(genesio_tesi, **flip.parameters), flip.state(0.0).real
    assert judge.returns(state, 1.1 * flip.period) == pytest.approx([flip.period], rel=1e-7)
    assert judge.exponents(state, flip.period) == pytest.approx([0, 0, -1.2], abs=1e-5)


def maxwell_bloch(pump=2, kappa=4, gamma=0.5):
    """A laser's field, polarisation and inversion."""
    E, P, D = rpo.real_fields("E P D")
    return rpo.Equation({E: kappa * (P - E), P: E * D - P, D: gamma * (pump - D - E * P)})


def test_the_second_threshold_of_a_laser(tmp_path):
    threshold = 4 * (4 + 0.5 + 3) / (4 - 0.5 - 1)
    found = followed(maxwell_bloch, [1.0, 1, 1], "pump", 20, tmp_path)[0]
    assert found == points(("hopf", threshold))


def schnakenberg(d=5, a=0.1, b=0.9):
    x = rpo.coordinates("x")
    u, v = rpo.real_fields("u v", x)
    return rpo.Equation(
        {u: u.diff(x, 2) + a - u + u**2 * v, v: d * v.diff(x, 2) + b - u**2 * v},
        domain={x: 50},
        symmetries={"S": rpo.Translation(x)},
    )


def test_the_turing_points_of_schnakenberg(tmp_path):
    """The mode k is neutral where (0.8 - k²)(-1 - d k²) + 1.8 = 0."""
    squares = (2 * np.pi * np.arange(1, 8) / 50) ** 2
    onsets = np.sort((1 + squares) / (squares * (0.8 - squares)))
    found = followed(schnakenberg, np.outer([1, 0.9], np.ones(16)), "d", 10, tmp_path)[0]
    assert found == points(*(("branch point", d) for d in onsets[onsets < 10]))


def lugiato_lefever(pump=0.5, detuning=1):
    x = rpo.coordinates("x")
    E = rpo.complex_fields("E", x)
    rate = pump - (1 + I * detuning) * E + I * abs(E) ** 2 * E + I * E.diff(x, 2)
    return rpo.Equation({E: rate}, domain={x: 2 * pi}, symmetries={"S": rpo.Translation(x)})


def test_the_onset_of_a_frequency_comb(tmp_path):
    """With ρ = |E|², the mode k is neutral where ρ² - (2ρ - 1 - k²)² = 1."""
    intensity = brentq(lambda rho: rho**2 - (2 * rho - 2) ** 2 - 1, 0.5, 1.2)
    onset = np.sqrt(intensity * (1 + (intensity - 1) ** 2))
    found = followed(lugiato_lefever, np.full(16, 0.3 - 0.25j), "pump", 1.2, tmp_path)[0]
    assert found == points(("branch point", onset))


def epidemic(contact=0.05, recovery=0.1, births=1e-4):
    """Shares of a population, of which very few are infected."""
    s, i = rpo.real_fields("s i")
    cases = contact * s * i
    return rpo.Equation({s: births * (1 - s) - cases, i: cases - (recovery + births) * i})


def test_the_epidemic_threshold(tmp_path):
    found, solutions = followed(epidemic, [1.0, 0], "contact", 0.3, tmp_path / "healthy")
    assert found == points(("branch point", 0.1001))
    fork = next(s for s in solutions if s.bifurcation)
    end = continued(fork, epidemic, "contact", 0.3, tmp_path / "endemic", switch=True)[1][-1]
    assert end.state(0.0).real == pytest.approx([0.1001 / 0.3, 1e-4 * (1 / 0.1001 - 1 / 0.3)])


def bautin(mu=-1):
    z = rpo.complex_fields("z")
    return rpo.Equation({z: (mu + I + (2 + I) * abs(z) ** 2 - abs(z) ** 4) * z})


def test_a_fold_of_cycles(tmp_path):
    """Cycles have μ + 2r² - r⁴ = 0 and the frequency 1 + r²."""
    problem = rpo.Problem(bautin, mu=-0.75)
    small = rpo.solve(problem, guess=np.array([0.71 + 0j]), period=4.2)
    assert small.period == pytest.approx(2 * np.pi / 1.5)
    branch = rpo.follow(small, "mu", -2, tmp_path, problem=bautin, max_points=60)
    fold = next(s for s in branch if s.bifurcation)
    assert (fold.bifurcation, fold.parameters["mu"]) == points(("fold", -1))[0]
    assert fold.period == pytest.approx(np.pi, rel=1e-5)
