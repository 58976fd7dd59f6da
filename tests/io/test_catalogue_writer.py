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
from rpo.core.deadline import Deadline
from rpo.io.catalogue import index, journal, writer
from rpo.io.catalogue.journal import Journal, JournalEntry
from rpo.io.catalogue.writer import CatalogueWriter

# Each of several processes offers the same orbits at the same time, and notes that it saw them.
WRITERS = """
import fcntl, json, multiprocessing, sys
from dataclasses import replace
import rpo
from rpo.io.catalogue.writer import CatalogueWriter

# On a cluster, a kind of lock may hold within a node alone, and so exclude nobody.
for name in sys.argv[3:]:
    setattr(fcntl, name, lambda *_: None)
forking = multiprocessing.get_context("fork")
orbit, start = rpo.load(sys.argv[1]), forking.Barrier(8)

def write(_):
    held, claimed, new = CatalogueWriter.open(sys.argv[2]), [], 0
    start.wait()
    for number in range(12):
        claimed.append(held.claim("series"))
        offered = replace(orbit, invariants=orbit.invariants + 1e-3 * number)
        stored, is_new = held.add(offered, limit=10)
        new += is_new
        if stored:
            held.record_sighting(stored)
    return claimed, new

with forking.Pool(8) as pool:
    print(json.dumps(pool.map(write, range(8), chunksize=1)))
"""


def another(orbit, number):
    return replace(orbit, invariants=orbit.invariants + 1e-3 * number)


@pytest.mark.slow
@pytest.mark.parametrize("broken", [[], ["flock"]])
def test_writers_that_race_store_each_orbit_once_and_lose_no_count(tmp_path, orbit14, broken):
    done = launch([sys.executable, "-c", WRITERS, orbit14.file, tmp_path, *broken])
    claimed, new = zip(*json.loads(done.stdout))
    assert sorted(sum(claimed, [])) == list(range(8 * 12)) and sum(new) == 10
    assert [solution.found for solution in rpo.Catalogue(tmp_path)] == [8] * 10
    assert not list(tmp_path.glob(".rpo/*.part"))


@pytest.mark.slow
def test_writers_without_any_lock_damage_and_lose_nothing(tmp_path, orbit14):
    launch([sys.executable, "-c", WRITERS, orbit14.file, tmp_path, "flock", "lockf"])
    catalogue = rpo.Catalogue(tmp_path)
    assert not catalogue.damaged and all(s.coefficients.any() for s in catalogue)
    offsets = {round(1e3 * (s.invariants[0] - orbit14.invariants[0])) for s in catalogue}
    assert offsets >= {0, 1}  # a limit of ten, even if each writer stores its own copy


def test_waiting_for_the_lock_ends_at_the_deadline(tmp_path, monkeypatch, orbit14):
    monkeypatch.setattr(journal, "PATIENCE_SECONDS", 0.01)
    waiting = CatalogueWriter.open(tmp_path, deadline=Deadline.after(0))
    with Journal(tmp_path).locked(), pytest.raises(rpo.InputError, match="another job holds"):
        waiting.add(orbit14)
    assert waiting.add(orbit14).is_new  # with the lock free, a late solution is still stored


def test_only_a_new_file_waits_for_the_lock(tmp_path, orbit14):
    script = """
import sys, rpo
from rpo.io.catalogue.writer import CatalogueWriter
held = CatalogueWriter.open(sys.argv[1])
stored, is_new = held.add(held.solutions()[0])
held.record_sighting(stored, 3)
print(is_new, held.solutions()[0].found)
"""
    holder = CatalogueWriter.open(tmp_path)
    holder.add(orbit14)
    with holder.folder.locked():
        done = launch(["timeout", "60", sys.executable, "-c", script, str(tmp_path)])
    assert done.stdout.split() == ["False", "3"] and holder.solutions()[0].found == 3


@pytest.mark.parametrize("replaces", [False, True])
@pytest.mark.parametrize("opens_early", [False, True])
def test_opening_in_the_middle_of_a_write_misses_nothing(
    tmp_path, monkeypatch, orbit14, replaces, opens_early
):
    def at(resolution):
        loop = orbit14.load_loop().resized(resolution)
        return replace(orbit14.with_loop(loop), resolution=resolution)

    first = CatalogueWriter.open(tmp_path)
    if replaces:
        first.add(orbit14)
    append, latecomers = first.folder.journal.append, [CatalogueWriter.open(tmp_path)]

    def append_and_then_look(entry):
        if entry.event == "stored":  # and no more, as from an earlier release or before a crash
            append(entry)
            latecomers.append(latecomers[0] if opens_early else CatalogueWriter.open(tmp_path))
            latecomers[-1].solutions()

    monkeypatch.setattr(first.folder.journal, "append", append_and_then_look)
    first.add(at((128, 96)))
    stored, is_new = latecomers[-1].add(at((112, 80)))
    assert not is_new and stored.resolution == (128, 96)
    assert [solution.resolution for solution in rpo.Catalogue(tmp_path)] == [(128, 96)]


@pytest.mark.parametrize("rival", ["a copy", "the last that is wanted", "another equation"])
def test_what_is_stored_during_a_draft_is_heeded(tmp_path, monkeypatch, orbit14, rival):
    write, ours = writer.write_solution, rpo.Catalogue(tmp_path)
    other = {
        "a copy": replace(orbit14, invariants=orbit14.invariants + 1e-6, period=0.2),
        "the last that is wanted": another(orbit14, 1),
        "another equation": replace(orbit14, equation=orbit14.equation + " + A"),
    }[rival]

    def write_and_be_overtaken(*arguments):
        monkeypatch.undo()
        write(*arguments)
        rpo.Catalogue(tmp_path).add(other)

    monkeypatch.setattr(writer, "write_solution", write_and_be_overtaken)
    if rival == "another equation":
        with pytest.raises(rpo.InputError, match="another equation"):
            ours.add(orbit14)
    else:
        stored, is_new = ours.add(orbit14, limit=2 if rival == "a copy" else 1)
        assert not is_new and (stored is not None) == (rival == "a copy")
    assert len(rpo.Catalogue(tmp_path)) == 1


def test_a_file_of_another_writer_is_counted_at_once_and_opened_when_needed(tmp_path, orbit14):
    ours, reader = rpo.Catalogue(tmp_path), CatalogueWriter.open(tmp_path)
    stored = [ours.add(another(orbit14, number))[0] for number in range(3)]
    stored[2].file.write_bytes(b"damaged")
    assert reader.count(orbit14.system_key, "orbit") == 3 and not reader.folder.index.damaged
    assert reader.add(another(orbit14, 1))[0].file == stored[1].file
    assert len(reader.solutions()) == reader.count(orbit14.system_key, "orbit") == 2
    assert reader.folder.index.damaged


def test_a_rank_that_trusts_the_journal_opens_one_file(tmp_path, monkeypatch, orbit14):
    stored = [rpo.Catalogue(tmp_path).add(another(orbit14, number))[0] for number in range(6)]
    stored[5].file.unlink()
    opened, read = [], index.read_summary
    monkeypatch.setattr(index, "read_summary", lambda path: opened.append(path) or read(path))
    rank = CatalogueWriter.open(tmp_path, trust_journal=True)
    assert rank.count(orbit14.system_key, "orbit") == 5 and len(opened) == 1
    assert rank.add(another(orbit14, 3)).solution.file == stored[3].file


@pytest.mark.parametrize("earlier", [0, 1])
def test_a_file_that_shows_late_as_on_nfs_is_not_dropped(tmp_path, orbit14, earlier):
    reader = CatalogueWriter.open(tmp_path)
    *_, late = (rpo.Catalogue(tmp_path).add(another(orbit14, n))[0] for n in range(earlier + 1))
    hidden = late.file.rename(tmp_path / "hidden")
    assert len(reader.solutions()) == earlier
    reader.claim("series")
    hidden.rename(late.file)
    assert len(reader.solutions()) == earlier + 1 and not reader.folder.index.damaged


def test_a_writer_that_died_before_its_rename_leaves_no_trace(tmp_path, orbit14):
    log = Journal(tmp_path)
    with log.locked():
        log.append(JournalEntry("stored", "never.h5"))
    with log.draft() as abandoned:
        pass
    earlier = [log.folder / "draft-0", log.folder / "draft-1.part", tmp_path / f".{32 * 'a'}.part"]
    with log.draft() as in_use:
        for draft in (abandoned, in_use, *earlier):
            draft.touch()
            os.utime(draft, (0, 0))
        survivor = CatalogueWriter.open(tmp_path)
        assert survivor.add(orbit14).is_new and not survivor.folder.index.damaged
        assert [d for d in (abandoned, in_use, *earlier) if d.exists()] == [in_use]


@pytest.mark.parametrize("name", [".rpo", ".rpo/journal", ".rpo/lock", "unverified"])
def test_nothing_is_written_through_a_link(tmp_path, orbit14, name):
    (outside := tmp_path / "outside").mkdir()
    (link := tmp_path / "theirs" / name).parent.mkdir(parents=True)
    link.symlink_to(outside / "file" if "/" in name else outside)
    theirs = CatalogueWriter.open(tmp_path / "theirs")
    with pytest.raises(rpo.InputError, match="symbolic link"):
        theirs.add(orbit14), theirs.keep_unverified(orbit14)
    assert not list(outside.iterdir())


def test_a_name_in_the_journal_cannot_lead_out_of_the_catalogue(tmp_path, orbit14):
    coarse = replace(orbit14, resolution=(8, 8))
    outside = rpo.Catalogue(tmp_path / "outside", create=True).add(coarse)[0].file
    before, log = outside.read_bytes(), Journal(tmp_path / "theirs")
    log.append(JournalEntry("stored", f"../outside/{outside.name}"))
    stored, is_new = rpo.Catalogue(tmp_path / "theirs").add(orbit14)
    assert is_new and stored.file.parent.name == "theirs" and outside.read_bytes() == before


def test_an_unverified_iterate_is_kept_apart(tmp_path, orbit14):
    kept = CatalogueWriter.open(tmp_path).keep_unverified(replace(orbit14, verified=False))
    assert not rpo.load(kept.file).verified and not len(rpo.Catalogue(tmp_path))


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
