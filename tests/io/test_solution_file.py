"""One solution as one HDF5 file."""

import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from helpers import ROOT, command, random_loop
from hypothesis import given
from hypothesis import strategies as st

import rpo
from rpo.equation.registry import registered
from rpo.io.hdf5 import access
from rpo.io.hdf5.amend import store_spectrum

DATA = ROOT / "tests" / "data"


@given(
    name=st.sampled_from(list(registered())),
    seed=st.integers(0, 2**31),
    text=st.text(st.characters(min_codepoint=1, codec="utf-8"), min_size=1),
)
def test_round_trip_through_a_file(tmp_path_factory, orbit14, name, seed, text):
    loop, folder = random_loop(rpo.Problem(name), seed), tmp_path_factory.mktemp("trip")
    original = replace(
        orbit14.with_loop(loop),
        drift=tuple(loop.drift),
        problem=text,
        settings={"note": text},
        generators=loop.group.names,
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
            group.reflect(mirror, loop.local) for group in (loop.group, copy.load_loop().group)
        ]
        np.testing.assert_array_equal(*images)


def test_damaged_foreign_and_newer_files_are_named_and_skipped(tmp_path, caplog, cgle_catalogue):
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
    printed = command(["verify", folder], status=1)
    for name, cause in [
        (cut.name, "damaged"),
        (flipped.name, "damaged"),
        (newer.name, "newer rpo"),
        ("foreign", "not an rpo"),
        ("text", "not an HDF5"),
    ]:
        assert any(name in line and cause in line for line in caplog.messages)
    assert "4 of 9 verified" in printed


def test_verify_notices_a_wrong_period_and_wrong_coefficients(orbit14):
    loop = orbit14.load_loop()
    assert (
        "period and drift" in rpo.verify(replace(orbit14, period=orbit14.period + 1e-5)).faults[0]
    )
    assert len(rpo.verify(orbit14.with_loop(loop.with_local(1.0001 * loop.local))).faults) == 2


@pytest.mark.parametrize(
    "attribute, value",
    [
        ("kind", "=1+1"),
        ("period", np.nan),
        ("parameters", '{"L": "x"}'),
        ("parameters", "[1]"),
        ("averages", '{"energy": null}'),
        ("settings", "3"),
        ("symmetry", '{"stabiliser": 3}'),
        ("drift", np.zeros(3)),
        ("invariants", np.zeros(1)),
        ("floquet_marginal", np.zeros(1, int)),
    ],
)
def test_a_senseless_attribute_spoils_only_its_own_file(tmp_path, attribute, value):
    shutil.copy(DATA / "format1.h5", tmp_path / "sound.h5")
    with h5py.File(shutil.copy(DATA / "format1.h5", tmp_path / "spoiled.h5"), "r+") as file:
        file.attrs[attribute] = value
    assert "1 orbit" in command(["list", tmp_path])
    [complaint] = rpo.Catalogue(tmp_path).damaged
    assert "spoiled.h5 is damaged" in complaint


def test_coefficients_that_are_not_numbers_count_as_damage(tmp_path):
    with h5py.File(shutil.copy(DATA / "format1.h5", tmp_path / "spoiled.h5"), "r+") as file:
        file["coefficients"][0, 0, 0] = np.nan
    with pytest.raises(rpo.InputError, match="damaged.*not all finite"):
        rpo.load(tmp_path / "spoiled.h5")


def test_the_edge_of_a_spectrum_is_stored(tmp_path):
    orbit = rpo.load(DATA / "format1.h5")
    stored, _ = rpo.Catalogue(tmp_path).add(
        replace(orbit, spectrum=replace(orbit.spectrum, edge=-1))
    )
    assert (orbit.spectrum.edge, rpo.load(stored.file).spectrum.edge) == (None, -1)


def test_updating_a_link_leaves_its_target_alone(tmp_path):
    outside = shutil.copy(DATA / "format1.h5", tmp_path / "outside.h5")
    (tmp_path / "theirs").mkdir()
    (link := tmp_path / "theirs" / "orbit.h5").symlink_to(outside)
    orbit = rpo.load(link)
    store_spectrum(orbit, replace(orbit.spectrum, family=1))
    assert outside.read_bytes() == (DATA / "format1.h5").read_bytes()
    assert rpo.load(link).spectrum.family == 1


def test_a_file_opens_where_hdf5_has_no_option_for_locks(monkeypatch):
    monkeypatch.setattr(access, "_NO_LOCK", {})
    assert rpo.load(DATA / "format1.h5").verified


def test_a_file_opens_while_the_user_has_it_open_in_h5py(orbit14):
    with h5py.File(orbit14.file) as file:
        assert rpo.load(orbit14.file).period == file.attrs["period"]
