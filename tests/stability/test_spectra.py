import csv

import numpy as np
import pytest
from helpers import ROOT

import rpo
from rpo.io.tables.compare import match_orbits
from rpo.io.tables.targets import TableSubject, read_targets
from rpo.stability.blocks.periodic_schur import product_spectrum
from rpo.stability.spectrum import kaplan_yorke
from rpo.timestepping.etdrk4 import Etdrk4

TABLE_A1 = ROOT / "runs" / "lopez2005_table_a1.csv"


def test_rows_of_table_a1(cgle_catalogue):
    rows = read_targets(TABLE_A1, TableSubject.of_problem(rpo.Problem("cgle"))).orbits
    found = {m.id: m for m in match_orbits(list(cgle_catalogue), rows) if m.solution}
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


def test_the_table_is_whole():
    with TABLE_A1.open(encoding="utf-8") as file:
        lines = [line for line in file if not line.startswith("#")]
        assert [int(row["id"]) for row in csv.DictReader(lines)] == list(range(1, 78))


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
    flow = Etdrk4(problem, loop.shape, orbit14.period, 1e-4, 2)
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
