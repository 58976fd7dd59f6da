"""Show that a published row is one of our orbits, solved at the table's lower resolution."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from mpi4py import MPI

from rpo.convergence.context import Context
from rpo.convergence.memory import require_memory
from rpo.convergence.problems import ProblemLike, problem_of
from rpo.convergence.solves import balanced, newton
from rpo.convergence.stored.refinement import checked_resolution
from rpo.io.solution import Solution
from rpo.io.tables.compare import Match
from rpo.orbits.loop import Loop
from rpo.orbits.target import Target
from rpo.parallel.job import job
from rpo.symmetry.group import Element


def explained(
    match: Match,
    candidates: Sequence[Solution],
    resolution: Sequence[int],
    given: ProblemLike | None,
) -> Match:
    """The match with the first candidate that, solved at `resolution`, has every digit of the row.

    No slack is allowed here, since many solves are tried. If none does, `match` is returned.
    """
    with job(MPI.COMM_SELF) as comm:
        for solution in candidates:
            problem = problem_of(solution, given)
            loop = match.target.oriented(solution.load_loop().on(problem.group))
            context, wanted = Context(problem, comm), checked_resolution(problem, loop, resolution)
            require_memory(context, wanted)
            for frame in _frames(loop, match.target):
                truncated = newton(balanced(context, loop), frame.resized(wanted))
                if not truncated.failure and match.target.misses(truncated.loop)[0] <= 1:
                    return replace(match, solution=solution, truncated=truncated.loop)
    return match


def _frames(loop: Loop, target: Target) -> Iterator[Loop]:
    """The orbit in each moving frame whose drift is within a whole turn of the printed one.

    A table gives a drift only up to whole turns. They leave the orbit as it is, but shift its
    spectrum in time, and so change what a truncation cuts off.
    """
    group = loop.group
    printed = loop.drift if target.drift is None or target.discrete else group.wrapped(target.drift)
    nearest = np.round((printed - loop.drift) / group.periods)
    path = loop.path(4 * loop.frequencies)
    choices = product(*((0, -1, 1) if central else (0,) for central in group.central))
    for turns in choices:
        drift = loop.drift + group.central * (nearest + turns) * group.periods
        yield Loop.from_trajectory(group, path, loop.period, Element(drift), relift=False)
