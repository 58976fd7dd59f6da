"""Tables that hold whole solutions: `export` and `import`."""

import csv
import io
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT

import rpo
from rpo.io.tables import rows
from rpo.io.tables.rows import read_rows
from rpo.io.tables.state_cell import decode_states
from rpo.io.tables.targets import TableSubject, target_of

DATA = ROOT / "tests" / "data"


def read_table(path):
    return read_rows(path, ["period"])


@pytest.mark.parametrize(
    "name",
    [
        "orbit14",
        "lorenz_orbit",
        "ks_preperiodic",
        pytest.param("plane_orbit", marks=pytest.mark.slow),
    ],
)
def test_round_trip_through_a_table(tmp_path, request, name):
    orbit = replace(request.getfixturevalue(name), found=7)
    rpo.export_table(orbit, tmp_path / "table.csv")
    for _ in range(2):
        [copy] = rpo.import_table(orbit.problem, tmp_path / "table.csv", tmp_path / "out")
        assert (copy.period, copy.discrete, copy.found) == (
            pytest.approx(orbit.period, rel=1e-8),
            orbit.discrete,
            7,
        )
    np.testing.assert_allclose(copy.invariants, orbit.invariants, atol=1e-7)


def test_steady_solutions_go_through_a_table_too(tmp_path):
    problem = rpo.Problem("cgle", R=9)
    steady = [
        rpo.solve(problem, guess=np.full(8, size), kind=kind)
        for size, kind in ((3.1, "relative equilibrium"), (0.01, "equilibrium"))
    ]
    rpo.export_table(steady, tmp_path / "table.csv")
    copies = rpo.import_table("cgle", tmp_path / "table.csv", tmp_path / "out")
    assert [(copy.kind, round(copy.drift[0], 9)) for copy in copies] == [
        ("relative equilibrium", 45),
        ("equilibrium", 0),
    ]
    with pytest.raises(rpo.InputError, match="R=9, not 16"):
        rpo.import_table(rpo.Problem("cgle", R=16), tmp_path / "table.csv", tmp_path / "out")


def test_a_table_keeps_the_digits_of_a_small_field(tmp_path):
    def unequal():
        big, small = rpo.real_fields("big small")
        return rpo.Equation({big: 1000 - big, small: 0.0123 - small})

    rest = rpo.solve(unequal, guess=[1000, 0.0123], kind="equilibrium")
    rpo.export_table(rest, tmp_path / "table.csv")
    [state] = decode_states(read_table(tmp_path / "table.csv")[0])
    assert state == pytest.approx([1000, 0.0123], rel=3e-4)


@pytest.mark.slow
def test_a_sample_of_the_published_catalogue_rebuilds():
    rows = read_table(ROOT / "runs" / "cgle.csv")
    assert len(rows) >= 500 and sum(row.count("id") <= 77 for row in rows) >= 65
    for row in rows[100 :: len(rows) // 5]:
        orbit = rpo.published("cgle", row.count("id"))
        assert orbit.verified and orbit.period == pytest.approx(row.number("period"), rel=1e-7)
        assert orbit.spectrum.unstable_dimension == row.count("unstable_dimension")


def respelled(text, delimiter, comma=False):
    buffer = io.StringIO()
    rows = [
        [cell.replace(".", ",") if comma else cell for cell in row]
        for row in csv.reader(io.StringIO(text))
    ]
    csv.writer(buffer, delimiter=delimiter).writerows(rows)
    return buffer.getvalue().encode()


SAVED_AS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "tabs": lambda text: respelled(text, "\t"),
    "semicolons and decimal commas": lambda text: respelled(text, ";", comma=True),
    "quoted decimal commas": lambda text: respelled(text, ",", comma=True),
    "capitals": lambda text: (text[: text.index("\n")].upper() + text[text.index("\n") :]).encode(),
    "empty rows": lambda text: text.replace("\n", "\n\n,,,\n").encode(),
    "a title": lambda text: f"My orbits, by period\n\n{text}".encode(),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_tables_as_people_save_them(tmp_path, form):
    (tmp_path / "table.csv").write_bytes(SAVED_AS[form]((DATA / "format1.csv").read_text()))
    [clean], [saved] = map(read_table, (DATA / "format1.csv", tmp_path / "table.csv"))
    subject = TableSubject.of_solution(rpo.load(DATA / "format1.h5"))
    target = target_of(saved, subject.group)
    assert (target.period, target.discrete) == (10.2528727, "reflection")
    assert subject.parameters_in(saved) == {"L": 22}
    np.testing.assert_array_equal(decode_states(saved), decode_states(clean))


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("10.2528727", "10,2528727", "line 2.*decimal commas"),
        ("10.2528727", "ten", "period is 'ten'"),
        ("v1z", "v2z", "newer rpo"),
        ("v1z", "v1zA", "damaged"),
        ("period", "time", "no header"),
    ],
)
def test_a_spoiled_table_is_explained(tmp_path, old, new, message):
    (tmp_path / "table.csv").write_text((DATA / "format1.csv").read_text().replace(old, new))
    with pytest.raises(rpo.InputError, match=message):
        rpo.import_table("ks", tmp_path / "table.csv", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_users_text_is_no_formula(tmp_path, lorenz_orbit):
    rpo.export_table(replace(lorenz_orbit, problem='=SUM(A1;"x")'), tmp_path / "table.csv")
    assert next(csv.DictReader(io.StringIO((tmp_path / "table.csv").read_text())))[
        "problem"
    ].startswith("'=")
    assert read_table(tmp_path / "table.csv")[0].text("problem") == '=SUM(A1;"x")'


def test_no_cell_of_a_received_file_is_a_formula(tmp_path):
    orbit = rpo.load(DATA / "format1.h5")
    odd = replace(orbit, parameters={"=1+1": 2.0}, discrete=" @x", settings={"method": "-2+3"})
    rpo.export_table(odd, tmp_path / "table.csv")
    [row] = csv.DictReader(io.StringIO((tmp_path / "table.csv").read_text()))
    assert (row["parameters"], row["discrete"], row["method"]) == ("'=1+1=2", "' @x", "'-2+3")


@pytest.mark.parametrize("suffix", [".nc", ".mat", ".vtk", ".tex", ".h5", ".xlsx", ".json"])
def test_export_writes_no_csv_under_the_name_of_another_format(tmp_path, suffix):
    with pytest.raises(rpo.InputError, match=f"CSV, not {suffix}"):
        rpo.export_table(DATA / "format1.h5", tmp_path / f"x{suffix}")
    assert not list(tmp_path.iterdir())


def test_ids_are_kept_across_problems_and_parameters(tmp_path):
    solutions = list(rpo.Catalogue(DATA / "release_2" / "catalogue"))
    rpo.export_table(solutions[:0:-1], tmp_path / "old.tsv")
    rpo.export_table(solutions, tmp_path / "new.csv", ids_from=tmp_path / "old.tsv")
    old, new = (
        [(row.id, row.text("state")) for row in read_table(tmp_path / name)]
        for name in ("old.tsv", "new.csv")
    )
    has_means = [bool(s.averages) or s.kind == "orbit" for s in solutions[:0:-1]]
    assert {row for row, known in zip(old, has_means) if known} <= set(new) and len(new) == 13


def test_a_table_without_states_is_refused_at_its_header(tmp_path):
    (tmp_path / "table.csv").write_bytes(b"period,S\n" + b"16.3,2.8\n" * 5000 + b"\xff")
    with pytest.raises(rpo.InputError, match="line 1: the header has no column 'state'"):
        rpo.import_table("ks", tmp_path / "table.csv", tmp_path / "out")


def test_too_many_rows_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "MAX_ROWS", 1000)
    (tmp_path / "table.csv").write_text("period\n" + "1.5\n" * 1001)
    with pytest.raises(rpo.InputError, match="more than 1,000 rows; split"):
        read_table(tmp_path / "table.csv")
