"""Choose between each rank working on a whole state alone, and the ranks sharing its grid."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from rpo.equation.problem import Problem
from rpo.flow.integrator import Flow, vector_field
from rpo.runtime.large import is_large
from rpo.space.modes import Array, Shape

if TYPE_CHECKING:
    from rpo.runtime.parallel import Comm


def shares_grid(problem: Problem, shape: Shape, comm: Comm) -> bool:
    """Whether the ranks split the grid of one state with these modes. That takes two axes."""
    size = len(problem.space.fields) * math.prod(shape)
    return len(shape) > 1 and 1 < comm.size <= min(shape) and is_large(size)


@contextmanager
def flow_for(
    problem: Problem, shape: Shape, interval: float, max_step: float, comm: Comm | None,
    tangents: int = 0,
) -> Iterator[Flow]:  # fmt: skip
    """A `Flow` that all ranks of `comm` call together, with the same states."""
    if comm is None or not shares_grid(problem, shape, comm):
        yield Flow(problem, shape, interval, max_step, tangents)
        return
    from rpo.flow.slabs import SlabFlow  # loads PETSc

    with ExitStack() as stack:
        yield SlabFlow(stack, problem, shape, interval, max_step, comm)


def field_at(problem: Problem, state: Array, comm: Comm | None) -> Array:
    """X(z) of one state. All ranks of `comm` call this together."""
    if comm is None or not shares_grid(problem, state.shape[1:], comm):
        return vector_field(problem, state[None])[0]
    from rpo.flow.slabs import SlabField

    with ExitStack() as stack:
        return SlabField(stack, problem, state.shape[1:], comm)(state)
