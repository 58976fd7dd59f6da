"""How a search tells segments apart, and learns which of them pay."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from rpo.searching.guesses.segments.bursts import Bursts
from rpo.searching.guesses.segments.ranking import GuessRanker
from rpo.searching.guesses.segments.recurrences import Recurrence
from rpo.searching.options import SearchOptions
from rpo.symmetry.group import Element

PERIODS = (10.0, 60.0)


def picks(ranker, recurrences, found, count, seed=0):
    """The ranker's guesses, each with its recurrence in place of a loop."""
    offered = replace(recurrences, found=found, loop=lambda each: each)
    return islice(ranker.guesses(offered, np.random.default_rng(seed)), count)


def test_an_embedding_ignores_the_group_and_the_phase(embedding, ks_orbit, ks_preperiodic):
    loop = ks_orbit.load_loop()
    own, other = embedding.of_loop(loop), embedding.of_loop(ks_preperiodic.load_loop())
    image = embedding.of_loop(loop.delayed(3.0).moved(Element(np.array([5.0]), "reflection")))
    assert np.linalg.norm(image - own) < 1e-3 * np.linalg.norm(other - own)


def test_a_segment_along_an_orbit_has_its_embedding(trajectories, embedding, ks_orbit):
    loop, space = ks_orbit.load_loop(), trajectories.problem.space
    path = space.resize(loop.states(np.arange(100) * loop.period / 40), trajectories.scales.shape)
    (segment,) = embedding.of_segments(path, loop.period / 40, np.array([7]), np.array([80]))
    np.testing.assert_allclose(segment / (2 * loop.period), embedding.of_loop(loop), atol=1e-3)


def test_a_segment_is_not_tried_again_while_others_are_left(embedding, recurrences):
    same = [Recurrence(0.5, 10, 20, None)] * 6
    others = [Recurrence(0.5, start, 20, None) for start in (300, 600, 900)]
    for seed in range(5):
        ranker = GuessRanker(embedding, PERIODS, SearchOptions())
        picked = {guess.curve for guess in picks(ranker, recurrences, same + others, 4, seed)}
        assert len(picked) == 4


@pytest.mark.parametrize("far_ones_win", [True, False])
def test_it_learns_which_gaps_pay(embedding, recurrences, far_ones_win):
    ranker, wins = GuessRanker(embedding, PERIODS, SearchOptions()), []
    middle = np.median(recurrences.gaps)
    for guess in picks(ranker, recurrences, recurrences.found, 200):
        wins.append((guess.curve.gap > middle) == far_ones_win)
        ranker.record(guess.features, wins[-1])
    assert np.mean(wins[100:]) > 0.7  # by chance it would be 0.5


@pytest.mark.parametrize("bursts_win", [True, False])
def test_it_learns_whether_bursts_pay(embedding, recurrences, bursts_win):
    ranker, wins = GuessRanker(embedding, PERIODS, SearchOptions(uses_bursts=True)), []
    both = recurrences.found + [each._replace(is_burst=True) for each in recurrences.found]
    for guess in picks(ranker, recurrences, both, 100):
        wins.append(guess.curve.is_burst == bursts_win)
        ranker.record(guess.features, wins[-1])
    assert np.mean(wins[50:]) > 0.8  # at first they get about a third of the picks


def test_segments_start_in_bursts_and_a_calm_path_then_has_none(trajectories, recurrences):
    bursts, rng = Bursts(trajectories), np.random.default_rng(0)
    path = recurrences.path[:1000].copy()
    calm = replace(recurrences, path=path / 2, found=[])
    path[400:600] *= 3
    segments = bursts.added_to(replace(calm, path=path), PERIODS, "reflection", rng).found
    assert segments and all(400 <= segment.start < 600 for segment in segments)
    assert all(10 <= segment.lag * recurrences.interval < 30 for segment in segments)
    assert {(segment.discrete, segment.is_burst) for segment in segments} == {("reflection", True)}
    assert not bursts.added_to(calm, PERIODS, None, rng).found
