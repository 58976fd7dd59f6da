"""The special points of four of AUTO-07p's demos.

The values are those printed in test/hyper.all of github.com/auto-07p/auto-07p (commit 06d21ce), to
six digits. The equations are those of its demos/abc, demos/lor, demos/pp3 and demos/tor.
"""

import numpy as np
import pytest
from branch_tools import CASES, Followed, equilibrium, special
from scipy.integrate import solve_ivp
from sympy import exp

import rpo

pytestmark = pytest.mark.slow
STEP = 0.06


def switched(point, parameter, to, **options):
    return Followed(point, parameter, to, switch=True, max_step=STEP, **options)


def abc(D=0.0, alpha=1, beta=1.55, B=8, S=0.04):
    """Two exothermic reactions in turn, A → B → C, in a stirred tank."""
    a, b, theta = rpo.real_fields("a b theta")
    first, second = D * exp(theta) * (1 - a), D * exp(theta) * S * b
    heat = B * (first + alpha * second) - (1 + beta) * theta
    return rpo.Equation({a: first - a, b: first - second - b, theta: heat})


def test_abc():
    steady = Followed(equilibrium(abc, [0, 0, 0]), "D", 0.4, problem=abc, max_step=STEP)
    hopfs = 0.204185, 0.229839, 0.259958, 0.346208  # as the demo abcb locates them
    assert steady.located == special(1e-6, *(("hopf", value) for value in hopfs))
    outer = switched(steady.bifurcations[0], "D", 0.4, problem=abc)
    assert outer.located == special(1e-6, ("fold", 0.213697), ("fold", 0.211903))
    assert [b.period for b in outer.bifurcations] == pytest.approx([7.61104, 8.28920], abs=1e-4)
    assert outer.ending.startswith("shrank to an equilibrium at D=0.34620")
    inner = switched(steady.bifurcations[1], "D", 0.4, problem=abc)
    assert inner.located == special(1e-6, ("fold", 0.224962))
    assert inner.ending == "shrank to an equilibrium at D=0.259958"


def test_lor():
    def lorenz(_, state):
        x, y, z = state
        return [10 * (y - x), x * (280 - z) - y, x * y - 8 / 3 * z]

    state = solve_ivp(lorenz, (0, 30), [1, 1, 200], "DOP853", rtol=1e-8).y[:, -1]
    start = rpo.solve(rpo.Problem("lorenz", rho=280), period=0.4332, guess=state)
    branch = Followed(start, "rho", 200, max_step=STEP)
    for doubling, period in [(229.407, 0.516877), (218.210, 1.03581), (215.966, 2.07002)]:
        assert branch.located == special(6e-4, ("period doubling", doubling))
        assert branch.last.period == pytest.approx(period, abs=6e-6)
        if period < 2:
            branch = switched(branch.bifurcations[0], "rho", 200)


def test_pp3():
    prey = Followed(equilibrium(CASES / "pp3.py", [1, 0, 0]), "quota", 1, max_step=STEP)
    assert prey.located == special(1e-6, ("branch point", 0.75))
    two = switched(prey.bifurcations[0], "quota", 0)
    assert two.located == special(
        1e-6, ("hopf", 0.459600), ("branch point", 0.319340), ("hopf", 0.106415)
    )
    three = switched(two.bifurcations[1], "quota", 0)
    assert three.located == special(1e-6, ("hopf", 0.229357))
    assert three.last.state() == pytest.approx([1 / 3, 1 / 6, 13 / 36])
    assert switched(two.bifurcations[1], "quota", 1).located == special(1e-6, ("hopf", 0.503835))
    cycles = switched(two.bifurcations[0], "quota", 0.25)
    assert cycles.located == special(1e-6, ("branch point", 0.301235))
    for to, hopf in [(0.2, 0.229357), (0.6, 0.503835)]:
        branch = switched(cycles.bifurcations[0], "quota", to)
        assert (branch.ending, branch.located) == (f"shrank to an equilibrium at quota={hopf}", [])


def until(branch, period):
    """The bifurcations of a branch whose period grows, up to a period."""
    for point in branch:
        if point.period > period:
            return [(b.bifurcation, b.parameters["nu"]) for b in branch.bifurcations]
    pytest.fail(f"the branch {branch.ending}")


def test_tor():
    """Each late fold has a second crossing close by, which AUTO's steps pass over."""
    origin = Followed(equilibrium(CASES / "tor.py", [0, 0, 0]), "nu", -0.4, max_step=STEP)
    assert origin.located == special(1e-6, ("hopf", -0.589337), ("branch point", -0.5))
    symmetric = rpo.follow(origin.bifurcations[0], "nu", -0.9, switch=True, max_step=STEP)
    found = until(symmetric, 42)
    folds = -0.584335, -0.832514, -0.787590, -0.799899
    assert [p for p in found if p[0] == "fold"] == special(1e-6, *(("fold", nu) for nu in folds))
    forks = [point for point in symmetric.bifurcations if point.bifurcation == "branch point"]
    assert [p.parameters["nu"] for p in forks[:2]] == pytest.approx(
        [-0.587029, -0.832438], abs=1e-6
    )
    assert len(found) == 8
    for point in symmetric.bifurcations:
        assert multiplier_nearest_one(point) == pytest.approx(1, abs=1e-2)
    found = until(rpo.follow(forks[0], "nu", -0.9, switch=True, max_step=STEP), 25)
    assert found[:2] == special(1e-6, ("torus", -0.591650), ("period doubling", -0.614955))
    folds = -0.760407, -0.718842, -0.731636
    assert [p for p in found if p[0] == "fold"] == special(1e-6, *(("fold", nu) for nu in folds))


def multiplier_nearest_one(orbit):
    """By SciPy. With the multipliers 1, μ and det/μ, the trace and determinant give μ."""
    nu = orbit.parameters["nu"]

    def rates(_, flat):
        (x, y, z), tangents = flat[:3], flat[3:].reshape(3, 3)
        link, slope = 0.5 * (y - x) + 0.933578 * (y - x) ** 3, 0.5 + 3 * 0.933578 * (y - x) ** 2
        state = [(link - nu * x - 0.328578 * x**3) / 0.6, -link + 0.6 * y - z, y]
        first = [(-slope - nu - 3 * 0.328578 * x**2) / 0.6, slope / 0.6, 0]
        return np.append(state, np.array([first, [slope, 0.6 - slope, -1], [0, 1, 0]]) @ tangents)

    start = np.append(orbit.state(), np.eye(3))
    end = solve_ivp(rates, (0, orbit.period), start, "DOP853", rtol=1e-13, atol=1e-14).y[3:, -1]
    monodromy = end.reshape(3, 3)
    values = np.roots([1, 1 - np.trace(monodromy), np.linalg.det(monodromy)])
    return values[np.abs(values - 1).argmin()]
