"""`refine`: other resolutions, limits of time and memory, and damaged files."""

import resource
import shutil

import h5py
import numpy as np
import pytest
from helpers import ROOT, command, run

import rpo
from rpo.convergence.context import Context
from rpo.convergence.failures import ConvergenceFailure
from rpo.convergence.memory import memory_shortfall
from rpo.convergence.resolution import resolve


def test_dense_and_krylov_paths_and_both_phase_conditions_agree(orbit14):
    options = [{"solver": "dense"}, {"solver": "krylov"}, {"phase": "arguments"}]
    results = [rpo.refine(orbit14, resolution=(32, 36), **option) for option in options]
    assert np.ptp([result.period for result in results]) < 1e-11
    assert results[0].drift[0] == pytest.approx(2.60727, abs=1e-5)  # the paper's truncation
    assert results[0].resolution == (32, 36)
    assert not results[0].verified and not rpo.verify(results[0])


@pytest.mark.slow
def test_a_long_orbit_must_close_over_its_whole_period(tmp_path):
    """At 64×256 each half closes to 1e-6, but errors grow by 1e5 over the whole."""
    [orbit] = rpo.import_table("ks", ROOT / "tests" / "data" / "ks_long.csv", tmp_path)
    coarse = rpo.refine(orbit, tmp_path / "coarse", resolution=(64, 256))
    assert orbit.verified and orbit.period == pytest.approx(99.982284, abs=1e-6)
    assert not coarse.verified and coarse.closure > 1e-5
    # Three ranks integrate a third each, and carry their defects through the rest.
    table = run("verify", coarse.file, ranks=3, status=1, RPO_LARGE="1").stdout
    assert float(table.splitlines()[1].split()[2]) == pytest.approx(coarse.closure, rel=0.1)


def repelling(rate=3):
    """The unit circle, with the multiplier exp(2π rate)."""
    x, y, z = rpo.real_fields("x y z")
    radial = 1 - x**2 - y**2
    return rpo.Equation({x: radial * x - y, y: radial * y + x, z: rate * z})


def test_an_orbit_that_is_closed_in_pieces_records_their_number(tmp_path, lorenz_orbit):
    angles = np.linspace(0, 2 * np.pi, 33)
    guess = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    orbit = rpo.solve(repelling, tmp_path, guess=guess, period=6.28)
    assert rpo.load(orbit.file).settings["closure_pieces"] == 2  # errors grow by 1.5e8 in all
    assert "closure_pieces" not in lorenz_orbit.settings


def test_one_damaged_file_does_not_stop_the_others(tmp_path, lorenz_orbit, ks_orbit, caplog):
    (tmp_path / "in").mkdir()
    shutil.copy(lorenz_orbit.file, tmp_path / "in")
    with h5py.File(damaged := shutil.copy(ks_orbit.file, tmp_path / "in")) as file:
        offset = file["coefficients"].id.get_chunk_info(0).byte_offset
    with open(damaged, "r+b") as stream:
        stream.seek(offset + 8)
        stream.write(b"damage")
    command(["refine", tmp_path / "in", "-o", tmp_path / "out"], status=1)
    assert [orbit.problem for orbit in rpo.Catalogue(tmp_path / "out")] == ["lorenz"]


def test_refinement_stops_at_its_time_limit(orbit14, monkeypatch):
    monkeypatch.setattr(Context, "last_deadline", property(lambda context: context.deadline))
    with pytest.raises(rpo.NotFound, match="time ran out"):
        rpo.refine(orbit14, resolution=(128, 96), minutes=1e-9)


def test_a_resolution_beyond_memory_is_refused_with_the_estimate(orbit14):
    with pytest.raises(rpo.InputError, match="needs about .* GB"):
        rpo.refine(orbit14, resolution=(2**20, 2**20))
    with pytest.raises(rpo.InputError, match="--solver krylov"):
        rpo.refine(orbit14, resolution=(1024, 1024), solver="dense")


@pytest.fixture
def little_address_space():
    """As after `ulimit -v`, with 40 MB to spare."""
    limits = resource.getrlimit(resource.RLIMIT_AS)
    with open("/proc/self/statm") as status:
        used = int(status.read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 40_000_000, limits[1]))
    yield
    resource.setrlimit(resource.RLIMIT_AS, limits)


def test_an_automatic_resolution_heeds_the_limit_on_virtual_memory(orbit14, little_address_space):
    context = Context(rpo.Problem("cgle"))
    assert "ulimit -v" in str(memory_shortfall(context, (512, 256)))
    failure = resolve(context, orbit14.load_loop().resized((384, 256)))
    assert failure.reason is ConvergenceFailure.OUT_OF_MEMORY
