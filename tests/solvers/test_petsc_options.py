"""Any standard KSP, side or tolerance either works, or is named as the cause."""

import re

import numpy as np
import pytest
from helpers import run
from mpi4py import MPI
from petsc4py import PETSc
from rpo.solvers.snes import Method, SolverFailure, Stage

import rpo
from rpo.parallel import progress
from rpo.solvers import diagnose_options, snes
from rpo.systems.system import System

FIRST = 0.02333008


@pytest.fixture
def solve_with(cgle_catalogue):
    """Solve from a poor guess, through both stages and matrix-free, under some options."""
    orbit, options = cgle_catalogue[0], PETSc.Options()
    guess, before = orbit.state(np.linspace(0, orbit.period, 40))[:, ::2].round(1), options.getAll()

    def solve(line):
        diagnose_options._inquiries.clear()
        options.insertString(line)
        return rpo.solve("cgle", period=0.0233, guess=guess)

    yield solve
    for name in options.getAll().keys() - before:
        options.delValue(name)


@pytest.mark.parametrize(
    "line",
    [
        *(f"-ksp_type {kind}" for kind in ("bcgs", "lgmres", "tfqmr", "fgmres", "cgs", "bcgsl")),
        *(f"-ksp_type {kind} -ksp_pc_side left" for kind in ["bcgs", "lgmres", "tfqmr"]),
        *("-ksp_pc_side left", "-ksp_pc_side right", "-ksp_norm_type preconditioned"),
        *("-snes_atol 1e-8", "-snes_atol 1e-4", "-snes_atol 1e-20", "-snes_rtol 1e-3"),
        *("-snes_stol 1e-2", "-ksp_rtol 0.1", "-ksp_rtol 1e-16", "-snes_ksp_ew"),
    ],
)
def test_an_option_that_can_work_gives_the_verified_orbit(solve_with, line):
    orbit = solve_with(line)
    assert orbit.verified and orbit.residual < 1e-9
    assert orbit.period == pytest.approx(FIRST, abs=1e-8)


@pytest.mark.parametrize(
    "culprit",
    [
        *("-ksp_type richardson", "-ksp_type bicg", "-ksp_pc_side symmetric", "-ksp_atol 1e-3"),
        *("-snes_max_it 1", "-refine_ksp_max_it 1", "-pc_type lu", "-snes_lm_patience 0"),
    ],
)
def test_an_option_that_cannot_work_is_named(solve_with, caplog, culprit):
    with pytest.raises((rpo.NotFound, rpo.InputError)) as failure:
        solve_with(culprit)
    assert culprit.split()[0] in caplog.text + str(failure.value)


def test_an_innocent_option_is_not_blamed(solve_with, caplog):
    with pytest.raises(rpo.NotFound):
        solve_with("-ksp_gmres_restart 150 -snes_max_it 1")
    assert "-snes_max_it 1" in caplog.text and "restart" not in caplog.text


def test_a_loose_tolerance_does_not_keep_a_search_going(tmp_path):
    done = run("search", "lorenz", "--count", 2, "-o", tmp_path, "-snes_atol", 1e-3)
    assert "2 orbits" in done.stdout and done.stderr.count("-snes_atol 0.001 stops short") == 1


def test_a_monitors_file_holds_every_solve_and_help_is_given_once(tmp_path):
    (log := tmp_path / "log.txt").write_text("an earlier run\n")
    aim = ("solve", "lorenz", "--period", 1.5587, "-o", tmp_path / "out")
    done = run(*aim, "-snes_monitor", f":{log}", "-snes_converged_reason", "-help")
    solves = len(re.findall("Nonlinear solve (converged|did not)", done.stdout))
    assert log.read_text().count("  0 SNES Function norm") == solves > 2
    assert "earlier" not in log.read_text() and "SNES Function norm" not in done.stdout
    assert "usage: rpo solve" in done.stdout and "1 orbit" in done.stdout
    assert done.stdout.count("  -snes_max_it") == done.stdout.count("-snes_lm_damping") == 1


def test_help_needs_no_command():
    printed = run("-help").stdout
    assert "usage: rpo" in printed and printed.count("  -snes_max_it") == 1


def test_a_long_solve_shows_its_stage_residual_and_time(solve_with, caplog, monkeypatch):
    caplog.set_level("INFO", "rpo")
    solve_with("")
    assert "stage" not in caplog.text
    monkeypatch.setattr(progress, "SLOW_SOLVE_SECONDS", 0)
    solve_with("")
    for stage in ("rough", "refine"):
        assert re.search(rf"{stage} stage at \d+x\d+: step 1, residual \d.*\d+ s used", caplog.text)


@pytest.mark.parametrize("stage", list(Stage))
def test_either_stage_stops_at_its_deadline(orbit14, stage):
    with System(
        rpo.Problem("cgle"), orbit14.load_loop().resized((24, 24)), MPI.COMM_SELF
    ) as system:
        outcome = snes.run_snes(system, stage, Method(), 1e-11, 20, deadline=0)
    assert outcome.failure is SolverFailure.OUT_OF_TIME and outcome.steps <= 1
