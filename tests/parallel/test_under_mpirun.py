"""Launch the real mpirun: once for each file ranks_*.py, and for the ways in which a job ends."""

import json
import platform
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import RPO, launch, run

import rpo

HERE = Path(__file__).parent
# With `-m mpi4py`, a rank whose test fails ends the others.
PYTEST = [
    sys.executable,
    "-m",
    "mpi4py",
    "-m",
    "pytest",
    "-xq",
    "--color=no",
    "-p",
    "no:cacheprovider",
]
# No fused multiply-add in the kernels or in BLAS, as on an older node.
OTHER_ROUNDING = ["env", "CFLAGS=-ffp-contract=off"]
OTHER_ROUNDING += ["OPENBLAS_CORETYPE=Nehalem"] * (platform.machine() == "x86_64")


def test_every_mesh_gives_what_one_rank_gives():
    launch([*PYTEST, HERE / "ranks_layouts.py"], ranks=4)


@pytest.mark.slow
def test_the_work_divides_among_the_ranks():
    launch([*PYTEST, HERE / "ranks_scaling.py"], ranks=4)


@pytest.mark.parametrize("marks", ["not slow", pytest.param("slow", marks=pytest.mark.slow)])
def test_the_workflows_on_ranks_that_round_differently(marks):
    tests = [*PYTEST, HERE / "ranks_workflows.py", "-m", marks]
    launch([*tests, ":", "-n", 1, *OTHER_ROUNDING, *tests], ranks=1)


@pytest.mark.slow
def test_the_command_line_speaks_once_for_several_groups(tmp_path):
    flags = "--period", 0.02, 0.15, "--count", 3, "--group-size", 2, "-o", tmp_path
    done = run("search", "cgle", *flags, ranks=4)
    assert done.stderr.count("what became of") == done.stdout.count("3 orbits") == 1


@pytest.mark.slow
def test_petsc_starts_on_the_ranks_that_call_rpo(stored):
    script = f"""
import rpo
from mpi4py import MPI
world, file = MPI.COMM_WORLD, {str(stored("ks-T10").file)!r}
team = world.Split(0 if world.rank else MPI.UNDEFINED)
if world.rank:
    rpo.refine(file, resolution=(70, 62), comm=team)
    team.Free()
world.Barrier()  # rank 0 waits here all the while, and has not touched PETSc
assert rpo.refine(file, resolution=(70, 62)).verified
"""
    launch([sys.executable, "-m", "mpi4py", "-c", script], ranks=3, RPO_LARGE="1")


@pytest.mark.slow
def test_statistics_do_not_depend_on_the_number_of_ranks():
    parallel = json.loads(run("lyapunov", "lorenz", "--time", 30, "--json", ranks=3).stdout)
    alone = rpo.lyapunov("lorenz", time=30)
    np.testing.assert_allclose(parallel["exponents"], alone.exponents, rtol=1e-9)


def test_ranks_that_disagree_on_a_setting_say_so_once(stored):
    verify = [*RPO, "verify", stored("ks-T10").file]
    done = launch([*verify, ":", "-n", 1, "env", "RPO_LARGE=5", *verify], ranks=1, status=2)
    assert done.stderr.count("RPO_LARGE differs among the ranks") == 1
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("others", ["pass", pytest.param("comm.Barrier()", marks=pytest.mark.slow)])
def test_an_exception_on_one_rank_ends_the_job(others):
    script = f"""
from rpo.parallel.job import job
with job() as comm:
    if comm.rank == 1:
        raise RuntimeError("this node is on fire")
    {others}
"""
    done = launch([sys.executable, "-c", script], ranks=2, status=1)
    assert "rank 1 failed: this node is on fire" in done.stderr
