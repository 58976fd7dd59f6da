"""Blind searches of the built-in problems."""

import csv
import logging

import numpy as np
import pytest
from helpers import ROOT

import rpo


def test_a_blind_search_finds_published_orbits_and_accounts_for_every_guess(tmp_path, caplog):
    """In this range the shipped table is complete. Its rows 11 to 16 are the paper's."""
    with caplog.at_level(logging.INFO, "rpo"):
        found = rpo.search("cgle", tmp_path, period=(0.1, 0.12), count=3)
    with (ROOT / "runs" / "cgle.csv").open() as table:
        rows = csv.DictReader(line for line in table if not line.startswith("#"))
        published = np.array([float(row["period"]) for row in rows])
    for orbit in found:
        assert np.abs(published - orbit.period).min() < 1e-8
        assert 0.1 <= orbit.period <= 0.12 and orbit.residual < 1e-9 and rpo.verify(orbit)
        assert all(envelope[-2:].max() < 1e-8 for envelope in orbit.load_loop().envelopes)
    assert len(found) == 3 and "      3  new orbit" in caplog.text


def test_a_seed_repeats_a_run_and_a_second_call_goes_on(tmp_path):
    def periods(folder, seed, count):
        found = rpo.search("lorenz", tmp_path / folder, period=(6, 8), count=count, seed=seed)
        return [orbit.period for orbit in found]

    first = periods("a", seed=3, count=2)
    assert periods("b", seed=3, count=2) == first != periods("c", seed=4, count=2)
    assert set(first) < set(periods("a", seed=3, count=3))
    numbers = {o.period: o.settings["trajectory"] for o in rpo.Catalogue(tmp_path / "a")}
    assert max(numbers.values()) > max(numbers[period] for period in first)


def test_a_blind_search_of_two_modes(tmp_path):
    found = rpo.search("two-modes", tmp_path, period=(3, 8), count=2)
    assert [orbit.period for orbit in found] == pytest.approx([3.64151221, 7.34594158], abs=1e-6)
    assert [orbit.spectrum.multipliers[0] for orbit in found] == pytest.approx(
        [-1.48372354, -2.00054831], rel=1e-5
    )


@pytest.mark.slow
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


@pytest.mark.parametrize("problem", ["cubic-quintic", "complex-lorenz"])
def test_other_plug_ins_give_orbits(tmp_path, problem):
    [orbit] = rpo.search(problem, tmp_path, count=1)
    assert orbit.kind == "orbit" and rpo.verify(orbit)


def test_an_orbit_that_depends_on_both_coordinates(plane_orbit):
    sizes = np.abs(plane_orbit.state())
    assert min(sizes.std(axis=0).max(), sizes.std(axis=1).max()) > 0.01
    assert rpo.verify(plane_orbit)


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
