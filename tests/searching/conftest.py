"""What the tests of a search's guesses share."""

import pytest

import rpo
from rpo.orbits.subspace import Subspace
from rpo.survey.scales import estimate
from rpo.survey.trajectories import Trajectories


@pytest.fixture(scope="module")
def trajectories():
    problem = rpo.Problem("ks")
    return Trajectories(problem, estimate(problem), Subspace(problem.group))
