"""Fixtures for the files ranks_*.py, whose tests run on every rank of one mpirun.

test_under_mpirun.py launches them. To run one by hand:

    mpirun -n 4 python -m mpi4py -m pytest -x tests/parallel/ranks_layouts.py
"""

import pytest
from mpi4py import MPI

from rpo.parallel.job import job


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
