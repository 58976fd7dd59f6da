"""One trajectory of the Kuramoto-Sivashinsky equation, which the tests of guesses share."""

import numpy as np
import pytest

import rpo
from rpo.searching.guesses.segments.occupation import OccupationEmbedding
from rpo.searching.guesses.segments.recurrences import recurrences_from
from rpo.searching.guesses.select import guess_context
from rpo.searching.plan import SearchPlan
from rpo.survey.scales import estimate_scales


@pytest.fixture(scope="session")
def guessing():
    problem = rpo.Problem("ks")
    return guess_context(problem, SearchPlan(periods=(10.0, 60.0)), estimate_scales(problem))


@pytest.fixture(scope="session")
def trajectories(guessing):
    return guessing.trajectories


@pytest.fixture(scope="session")
def recurrences(guessing, trajectories):
    start = trajectories.on_attractor(np.random.default_rng(0))
    return recurrences_from(trajectories, start, guessing.periods, None, length=60)


@pytest.fixture(scope="session")
def embedding(trajectories, recurrences):
    return OccupationEmbedding(trajectories, recurrences.path)
