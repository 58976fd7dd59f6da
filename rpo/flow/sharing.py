"""Choose between an integrator that each rank runs alone, and one that the ranks share."""

from collections.abc import Iterator
from contextlib import contextmanager

from rpo.equation.problem import Problem
from rpo.flow.integrator import Flow
from rpo.runtime.parallel import Comm
from rpo.space.modes import Shape


@contextmanager
def flow_for(
    problem: Problem, shape: Shape, interval: float, max_step: float, comm: Comm | None,
    tangents: int = 0,
) -> Iterator[Flow]:  # fmt: skip
    """A `Flow` that all ranks of `comm` call together, with the same states."""
    yield Flow(problem, shape, interval, max_step, tangents)
