"""The one record of what a search has already met: in this run, and in its catalogue."""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Set
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpo.convergence.analysis.solution import kind_of
from rpo.convergence.arguments import Output
from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.equation.problem import Problem
from rpo.io.inputs import PathLike
from rpo.io.solution import ORBIT, Solution, system_key
from rpo.orbits.identity import Index, coincide, invariants
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm
from rpo.searching.outcome import Dropped
from rpo.solvers.snes import SolverFailure
from rpo.survey.estimates import Cause
from rpo.timestepping.lsoda import Track

log = logging.getLogger("rpo")

# Two attracting cycles are one if their periods and their ranges agree to these shares. The range
# is read off the integrator's steps, so it is much less accurate.
SAME_PERIOD, SAME_RANGE = 1e-4, 1e-2
# These say nothing about the solution, which a later guess may yet finish.
_INTERRUPTIONS = (SolverFailure.OUT_OF_TIME, Cause.OUT_OF_TIME)


@dataclass(frozen=True, eq=False)
class Key:
    """Numbers by which a curve is recognised, wherever it lies along the group or in time."""

    table: str
    """Only keys of one table are compared, since their curves are equally accurate."""
    numbers: Array
    tolerance: float

    def evidence(self) -> Any:
        """What is kept beside the numbers, for `confirms`."""
        return None

    def confirms(self, evidence: Any) -> bool:
        """Whether an earlier curve with nearly these numbers is really the same."""
        return True


@dataclass(frozen=True, eq=False)
class CoarseKey(Key):
    """A coarse solution. Its states are compared too, as distinct ones may share invariants."""

    loop: Loop

    @classmethod
    def of(cls, loop: Loop, tolerance: float) -> CoarseKey:
        return cls("coarse", invariants(loop), tolerance, loop)

    def evidence(self) -> Loop:
        return self.loop

    def confirms(self, evidence: Loop) -> bool:
        return coincide(self.loop, evidence, self.tolerance)


@dataclass(frozen=True, eq=False)
class CycleKey(Key):
    """An attracting cycle of an ODE, known by its period and the range of each variable."""

    extremes: Array
    """The least and the greatest values (2, variable)."""

    @classmethod
    def of(cls, cycle: Track) -> CycleKey:
        extremes = np.array([cycle.seen.min(axis=0), cycle.seen.max(axis=0)])
        return cls("cycle", np.log([cycle.duration]), SAME_PERIOD, extremes)

    def evidence(self) -> Array:
        return self.extremes

    def confirms(self, evidence: Array) -> bool:
        ranges, size = np.ptp(self.extremes, axis=0), np.abs(self.extremes).max()
        allowed = SAME_RANGE * ranges + SAME_PERIOD * size
        return bool((np.abs(self.extremes - evidence) <= allowed).all())


class KnownSolutions:
    """The results that earlier curves led to, so that none is refined twice.

    This base class has no catalogue behind it. `find` and `add` are collective on a group of
    ranks. All other methods are for its leader alone.
    """

    def __init__(self) -> None:
        self._results: dict[str, Index[tuple[Any, Solution | Failure]]] = defaultdict(Index)
        self._met: dict[str, Index[None]] = defaultdict(Index)

    def recall(self, key: Key) -> Solution | Failure | None:
        """What the same curve led to before, if it was met."""
        for evidence, result in self._results[key.table].find(key.numbers, key.tolerance):
            if key.confirms(evidence):
                return result
        return None

    def remember(self, key: Key, result: Solution | Failure) -> None:
        """Note what a curve led to, unless the work on it was cut short."""
        if isinstance(result, Failure) and result.reason in _INTERRUPTIONS:
            return
        self._results[key.table].add(key.numbers, (key.evidence(), result))

    def meet(self, key: Key) -> bool:
        """Note a curve that has no result to remember, and tell whether it is the first such."""
        if self._met[key.table].find(key.numbers, key.tolerance):
            return False
        self._met[key.table].add(key.numbers, None)
        return True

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
        problem: The equation. Solutions of others are ignored.
        comm: The group of ranks, whose leader holds the catalogue.
    """

    def __init__(self, path: PathLike, problem: Problem, comm: Comm) -> None:
        super().__init__()
        self._output, self._problem, self._comm = Output(path, comm, problem), problem, comm
        self.system: Hashable = system_key(problem.name, problem.parameters)

    def find(self, loop: Loop, tolerance: float) -> Solution | None:
        found = self._output.find(self.system, kind_of(self._problem, loop), loop, tolerance)
        return found if found and found.verified else None

    def add(self, solution: Solution, limit: float = math.inf) -> tuple[Solution | Failure, bool]:
        """Store a solution unless `limit` of its kind are there. Also tell whether it is new."""
        stored, is_new = self._output.offer(solution, limit)
        if is_new and self._comm.rank == 0:
            log.info("found %s", stored)
        return stored or Failure(Dropped.NOT_NEEDED), is_new

    def sighted(self, solution: Solution) -> None:
        self._output.catalogue.sighted(solution)

    def count(self, kind: str) -> int:
        """How many of `stored` are of this kind. This opens no file."""
        return self._output.catalogue.catch_up().count(self.system, kind)

    def stored(self) -> list[Solution]:
        catalogue = self._output.catalogue.catch_up()
        return [each for each in catalogue if each.system_key == self.system and each.verified]

    def commonest_orbits(self, count: int, but: Set[str]) -> list[Solution]:
        return self._output.catalogue.commonest(self.system, ORBIT, count, but)

    def claimed_numbers(self, series: str) -> Iterator[int]:
        """Numbers for trajectories that no other group, and no earlier run, has had."""
        while True:
            yield self._output.catalogue.claim(series)
