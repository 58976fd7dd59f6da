"""PETSc options, as PETSc users type them."""

import re

import numpy as np
import pytest
from helpers import run

import rpo
from rpo.cli.main import split_petsc_options
from rpo.solvers.petsc_options import require_real_doubles

AIM = ("solve", "cgle", "--period", 0.02333, "--drift", 5.36228, 3.85441)


def kinds(text, what):
    return set(re.findall(rf"{what} Object: ?(\(\w+\))? \d+ MPI.*\n\s+type: (\w+)", text))


def test_our_flags_and_petscs_are_told_apart():
    line = "solve ks -p L=22 --drift -1e-3 -o out "
    line += "-pc_type none -options_left -snes_atol -1 -snes_view --seed 2"
    ours, petsc = split_petsc_options(line.split())
    assert [word.strip() for word in ours] == [
        "solve",
        "ks",
        "-p",
        "L=22",
        "--drift",
        "-1e-3",
        "-o",
        "out",
        "--seed",
        "2",
    ]
    assert petsc == ["-pc_type", "none", "-options_left", "-snes_atol", "-1", "-snes_view"]


def test_the_default_solvers_and_the_log(tmp_path):
    done = run(
        *AIM, "--solver", "krylov", "-o", tmp_path, "-snes_view", "-snes_monitor", "-log_view"
    )
    assert kinds(done.stdout, "SNES") == {("", "python"), ("", "newtonls")}
    assert kinds(done.stdout, "KSP") == {("", "cg"), ("", "gmres")}
    for text in (
        "Levenberg-Marquardt",
        "two-level",
        "0 SNES Function norm",
        "rpo rough",
        "rpoFloquet",
    ):
        assert text in done.stdout
    assert "warning" not in done.stderr


def test_a_plain_option_reaches_every_phase_and_a_prefix_picks_one(tmp_path):
    done = run(
        *AIM,
        "--solver",
        "krylov",
        "-o",
        tmp_path,
        "-snes_view",
        "-ksp_type",
        "fgmres",
        "-rough_ksp_type",
        "cg",
        "-snes_nonsense",
        "-refine_ksp_rtol",
        1e-3,
    )
    assert kinds(done.stdout, "KSP") == {("(rough_)", "cg"), ("(refine_)", "fgmres")}
    assert "relative=0.001" in done.stdout
    assert done.stderr.endswith("nothing used the PETSc option -snes_nonsense\n")


def test_the_environment_replaces_the_trust_region(tmp_path):
    done = run(*AIM, "-o", tmp_path, PETSC_OPTIONS="-snes_type newtonls -snes_view")
    assert kinds(done.stdout, "SNES") == {("", "newtonls")}


def test_preconditioners_differ_in_iterations_but_not_in_the_answer(tmp_path):
    catalogue, counts, periods = rpo.Catalogue(tmp_path), [], []
    path = catalogue.add(rpo.published("cgle", 37))[0].file
    for index, options in enumerate([("-pc_type", "none"), ("-pc_sweep", 0), ()]):
        done = run(
            "refine",
            path,
            "--resolution",
            32,
            48,
            "-o",
            tmp_path / str(index),
            "-ksp_converged_reason",
            *options,
        )
        counts.append(int(re.search(r"iterations (\d+)", done.stdout)[1]))
        periods.append(rpo.Catalogue(tmp_path / str(index))[0].period)
    assert counts[0] > 2 * counts[1] > 4 * counts[2]
    assert np.ptp(periods) < 1e-10


def test_an_impossible_option_is_bad_input(tmp_path):
    done = run(*AIM, "-o", tmp_path, "-ksp_type", "nonsense", status=2)
    assert "nonsense" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_other_builds_of_petsc_are_refused(scalar):
    with pytest.raises(rpo.InputError, match=np.dtype(scalar).name):
        require_real_doubles(scalar)
