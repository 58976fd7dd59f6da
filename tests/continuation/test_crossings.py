"""Bifurcations of small equations whose spectra are known in closed form."""

from dataclasses import replace

import numpy as np
import pytest
from branch_tools import CASES, Followed, equilibrium, special
from scipy.optimize import brentq
from sympy import I, exp, pi

import rpo
from rpo.continuation.curve import Curve
from rpo.systems import phase


def test_crossings_that_cancel_within_one_step_are_each_found():
    def equation(p=-1.0):
        x, y, u, v, a, b = rpo.real_fields("x y u v a b")
        bubble = 1e-5 - (p - 0.52) ** 2
        return rpo.Equation(
            {
                x: (p - 0.1) * x - x**3,
                y: (0.1001 - p) * y - y**3,
                u: bubble * u - v,
                v: bubble * v + u,
                a: (p - 0.8) * a - a**3,
                b: (0.8 - p) * b - b**3,
            }
        )

    branch = Followed(equilibrium(equation, [0] * 6), "p", 1, problem=equation, max_step=0.2)
    assert branch.located == special(
        1e-7,
        ("branch point", 0.1),
        ("branch point", 0.1001),
        ("hopf", 0.52 - 1e-5**0.5),
        ("hopf", 0.52 + 1e-5**0.5),
        ("branch point", 0.8),
        ("branch point", 0.8),
    )
    assert [b.settings["crossing"] for b in branch.bifurcations] == [1, 1, 2, 2, 1, 1]
    assert not branch.unresolved


def test_two_folds_next_to_a_cusp_are_both_folds():
    def cusp(p=-1.0):
        x = rpo.real_fields("x")
        return rpo.Equation({x: p + 3e-4 * (x - 2) - (x - 2) ** 3})

    branch = Followed(equilibrium(cusp, [1]), "p", 1, problem=cusp, max_step=0.1)
    error = max(point.settings["parameter_error"] for point in branch.bifurcations)
    assert error < 1e-9
    assert branch.located == special(error, ("fold", 2e-6), ("fold", -2e-6))


def test_exponents_that_stay_on_the_axis_are_no_bifurcation():
    """A bead on a turning hoop swings without damping, until it leaves the bottom at ω = 1."""

    def hoop(omega=0.5):
        angle, speed = rpo.real_fields("angle speed")
        force = (omega**2 - 1) * angle + (1 / 6 - 2 * omega**2 / 3) * angle**3
        return rpo.Equation({angle: speed, speed: force})

    branch = Followed(equilibrium(hoop, [0, 0]), "omega", 1.5, problem=hoop, max_step=0.07)
    assert branch.located == special(1e-6, ("branch point", 1))


@pytest.mark.parametrize("fault", ["large errors", "a jump"])
def test_a_change_that_cannot_be_located_is_counted_and_not_named(monkeypatch, fault):
    def growth(p=-1.0):
        x = rpo.real_fields("x")
        return rpo.Equation({x: p * x - x**3})

    def spoiled(curve, state, options=None):
        spectrum = exact(curve, state)
        if fault == "a jump":
            return replace(spectrum, values=spectrum.values + np.copysign(0.5, state.value))
        return replace(spectrum, errors=spectrum.errors + 0.3)

    exact = Curve.spectrum
    monkeypatch.setattr(Curve, "spectrum", spoiled)
    branch = rpo.follow(equilibrium(growth, [0]), "p", 1, problem=growth, max_step=0.13)
    assert list(branch)[-1].parameters["p"] == 1
    [gap] = branch.unresolved
    assert not branch.bifurcations and gap.unstable == (0, 1)
    assert gap.between[0] < 0 < gap.between[1]


@pytest.mark.slow
def test_values_that_enter_a_truncated_spectrum_are_no_crossing():
    """In Lugiato and Lefever's equation all but a few exponents have the real part -1."""

    def comb(pump=0.9):
        x = rpo.coordinates("x")
        E = rpo.complex_fields("E", x)
        rate = pump - (1 + I) * E + I * abs(E) ** 2 * E + I * E.diff(x, 2)
        return rpo.Equation({E: rate}, domain={x: 2 * pi}, symmetries={"S": rpo.Translation(x)})

    start = rpo.solve(comb, guess=np.full(16, 0.85 - 0.2j), kind="equilibrium")
    assert Followed(start, "pump", 1.1, problem=comb).located == special(1e-7, ("branch point", 1))


def reactor(D=0.05, unit=1.0):
    """A stirred tank with one exothermic reaction. Its conversion is measured in `unit`."""
    c, theta = rpo.real_fields("c theta")
    rate = D * (1 - unit * c) * exp(theta)
    return rpo.Equation({c: rate / unit - c, theta: 18 * rate - 4 * theta})


@pytest.mark.slow
def test_the_unit_of_a_field_changes_neither_the_steps_nor_the_bifurcations():
    """With θ = 9c/2, D = c exp(-θ)/(1 - c). The trace vanishes where 18c = 4 + 1/(1 - c)."""
    first, second = np.sort(np.roots([18, -22, 5]))
    kinds = [("hopf", first), ("fold", 1 / 3), ("fold", 2 / 3), ("hopf", second)]
    expected = special(1e-9, *((kind, c * np.exp(-4.5 * c) / (1 - c)) for kind, c in kinds))
    values = []
    for unit in (1, 1e5, 1e-5):
        problem = rpo.Problem(reactor, D=0.06 * np.exp(-0.27) / 0.94, unit=unit)
        start = equilibrium(problem, [0.06 / unit, 0.27])
        branch = Followed(start, "D", 0.25, problem=reactor, max_step=0.1)
        assert branch.located == expected
        values.append([point.parameters["D"] for point in branch.points])
    assert values[1] == pytest.approx(values[0], abs=1e-6) == values[2]


@pytest.mark.slow
def test_the_chosen_phase_condition_acts_in_the_corrector(monkeypatch):
    def counted(*arguments):
        calls.append(arguments)
        return phase.arguments(*arguments)

    calls, start = [], rpo.published("cgle", 1)
    monkeypatch.setitem(phase.PHASE_CONDITIONS, "arguments", counted)
    usual = Followed(start, "R", 16.3)
    assert not calls
    summed = Followed(start, "R", 16.3, phase="arguments")
    assert len(calls) >= len(summed.points) and summed.last.settings["phase"] == "arguments"
    assert summed.last.period == pytest.approx(usual.last.period, rel=1e-7)


@pytest.mark.slow
def test_the_twenty_turing_points_of_a_long_box():
    """The mode k is neutral at B = 1 + Du k² + A²(Du/Dv + 1/(Dv k²))."""
    squares = (2 * np.pi * np.arange(1, 100) / 200) ** 2
    onsets = np.sort(1 + 2 * squares + 4.5**2 * (2 / 16 + 1 / (16 * squares)))
    problem = rpo.Problem(CASES / "brusselator_1d.py", B=6)
    branch = Followed(equilibrium(problem, np.outer([4.5, 6 / 4.5], np.ones(32))), "B", 7.5)
    assert onsets[0] == pytest.approx(6.71444967) and (onsets < 7.5).sum() == 20
    assert branch.located == special(1e-7, *(("branch point", B) for B in onsets[:20]))
    assert branch.last.spectrum.unstable_dimension == 40


@pytest.mark.slow
def test_the_peroxidase_cycle_is_stable_up_to_a_torus():
    """The values are from shooting with SciPy."""
    steady = Followed(equilibrium(CASES / "peroxidase.py", [1.7, 27, 0.0155, 0.18]), "k7", 0.72)
    assert steady.located == special(1e-6, ("hopf", 0.712475))
    cycles = Followed(steady.bifurcations[0], "k7", 0.8, switch=True)
    assert cycles.located == special(1e-6, ("torus", 0.716434))
    before = cycles.points[: cycles.points.index(cycles.bifurcations[0])]
    assert {point.spectrum.unstable_dimension for point in before} == {0}


@pytest.mark.slow
def test_jansen_and_rit_with_fields_of_unlike_sizes():
    """The values are from the closed form of the equilibria, and its eigenvalues."""
    start = equilibrium(CASES / "jansen_rit.py", [0, -3.2, 2.6, 0, 0, 0])
    branch = Followed(start, "p", 400)
    folds, hopfs = (113.586, -41.301), (-12.147, 89.829, 315.696)
    assert branch.located == special(
        6e-4, *(("fold", p) for p in folds), *(("hopf", p) for p in hopfs)
    )
    assert branch.ending == "reached the target"


@pytest.mark.slow
def test_the_fold_of_bratus_problem_between_walls():
    """u'' + λ exp(u) = 0 on [0, 1] folds at λ = 8/sinh²θ, where θ tanh θ = 1.

    A sine series does not converge for it, as u'' is not zero at the walls. So the unknowns are
    the values at Chebyshev points.
    """
    nodes = (1 - np.cos(np.pi * np.arange(13) / 12)) / 2
    vander = np.polynomial.chebyshev.chebvander(2 * nodes - 1, 12)
    curvature = 4 * vander[:, :-2] @ np.polynomial.chebyshev.chebder(np.linalg.inv(vander), 2)

    def bratu(lam=0.0):
        u = rpo.real_fields(" ".join(f"u{j}" for j in range(11)))
        rates = curvature[1:-1, 1:-1] @ np.array(u)
        return rpo.Equation({field: rate + lam * exp(field) for field, rate in zip(u, rates)})

    theta = brentq(lambda theta: theta * np.tanh(theta) - 1, 1, 2)
    branch = Followed(equilibrium(bratu, [0] * 11), "lam", 4, problem=bratu, max_points=70)
    assert branch.located == special(1e-6, ("fold", 8 / np.sinh(theta) ** 2))


@pytest.mark.slow
def test_a_branch_point_is_no_fold_where_the_parameter_all_but_stands_still():
    """λ = u exp(-u) turns only at u = 1, and then falls by ten orders of magnitude."""
    start = equilibrium(CASES / "exponential_source.py", np.zeros((8, 8)))
    branch = Followed(start, "lam", 0.5, max_step=0.1, max_points=48)
    levels = np.unique(1 + np.pi**2 / 10 * np.add.outer(*[np.arange(8) ** 2] * 2))
    levels = levels[levels < branch.last.state().mean()]
    assert levels[-1] > 25
    assert [kind for kind, _ in branch.located] == ["fold"] + ["branch point"] * (len(levels) - 1)
    assert [value for _, value in branch.located] == pytest.approx(
        levels * np.exp(-levels), rel=1e-5
    )


@pytest.mark.slow
def test_a_multiplier_that_is_only_a_bound_keeps_its_sign():
    """On the way to a homoclinic orbit, folds and period doublings alternate."""
    problem = CASES / "neural_mass.py"
    steady = Followed(
        equilibrium(problem, [0.238616, 0.982747, 0.367876]), "E0", -0.9, max_step=0.1
    )
    hopf = steady.bifurcations[-1]
    assert steady.located[-1:] == special(1e-6, ("hopf", -1.151059))
    branch, found = rpo.follow(hopf, "E0", -2, switch=True, max_step=0.06), []
    while next(branch).period < 10.5:
        found = [(point.bifurcation, point.period) for point in branch.bifurcations]
    assert {kind for kind, _ in found} == {"fold", "period doubling"}
    assert ("period doubling", pytest.approx(6.263947, abs=1e-5)) in found


@pytest.mark.slow
def test_the_bimodal_and_trimodal_states_of_kuramoto_sivashinsky():
    """The mixed branch loses its stability to drift, folds, and soon meets the three-humped one."""
    humps = equilibrium(rpo.Problem("ks", L=14.5), 2 * np.sin(np.arange(32) * np.pi / 8))
    mixed = Followed(Followed(humps, "L", 15.5).bifurcations[0], "L", 19.5, switch=True)
    drifts, fold, *meeting = mixed.bifurcations[:4]
    assert drifts.parameters["L"] == pytest.approx(17.782256, abs=1e-6)
    assert drifts.kind == "equilibrium" and abs(drifts.drift[0]) < 1e-8
    three = equilibrium(rpo.Problem("ks", L=19.5), 2 * np.sin(np.arange(32) * 3 * np.pi / 16))
    [(kind, value)] = Followed(three, "L", 18.88).located
    assert [(p.bifurcation, p.parameters["L"]) for p in meeting] == special(1e-6, (kind, value)) * 2
    assert fold.bifurcation == "fold" and 0 < fold.parameters["L"] - value < 1e-3
