"""The real mpirun."""

import json
import sys

import numpy as np
import pytest
from helpers import launch, listing, run

import rpo


@pytest.mark.parametrize("ranks", [2, 3, 8])
def test_ranks_agree_at_a_resolution_that_they_do_not_divide(tmp_path, orbit14, ranks):
    serial = rpo.refine(orbit14, resolution=(42, 38))
    done = run(
        "refine", orbit14.file, "--resolution", 42, 38, "-o", tmp_path, "-snes_view", ranks=ranks
    )
    [parallel] = rpo.Catalogue(tmp_path)
    assert f"{ranks} MPI processes" in done.stdout
    assert parallel.period == pytest.approx(serial.period, abs=1e-11)
    np.testing.assert_allclose(parallel.spectrum.exponents, serial.spectrum.exponents, atol=1e-5)


@pytest.mark.parametrize(
    "name, resolution, ranks",
    [
        ("ks_preperiodic", (38, 42), 3),
        ("plane_orbit", (30, 22, 26), 2),
        ("lorenz_orbit", (130,), 2),
    ],
)
def test_ranks_agree_on_other_problems(tmp_path, request, name, resolution, ranks):
    orbit = request.getfixturevalue(name)
    run("refine", orbit.file, "--resolution", *resolution, "-o", tmp_path, ranks=ranks)
    assert rpo.Catalogue(tmp_path)[0].period == pytest.approx(
        rpo.refine(orbit, resolution=resolution).period, abs=1e-9
    )


def test_no_rank_holds_the_whole_padded_grid_and_too_many_ranks_still_work(orbit14):
    script = f"""
import rpo
from mpi4py import MPI
from rpo.systems.system import System
orbit = rpo.load({str(orbit14.file)!r})
with System(rpo.Problem("cgle"), orbit.load_loop().resized((64, 64)), MPI.COMM_WORLD) as system:
    assert system.term.slopes[0].shape == (32, 128) and system.beta.shape[2] <= 16
wave = rpo.solve("cgle", guess=[3.9] * 8, kind="relative equilibrium")
assert abs(rpo.refine(wave, resolution=[4]).drift[0] - 80) < 1e-9
"""
    launch([sys.executable, "-c", script], ranks=4)


@pytest.mark.parametrize("ranks, group", [(2, 1), (4, 2)])
def test_a_search_over_ranks_and_over_groups(tmp_path, ranks, group):
    done = run(
        "search",
        "cgle",
        "--period",
        0.02,
        0.15,
        "--count",
        4,
        "--group-size",
        group,
        "-o",
        tmp_path,
        ranks=ranks,
    )
    orbits = [solution for solution in rpo.Catalogue(tmp_path) if solution.kind == "orbit"]
    assert len(orbits) == 4 and all(map(rpo.verify, orbits))
    assert done.stderr.count("what became of") == done.stdout.count("4 orbits") == 1


def test_solution_14_there_and_back_on_two_ranks(tmp_path, orbit14):
    run("continue", orbit14.file, "--parameter", "R", "--to", 16.2, "-o", tmp_path / "up", ranks=2)
    done = run(
        "continue",
        tmp_path / "up",
        "--parameter",
        "R",
        "--to",
        16,
        "-o",
        tmp_path / "down",
        "--json",
        ranks=2,
    )
    assert rpo.load(json.loads(done.stdout)["files"][-1]).period == pytest.approx(
        orbit14.period, abs=1e-8
    )


def test_statistics_do_not_depend_on_the_ranks():
    parallel = json.loads(run("lyapunov", "lorenz", "--time", 30, "--json", ranks=3).stdout)
    np.testing.assert_allclose(
        parallel["exponents"], rpo.lyapunov("lorenz", time=30).exponents, rtol=1e-9
    )


def test_import_solve_and_verify_over_ranks(tmp_path, cgle_catalogue):
    rpo.export_table(list(cgle_catalogue)[:3], tmp_path / "table.csv")
    run("import", "cgle", tmp_path / "table.csv", "-o", tmp_path / "out", ranks=2)
    run("solve", "lorenz", "--period", 1.5587, "-o", tmp_path / "out", ranks=2)
    assert "4 of 4 verified" in run("verify", tmp_path / "out", ranks=2).stdout
    assert len(listing(tmp_path / "out")) == 4


def test_bad_input_is_reported_once(tmp_path):
    done = run("search", "cgle", "-p", "Q=1", "-o", tmp_path, ranks=2, status=2)
    assert done.stderr.count("unknown parameter") == 1 and "Traceback" not in done.stderr


def test_an_exception_on_one_rank_ends_the_job(tmp_path):
    (tmp_path / "fickle.py").write_text(
        "import rpo\nfrom mpi4py import MPI\n"
        "def fickle():\n"
        "    if MPI.COMM_WORLD.rank == 1:\n"
        "        raise RuntimeError('this node is on fire')\n"
        "    q = rpo.real_fields('q')\n"
        "    return rpo.Equation({q: -q})\n"
    )
    done = run("search", tmp_path / "fickle.py", "-o", tmp_path / "out", ranks=2, status=2)
    assert "rank 1 failed" in done.stderr and "this node is on fire" in done.stderr
