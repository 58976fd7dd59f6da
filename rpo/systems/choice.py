"""SHIM: use System(problem, loop.distributed(comm))."""

from dataclasses import replace

import numpy as np

from rpo.core.arrays import Array
from rpo.equation.problem import Problem
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm
from rpo.systems.conserved import conserved_border
from rpo.systems.system import System


def system_for(
    problem: Problem, loop: Loop, comm: Comm, *, hold: bool = False, phase: str = "orthogonal",
    degree: int | None = None, unfold: int = 0,
) -> System:  # fmt: skip
    loop = loop.distributed(comm) if comm.size > 1 else loop
    forcings = _unfoldings(loop.projected(), unfold) if unfold else []
    borders = [conserved_border(loop.with_local(f)) for f in forcings]
    return System(problem, loop, hold=hold, phase=phase, degree=degree, borders=borders)


def ranks_for(loop: Loop, comm: Comm) -> Comm:
    return loop.distributed(comm).layout.comm


def _unfoldings(loop: Loop, count: int) -> list[Array]:
    rng, forcings, middle = np.random.default_rng(0), [], loop.partition.numbers == 0
    space, swing = loop.group.space, loop.local.copy()
    swing[middle] *= loop.is_steady
    for index in range(count):
        gains = rng.normal(size=len(space.fields)) if index else np.ones(len(space.fields))
        forcing = space.per_field(gains) * swing / (loop.partition.norm(swing) or 1.0)
        forcing[middle] += 0.3 * space.random(rng, loop.shape)
        forcings.append(replace(loop, local=forcing).projected().local)
    return forcings
