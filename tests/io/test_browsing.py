"""The commands that read and copy catalogues: list, compare, census and merge."""

import json
import re
import shutil
from dataclasses import replace

import pytest
from helpers import ROOT, command, listing

import rpo
from rpo.io import progress
from rpo.io.tables.rows import read_rows

PAPER = ROOT / "runs" / "lopez2005_table_a1.csv"
SAMPLE = ROOT / "tests" / "data" / "release_2" / "catalogue"


@pytest.mark.parametrize(
    "flags, periods",
    [
        ("--symmetry C(1,2)", [0.0539, 0.1146, 0.1149]),
        ("--symmetry even --symmetry odd", [0.1146]),
        ("--symmetry none", [0.0233, 0.1128]),
        ("--period 0.08 0.113", [0.0875, 0.1128]),
        ("--sort instability --limit 2", [0.1128, 0.054]),
        ("--instability 15 16", [0.1146]),
        ("--unstable-dimension 6", [0.0875]),
        ("--kind equilibrium", []),
    ],
)
def test_list_filters_and_sorts(cgle_catalogue, flags, periods):
    entries = listing(cgle_catalogue.path, *flags.split())
    assert [round(entry["period"], 4) for entry in entries] == periods


def test_compare_and_census_print_their_figures(cgle_catalogue, capsys):
    path = cgle_catalogue.path
    assert "7 of 77 rows match; missing: 2 5 6" in command(f"compare {path} {PAPER}")
    bins = json.loads(command(f"census {path} --period 0 0.2 --bins 2 --json"))
    assert [entry["known"] for entry in bins] == [4, 3]
    command(f"census {path} --bins 1000000000", status=2)
    assert "--bins may be at most" in capsys.readouterr().err


def test_compare_knows_steady_solutions_by_their_means(tmp_path):
    wave = rpo.solve(
        rpo.Problem("cgle", R=9), tmp_path, guess=[3.1] * 8, kind="relative equilibrium"
    )
    (tmp_path / "table.csv").write_text(f"name,E\nA,{wave.averages['E']:.4f}\nB,1.234\n")
    assert "1 of 2 rows match; missing: B" in command(f"compare {tmp_path} {tmp_path}/table.csv")


def test_damaged_coefficients_stop_no_command(tmp_path, cgle_catalogue, orbit14, monkeypatch):
    monkeypatch.chdir(tmp_path)
    damaged = shutil.copytree(cgle_catalogue.path, tmp_path / "copy") / orbit14.file.name
    content = bytearray(damaged.read_bytes())
    content[content.index(orbit14.coefficients.tobytes()[:64])] ^= 1
    damaged.write_bytes(content)
    assert "6 of 77 rows match" in command(f"compare copy {PAPER}")
    command("export copy -o table.csv"), command("merge copy -o merged")
    assert len(read_rows(tmp_path / "table.csv", ["period"])) == len(rpo.Catalogue("merged")) == 6
    assert len(listing("copy", "--state")) == 6


@pytest.mark.slow
def test_compare_explains_five_rows_by_the_papers_truncation(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ours = rpo.Catalogue("ours", create=True)
    for number in (533, 552, 870, 871, 872):
        ours.add(rpo.published("cgle", number))
    printed = command(f"compare ours {PAPER}")
    gaps = dict(re.findall(r"row (\d+) has a truncation error.*64x64.*agrees to (\S+)", printed))
    assert list(gaps) == ["68", "69", "73", "75", "76"] and max(map(float, gaps.values())) < 6e-6
    shipped = {row.count("id") for row in read_rows(ROOT / "runs" / "cgle.csv", ["period"])}
    assert set(range(1, 78)) - shipped - set(map(int, gaps)) == {77}
    # A row that is wrong by as little as these are off stays unexplained.
    (tmp_path / "wrong.csv").write_text("period,phi,S\n0.37893,1.44860,0.83458\n")
    assert "0 of 1 rows" in command("compare ours wrong.csv --resolution 64 64")


def test_merging_twice_adds_nothing_and_the_finer_copy_stays(tmp_path, cgle_catalogue, orbit14):
    finer = rpo.refine(orbit14, tmp_path / "finer", resolution=(128, 96))
    for _ in range(2):
        command(["merge", cgle_catalogue.path, tmp_path / "finer", "-o", tmp_path / "all"])
    rpo.refine(finer, tmp_path / "all", resolution=(80, 64))
    merged = rpo.Catalogue(tmp_path / "all")
    assert len(merged) == len(cgle_catalogue) and (128, 96) in [
        solution.resolution for solution in merged
    ]


def test_a_long_merge_reports_its_progress(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(progress, "REPORT_SECONDS", -1)
    command(["merge", SAMPLE, "-o", tmp_path])
    assert "merging: 7 of 13" in caplog.text


def test_a_solution_reads_as_plain_text():
    _, orbit, _, _, rest, *_ = rpo.Catalogue(SAMPLE)
    assert str(rest) == "lorenz equilibrium"
    assert str(replace(orbit, drift=(2.5,))) == "ks orbit with T=16.31481, S=2.5"
    assert str(replace(orbit, drift=(22 - 1e-8,))) == "ks orbit with T=16.31481, S=0"


def test_a_catalogue_displays_as_a_table(cgle_catalogue, tmp_path):
    html = cgle_catalogue._repr_html_()
    assert html.count("<tr>") == 8 and "<td>0.1128161</td>" in html and "R=16" in html
    assert "&lt;b&gt;: 0 solutions" in rpo.Catalogue(tmp_path / "<b>", create=True)._repr_html_()
