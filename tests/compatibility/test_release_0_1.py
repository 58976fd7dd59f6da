"""Scripts, catalogues and run files that were made with release 0.1 go on working."""

import json
import shutil
import sys

import pytest
from helpers import ROOT, launch, listing, run

import rpo
from rpo.cli.runfile import read_run_file
from rpo.io.catalogue.writer import CatalogueWriter

SAMPLES = ROOT / "tests" / "data" / "release_0_1"
STORED = json.loads((SAMPLES / "listing.json").read_text())  # as that release listed them


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAMPLES, tmp_path / "samples")


@pytest.mark.slow
def test_a_script_that_uses_all_that_was_documented(tmp_path):
    script = ROOT / "tests" / "compatibility" / "script_0_1.py"
    for part in ([], ["processes"]):
        assert "all is as in" in launch([sys.executable, script, *part], cwd=tmp_path).stdout


def test_a_catalogue_lists_as_it_did_and_verifies(folder):
    entries = listing(folder / "catalogue")
    assert len(entries) == len(STORED) == 9
    for old, new in zip(STORED, entries):
        assert new.keys() >= old.keys() and new["file"].endswith(old["file"])
        for key in ("kind", "parameters", "period", "drift", "found", "settings", "exponents"):
            assert new[key] == old[key]
    assert all(map(rpo.verify, rpo.Catalogue(folder / "catalogue")))


def test_a_file_and_a_table_of_format_1_still_open(tmp_path):
    stored = rpo.load(SAMPLES.parent / "format1.h5")
    assert (stored.problem, stored.parameters, stored.discrete) == ("ks", {"L": 22}, "reflection")
    assert stored.period == pytest.approx(10.2528727, abs=1e-7)
    assert stored.spectrum.exponents[0] == pytest.approx(0.0332, abs=1e-4)
    assert stored.settings["method"] == "solve" and set(stored.averages) == {
        "energy",
        "dissipation",
    }
    assert rpo.verify(stored)
    [rebuilt] = rpo.import_table("ks", SAMPLES.parent / "format1.csv", tmp_path)
    assert rebuilt.period == pytest.approx(stored.period, abs=1e-7)


def test_its_journal_goes_on(folder):
    catalogue = rpo.Catalogue(folder / "catalogue")
    assert sum(solution.found for solution in catalogue) == 7
    assert CatalogueWriter.open(catalogue.path).claim("11b15a0bda72") == 1
    stored, is_new = catalogue.add(rpo.solve("lorenz", period=1.5587))
    assert not is_new and stored.found == 1


def test_a_run_file_means_what_it_did():
    (search, solve, follow, show), petsc = read_run_file(SAMPLES / "run.toml")
    assert (search.command, search.period, search.count) == ("search", [1, 2.5], 2)
    assert (solve.parameters, str(solve.output), follow.max_step) == ([("c", 2.5)], "start", 0.1)
    assert (show.json, show.unstable_dimension, petsc) == (True, 1, ["-snes_max_it", "100"])


@pytest.mark.slow
def test_the_run_file_runs_again_into_its_old_catalogue(folder):
    done = run("run", "run.toml", cwd=folder)
    assert "period doubling" in done.stdout and "reached the target" in done.stdout
    catalogue = rpo.Catalogue(folder / "catalogue")
    assert [s.problem for s in catalogue].count("lorenz") == 3 and not catalogue.damaged
    assert sum(s.parameters.get("c") in (2.5, 2.9) for s in catalogue) == 2
