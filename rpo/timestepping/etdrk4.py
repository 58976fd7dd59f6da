"""Time integration of states and their tangents by ETDRK4, with equal steps."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.core.tolerances import STRUCTURAL_ZERO
from rpo.equation.problem import Problem
from rpo.kernels.etdrk4 import Etdrk4Steps
from rpo.kernels.etdrk4_weights import step_weights
from rpo.kernels.nonlinear_operator import NonlinearOperator
from rpo.kernels.simd.arrays import DOUBLE
from rpo.timestepping.vector_field import linear_part, sharing_ranks

if TYPE_CHECKING:
    from rpo.parallel.job import Comm


class Etdrk4:
    """The `Integrator` that takes L exactly and N to fourth order. It can also carry tangents.

    Args:
        problem: The equation.
        shape: The modes of a state.
        interval: Each call advances by whole intervals of this length.
        max_step: An interval is cut into the fewest equal steps that are no longer than this.
        tangents: The number of tangent vectors that `carry` takes.
        precision: That in which they are computed.
        comm: Ranks that call each method together, with the same arguments, and get the same
            results. They share the work if a state is large.
    """

    def __init__(
        self,
        problem: Problem,
        shape: Shape,
        interval: float,
        max_step: float,
        tangents: int = 0,
        precision: np.dtype = DOUBLE,
        comm: Comm | None = None,
    ) -> None:
        self.steps = max(1, math.ceil(interval / max_step * (1 - STRUCTURAL_ZERO)))
        """The number of steps in an interval."""
        self._ranks = sharing_ranks(problem, shape, comm)
        operator = NonlinearOperator(problem, shape, 1, ranks=self._ranks)
        self._discretisation, self._modes = operator.discretisation, operator.modes
        free = self._discretisation.free[:, self._modes]
        weights = step_weights(linear_part(operator), interval / self.steps, free)
        self._kernel = Etdrk4Steps(operator, weights, tangents, precision)

    def path(self, state: Array, intervals: int) -> Array:
        """The state at the start and after each interval. A blow-up gives NaN."""
        start = self._discretisation.pack(state)[..., self._modes]
        path = np.empty((intervals + 1, *start.shape), complex)
        path[0] = start
        self._kernel.fill_path(path, self.steps)
        with np.errstate(all="ignore"):
            return self._discretisation.unpack(self._ranks.join(path))

    def carry(self, state: Array, tangents: Array) -> tuple[Array, Array]:
        """The state and its tangents (tangent, field, *modes) after one interval."""
        pack, unpack = self._discretisation.pack, self._discretisation.unpack
        with np.errstate(all="ignore"):
            state, tangents = self.carry_packed(pack(state), pack(tangents))
            return unpack(state), unpack(tangents)

    def carry_packed(self, state: Array, tangents: Array) -> tuple[Array, Array]:
        """As `carry`, for packed states."""
        state, tangents = self._kernel.advance_with_tangents(
            state[..., self._modes], tangents[..., self._modes], self.steps
        )
        return self._ranks.join(state), self._ranks.join(tangents)
