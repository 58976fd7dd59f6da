"""Least period, identity, symmetry and Floquet spectra."""

import csv

import numpy as np
import pytest
from helpers import ROOT, random_loop
from hypothesis import given
from hypothesis import strategies as st

import rpo
from rpo.analysis.census import take_census
from rpo.analysis.identity import SAME, invariants
from rpo.analysis.period import is_steady, least_period
from rpo.analysis.product import product_spectrum
from rpo.analysis.spectrum import kaplan_yorke
from rpo.dynamics.flow import Flow
from rpo.model.group import Element
from rpo.model.loop import Loop
from rpo.workflows.compare import match_rows

TABLE_A1 = ROOT / "runs" / "lopez2005_table_a1.csv"
problems = st.sampled_from(["cgle", "ks", "two-modes", "lorenz", "vector-cgle"]).map(rpo.Problem)
seeds = st.integers(0, 2**31)


def repeated(loop, times):
    path = loop.states(np.linspace(0, times * loop.period, 4 * times * loop.resolution[-1] + 1))
    return Loop.through(loop.group, path, times * loop.period, Element(times * loop.drift))


def test_a_doubled_orbit_reduces_to_its_least_period(orbit14):
    loop = orbit14.load_loop()
    shortest = least_period(repeated(loop, 2), 1e-6)
    assert shortest.period == pytest.approx(loop.period, rel=1e-14)
    np.testing.assert_allclose(loop.group.wrapped(shortest.drift - loop.drift), 0, atol=1e-7)
    assert least_period(loop, 2e-2) is loop


@given(problems, seeds, st.sampled_from([1, 2, 3, 4, 5, 6]))
def test_least_period_of_any_repeat(problem, seed, times):
    loop = random_loop(problem, seed)
    assert least_period(repeated(loop, times), 1e-5).period == pytest.approx(loop.period)


@given(problems, seeds)
def test_identity_survives_the_group_time_and_resolution(problem, seed):
    loop, group, rng = random_loop(problem, seed), problem.group, np.random.default_rng(seed)
    element = Element(3 * rng.normal(size=len(group)), rng.choice([None, *group.discrete]))
    copy = (
        loop.moved(element)
        .delayed(rng.uniform(0, 3))
        .resized(tuple(n + 4 for n in loop.resolution))
    )
    assert np.abs(invariants(copy) - invariants(loop)).max() < 1e-12
    assert np.abs(invariants(random_loop(problem, seed + 1)) - invariants(loop)).max() > SAME


def test_a_relative_equilibrium_is_steady_in_any_frame(orbit14):
    loop = orbit14.load_loop()
    coefficients = np.zeros((21, 1, 9), complex)
    for m in range(-4, 5):  # the line n = 1 + 2m, as when S is off by 4π
        coefficients[10 + 1 + 2 * m, 0, 4 + m] = 1 / (1 + m * m) + 0.1j * m
    assert is_steady(Loop(loop.group, coefficients, 0.3, loop.drift), 1e-8)
    assert not is_steady(loop, 1e-2)


def test_rows_of_table_a1(cgle_catalogue):
    found = {
        m.id: m for m in match_rows(list(cgle_catalogue), TABLE_A1, ("phi", "S")) if m.solution
    }
    assert sorted(found) == [1, 3, 4, 9, 14, 15, 16]
    for match in found.values():
        spectrum = match.solution.spectrum
        assert np.abs(match.target.gaps(match.solution.load_loop())).max() < 3e-5
        assert spectrum.unstable_dimension == match.row.count("unstable_dimension")
        assert spectrum.leading_exponent == pytest.approx(
            match.row.number("largest_exponent"), abs=1e-3
        )
        assert spectrum.total_instability == pytest.approx(
            match.row.number("total_instability"), abs=1e-3
        )
        assert spectrum.marginal.sum() == 3
        assert spectrum.error < 2e-4
    symmetries = {row: match.solution.symmetry for row, match in found.items()}
    assert [symmetries[row].stabiliser for row in (3, 15, 16, 14)] == ["C(1,2)"] * 3 + [None]
    assert symmetries[9].stabiliser == "C(1,3)"
    assert [row for row, symmetry in symmetries.items() if symmetry.even_about is not None] == [
        4,
        15,
    ]
    assert [row for row, symmetry in symmetries.items() if symmetry.odd_about is not None] == [15]


def test_the_mirror_point_is_where_the_state_is_even(cgle_catalogue):
    orbit = next(orbit for orbit in cgle_catalogue if orbit.symmetry.labels == ["even"])
    state, x = orbit.load_loop().states(0.02)[0], orbit.symmetry.even_about + np.array([0.7, -0.7])
    left, right = np.exp(1j * np.outer(x, np.arange(len(state)) - len(state) // 2)) @ state
    assert left == pytest.approx(right, abs=1e-5)


def test_the_table_is_whole():
    with TABLE_A1.open(encoding="utf-8") as file:
        assert [int(row["id"]) for row in csv.DictReader(list(file)[1:])] == list(range(1, 78))


@pytest.mark.parametrize(
    "wave, frequency, unstable, largest, total",
    [
        (0, 80, 8, 54.7935, 320.2662),
        (1, 68, 8, 51.7819, 298.3522),
        (2, 32, 8, 41.2843, 220.1846),
        (3, -28, 8, 26.0693, 124.4494),
    ],
)
def test_plane_waves_of_table_a2(wave, frequency, unstable, largest, total):
    guess = 1.1 * np.sqrt(16 - wave**2) * np.exp(2j * np.pi * wave * np.arange(16) / 16)
    solution = rpo.solve("cgle", guess=guess, kind="relative equilibrium")
    assert solution.drift == pytest.approx((frequency, 0), abs=1e-8)
    assert (solution.symmetry.winding, solution.symmetry.stabiliser) == (wave, f"D({-wave})")
    spectrum = solution.spectrum
    assert (spectrum.unstable_dimension, spectrum.marginal.sum()) == (unstable, 1)
    assert (spectrum.leading_exponent, spectrum.total_instability) == pytest.approx(
        (largest, total), abs=5e-5
    )
    matrix_free = rpo.floquet(solution, 8, solver="krylov")
    np.testing.assert_allclose(
        matrix_free.exponents, spectrum.exponents[: len(matrix_free.values)], atol=2e-3
    )


def test_the_zero_state_of_table_a2():
    zero = rpo.solve("cgle", guess=np.full(16, 0.01), kind="equilibrium")
    assert (zero.kind, zero.spectrum.unstable_dimension) == ("equilibrium", 14)
    assert (zero.spectrum.leading_exponent, zero.spectrum.total_instability) == pytest.approx(
        (16, 168)
    )


def test_ks_spectra_of_ding_and_cvitanovic(ks_orbit, ks_preperiodic):
    relative = [0.32791, 0, 0, -0.13214, -0.28597, -0.28597, -0.32821, -0.36241, -1.9617, -1.9617]
    np.testing.assert_allclose(ks_orbit.spectrum.exponents[:10], relative, atol=1e-3)
    folded = [0.033209, 0.033209, 0, 0, -0.21637, -0.26524, -0.26524, -0.33073, -1.9605, -1.9676]
    spectrum = ks_preperiodic.spectrum
    np.testing.assert_allclose(spectrum.exponents[:10], folded, atol=1e-3)
    assert sorted(spectrum.multipliers[spectrum.marginal].real) == pytest.approx([-1, 1], abs=1e-4)
    assert abs(np.angle(spectrum.multipliers[0])) == pytest.approx(2.0079, abs=2e-3)
    assert (ks_preperiodic.symmetry.rational, ks_orbit.symmetry.rational) == (1, None)


def test_dense_and_matrix_free_spectra_agree(orbit14, ks_orbit):
    for orbit in (orbit14, ks_orbit):
        dense, free = (
            rpo.floquet(orbit, 8, solver=solver).values for solver in ("dense", "krylov")
        )
        np.testing.assert_allclose(free.real, dense.real, atol=1e-5)


def test_lorenz_exponents_sum_to_the_trace_across_ten_orders(lorenz_orbit):
    assert lorenz_orbit.spectrum.exponents.sum() == pytest.approx(-(10 + 1 + 8 / 3), abs=1e-6)


def test_floquet_vectors_return_times_their_multipliers(orbit14):
    spectrum, problem, loop = (
        rpo.floquet(orbit14, 10, vectors=True),
        rpo.Problem("cgle"),
        orbit14.load_loop(),
    )
    parts = problem.space.resize(problem.space.from_values(spectrum.vectors), loop.shape)
    flow = Flow(problem, loop.shape, orbit14.period, 1e-4, 2)
    for pair, multiplier in zip(parts, spectrum.multipliers):
        images = problem.group.act(orbit14.closing, flow.carry(loop.states(0.0), pair)[1])
        turn = np.array([[multiplier.real, -multiplier.imag], [multiplier.imag, multiplier.real]])
        assert np.linalg.norm(pair) > 0.5
        np.testing.assert_allclose(images, np.tensordot(turn, pair, 1), atol=2e-4)


def test_a_product_keeps_eigenvalues_across_two_hundred_orders():
    rng, rates = np.random.default_rng(0), np.array([3.0, 1.0, 0.0, -2.0, -6.0])
    bases = [np.linalg.qr(rng.normal(size=(5, 5)))[0] for _ in range(50)]
    factors = [
        bases[(j + 1) % 50]
        @ (np.diag(np.exp(rates)) + np.triu(rng.normal(size=(5, 5)), 1))
        @ bases[j].T
        for j in range(50)
    ]
    np.testing.assert_allclose(
        np.sort(product_spectrum(factors)[0].real)[::-1], 50 * rates, atol=1e-8
    )


def test_kaplan_yorke():
    assert [kaplan_yorke(np.array(x)) for x in ([1, 0, -4], [-1, -2], [0, -1], [2, 1])] == [
        2.25,
        0,
        1,
        2,
    ]


def test_the_census_recovers_a_known_population():
    counts = np.random.default_rng(0).poisson(1.2, 5000)
    [entry] = take_census(np.full((counts > 0).sum(), 0.5), counts[counts > 0], 1)
    assert abs(entry.unseen - (counts == 0).sum()) < 3 * entry.error < 400
