"""Several jobs at one catalogue."""

import errno
import fcntl
import json
import os
import sys
from dataclasses import replace

import pytest
from helpers import launch

import rpo
from rpo.io.catalogue import catalogue
from rpo.io.catalogue.journal import Journal, JournalEntry

# Each of several processes offers the same orbits at the same time, and notes that it saw them.
WRITERS = """
import json, multiprocessing, sys
from dataclasses import replace
import rpo

forking = multiprocessing.get_context("fork")
orbit, start = rpo.load(sys.argv[1]), forking.Barrier(8)

def write(_):
    held, claimed, new = rpo.Catalogue(sys.argv[2], create=True), [], 0
    start.wait()
    for number in range(12):
        claimed.append(held.claim("series"))
        offered = replace(orbit, invariants=orbit.invariants + 1e-3 * number)
        stored, is_new = held.add(offered, limit=10)
        new += is_new
        if stored:
            held.sighted(stored)
    return claimed, new

with forking.Pool(8) as pool:
    print(json.dumps(pool.map(write, range(8), chunksize=1)))
"""


def another(orbit, number):
    return replace(orbit, invariants=orbit.invariants + 1e-3 * number)


def test_writers_that_race_store_each_orbit_once_and_lose_no_count(tmp_path, orbit14):
    done = launch([sys.executable, "-c", WRITERS, str(orbit14.file), str(tmp_path)])
    claimed, new = zip(*json.loads(done.stdout))
    assert sorted(sum(claimed, [])) == list(range(8 * 12)) and sum(new) == 10
    assert [solution.found for solution in rpo.Catalogue(tmp_path)] == [8] * 10
    assert not list(tmp_path.glob(".rpo/draft*"))


def test_only_a_new_file_waits_for_the_lock(tmp_path, orbit14):
    script = """
import sys, rpo
held = rpo.Catalogue(sys.argv[1]).catch_up()
stored, is_new = held.add(held[0])
held.sighted(stored, 3)
print(is_new, held[0].found)
"""
    holder = rpo.Catalogue(tmp_path)
    holder.add(orbit14)
    with holder.journal.locked():
        done = launch(["timeout", "60", sys.executable, "-c", script, str(tmp_path)])
    assert done.stdout.split() == ["False", "3"] and holder.catch_up()[0].found == 3


@pytest.mark.parametrize("replaces", [False, True])
@pytest.mark.parametrize("opens_early", [False, True])
def test_opening_in_the_middle_of_a_write_misses_nothing(
    tmp_path, monkeypatch, orbit14, replaces, opens_early
):
    finer, writer = rpo.refine(orbit14, resolution=(128, 96)), rpo.Catalogue(tmp_path)
    if replaces:
        writer.add(orbit14)
    append, latecomers = writer.journal.append, [rpo.Catalogue(tmp_path)] * opens_early

    def append_and_then_look(entry):
        if entry.event == "stored":  # and no more, as from an earlier release or before a crash
            append(entry)
            latecomers.append(latecomers[0].catch_up() if opens_early else rpo.Catalogue(tmp_path))

    monkeypatch.setattr(writer.journal, "append", append_and_then_look)
    writer.add(finer)
    stored, is_new = latecomers[-1].add(rpo.refine(orbit14, resolution=(112, 80)))
    assert not is_new and stored.resolution == (128, 96)
    assert [solution.resolution for solution in rpo.Catalogue(tmp_path)] == [(128, 96)]


@pytest.mark.parametrize("rival", ["a copy", "the last that is wanted", "another equation"])
def test_what_is_stored_during_a_draft_is_heeded(tmp_path, monkeypatch, orbit14, rival):
    write, writer = catalogue.write_atomically, rpo.Catalogue(tmp_path)
    other = {
        "a copy": replace(orbit14, invariants=orbit14.invariants + 1e-6, period=0.2),
        "the last that is wanted": another(orbit14, 1),
        "another equation": replace(orbit14, equation=orbit14.equation + " + A"),
    }[rival]

    def write_and_be_overtaken(*arguments):
        monkeypatch.undo()
        write(*arguments)
        rpo.Catalogue(tmp_path).add(other)

    monkeypatch.setattr(catalogue, "write_atomically", write_and_be_overtaken)
    if rival == "another equation":
        with pytest.raises(rpo.InputError, match="another equation"):
            writer.add(orbit14)
    else:
        stored, is_new = writer.add(orbit14, limit=2 if rival == "a copy" else 1)
        assert not is_new and (stored is not None) == (rival == "a copy")
    assert len(rpo.Catalogue(tmp_path)) == 1


def test_a_file_of_another_writer_is_counted_at_once_and_opened_when_needed(tmp_path, orbit14):
    writer, reader = rpo.Catalogue(tmp_path), rpo.Catalogue(tmp_path)
    stored = [writer.add(another(orbit14, number))[0] for number in range(3)]
    stored[2].file.write_bytes(b"damaged")
    assert reader.catch_up().count(orbit14.system_key, "orbit") == 3 and not reader.damaged
    assert reader.add(another(orbit14, 1))[0].file == stored[1].file
    assert len(reader) == reader.count(orbit14.system_key, "orbit") == 2 and reader.damaged


def test_a_writer_that_died_before_its_rename_leaves_no_trace(tmp_path, orbit14):
    journal = Journal(tmp_path / ".rpo")
    with journal.locked():
        journal.append(JournalEntry("stored", "never.h5", 1))
    (journal.folder / "draft-0").write_bytes(b"left behind")
    survivor = rpo.Catalogue(tmp_path)
    assert survivor.add(orbit14)[1] and len(survivor) == 1 and not survivor.damaged
    assert not list(journal.folder.glob("draft*"))


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_flock_is_named_at_once(tmp_path, monkeypatch, orbit14, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", refuse)
    assert len(rpo.Catalogue(orbit14.file.parent)) == 7  # reading needs no lock
    with pytest.raises(rpo.InputError, match="no flock.*local disk"):
        rpo.solve("lorenz", tmp_path / "out", period=0.1)
    with pytest.raises(rpo.InputError, match="no flock"):
        rpo.Catalogue(tmp_path).add(orbit14)


def test_a_catalogue_displays_as_a_table(cgle_catalogue, tmp_path):
    html = cgle_catalogue._repr_html_()
    assert html.count("<tr>") == 8 and "<td>0.1128161</td>" in html and "R=16" in html
    assert "&lt;b&gt;: 0 solutions" in rpo.Catalogue(tmp_path / "<b>", create=True)._repr_html_()
