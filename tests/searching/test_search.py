import logging

import numpy as np
import pytest
from helpers import linearised

import rpo
from rpo.orbits.identity import SAME, invariants
from rpo.symmetry.group import Element


def test_a_blind_search_finds_solution_14_and_accounts_for_every_guess(tmp_path, caplog, orbit14):
    with caplog.at_level(logging.INFO, "rpo"):
        found = rpo.search("cgle", tmp_path, period=(0.1, 0.12), count=6)
    assert len(found) == 6
    assert any(np.abs(orbit.invariants - orbit14.invariants).max() < SAME for orbit in found)
    for orbit in found:
        assert 0.1 <= orbit.period <= 0.12 and orbit.residual < 1e-9 and rpo.verify(orbit)
        assert all(envelope[-2:].max() < 1e-8 for envelope in orbit.load_loop().envelopes)
    assert "      6  new orbit" in caplog.text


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
