"""What the second release, 4f7d131, stored goes on working: solution format 2 and its journal.

The sample has an orbit that closes after a reflection, one in several chunks, a forced one with
whole turns, one with a time map, a state between walls, and a branch that stopped part way.
"""

import inspect
import json
import shutil
import sys

import numpy as np
import pytest
from helpers import ROOT, command, launch

import rpo
from rpo.cli.parser import commands

SAMPLES = ROOT / "tests" / "data" / "release_2"
STORED = json.loads((SAMPLES / "listing.json").read_text())  # as that release listed them
INTERFACE = json.loads((SAMPLES / "interface.json").read_text())  # read from that release


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SAMPLES, tmp_path / "samples"))


@pytest.mark.slow
def test_a_script_that_uses_all_that_was_documented(tmp_path):
    script = ROOT / "tests" / "compatibility" / "script_2.py"
    assert "all is as in" in launch([sys.executable, script], cwd=tmp_path).stdout


@pytest.mark.parametrize("name", INTERFACE["arguments"])
def test_a_function_takes_the_arguments_that_it_did(name):
    """In the record, * marks an argument that is given by keyword only, and = an optional one."""
    words, signature = INTERFACE["arguments"][name].split(), inspect.signature(getattr(rpo, name))
    positional = [word.strip("=") for word in words if not word.startswith("*")]
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(*positional, **{word.strip("*="): None for word in words if "*" in word})
    signature.bind(*(word for word in words if not word.endswith("=")))


def test_each_command_takes_the_flags_that_it_did():
    for name, flags in INTERFACE["flags"].items():
        assert {flag.name for flag in commands()[name]} >= set(flags.split())


def test_a_catalogue_lists_as_it_did(folder):
    entries = json.loads(command("list catalogue --json --state"))
    assert len(entries) == len(STORED) == 13
    for old, new in zip(STORED, entries):
        for key in old.keys() - {"state", "total_instability", "dimension"}:
            assert new[key] == old[key], key
        for key in ("total_instability", "dimension"):
            assert new[key] == pytest.approx(old[key], abs=1e-12)
        for part in ("real", "imag"):
            np.testing.assert_allclose(new["state"][part], old["state"][part], atol=1e-12)


@pytest.mark.parametrize("file", [entry["file"] for entry in STORED])
def test_each_solution_verifies_with_the_spectrum_that_was_stored(file):
    verdict = rpo.verify(SAMPLES / file)
    assert verdict, verdict.faults


def test_a_solution_that_it_stored_is_recognised(folder):
    catalogue = rpo.Catalogue("catalogue")
    for solution in list(catalogue):
        if solution.problem in ("ks", "lorenz", "walled"):
            assert not catalogue.add(rpo.refine(solution))[1]
    assert len(rpo.Catalogue("catalogue")) == len(STORED)


@pytest.mark.parametrize("problem", ["ks", "pendulum", "walled.py", "van_der_pol.py"])
def test_its_table_gives_the_same_solutions(folder, problem):
    name = problem.removesuffix(".py")
    header, *rows = (SAMPLES / "table.csv").read_text().splitlines()
    with open("rows.csv", "w") as table:
        print(header, *(row for row in rows if row.split(",")[1] == name), sep="\n", file=table)
    command(f"import {problem} rows.csv -o rebuilt")
    stored = [entry for entry in STORED if entry["problem"] == name]
    for old, new in zip(stored, rpo.Catalogue("rebuilt"), strict=True):
        assert new.verified and new.period == pytest.approx(old["period"], rel=1e-7)
        assert new.averages == pytest.approx(old["averages"], rel=1e-6)


def test_its_branch_resumes(folder):
    start = rpo.solve(rpo.Problem("rossler", c=2.5), period=5.75)
    branch = rpo.follow(start, "c", 3.2, "catalogue", max_step=0.1)
    points = list(branch)
    stored = [entry["file"] for entry in STORED if entry["problem"] == "rossler"]
    assert [f"catalogue/{point.file.name}" for point in points[:5]] == stored
    assert points[-1].parameters["c"] == 3.2 and len(branch.bifurcations) == 1


@pytest.mark.slow
def test_its_run_file_runs_again_and_adds_nothing(folder):
    command("run run.toml")
    catalogue = rpo.Catalogue("catalogue")
    assert len(catalogue) == len(STORED) and not catalogue.damaged
