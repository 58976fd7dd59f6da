"""Aim at steady solutions whose means are known: finish only the guesses that come near them.

A rough steady solve costs a hundredth of a refinement with its spectrum, so this gets through many
more guesses than a blind search.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from itertools import count

import numpy as np
from mpi4py import MPI

from rpo.equation.problem import Problem
from rpo.flow.check import require_sound
from rpo.flow.scales import estimate
from rpo.flow.trajectories import Trajectories
from rpo.orbit.identity import Index, invariants
from rpo.orbit.loop import Loop
from rpo.orbit.subspace import Subspace
from rpo.runtime.errors import NotFound
from rpo.runtime.parallel import job, on_leader
from rpo.searching.searcher import COARSE_SLACK, SAME_COARSE
from rpo.searching.snapshots import snapshots
from rpo.solvers.nonlinear import Method
from rpo.solving.aim import AimFailure
from rpo.solving.arguments import Output
from rpo.solving.description import averages_of
from rpo.solving.pipeline import Pipeline
from rpo.solving.solve import DEFAULT_MINUTES
from rpo.storage import inputs
from rpo.storage.inputs import PathLike
from rpo.storage.means import MEAN_SLACK, Means
from rpo.storage.settings import Settings
from rpo.storage.solution import Solution, system_key

log = logging.getLogger("rpo")

# One step finer than a coarse solution, its means are right to this share.
SHARPENED_SLACK = 3e-3


def aim_at_means(
    problem: Problem, output: PathLike, rows: Sequence[Means], *, minutes: float = DEFAULT_MINUTES,
    seed: int = 0, subspace: str | Sequence[str] = (), solver: str = "auto",
    phase: str = "orthogonal",
) -> dict[Means, Solution | None]:  # fmt: skip
    """What the catalogue `output` holds in the end for each of the rows that it lacked.

    The rows share their guesses, and so their `minutes` too. The rest is as for `solve`.
    """
    with job() as world:
        began, seconds = time.monotonic(), 60 * inputs.positive("minutes", minutes)
        rng = np.random.default_rng([inputs.whole("seed", seed, 0), world.rank])
        inside = Subspace(problem.group, inputs.listed(subspace))
        require_sound(problem)
        pipeline = Pipeline(problem, Method(solver, phase), MPI.COMM_SELF, inside)
        aim = _Aim(pipeline, Output(output, MPI.COMM_SELF, problem), rows, seed)
        if not (lacked := on_leader(world, aim.missing)):
            return {}
        pipeline.deadline = deadline = began + seconds * len(lacked)
        scales = on_leader(world, lambda: estimate(problem, deadline))
        trajectories = Trajectories(problem, scales, inside)
        trajectories.is_late = lambda: time.monotonic() > deadline
        for number in count():
            if trajectories.is_late() or not aim.missing():
                break
            with suppress(NotFound):
                for guess in snapshots(trajectories, rng, True, number):
                    aim.follow(guess)
        world.Barrier()
        return on_leader(world, lambda: {row: row.nearest(aim.held()) for row in lacked})


class _Aim:
    """One rank's part. Ranks meet only in the catalogue."""

    def __init__(
        self, pipeline: Pipeline, output: Output, rows: Sequence[Means], seed: int
    ) -> None:
        self._pipeline, self._output, self._rows, self._seed = pipeline, output, rows, seed
        self._key = system_key(pipeline.problem.name, pipeline.problem.parameters)
        self._tried: Index[bool] = Index()

    def held(self) -> list[Solution]:
        catalogue = self._output.catalogue.catch_up()
        return [s for s in catalogue if s.system_key == self._key and s.verified]

    def missing(self) -> list[Means]:
        held = self.held()
        return [row for row in self._rows if not row.nearest(held)]

    def follow(self, guess: Loop) -> None:
        """Store the solution that a guess leads to, if it is one of the missing rows."""
        pipeline = self._pipeline
        with suppress(NotFound):
            loop = pipeline.coarse_solution(guess)[0]
            self._require_near(loop, COARSE_SLACK)
            if self._tried.find(key := invariants(loop), SAME_COARSE):
                return
            self._tried.add(key, True)
            self._require_near(loop := pipeline.sharpened(loop), SHARPENED_SLACK)
            settings = Settings(method="solve", seed=self._seed, subspace=pipeline.subspace.names)
            solution = pipeline.finished(loop, None, settings, self._require_near)
            log.info("found %s", self._output.add(solution))

    def _require_near(self, loop: Loop, slack: float = MEAN_SLACK) -> None:
        averages = averages_of(self._pipeline.problem, loop)
        near = [row for row in self._rows if row.miss(averages, slack) <= 1]
        if not (near and set(near) & set(self.missing())):
            raise NotFound(AimFailure.OFF_TARGET)
