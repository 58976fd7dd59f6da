"""Save the iterates of a long refinement, so that the same call resumes it."""

from __future__ import annotations

import hashlib
import logging
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.core.errors import InputError
from rpo.io.atomic import errors_naming
from rpo.io.catalogue.journal import Journal
from rpo.io.hdf5.access import reading
from rpo.io.hdf5.loops import COEFFICIENTS, write_loop
from rpo.orbits.loop import Loop
from rpo.parallel.ranks import rank_group

if TYPE_CHECKING:
    from rpo.equation.problem import Problem
    from rpo.parallel.job import Comm


class Checkpoint:
    """The last iterate of refining `loop` to `resolution`, in the folder of a `catalogue`.

    The ranks of `comm` call each method together. `loop` is a stored one, so it has the same bits
    on any number of ranks, and a job may resume on another number.
    """

    def __init__(
        self, catalogue: Path, problem: Problem, loop: Loop, resolution: Shape, comm: Comm
    ) -> None:
        self._journal, self._ranks = Journal(catalogue), rank_group(comm)
        digests = self._ranks.agree(loop.map_frequencies(_digests).tolist())
        key = repr((problem.name, problem.parameters, tuple(resolution), digests)).encode()
        self._path = self._journal.folder / f"refining-{hashlib.sha256(key).hexdigest()[:16]}"

    def resumed(self, start: Loop) -> Loop:
        """The saved iterate, laid out like `start`; or `start`, if none can be read."""

        def read() -> Loop:
            with reading(self._path) as file:
                period, drift = float(file.attrs["period"]), file.attrs["drift"]
                saved = start.with_coefficients(file[COEFFICIENTS])
                return replace(saved, period=period, drift=drift)

        try:
            loop = self._ranks.on_all(read)
        except InputError:
            return start
        if self._ranks.rank == 0:
            logging.getLogger("rpo").info("resuming an interrupted refinement")
        return loop

    def save(self, iterate: Loop) -> None:
        """Replace the saved iterate in one step.

        Ranks that each repeat a small solve may differ in their numbers of steps. So in that case
        the first writes its own iterate, and no message is sent.
        """

        def describe(file: h5py.File) -> None:
            file.attrs.update(period=iterate.period, drift=iterate.drift)

        if not iterate.layout.is_split:
            if self._ranks.rank > 0:
                return
            iterate = iterate.gathered()
        ranks = iterate.layout.all
        with ExitStack() as stack, errors_naming(self._path):
            draft = ranks.on_leader(lambda: stack.enter_context(self._journal.draft()))
            write_loop(draft, iterate, describe)
            ranks.on_leader(lambda: draft.replace(self._path))

    def discard(self) -> None:
        """Delete the saved iterate, once the refinement has ended."""
        self._ranks.on_leader(lambda: self._journal.delete(self._path.name))


def _digests(rows: Array) -> Array:
    """A hash of each frequency's coefficients, which does not depend on the layout of ranks."""
    hashes = b"".join(hashlib.sha256(row.tobytes()).digest()[:8] for row in rows)
    return np.frombuffer(hashes, "<i8")
