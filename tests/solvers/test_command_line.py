"""PETSc options, as PETSc users type them."""

import re

from helpers import run

from rpo.cli.main import split_petsc_options

SOLVE = ("solve", "cgle", "--period", 0.02333, "--drift", 5.36228, 3.85441, "--solver", "krylov")


def kinds(text, what):
    return set(re.findall(rf"{what} Object: ?(\(\w+\))? \d+ MPI.*\n\s+type: (\w+)", text))


def test_our_flags_and_petscs_are_told_apart():
    line = "solve ks -p L=22 --drift -1e-3 -o out "
    line += "-pc_type none -options_left -snes_atol -1 -snes_view --seed 2"
    ours, petsc = split_petsc_options(line.split())
    assert " ".join(map(str.strip, ours)) == "solve ks -p L=22 --drift -1e-3 -o out --seed 2"
    assert petsc == ["-pc_type", "none", "-options_left", "-snes_atol", "-1", "-snes_view"]


def test_the_default_solvers_and_the_log(tmp_path):
    done = run(*SOLVE, "-o", tmp_path, "-snes_view", "-snes_monitor", "-log_view")
    assert kinds(done.stdout, "SNES") == {("", "python")}
    assert kinds(done.stdout, "KSP") == {("", "cg"), ("", "gmres")}
    for text in ("Levenberg-Marquardt:", "hookstep", "two-level", "0 SNES Function norm"):
        assert text in done.stdout
    assert "rpo rough" in done.stdout and "rpoFloquet" in done.stdout
    assert "warning" not in done.stderr


def test_a_plain_option_reaches_every_stage_and_a_prefix_picks_one(tmp_path):
    line = "-snes_view -ksp_type fgmres -rough_ksp_type cg -snes_nonsense -refine_ksp_rtol 1e-3"
    done = run(*SOLVE, "-o", tmp_path, *line.split(), PETSC_OPTIONS="-refine_snes_type newtonls")
    assert kinds(done.stdout, "SNES") == {("(rough_)", "python"), ("(refine_)", "newtonls")}
    assert kinds(done.stdout, "KSP") == {("(rough_)", "cg"), ("(refine_)", "fgmres")}
    assert "relative=0.001" in done.stdout
    assert done.stderr.endswith("nothing used the PETSc option -snes_nonsense\n")


def test_an_impossible_option_is_bad_input(tmp_path):
    done = run(*SOLVE, "-o", tmp_path, "-ksp_type", "nonsense", status=2)
    assert "nonsense" in done.stderr and "Traceback" not in done.stderr


def test_a_loose_tolerance_does_not_keep_a_search_going(tmp_path):
    done = run("search", "lorenz", "--count", 2, "-o", tmp_path, "-snes_atol", 1e-3)
    assert "2 orbits" in done.stdout and done.stderr.count("-snes_atol 0.001 stops short") == 1


def test_a_monitors_file_holds_every_solve_and_help_is_given_once(tmp_path):
    (log := tmp_path / "log.txt").write_text("an earlier run\n")
    solve = ("solve", "lorenz", "--period", 1.5587, "-o", tmp_path / "out")
    done = run(*solve, "-snes_monitor", f":{log}", "-snes_converged_reason", "-help")
    solves = len(re.findall("Nonlinear solve (converged|did not)", done.stdout))
    assert log.read_text().count("  0 SNES Function norm") == solves > 2
    assert "earlier" not in log.read_text() and "SNES Function norm" not in done.stdout
    assert "usage: rpo solve" in done.stdout and "1 orbit" in done.stdout
    assert done.stdout.count("  -snes_max_it") == done.stdout.count("-snes_lm_damping") == 1


def test_help_needs_no_command():
    printed = run("-help").stdout
    assert "usage: rpo" in printed and printed.count("  -snes_max_it") == 1
