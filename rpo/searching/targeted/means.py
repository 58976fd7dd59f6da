"""Aim at steady solutions whose means are known: finish only the guesses that come near them.

A rough steady solve costs a hundredth of a refinement with its spectrum, so this gets through many
more guesses than a blind search.
"""

from __future__ import annotations

import time
from collections.abc import Sequence

from mpi4py import MPI

from rpo.convergence.analyse import averages_of
from rpo.convergence.arguments import Output
from rpo.convergence.pipeline import Pipeline
from rpo.core.errors import NotFound
from rpo.equation.problem import Problem
from rpo.io import inputs
from rpo.io.inputs import PathLike
from rpo.io.solution import RELATIVE_EQUILIBRIUM, Solution, system_key
from rpo.io.tables.means import MEAN_SLACK, Means
from rpo.orbits.loop import Loop
from rpo.orbits.subspace import Subspace
from rpo.parallel.job import job, on_leader
from rpo.searching.driver import Searcher
from rpo.searching.guesses.source import Plan, Supply
from rpo.searching.targeted.period import DEFAULT_MINUTES, AimFailure
from rpo.solvers.snes import Method
from rpo.survey.consistency import require_sound
from rpo.survey.scales import estimate
from rpo.survey.trajectories import Trajectories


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
        seed, names = inputs.whole("seed", seed, 0), tuple(inputs.listed(subspace))
        inside = Subspace(problem.group, names)
        require_sound(problem)
        pipeline = Pipeline(problem, Method(solver, phase), MPI.COMM_SELF, inside)
        catalogue = Output(output, MPI.COMM_SELF, problem)
        wanted = _Wanted(problem, catalogue, rows)
        if not (lacked := on_leader(world, wanted.missing)):
            return {}
        pipeline.deadline = deadline = began + seconds * len(lacked)
        scales = on_leader(world, lambda: estimate(problem, deadline))
        trajectories = Trajectories(problem, scales, inside)
        trajectories.is_late = lambda: time.monotonic() > deadline
        plan = Plan(scales.periods, seed, RELATIVE_EQUILIBRIUM, None, names, "returns")
        supply = Supply(trajectories, plan, bounded=False)
        searcher = Searcher(pipeline, supply, catalogue, MPI.COMM_SELF, wanted.require_near)

        def is_over() -> bool:
            return trajectories.is_late() or not wanted.missing()

        while not is_over():
            for _ in searcher.follow_trajectory():
                if is_over():
                    break
        world.Barrier()
        return on_leader(world, lambda: {row: row.nearest(wanted.held()) for row in lacked})


class _Wanted:
    """The rows, and which of them a catalogue lacks."""

    def __init__(self, problem: Problem, output: Output, rows: Sequence[Means]) -> None:
        self._problem, self._output, self._rows = problem, output, rows
        self._key = system_key(problem.name, problem.parameters)

    def held(self) -> list[Solution]:
        catalogue = self._output.catalogue.catch_up()
        return [s for s in catalogue if s.system_key == self._key and s.verified]

    def missing(self) -> list[Means]:
        held = self.held()
        return [row for row in self._rows if not row.nearest(held)]

    def require_near(self, loop: Loop, error: float) -> None:
        averages, slack = averages_of(self._problem, loop), max(error, MEAN_SLACK)
        near = [row for row in self._rows if row.miss(averages, slack) <= 1]
        if not (near and set(near) & set(self.missing())):
            raise NotFound(AimFailure.OFF_TARGET)
