"""Steady solutions that a table gives by their means."""

import pytest
from helpers import command, run

import rpo


def test_only_the_rows_are_stored_and_a_miss_is_named(tmp_path):
    # The Lorenz equations rest at the origin, and at z = ρ - 1 with x² = β z.
    (table := tmp_path / "rows.csv").write_text("name,z,mean_x^2\nC,27.0001,72.0001\n")
    words = ["solve", "lorenz", "--targets", table, "-o", tmp_path / "found"]
    assert "row C: lorenz equilibrium" in command(words)
    table.write_text(table.read_text() + "none,26.5,72\n")
    said = command([*words, "--minutes", 0.01], status=1)
    assert "row none: no steady solution" in said and "row C" not in said
    (found,) = rpo.Catalogue(tmp_path / "found")
    assert found.verified and found.averages == pytest.approx({"z": 27, "x^2": 72})


@pytest.mark.slow
def test_two_ranks_reach_plane_waves_by_their_means(tmp_path):
    wanted = rpo.search("cgle", tmp_path / "blind", kind="relative-equilibrium", count=2)
    names = list(wanted[0].averages)
    lines = [names, *([f"{wave.averages[name]:.7g}" for name in names] for wave in wanted)]
    (table := tmp_path / "rows.csv").write_text("\n".join(map(",".join, lines)))
    run("solve", "cgle", "--targets", table, "-o", tmp_path / "aimed", ranks=2)
    found = sorted(wave.averages[names[0]] for wave in rpo.Catalogue(tmp_path / "aimed"))
    assert found == pytest.approx(sorted(wave.averages[names[0]] for wave in wanted))


def test_a_second_run_goes_on_with_new_guesses(tmp_path):
    (table := tmp_path / "rows.csv").write_text("name,z,mean_x^2\nC,27,72\n")
    words = ["solve", "lorenz", "--targets", table, "-o", tmp_path / "found"]
    command(words)
    table.write_text("name,z,mean_x^2\nO,0,0\n")
    command(words)
    origin, wing = sorted(rpo.Catalogue(tmp_path / "found"), key=lambda s: s.averages["z"])
    assert origin.settings["trajectory"] > wing.settings["trajectory"]
    assert origin.settings["method"] == "solve"
