"""Searching, aiming and refining, against published figures."""

import logging

import h5py
import numpy as np
import pytest
from helpers import linearised
from scipy.integrate import solve_ivp

import rpo
from rpo.analysis.identity import SAME, invariants
from rpo.model.group import Element


def test_a_blind_search_finds_solution_14_and_accounts_for_every_guess(tmp_path, caplog, orbit14):
    with caplog.at_level(logging.INFO, "rpo"):
        found = rpo.search("cgle", tmp_path, period=(0.1, 0.12), count=6)
    assert len(found) == 6
    assert any(np.abs(orbit.invariants - orbit14.invariants).max() < SAME for orbit in found)
    for orbit in found:
        assert 0.1 <= orbit.period <= 0.12 and orbit.residual < 1e-9 and rpo.verify(orbit)
        assert all(envelope[-2:].max() < 1e-8 for envelope in orbit.load_loop().envelopes)
    assert "      6  new orbit" in caplog.text


def test_an_orbit_closes_under_an_independent_integrator(orbit14):
    start = orbit14.state()
    m = np.fft.fftfreq(len(start), 1 / len(start))

    def rate(_, field):
        return (
            16 * field
            + (1 - 7j) * np.fft.ifft(-(m**2) * np.fft.fft(field))
            - (1 + 5j) * abs(field) ** 2 * field
        )

    end = solve_ivp(
        rate, (0, orbit14.period), start, "DOP853", first_step=1e-5, rtol=1e-9, atol=1e-9
    ).y[:, -1]
    phi, shift = orbit14.drift
    np.testing.assert_allclose(
        np.fft.ifft(np.exp(1j * (phi + m * shift)) * np.fft.fft(end)), start, atol=1e-6
    )


def test_a_seed_repeats_a_run_and_a_second_call_goes_on(tmp_path):
    def periods(folder, seed, count=2):
        return [
            o.period
            for o in rpo.search(
                "cgle", tmp_path / folder, period=(0.02, 0.2), count=count, seed=seed
            )
        ]

    first = periods("a", 3)
    assert periods("b", 3) == first != periods("c", 4)
    assert set(first) < set(periods("a", 3, count=3))
    assert max(orbit.settings["trajectory"] for orbit in rpo.Catalogue(tmp_path / "a")) > 0


def test_a_blind_search_of_two_modes(tmp_path):
    found = rpo.search("two-modes", tmp_path, period=(3, 8), count=2)
    assert [orbit.period for orbit in found] == pytest.approx([3.64151221, 7.34594158], abs=1e-6)
    assert [orbit.spectrum.multipliers[0] for orbit in found] == pytest.approx(
        [-1.48372354, -2.00054831], rel=1e-5
    )


@pytest.mark.parametrize(
    "problem, period, drift, multiplier, tolerance",
    [
        ("two-modes", 11.07967801, [5.64504], -55.77844510, 1e-6),
        ("two-modes", 11.07958924, [2.50676], 54.16250810, 1e-6),
        ("lorenz", 1.5586522107162, None, 4.712947, 1e-9),
        ("lorenz", 2.3059072639398, None, 9.165492, 1e-9),
        ("rossler", 5.88108845586, None, -2.4039535, 1e-9),
        ("rossler", 11.7586260717, None, -3.5120070, 1e-9),
    ],
)
def test_reference_cycles(problem, period, drift, multiplier, tolerance):
    orbit = rpo.solve(problem, period=round(period, 3), drift=drift)
    assert orbit.period == pytest.approx(period, abs=tolerance)
    assert orbit.spectrum.multipliers[0] == pytest.approx(multiplier, rel=1e-5)


def test_ks_orbits_from_period_and_drift(ks_orbit, ks_preperiodic):
    assert (ks_orbit.period, *ks_orbit.drift) == pytest.approx((16.3148, 2.8634), abs=2e-3)
    assert (ks_preperiodic.period, *ks_preperiodic.drift) == pytest.approx((10.2529, 0), abs=2e-3)
    start, end = ks_preperiodic.state([0, ks_preperiodic.period])
    np.testing.assert_allclose(-np.roll(end[::-1], 1), start, atol=1e-7)
    assert abs(start.mean()) < 1e-14


def test_aiming_gives_the_mirror_image_that_was_asked_for():
    for shift in (3.85441, 2.42878):
        orbit = rpo.solve("cgle", period=0.02333, drift=[5.36228, shift])
        assert orbit.drift == pytest.approx((5.36228, shift), abs=1e-5)


def test_aiming_at_nothing_says_so():
    with pytest.raises(rpo.NotFound, match="no orbit with that period"):
        rpo.solve("lorenz", period=1.9, minutes=0.01)


def test_both_travelling_waves_of_ks(tmp_path):
    waves = rpo.search("ks", tmp_path, kind="relative-equilibrium", count=2)
    assert sorted(abs(wave.drift[0]) for wave in waves) == pytest.approx(
        [0.34954, 0.73699], abs=1e-5
    )


@pytest.mark.parametrize("subspace", ["even", "odd", "C(1,2)"])
def test_a_search_stays_in_its_subspace(tmp_path, subspace):
    [orbit] = rpo.search("cgle", tmp_path, period=(0.02, 0.2), count=1, subspace=subspace)
    state = orbit.state(0.01)
    image = {
        "even": np.roll(state[::-1], 1),
        "odd": -np.roll(state[::-1], 1),
        "C(1,2)": -np.roll(state, len(state) // 2),
    }
    np.testing.assert_allclose(image[subspace], state, atol=1e-5)


@pytest.mark.parametrize("guesses", ["near", "joined"])
def test_guesses_bred_from_known_orbits(tmp_path, guesses):
    rpo.search("lorenz", tmp_path, period=(1, 2.5), count=2)
    found = rpo.search("lorenz", tmp_path, period=(3.5, 4), count=3, guesses=guesses)
    assert found[-1].period > 3.5 and found[-1].settings["guesses"] == guesses


@pytest.mark.parametrize("problem", ["cubic-quintic", "complex-lorenz"])
def test_other_plug_ins_give_orbits(tmp_path, problem):
    [orbit] = rpo.search(problem, tmp_path, count=1)
    assert orbit.kind == "orbit" and rpo.verify(orbit)


def test_an_orbit_that_depends_on_both_coordinates(plane_orbit):
    sizes = np.abs(plane_orbit.state())
    assert min(sizes.std(axis=0).max(), sizes.std(axis=1).max()) > 0.01
    assert rpo.verify(plane_orbit)


def test_a_non_abelian_orbit_stays_itself_under_the_group(tmp_path):
    problem = rpo.Problem("vector-cgle")
    [orbit] = rpo.search(problem, tmp_path, period=(0.2, 1), count=1)
    moved = orbit.load_loop().moved(
        Element(np.random.default_rng(1).uniform(-3, 3, 5), "reflection")
    )
    system = linearised(problem, moved)
    assert np.linalg.norm(system.residual(system.start)) < 1e-9
    assert np.abs(invariants(moved) - orbit.invariants).max() < SAME
    again = rpo.solve(
        problem, tmp_path, period=orbit.period, guess=problem.space.values(moved.path(64))
    )
    assert again.file == orbit.file


def test_solving_from_a_noisy_trajectory_or_one_state(tmp_path, orbit14, lorenz_orbit):
    values = orbit14.state(np.linspace(0, orbit14.period, 41))[:, ::3]
    np.save(
        tmp_path / "path.npy", values + 0.05 * np.random.default_rng(0).normal(size=values.shape)
    )
    assert rpo.solve("cgle", period=0.11, guess=tmp_path / "path.npy").period == pytest.approx(
        orbit14.period, abs=1e-9
    )
    with h5py.File(tmp_path / "state.h5", "w") as file:
        file["start"] = lorenz_orbit.state().round(1)
    assert rpo.solve("lorenz", period=1.56, guess=tmp_path / "state.h5").period == pytest.approx(
        lorenz_orbit.period, abs=1e-9
    )


def test_dense_and_krylov_paths_and_both_phase_conditions_agree(orbit14):
    options = [{"solver": "dense"}, {"solver": "krylov"}, {"phase": "arguments"}]
    results = [rpo.refine(orbit14, resolution=(32, 36), **option) for option in options]
    assert np.ptp([result.period for result in results]) < 1e-11
    assert results[0].drift[0] == pytest.approx(2.60727, abs=1e-5)  # the paper's truncation
    assert (
        results[0].resolution == (32, 36) and not results[0].verified and not rpo.verify(results[0])
    )


@pytest.mark.parametrize("solver", ["dense", "krylov"])
def test_the_trust_region_works_on_both_paths(solver):
    assert rpo.solve("rossler", period=5.881, solver=solver).period == pytest.approx(
        5.88108845586, abs=1e-9
    )


@pytest.mark.parametrize(
    "problem, cause",
    [
        (rpo.Problem("cgle", R=-1), "settle to"),
        (rpo.Problem("lorenz", rho=5), "settle to"),
        (rpo.Problem("rossler", a=3), "blow up"),
    ],
)
def test_hopeless_parameters_end_with_the_reason(tmp_path, problem, cause):
    with pytest.raises(rpo.NotFound, match=cause):
        rpo.search(problem, tmp_path, count=1)
    assert not [solution for solution in rpo.Catalogue(tmp_path) if solution.kind == "orbit"]
