"""Choose between each rank working on a whole state alone, and the ranks sharing its grid."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from rpo.core.arrays import Array, Shape
from rpo.equation.problem import Problem
from rpo.parallel.large import is_large
from rpo.timestepping.etdrk4 import Etdrk4, vector_field

if TYPE_CHECKING:
    from rpo.parallel.job import Comm


def shares_grid(problem: Problem, shape: Shape, comm: Comm) -> bool:
    """Whether the ranks split the grid of one state with these modes. That takes two axes."""
    size = len(problem.space.fields) * math.prod(shape)
    return len(shape) > 1 and 1 < comm.size <= min(shape) and is_large(size)


@contextmanager
def flow_for(
    problem: Problem, shape: Shape, interval: float, max_step: float, comm: Comm | None,
    tangents: int = 0,
) -> Iterator[Etdrk4]:  # fmt: skip
    """A `Etdrk4` that all ranks of `comm` call together, with the same states."""
    if comm is None or not shares_grid(problem, shape, comm):
        yield Etdrk4(problem, shape, interval, max_step, tangents)
        return
    from rpo.timestepping.slabs import SlabFlow

    with ExitStack() as stack:
        yield SlabFlow(stack, problem, shape, interval, max_step, comm)


def field_at(problem: Problem, state: Array, comm: Comm | None) -> Array:
    """X(z) of one state. All ranks of `comm` call this together."""
    if comm is None or not shares_grid(problem, state.shape[1:], comm):
        return vector_field(problem, state[None])[0]
    from rpo.timestepping.slabs import SlabField

    with ExitStack() as stack:
        return SlabField(stack, problem, state.shape[1:], comm)(state)
