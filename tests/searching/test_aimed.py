"""Steady solutions that a table gives by their means."""

import pytest
from helpers import run

import rpo
from rpo.io.tables.means import read_means
from rpo.io.tables.table import read_table


def test_only_the_rows_are_stored_and_a_miss_is_named(tmp_path):
    # The Lorenz equations rest at the origin, and at z = ρ - 1 with x² = β z.
    (table := tmp_path / "rows.csv").write_text("name,z,mean_x^2\nC,27.0001,72.0001\n")
    command = ("solve", "lorenz", "--targets", table, "-o", tmp_path / "found")
    assert "row C: <lorenz equilibrium" in run(*command).stdout
    table.write_text(table.read_text() + "none,26.5,72\n")
    said = run(*command, "--minutes", 0.15, status=1).stdout
    assert "row none: no steady solution" in said and "row C" not in said
    (found,) = rpo.Catalogue(tmp_path / "found")
    assert found.verified and found.averages == pytest.approx({"z": 27, "x^2": 72})


def test_two_ranks_reach_plane_waves_by_their_means(tmp_path):
    wanted = rpo.search("cgle", tmp_path / "blind", kind="relative-equilibrium", count=2)
    names = list(wanted[0].averages)
    lines = [names, *([f"{wave.averages[name]:.7g}" for name in names] for wave in wanted)]
    (table := tmp_path / "rows.csv").write_text("\n".join(map(",".join, lines)))
    run("solve", "cgle", "--targets", table, "-o", tmp_path / "aimed", ranks=2)
    found = sorted(wave.averages[names[0]] for wave in rpo.Catalogue(tmp_path / "aimed"))
    assert found == pytest.approx(sorted(wave.averages[names[0]] for wave in wanted))


def test_a_row_without_means_is_an_error_and_a_table_of_orbits_has_none(tmp_path):
    (table := tmp_path / "rows.csv").write_text("name,D,E\na,1,2\nb,,\n")
    with pytest.raises(rpo.InputError, match="line 3: there is no value for any of D, E"):
        read_means(table, ["D", "E"])
    table.write_text("period,D\n5.38,0.116\n")
    assert read_means(table, ["D", "E"]) == []


def test_steady_rows_keep_their_ids(tmp_path, lorenz_orbit):
    steady = rpo.search("lorenz", tmp_path / "steady", kind="equilibrium", count=2)
    old, new = tmp_path / "old.csv", tmp_path / "new.csv"
    rpo.export_table(steady, old)
    rpo.export_table([lorenz_orbit, steady[1]], new, ids_from=old)
    assert {row.count("id"): row.text("kind") for row in read_table(new)} == {
        2: "equilibrium",
        3: "orbit",
    }


def test_a_second_run_goes_on_with_new_guesses(tmp_path):
    (table := tmp_path / "rows.csv").write_text("name,z,mean_x^2\nC,27,72\n")
    command = ("solve", "lorenz", "--targets", table, "-o", tmp_path / "found")
    run(*command)
    table.write_text("name,z,mean_x^2\nO,0,0\n")
    run(*command)
    origin, wing = sorted(rpo.Catalogue(tmp_path / "found"), key=lambda s: s.averages["z"])
    assert origin.settings["trajectory"] > wing.settings["trajectory"]
    assert origin.settings["method"] == "solve"
