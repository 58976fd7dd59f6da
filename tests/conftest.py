import os

os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

from rpo.core import blas, threads

threads.default_to_one()
blas.name_kernels()

import rpo  # noqa: E402

settings.register_profile("quick", derandomize=True, max_examples=15, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def cgle_catalogue(tmp_path_factory):
    """A few short orbits of the paper. Tests must not change it."""
    catalogue = rpo.Catalogue(tmp_path_factory.mktemp("cgle"))
    for row in (1, 3, 4, 9, 14, 15, 16):
        catalogue.add(rpo.published("cgle", row))
    return catalogue


@pytest.fixture(scope="session")
def orbit14(cgle_catalogue):
    return next(orbit for orbit in cgle_catalogue if abs(orbit.period - 0.11282) < 1e-5)


@pytest.fixture(scope="session")
def lorenz_orbit(tmp_path_factory):
    return rpo.solve("lorenz", tmp_path_factory.mktemp("lorenz"), period=1.5587)


@pytest.fixture(scope="session")
def ks_orbit(tmp_path_factory):
    return rpo.solve("ks", tmp_path_factory.mktemp("ks"), period=16.3148, drift=[2.8634])


@pytest.fixture(scope="session")
def ks_preperiodic(tmp_path_factory):
    return rpo.solve("ks", tmp_path_factory.mktemp("ppo"), period=10.2529, discrete="reflection")


@pytest.fixture(scope="session")
def plane_orbit(tmp_path_factory):
    """An orbit in two dimensions that depends on both."""
    found = rpo.search("cgle-2d", tmp_path_factory.mktemp("plane"), period=(0.5, 3.5), count=3)
    return next(orbit for orbit in found if "D(" not in (orbit.symmetry.stabiliser or ""))
