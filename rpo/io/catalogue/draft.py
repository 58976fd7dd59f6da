"""Let a catalogue, which one rank holds, compare and store a loop that several ranks share.

What needs all the ranks happens outside the catalogue's lock. They write the coefficients to a
draft beforehand. When the catalogue meets a solution that may be a copy, it raises `Undecided`;
they compare the two, and it is asked again.
"""

from __future__ import annotations

import fcntl
import math
import uuid
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

from rpo.core.errors import InputError
from rpo.io.atomic import Content, naming
from rpo.io.catalogue.journal import Journal
from rpo.io.hdf5 import coefficients, files
from rpo.io.solution import Held, Solution
from rpo.orbits.identity import coincide
from rpo.orbits.loop import Loop
from rpo.parallel.large import is_large

PREFIX = "shared-"


class Undecided(Exception):
    """A stored solution, and a tolerance: only all ranks together can tell if it is a copy."""


class Proxy(Held):
    """Stands for a loop on the rank that holds the catalogue."""

    def __init__(self, loop: Loop) -> None:
        super().__init__(loop)
        self.draft: Path | None = None
        """On rank 0, a file that holds the coefficients of a shared loop and nothing else yet."""
        self._verdicts: dict[Hashable, bool] = {}

    def is_copy(self, stored: Solution, tolerance: float) -> bool:
        """Whether a stored solution is this loop. No messages are sent."""
        loop = self()
        size = loop.whole_shape[1] * math.prod(points - 1 for points in stored.resolution)
        if not (loop.shared or (loop.ranks and is_large(size))):
            return coincide(loop.among(None), stored.load_loop(), tolerance)
        if (key := _version(stored)) not in self._verdicts:
            raise Undecided(stored, tolerance)
        return self._verdicts[key]

    def decide(self, stored: Solution, tolerance: float) -> None:
        """Compare the loop with a stored solution. All its ranks call this together."""
        self._verdicts[_version(stored)] = False  # a copy whose coefficients are damaged is none
        with suppress(InputError):
            other = stored.loop_among(self().ranks)
            self._verdicts[_version(stored)] = coincide(self(), other, tolerance)

    @contextmanager
    def drafted(self, folder: Path) -> Iterator[None]:
        """Keep a draft in `folder`, if the loop is shared. All its ranks call this together."""
        with ExitStack() as stack:

            def write(fill: coefficients.Filler) -> None:
                self.draft = stack.enter_context(_new_draft(folder))
                with naming(folder.parent), coefficients.writable(self.draft, "w") as file:
                    fill(file)

            if self().shared:
                coefficients.write_together(self(), write)
            yield


def is_copy(loop: Callable[[], Loop], stored: Solution, tolerance: float) -> bool:
    """Whether a stored solution is the one that `loop` gives."""
    if isinstance(loop, Proxy):
        return loop.is_copy(stored, tolerance)
    return coincide(loop(), stored.load_loop(), tolerance)


def content_of(solution: Solution) -> Content:
    """A solution's file, as `write_atomically` takes it. Only a small one is built in memory."""
    source, loop = solution.load_loop, solution.load_loop()
    draft = source.draft if isinstance(source, Proxy) else None
    if not is_large(loop.size):
        return files.encode(solution)

    def write(path: Path) -> None:
        if draft:
            draft.replace(path)
        with coefficients.writable(path, "r+" if draft else "w") as file:
            if not draft:
                coefficients.add_whole(loop, file)
            files.describe(file, solution, loop)

    return write


def _version(stored: Solution) -> Hashable:
    """What changes when another job replaces a file by a finer copy."""
    return stored.file, stored.resolution, stored.residual


@contextmanager
def _new_draft(folder: Path) -> Iterator[Path]:
    """A name for a draft. Those that killed jobs have left, which nobody locks, are deleted."""
    journal, path = Journal(folder), folder / f"{PREFIX}{uuid.uuid4().hex}"
    with ExitStack() as stack:
        with journal.locked():  # so that no draft is seen before its owner has locked it
            for other in folder.glob(f"{PREFIX}*"):
                with suppress(OSError), other.open("r+b") as file:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    other.unlink()
            stack.callback(partial(path.unlink, missing_ok=True))
            fcntl.flock(stack.enter_context(path.open("wb")), fcntl.LOCK_EX)
        yield path
