"""Many processes use one catalogue as the ranks of a search do, but sleep in place of solving."""

import json
import multiprocessing
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

import rpo
from rpo.io.catalogue.writer import CatalogueWriter
from rpo.searching.options import SearchOptions

# As in a search of `cgle`: the seconds for a guess, the guesses for each new orbit and for each
# trajectory, and the share of them that lead to a stored orbit.
GUESS_SECONDS, NEW_EVERY, CLAIM_EVERY, SIGHTED = 0.05, 8, 24, 0.5
# The orbits of one writer, and those of two, differ by this much in their invariants.
APART, WRITERS_APART = 1e-4, 1e-1


def write(source: str, folder: str, seconds: float, number: int) -> dict[str, float]:
    """One writer's guesses, new orbits, and seconds: in all, waiting for the lock, holding it."""
    orbit, catalogue = rpo.load(source), CatalogueWriter.open(folder, trust_journal=True)
    assert catalogue.folder
    journal, at_once = catalogue.folder.journal, SearchOptions().stored_orbits_read
    tally = dict.fromkeys(("guesses", "orbits", "seconds", "waiting", "holding"), 0.0)
    locked, rng, stored = journal.locked, np.random.default_rng(number), None

    @contextmanager
    def timed() -> Iterator[None]:
        asked = time.perf_counter()
        with locked():
            granted = time.perf_counter()
            tally["waiting"] += granted - asked
            try:
                yield
            finally:
                tally["holding"] += time.perf_counter() - granted

    journal.locked = timed  # type: ignore[method-assign, assignment]
    read: set[str] = set()
    began = time.perf_counter()
    while time.perf_counter() < began + seconds:
        if tally["guesses"] % CLAIM_EVERY == 0:
            catalogue.claim("series")
            for other in catalogue.most_sighted(orbit.system_key, orbit.kind, at_once, read):
                assert other.file
                read.add(other.file.name)
                other.load_loop()
        time.sleep(rng.exponential(GUESS_SECONDS))
        tally["guesses"] += 1
        if rng.random() < 1 / NEW_EVERY:
            offset = WRITERS_APART * number + APART * tally["orbits"]
            stored, is_new = catalogue.add(replace(orbit, invariants=orbit.invariants + offset))
            tally["orbits"] += is_new
        if stored and rng.random() < SIGHTED:
            catalogue.record_sighting(stored)
        catalogue.count(orbit.system_key, orbit.kind)
    return tally | {"seconds": time.perf_counter() - began}


def main(source: str, folder: str, writers: int, seconds: float) -> None:
    """Print the sums over the writers."""
    rpo.load(source)  # so that the writers inherit the modules
    with multiprocessing.get_context("fork").Pool(writers) as pool:
        tasks = [(source, folder, seconds, number) for number in range(writers)]
        tallies = pool.starmap(write, tasks, chunksize=1)
    print(json.dumps({key: sum(tally[key] for tally in tallies) for key in tallies[0]}))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]), float(sys.argv[4]))
