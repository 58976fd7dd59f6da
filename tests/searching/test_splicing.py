"""Guesses that are spliced from known orbits."""

from itertools import repeat

import numpy as np
import pytest
from rpo.searching.guesses.pseudo_orbits import PseudoOrbits
from rpo.searching.occupation import OccupationEmbedding
from rpo.searching.ranking import GuessRanker

import rpo
from rpo.searching.guesses import gluing, seed_orbits
from rpo.searching.guesses.gluing import Gluing
from rpo.searching.guesses.source import Plan, Supply
from rpo.symmetry.group import Element

PERIODS = (10.0, 60.0)


@pytest.fixture(scope="module")
def footprints(trajectories):
    start = trajectories.on_attractor(np.random.default_rng(0))
    return OccupationEmbedding(trajectories, trajectories.path(start, 1.0, 1000))


@pytest.fixture
def loops(ks_orbit, ks_preperiodic):
    return [ks_orbit.load_loop(), ks_preperiodic.load_loop()]


def test_a_path_obeys_the_equation_but_for_the_jumps_that_it_reports(
    trajectories, footprints, loops
):
    hopper, space = PseudoOrbits(trajectories, 0.5, PERIODS[1]), trajectories.problem.space
    for loop in loops:
        hopper.add(loop)
    path, jumps = hopper.path(400, footprints, np.random.default_rng(0))
    later = np.array([trajectories.path(state, 0.5, 1)[1] for state in path[:-1]])
    assert len(path) == 401 and 4 < np.count_nonzero(jumps) < 40
    np.testing.assert_allclose(
        space.norm(path[1:] - later) / space.norm(later), jumps[1:], atol=0.02
    )
    assert jumps[jumps > 0].min() > 0.05


def test_an_image_of_a_known_orbit_adds_nothing(trajectories, loops, monkeypatch):
    monkeypatch.setattr(gluing, "ENOUGH", 2)
    splicer = Gluing(trajectories, PERIODS, None)
    splicer.add(loops[0])
    splicer.add(loops[0].delayed(3.0).moved(Element(np.array([5.0]), "reflection")))
    assert not splicer.is_ready
    splicer.add(loops[1])
    assert splicer.is_ready


@pytest.mark.parametrize("splices_win", [True, False])
def test_the_source_that_pays_gets_the_guesses(
    trajectories, footprints, loops, splices_win, monkeypatch
):
    monkeypatch.setattr(gluing, "ENOUGH", 2)
    splicer, chooser = Gluing(trajectories, PERIODS, None), GuessRanker(footprints, PERIODS)
    rng, wins = np.random.default_rng(0), []
    for loop in loops:
        splicer.add(loop)
    for _ in range(4):
        for guess, is_spliced in splicer.mixed(repeat(loops[0]), chooser, rng):
            assert (guess is not loops[0]) == is_spliced
            wins.append(is_spliced == splices_win)
            chooser.news += wins[-1]
    assert np.mean(wins[48:]) > 0.9


def test_a_search_for_long_orbits_begins_with_short_ones(trajectories):
    usual = trajectories.scales.periods[1]
    plan = Plan((2.5 * usual, 2.6 * usual), 0, "orbit", None, (), "returns")
    supply = Supply(trajectories, plan, bounded=True)
    batches = [supply.batch(number, 0, 0, list) for number in range(len(seed_orbits.RANGES) + 1)]
    first, *_, last, long = (next(iter(batch.guesses)).period / usual for batch in batches)
    assert first < 1.05 and 0.95 < last < 2.05 and long > 2.4


def test_only_long_guesses_are_finer(trajectories):
    problem, scales = trajectories.problem, trajectories.scales
    usual = scales.periods[1]
    assert seed_orbits.scales_for(problem, (usual, 9 * usual), scales) is scales
    finer = seed_orbits.scales_for(problem, (3 * usual, 4 * usual), scales)
    assert finer.resolution > scales.resolution and finer.time_resolution > scales.time_resolution


@pytest.mark.slow
def test_spliced_guesses_lead_to_orbits_and_are_recorded(tmp_path, monkeypatch):
    monkeypatch.setattr(gluing, "PLAIN_FAILURES", 1e6)
    orbits = rpo.search("ks", tmp_path, period=(10, 80), count=gluing.ENOUGH + 3)
    origins = [orbit.settings["guesses"] for orbit in orbits]
    assert origins.count("spliced") >= 2 and origins.count("returns") >= gluing.ENOUGH
    assert all(rpo.verify(orbit) for orbit in orbits if orbit.settings["guesses"] == "spliced")
