"""Save the iterates of a long refinement, so that the same call resumes it."""

import hashlib
import logging
from dataclasses import replace
from pathlib import Path

import h5py

from rpo.core.arrays import Shape
from rpo.core.errors import InputError
from rpo.equation.problem import Problem
from rpo.io.atomic import write_atomically
from rpo.io.hdf5 import coefficients
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm, on_all, on_leader


class Checkpoint:
    """The last iterate of refining `loop` to `resolution`. The ranks call each method together."""

    def __init__(
        self, folder: Path, problem: Problem, loop: Loop, resolution: Shape, comm: Comm
    ) -> None:
        # A digest of each frequency, so that a job may resume on another number of ranks.
        digests = [hashlib.sha256(row.tobytes()).digest() for row in loop.coefficients]
        rows = list(zip(loop.deal.local.tolist(), digests))
        rows = sorted(comm.allreduce(rows)) if loop.shared else rows
        key = repr((problem.name, problem.parameters, resolution, rows)).encode()
        self._path, self._comm = folder / f"refining-{hashlib.sha256(key).hexdigest()[:16]}", comm

    def resumed(self, start: Loop) -> Loop:
        """The saved iterate, laid out like `start`; or `start`, if none can be read."""

        def read() -> Loop:
            try:
                with h5py.File(self._path, "r", locking=False) as file:
                    stored, figures = file[coefficients.NAME], file.attrs
                    rows = coefficients.read_own(stored, start.ranks)[0]
                    period, drift = float(figures["period"]), figures["drift"]
            except (OSError, KeyError, ValueError, RuntimeError) as error:
                raise InputError(str(error)) from error
            return replace(start, coefficients=rows, period=period, drift=drift)

        try:
            loop = on_all(self._comm, read)
        except InputError:
            return start
        if self._comm.rank == 0:
            logging.getLogger("rpo").info("resuming an interrupted refinement")
        return loop

    def save(self, iterate: Loop) -> None:
        def write(fill: coefficients.Filler) -> None:
            def make(path: Path) -> None:
                with coefficients.writable(path, "w") as file:
                    fill(file)
                    file.attrs.update(period=iterate.period, drift=iterate.drift)

            self._path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(self._path, make)

        coefficients.write_together(iterate.among(self._comm), write)

    def discard(self) -> None:
        on_leader(self._comm, lambda: self._path.unlink(missing_ok=True))
