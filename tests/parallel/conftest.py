"""Fixtures for the files ranks_*.py, whose tests run on every rank of one mpirun.

test_under_mpirun.py launches them. To run one by hand:

    mpirun -n 4 python -m mpi4py -m pytest -x tests/parallel/ranks_layouts.py
"""

import time
import traceback
from pathlib import Path

import pytest
from mpi4py import MPI

import rpo
from rpo.parallel.job import job
from rpo.parallel.mpi import MpiPartition

STORED = Path(__file__).parent.parent / "data/release_2/catalogue"
# Every rank may get this many states, such as those at the ends of the time slices.
FEW_STATES = 8


@pytest.fixture(autouse=True)
def own_clock(monkeypatch):
    """As on a cluster, where each node's monotonic clock counts from its own boot."""
    if days := MPI.COMM_WORLD.rank:
        clock = time.monotonic
        monkeypatch.setattr(time, "monotonic", lambda: clock() + days * 86_400)


@pytest.fixture
def world():
    with job() as comm:
        yield comm


@pytest.fixture
def folder(tmp_path):
    """An empty folder that is the same on all ranks."""
    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.fixture
def split(monkeypatch):
    """Split every loop that the ranks can share, however small."""
    monkeypatch.setenv("RPO_LARGE", "1")


@pytest.fixture(params=["split", "repeated"])
def either_layout(request):
    """Run a test with its small loops split, and again with each rank repeating the work."""
    if request.param == "split":
        request.getfixturevalue("split")


@pytest.fixture
def gathers(monkeypatch):
    """Notes the calls that give every rank all the states of a split loop."""
    calls, gather, redistribute = [], MpiPartition.gather, MpiPartition.redistribute

    def noting_gather(partition, rows):
        if rows.ndim > 2 and rows.dtype == complex and len(partition) > FEW_STATES:
            calls.append(traceback.format_stack(limit=6))
        return gather(partition, rows)

    def noting_redistribute(partition, rows, target):
        if len(target.local) == len(target) > 1:
            calls.append(traceback.format_stack(limit=6))
        return redistribute(partition, rows, target)

    monkeypatch.setattr(MpiPartition, "gather", noting_gather)
    monkeypatch.setattr(MpiPartition, "redistribute", noting_redistribute)
    return calls


@pytest.fixture
def stored():
    """Loads a stored solution by the start of its file's name."""
    return lambda name: rpo.load(next(STORED.glob(f"{name}*.h5")))
