"""What the tests of a search's guesses share."""

import pytest

import rpo
from rpo.flow.scales import estimate
from rpo.flow.trajectories import Trajectories
from rpo.orbit.subspace import Subspace


@pytest.fixture(scope="module")
def trajectories():
    problem = rpo.Problem("ks")
    return Trajectories(problem, estimate(problem), Subspace(problem.group))
