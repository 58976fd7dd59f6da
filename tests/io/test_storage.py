"""Files, catalogues and tables."""

import csv
import io
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from helpers import ROOT, random_loop, run
from hypothesis import given
from hypothesis import strategies as st

import rpo
from rpo.equation.registry import registered
from rpo.io.tables.table import entry_of, read_table

DATA = ROOT / "tests" / "data"


def test_a_file_and_a_table_of_format_1_still_open(tmp_path):
    stored = rpo.load(DATA / "format1.h5")
    assert (stored.problem, stored.parameters, stored.discrete) == ("ks", {"L": 22}, "reflection")
    assert stored.period == pytest.approx(10.2528727, abs=1e-7)
    assert stored.spectrum.exponents[0] == pytest.approx(0.0332, abs=1e-4)
    assert stored.settings["method"] == "solve" and set(stored.averages) == {
        "energy",
        "dissipation",
    }
    assert rpo.verify(stored)
    assert rpo.import_table("ks", DATA / "format1.csv", tmp_path)[0].period == pytest.approx(
        stored.period, abs=1e-7
    )


@given(
    name=st.sampled_from(list(registered())),
    seed=st.integers(0, 2**31),
    text=st.text(st.characters(min_codepoint=1, codec="utf-8"), min_size=1),
)
def test_round_trip_through_a_file(tmp_path_factory, orbit14, name, seed, text):
    loop, folder = random_loop(rpo.Problem(name), seed), tmp_path_factory.mktemp("trip")
    original = replace(
        orbit14,
        problem=text,
        settings={"note": text},
        generators=loop.group.names,
        load_loop=lambda: loop,
    )
    file = rpo.Catalogue(folder).add(original)[0].file
    copy = rpo.load(file)
    assert file.parent == folder and file.name.isascii() and not file.name.startswith((".", "-"))
    for field in (
        "problem",
        "parameters",
        "period",
        "drift",
        "symmetry",
        "averages",
        "settings",
        "verified",
    ):
        assert getattr(copy, field) == getattr(original, field)
    np.testing.assert_array_equal(copy.spectrum.values, original.spectrum.values)
    np.testing.assert_array_equal(copy.state([0.1, 2.0]), original.state([0.1, 2.0]))
    for mirror in loop.group.discrete:
        images = [
            group.reflect(mirror, loop.coefficients)
            for group in (loop.group, copy.load_loop().group)
        ]
        np.testing.assert_array_equal(*images)


def test_damaged_foreign_and_newer_files_are_named_and_skipped(tmp_path, cgle_catalogue):
    folder = shutil.copytree(cgle_catalogue.path, tmp_path / "copy")
    cut, newer, flipped, *_ = sorted(folder.glob("*.h5"))
    cut.write_bytes(cut.read_bytes()[:3000])
    with h5py.File(newer, "r+") as file:
        file.attrs["format_version"] = 99
    content = bytearray(flipped.read_bytes())
    content[len(content) * 3 // 4] ^= 1
    flipped.write_bytes(content)
    h5py.File(folder / "foreign.h5", "w").close()
    (folder / "text.h5").write_text("hello")
    done = run("verify", folder, status=1)
    for name, cause in [
        (cut.name, "damaged"),
        (flipped.name, "damaged"),
        (newer.name, "newer rpo"),
        ("foreign", "not an rpo"),
        ("text", "not an HDF5"),
    ]:
        assert any(name in line and cause in line for line in done.stderr.splitlines())
    assert "4 of 9 verified" in done.stdout


def test_verify_notices_a_wrong_period_and_wrong_coefficients(orbit14):
    loop = orbit14.load_loop()
    assert (
        "period and drift" in rpo.verify(replace(orbit14, period=orbit14.period + 1e-5)).faults[0]
    )
    assert (
        len(
            rpo.verify(
                replace(
                    orbit14,
                    load_loop=lambda: replace(loop, coefficients=1.0001 * loop.coefficients),
                )
            ).faults
        )
        == 2
    )


def test_merging_twice_adds_nothing_and_the_finer_copy_stays(tmp_path, cgle_catalogue, orbit14):
    finer = rpo.refine(orbit14, tmp_path / "finer", resolution=(128, 96))
    for _ in range(2):
        run("merge", cgle_catalogue.path, tmp_path / "finer", "-o", tmp_path / "all")
    rpo.refine(finer, tmp_path / "all", resolution=(80, 64))
    merged = rpo.Catalogue(tmp_path / "all")
    assert len(merged) == len(cgle_catalogue) and (128, 96) in [
        solution.resolution for solution in merged
    ]


@pytest.mark.parametrize("name", ["orbit14", "lorenz_orbit", "ks_preperiodic", "plane_orbit"])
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
    [state] = entry_of(read_table(tmp_path / "table.csv")[0], []).states
    assert state == pytest.approx([1000, 0.0123], rel=3e-4)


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
    [clean], [saved] = (
        [entry_of(row, ["S"]) for row in read_table(path)]
        for path in (DATA / "format1.csv", tmp_path / "table.csv")
    )
    assert (saved.target.period, saved.parameters, saved.target.discrete) == (
        10.2528727,
        {"L": 22},
        "reflection",
    )
    np.testing.assert_array_equal(saved.states, clean.states)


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


def test_a_file_opens_while_the_user_has_it_open_in_h5py(orbit14):
    with h5py.File(orbit14.file) as file:
        assert rpo.load(orbit14.file).period == file.attrs["period"]
