"""The one record of what a search has already met: in this run, and in its catalogue."""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Set
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpo.convergence.analysis.solution import kind_of
from rpo.convergence.context import Context
from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.io.catalogue.writer import CatalogueWriter
from rpo.io.inputs import PathLike
from rpo.io.solution import ORBIT, Solution, system_key
from rpo.orbits.identity import InvariantIndex, Witness, invariants
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm
from rpo.searching.outcome import Dropped, Result
from rpo.timestepping.lsoda import Track

log = logging.getLogger("rpo")

# Two attracting cycles are one if their periods and their ranges agree to these shares. The range
# is read off the integrator's steps, so it is much less accurate.
SAME_PERIOD, SAME_RANGE = 1e-4, 1e-2


@dataclass(frozen=True, eq=False)
class Key:
    """How a curve is recognised, wherever it lies along the group or in time."""

    table: str
    """Only keys of one table are compared, since their curves are equally accurate."""
    numbers: Array
    tolerance: float
    evidence: Any = None
    """What is kept beside the numbers, since distinct curves may share those."""
    confirms: Callable[[Any], bool] = lambda _: True
    """Tells from an earlier key's evidence whether that was really this curve."""


def coarse_key(loop: Loop, tolerance: float) -> Key:
    """A coarse solution is known by its invariants, and confirmed by a few of its states."""

    def confirms(witness: Witness) -> bool:
        return witness.lies_on(loop, tolerance)

    return Key("coarse", invariants(loop), tolerance, Witness.of(loop), confirms)


def cycle_key(cycle: Track) -> Key:
    """An ODE's attracting cycle is known by its period, and confirmed by each variable's range."""
    extremes = np.array([cycle.seen.min(axis=0), cycle.seen.max(axis=0)])
    allowed = SAME_RANGE * np.ptp(extremes, axis=0) + SAME_PERIOD * np.abs(extremes).max()

    def confirms(others: Array) -> bool:
        return bool((np.abs(extremes - others) <= allowed).all())

    return Key("cycle", np.log([cycle.duration]), SAME_PERIOD, extremes, confirms)


class KnownSolutions:
    """The results that earlier curves led to, so that none is refined twice.

    This base class has no catalogue behind it. `find` and `add` are collective on a group of
    ranks. For all other methods, only its leader's answer counts.
    """

    def __init__(self) -> None:
        self._results: dict[str, InvariantIndex[tuple[Any, Solution | Failure]]]
        self._results = defaultdict(InvariantIndex)

    def recall(self, key: Key) -> Solution | Failure | None:
        """What the same curve led to before, if it was met."""
        for evidence, result in self._results[key.table].find(key.numbers, key.tolerance):
            if key.confirms(evidence):
                return result
        return None

    def remember(self, key: Key, result: Solution | Failure) -> None:
        """Note what a curve led to."""
        self._results[key.table].add(key.numbers, (key.evidence, result))

    def find(self, loop: Loop, tolerance: float) -> Solution | None:
        """The verified, stored solution that a loop approximates to `tolerance`."""
        return None

    def sighted(self, solution: Solution) -> None:
        """Count one more guess that led to a stored solution."""

    def stored(self) -> list[Solution]:
        """The verified, stored solutions of the equation."""
        return []

    def commonest_orbits(self, count: int, but: Set[str]) -> list[Solution]:
        """The stored orbits that guesses reach most often, except those in the named files."""
        return []


class CataloguedSolutions(KnownSolutions):
    """The same with a catalogue, which is where the groups of ranks in a search meet.

    Args:
        path: The catalogue's folder.
        context: The equation, whose solutions alone count, and the group of ranks.
        world: All ranks of the search. Only its first group reads every file at the start. The
            others rely on the journal, so that a large job does not flood its file system.
    """

    def __init__(self, path: PathLike, context: Context, world: Comm) -> None:
        super().__init__()
        problem, comm = context.problem, context.comm
        self._problem, self._comm = problem, comm
        self._writer = writer = CatalogueWriter.open(
            path,
            comm,
            problem,
            deadline=context.deadline,
            trust_journal=context.ranks.agree(world.rank > 0),
        )
        self._leader = CatalogueWriter(writer.path, writer.folder, comm=None)
        """The same catalogue, for questions that the leader asks alone."""
        self.system: Hashable = system_key(problem.name, problem.parameters)

    def find(self, loop: Loop, tolerance: float) -> Solution | None:
        found = self._writer.find(self.system, kind_of(self._problem, loop), loop, tolerance)
        return found if found and found.verified else None

    def add(self, solution: Solution, limit: float = math.inf) -> Result:
        """Store a solution unless `limit` of its kind are there. Also tell whether it is new."""
        stored, is_new = self._writer.add(solution, limit=limit)
        if is_new and self._comm.rank == 0:
            log.info("found %s", stored)
        return stored or Failure(Dropped.NOT_NEEDED), is_new

    def sighted(self, solution: Solution) -> None:
        self._leader.record_sighting(solution)

    def count(self, kind: str) -> int:
        """How many of `stored` are of this kind. This opens no file. Other ranks get 0."""
        return self._leader.count(self.system, kind) if self._comm.rank == 0 else 0

    def stored(self) -> list[Solution]:
        return [s for s in self._leader.solutions() if s.system_key == self.system and s.verified]

    def commonest_orbits(self, count: int, but: Set[str]) -> list[Solution]:
        return self._leader.most_sighted(self.system, ORBIT, count, but)

    def claimed_numbers(self, series: str) -> Iterator[int]:
        """Numbers for trajectories that no other group, and no earlier run, has had."""
        while True:
            yield self._leader.claim(series)
