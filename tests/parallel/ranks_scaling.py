"""On four ranks: the stages divide their work, so that a repeated one cannot come back unseen."""

from mpi4py import MPI

import rpo
from rpo.parallel.job import job
from rpo.parallel.progress import work_by_stage
from rpo.parallel.work import POINTS

WORLD = MPI.COMM_WORLD
# A quarter would be ideal. The rest allows for uneven shares and for a few more iterations.
LARGEST_SHARE = 0.5
DIVIDED = ["solving coarsely", "refining", "computing the spectrum", "verifying the solution"]


def points_by_stage(orbit, output, comm):
    with job(comm):
        rpo.solve("ks", output, period=orbit.period, guess=orbit.state(), comm=comm)
        return {stage: counts[POINTS] for stage, counts in work_by_stage().items()}


def test_the_busiest_rank_does_its_share_of_the_transforms(folder, stored, split):
    orbit = stored("ks-T16")
    alone = WORLD.bcast(WORLD.rank or points_by_stage(orbit, folder / "alone", MPI.COMM_SELF))
    ranks = WORLD.allgather(points_by_stage(orbit, folder / "shared", WORLD))
    busiest = {stage: max(own.get(stage, 0) for own in ranks) for stage in set().union(*ranks)}
    for stage in DIVIDED:
        assert 0 < busiest[stage] < LARGEST_SHARE * alone[stage], stage
    assert sum(busiest.values()) < LARGEST_SHARE * sum(alone.values())
