"""The vector field and its time integration for one large state, which the ranks share."""

import math
from contextlib import ExitStack

import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.domains.linear_operator import LinearOperator
from rpo.equation.problem import Problem
from rpo.kernels.slabs import SharedMap, SlabTerm
from rpo.parallel.job import Comm, from_each
from rpo.timestepping.etdrk4 import Etdrk4, step_weights


class SlabField:
    """X(z) = L z + N(z) on this rank's modes. `stack` destroys it."""

    def __init__(self, stack: ExitStack, problem: Problem, shape: Shape, comm: Comm) -> None:
        self.term, self._comm = SlabTerm(stack, problem, shape, comm), comm
        layout, owned = self.term.discretisation, self.term.owned
        self.free = layout.free[:, owned]
        self.linear = problem.linear_operator(layout.wavenumbers[:, owned]).restricted(self.free)

    def __call__(self, state: Array) -> Array:
        """X of a whole state, on every rank."""
        own = self.own(state[None])
        return self.whole(self.linear(own) + self.term.nonlinear(own))[0]

    def own(self, states: Array) -> Array:
        """This rank's packed modes of a batch of states."""
        return np.ascontiguousarray(self.term.discretisation.pack(states)[..., self.term.owned])

    def whole(self, own: Array) -> Array:
        """The inverse of `own`."""
        return self.term.discretisation.unpack(np.concatenate(from_each(self._comm, own), -1))


class SlabFlow(Etdrk4):
    """A `Etdrk4` whose steps the ranks share. Each passes, and gets, the same whole states."""

    def __init__(
        self, stack: ExitStack, problem: Problem, shape: Shape, interval: float, max_step: float,
        comm: Comm,
    ) -> None:  # fmt: skip
        self.stride = max(1, math.ceil(interval / max_step - 1e-9))
        self._field = field = SlabField(stack, problem, shape, comm)
        weights = step_weights(field.linear, interval / self.stride).restricted(field.free)
        self._weights = [LinearOperator(entries, weights.coupled) for entries in weights.entries]
        layout, owned = field.term.discretisation, field.term.owned
        self._tied = layout.reality[:, owned] != 0
        fields, tied = np.nonzero(self._tied)
        rows, signs = np.arange(len(tied)), layout.reality[fields, owned.start + tied] + 0j
        links = rows, fields, layout.partners[owned.start + tied], signs != 0, signs
        count, own_modes = field.free.shape
        self._partners = SharedMap(stack, comm, len(rows), count, own_modes, [links])

    def path(self, state: Array, intervals: int) -> Array:
        path = [self._field.own(state[None])]
        with np.errstate(all="ignore"):
            for _ in range(intervals):
                path.append(self._advanced(path[-1]))
            return self._field.whole(np.concatenate(path))

    def carry(self, state: Array, tangents: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            both = self._advanced(self._field.own(np.concatenate([state[None], tangents])))
            both = self._field.whole(both)
        return both[0], both[1:]

    def _advanced(self, both: Array) -> Array:
        """A state and its tangents after one interval of ETDRK4."""
        full, half, stage, first, middle, last = self._weights
        for _ in range(self.stride):
            halfway, at_start = half(both), self._rates(both)
            at_a = self._rates(a := halfway + stage(at_start))
            at_b = self._rates(halfway + stage(at_a))
            at_c = self._rates(half(a) + stage(2 * at_b - at_start))
            both = full(both) + first(at_start) + middle(at_a + at_b) + last(at_c)
            for row in both:  # else round-off in the imaginary part of a real field might grow
                row[self._tied] = (row[self._tied] + self._partners(row)) / 2
        return both

    def _rates(self, both: Array) -> Array:
        term = self._field.term
        if len(both) == 1:
            return term.nonlinear(both)
        return np.concatenate([term.linearise(both[:1]), *map(term.tangent, both[1:, None])])
