"""Large loops and states that the ranks share, under the real mpirun.

RPO_LARGE=1 makes every loop large, so that small ones take the same paths.
"""

import json
import re
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import launch, run

import rpo
from rpo.convergence.memory import available_memory

HERE = Path(__file__).parent
SHARED = {"RPO_LARGE": "1"}


def script(name, *arguments, **options):
    return launch([sys.executable, HERE / f"ranks_{name}.py", *arguments], **options)


def assert_agree(shared, alone):
    assert shared.verified and shared.resolution == alone.resolution
    assert (shared.period, *shared.drift) == pytest.approx((alone.period, *alone.drift), abs=1e-9)
    np.testing.assert_allclose(shared.coefficients, alone.coefficients, atol=1e-8)
    np.testing.assert_allclose(shared.invariants, alone.invariants, atol=1e-9)
    np.testing.assert_allclose(shared.spectrum.exponents, alone.spectrum.exponents, atol=1e-5)
    assert shared.averages == pytest.approx(alone.averages, abs=1e-9)
    assert shared.symmetry.labels == alone.symmetry.labels
    assert shared.symmetry.closes_after == alone.symmetry.closes_after


@pytest.mark.slow
@pytest.mark.parametrize("name", ["loops", "slabs"])
def test_what_is_shared_equals_what_is_whole(name):
    script(name, ranks=3, **SHARED)


def test_a_shared_orbit_replaces_its_coarser_copy_and_verifies(tmp_path, ks_preperiodic):
    shutil.copy(ks_preperiodic.file, tmp_path)
    run("refine", tmp_path, "--resolution", 70, 62, "-o", tmp_path, ranks=2, **SHARED)
    [stored] = rpo.Catalogue(tmp_path)
    assert_agree(stored, rpo.refine(ks_preperiodic, resolution=(70, 62)))
    assert not list(tmp_path.glob(".rpo/shared-*"))
    assert "1 of 1 verified" in run("verify", tmp_path, ranks=2, **SHARED).stdout


@pytest.mark.slow
def test_a_group_shares_the_orbits_that_it_finds_and_knows_them_again(tmp_path):
    script("search", tmp_path, ranks=2, **SHARED)
    orbits = [solution for solution in rpo.Catalogue(tmp_path) if solution.kind == "orbit"]
    assert len({round(orbit.period, 4) for orbit in orbits}) == 3 and all(map(rpo.verify, orbits))
    assert not list(tmp_path.glob(".rpo/shared-*"))
    # This range holds one orbit, so a new process must meet it again.
    flags = "--period", 15, 18, "--group-size", 2, "-o", tmp_path / "one"
    run("search", "ks", "--count", 1, *flags, ranks=2, **SHARED)
    again = run("search", "ks", "--minutes", 0.3, *flags, ranks=2, **SHARED)
    assert "known orbit" in again.stderr and "new orbit" not in again.stderr


@pytest.mark.slow
def test_shared_guesses_results_and_failures(tmp_path, ks_orbit):
    script("workflows", ks_orbit.file, tmp_path, ranks=2, **SHARED)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["agreement", "hopf", "doubling", "aiming"])
def test_branches_and_aiming_share_their_orbits(case, tmp_path, ks_preperiodic):
    script("branches", ks_preperiodic.file, tmp_path, case, ranks=2, **SHARED)


@pytest.mark.slow
def test_a_large_steady_state_is_solved_on_slabs(tmp_path):
    x, z = np.meshgrid(2 * np.pi * np.arange(16) / 16, np.pi * (np.arange(12) + 0.5) / 12)
    rolls = [-30 * np.sin(x) * np.sin(z), 0.25 * np.cos(x) * np.sin(z) - 0.1 * np.sin(2 * z)]
    np.save(tmp_path / "guess.npy", np.swapaxes(rolls, 1, 2))
    flags = "-p", "Ra=900", "--guess", tmp_path / "guess.npy", "--kind", "equilibrium", "-snes_view"
    done = run("solve", "convection", *flags, "-o", tmp_path / "out", ranks=2, **SHARED)
    assert set(re.findall(r"SNES Object:.* (\d) MPI", done.stdout)) == {"2"}
    problem = rpo.Problem("convection", Ra=900)
    alone = rpo.solve(problem, guess=tmp_path / "guess.npy", kind="equilibrium")
    [shared] = rpo.Catalogue(tmp_path / "out")
    assert shared.verified and shared.averages["Nu"] > 1.1  # it is not mere conduction
    assert shared.averages == pytest.approx(alone.averages, abs=1e-9)
    np.testing.assert_allclose(shared.spectrum.exponents, alone.spectrum.exponents, atol=1e-7)


@pytest.mark.slow
def test_memory_per_rank_falls_and_the_results_agree(tmp_path, orbit14):
    gains = {}
    for ranks in (1, 2, 4, 8):
        done = script("memory", orbit14.file, tmp_path / str(ranks), ranks=ranks)
        gains[ranks], estimate = json.loads(done.stdout)
        assert gains[ranks] < estimate
        assert_agree(*(rpo.Catalogue(tmp_path / str(count))[0] for count in (ranks, 1)))
    assert all(gains[2 * ranks] < 0.65 * gains[ranks] for ranks in (1, 2, 4)), gains


@pytest.mark.slow
def test_a_loop_past_the_limits_of_a_chunk_and_of_a_message(tmp_path, orbit14):
    if available_memory() < 8e9 or shutil.disk_usage(tmp_path).free < 6e9:
        pytest.skip("a loop of over 4 GiB needs 8 GB of memory and 6 GB of disk")
    try:
        script("huge", orbit14.file, tmp_path, ranks=2)
    finally:
        shutil.rmtree(tmp_path)


def test_a_large_file_is_chunked_and_checksummed(tmp_path, orbit14, monkeypatch):
    monkeypatch.setenv("RPO_LARGE", "1")
    stored = rpo.Catalogue(tmp_path).add(orbit14)[0]
    np.testing.assert_array_equal(stored.coefficients, orbit14.coefficients)
    with h5py.File(stored.file) as file:
        assert file.attrs["format_version"] == 2
        place = file["coefficients"].id.get_chunk_info(1).byte_offset
    with stored.file.open("r+b") as file:
        file.seek(place + 100)
        file.write(b"damage")
    with pytest.raises(rpo.InputError, match="damaged"):
        rpo.load(stored.file)


def test_the_threshold_must_be_a_number_on_which_the_ranks_agree(tmp_path, orbit14, monkeypatch):
    command = [sys.executable, "-m", "rpo", "verify", orbit14.file]
    done = launch([*command, ":", "-n", 1, "env", "RPO_LARGE=5", *command], ranks=1, status=2)
    assert "RPO_LARGE differs among the ranks" in done.stderr
    monkeypatch.setenv("RPO_LARGE", "1e6")
    with pytest.raises(rpo.InputError, match="RPO_LARGE must be a whole number"):
        rpo.refine(orbit14.file)
