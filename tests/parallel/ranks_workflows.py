"""Run by test_large_loops.py on several ranks with RPO_LARGE=1, given a KS orbit and a folder."""

import resource
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from rpo.convergence.arguments import Output

import rpo
from rpo.io.hdf5.checkpoint import Checkpoint
from rpo.io.trajectory.arrays import read_arrays
from rpo.parallel.job import job, on_leader

world, orbit, folder = MPI.COMM_WORLD, rpo.load(sys.argv[1]), Path(sys.argv[2])
times = np.linspace(0, 1.05, 80) ** 1.2 * orbit.period
if world.rank == 0:
    np.save(folder / "state.npy", orbit.state())
    np.save(folder / "even.npy", orbit.state(np.linspace(0, orbit.period, 60)).T)
    np.savez(folder / "uneven.npz", t=times, u=orbit.state(times))
    with h5py.File(folder / "uneven.h5", "w") as file:
        file.update(t=times, u=orbit.state(times))
    (folder / "out/.rpo").mkdir(parents=True)
    (folder / "out/.rpo/shared-of-a-killed-job").touch()
world.Barrier()

for name in ("uneven.npz", "uneven.h5"):
    mapped = read_arrays(folder / name).variables["u"]
    assert isinstance(mapped, np.memmap)
    np.testing.assert_allclose(mapped, orbit.state(times), atol=1e-14)
for guess in ("state.npy", "even.npy", "uneven.npz", orbit.file):
    found = rpo.solve("ks", folder / "out", period=16.315, guess=folder / guess)
    assert found.verified and found.period == pytest.approx(orbit.period, abs=1e-7)
assert len(rpo.Catalogue(folder / "out")) == 1
assert not list(folder.glob("out/.rpo/shared-*"))

# A result that is not stored must serve one rank alone, after the job's communicator is gone.
unstored = rpo.refine(orbit, resolution=(64, 40))
if world.rank == world.size - 1:
    assert unstored.coefficients.shape == (39, 1, 63)
    assert np.abs(unstored.state()).max() == pytest.approx(np.abs(orbit.state()).max(), rel=0.05)

with job() as comm:
    # A checkpoint that several ranks wrote serves them again, or one alone.
    problem, whole = rpo.Problem("ks"), orbit.load_loop()
    iterate = replace(whole, coefficients=2 * whole.coefficients, period=7.0)
    together = Checkpoint(folder, problem, whole.among(comm), whole.resolution, comm)
    together.save(iterate.among(comm))
    alone = Checkpoint(folder, problem, whole, whole.resolution, MPI.COMM_SELF)
    for resumed in (alone.resumed(whole), together.resumed(whole.among(comm)).among(None)):
        np.testing.assert_array_equal(resumed.coefficients, iterate.coefficients)
        assert resumed.period == 7

    # A write that runs out of room fails on every rank, and leaves nothing behind.
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    with pytest.raises(OSError, match="File too large.*full"):
        Output(folder / "full", comm).add(orbit)
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    comm.Barrier()
    assert not [path for path in folder.glob("full/**/*") if path.is_file() and path.stat().st_size]

    # Damage that only one rank reads is reported on all.
    stored = Output(folder / "full", comm).add(rpo.refine(orbit, resolution=(2560, 32)))

    def damage():
        with h5py.File(stored.file) as file:
            place = file["coefficients"].id.get_chunk_info(0).byte_offset
        with stored.file.open("r+b") as file:
            file.seek(place + 100)
            file.write(b"damage")

    on_leader(comm, damage)
    with pytest.raises(rpo.InputError, match="damaged"):
        stored.loop_among(comm)
