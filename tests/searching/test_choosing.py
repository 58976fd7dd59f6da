"""How a search picks its guesses."""

from dataclasses import replace
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from rpo.searching.guesses.bursts import Bursts
from rpo.searching.occupation import OccupationEmbedding
from rpo.searching.ranking import GuessRanker
from rpo.survey.recurrences import Recurrence, Recurrences

import rpo
from rpo.symmetry.group import Element

PERIODS = (10.0, 60.0)


@pytest.fixture(scope="module")
def returns(trajectories):
    start = trajectories.on_attractor(np.random.default_rng(0))
    return trajectories.returns(start, PERIODS, None, 60)


@pytest.fixture(scope="module")
def footprints(trajectories, returns):
    return OccupationEmbedding(trajectories, returns.path)


def test_a_footprint_ignores_the_group_and_the_phase(footprints, ks_orbit, ks_preperiodic):
    loop = ks_orbit.load_loop()
    own, other = footprints.of_loop(loop), footprints.of_loop(ks_preperiodic.load_loop())
    image = footprints.of_loop(loop.delayed(3.0).moved(Element(np.array([5.0]), "reflection")))
    assert np.linalg.norm(image - own) < 1e-3 * np.linalg.norm(other - own)


def test_a_piece_along_an_orbit_has_its_footprint(trajectories, footprints, ks_orbit):
    loop, space = ks_orbit.load_loop(), trajectories.problem.space
    path = space.resize(loop.states(np.arange(100) * loop.period / 40), trajectories.scales.shape)
    (piece,) = footprints.of_pieces(path, loop.period / 40, np.array([7]), np.array([80]))
    np.testing.assert_allclose(piece / (2 * loop.period), footprints.of_loop(loop), atol=1e-3)


def offered(returns, found):
    """Returns that stand for their own guesses."""
    return Recurrences(returns.path, returns.interval, found, lambda each: each)


def test_a_piece_is_not_tried_again_while_others_are_left(footprints, returns):
    same = [Recurrence(0.5, 10, 20, None)] * 6
    others = [Recurrence(0.5, start, 20, None) for start in (300, 600, 900)]
    for seed in range(5):
        chooser, rng = GuessRanker(footprints, PERIODS), np.random.default_rng(seed)
        picked = list(chooser.guesses(offered(returns, same + others), 4, rng))
        assert len(set(picked)) == 4


@pytest.mark.parametrize("far_ones_win", [True, False])
def test_it_learns_which_gaps_pay(footprints, returns, ks_orbit, far_ones_win):
    chooser, wins = GuessRanker(footprints, PERIODS), []
    orbit = SimpleNamespace(file=None, period=ks_orbit.period)
    middle = np.median(returns.gaps)
    for piece in chooser.guesses(offered(returns, returns.found), 200, np.random.default_rng(0)):
        wins.append((piece.gap > middle) == far_ones_win)
        chooser.learn(orbit, ks_orbit.load_loop(), wins[-1])
    assert np.mean(wins[100:]) > 0.75


def test_a_search_names_a_damaged_orbit_and_goes_on(tmp_path, orbit14, caplog):
    file = rpo.Catalogue(tmp_path).add(orbit14)[0].file
    with h5py.File(file) as opened:
        chunk = opened["coefficients"].id.get_chunk_info(0)
    with file.open("r+b") as opened:
        opened.seek(chunk.byte_offset + chunk.size // 2)
        opened.write(b"broken")
    assert len(rpo.search("cgle", tmp_path, period=(0.02, 0.07), count=2)) == 2
    assert caplog.text.count(f"skipped: {file}") == 1


def test_only_the_commonest_orbits_of_others_are_opened(tmp_path, orbit14):
    mine, theirs = rpo.Catalogue(tmp_path), rpo.Catalogue(tmp_path)
    copies = (replace(orbit14, invariants=orbit14.invariants + 0.1 * n) for n in range(5))
    stored = [theirs.add(copy)[0] for copy in copies]
    for times, orbit in enumerate(stored):
        theirs.sighted(orbit, times)
    mine.catch_up()
    stored[1].file.write_text("not HDF5")
    found = mine.commonest(orbit14.system_key, "orbit", 2, {stored[4].file.name})
    assert [orbit.file for orbit in found] == [stored[3].file, stored[2].file]
    assert not mine.damaged


def test_pieces_start_in_bursts_and_a_calm_path_then_has_none(trajectories, returns):
    bursts, rng, path = Bursts(trajectories), np.random.default_rng(0), returns.path[:1000].copy()
    calm = replace(returns, path=path / 2, found=[])
    path[400:600] *= 3
    pieces = bursts.added_to(replace(calm, path=path), PERIODS, "reflection", rng).found
    assert len(pieces) == 120 and all(400 <= piece.start < 600 for piece in pieces)
    assert all(10 <= piece.lag * returns.interval < 30 for piece in pieces)
    assert {(piece.discrete, piece.is_burst) for piece in pieces} == {("reflection", True)}
    assert not bursts.added_to(calm, PERIODS, None, rng).found


@pytest.mark.parametrize("bursts_win", [True, False])
def test_it_learns_whether_bursts_pay(footprints, returns, ks_orbit, bursts_win):
    chooser, wins = GuessRanker(footprints, PERIODS, bursts=True), []
    orbit, loop = SimpleNamespace(file=None, period=ks_orbit.period), ks_orbit.load_loop()
    both = returns.found + [each._replace(is_burst=True) for each in returns.found]
    for piece in chooser.guesses(offered(returns, both), 100, np.random.default_rng(0)):
        wins.append(piece.is_burst == bursts_win)
        if wins[-1]:
            chooser.learn(orbit, loop, is_new=True)
    assert np.mean(wins[50:]) > 0.8  # at first they get about a third of the picks
