"""The terms of the moving-frame equations that act on each mode alone."""

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import TAU, Array
from rpo.domains.discretisation import Discretisation
from rpo.domains.linear_operator import LinearOperator
from rpo.equation.problem import Problem


class LinearPart:
    """The operator D = 2πin/T - Y_ξ/T - L and its terms, on some modes of a loop.

    D is linear in the *velocities* (ξ/T, 1/T). All terms are stored with one shape of entries, so
    that combining them is a sum of arrays.
    """

    def __init__(
        self, problem: Problem, discretisation: Discretisation, modes: slice, frequencies: int
    ) -> None:
        group, free = problem.group, discretisation.free[:, modes]
        own = discretisation.modes[modes]
        self.generators = [group.operator(unit, own) for unit in np.eye(len(group))]
        """Y_j, the generator of each continuous symmetry."""
        self.d_ds = 1j * TAU * fourier.indices(frequencies)[:, None, None]
        """2πin, shaped to multiply coefficients."""
        operators = [problem.linear_operator(own), *self.generators]
        self.coupled = any(operator.coupled for operator in operators)
        """Whether some term mixes the fields."""
        shape = (len(free), *free.shape) if self.coupled else free.shape
        zero = LinearOperator(np.zeros(shape), self.coupled)
        self._linear, *frames = ((zero + each).restricted(free).entries for each in operators)
        self._frames = np.reshape(frames, (len(group), self._linear.size))
        self._identity = (zero + LinearOperator(1.0 * free)).entries
        # The equation of a coefficient that is held at zero is "coefficient = 0".
        self._held = (zero + LinearOperator(1.0 * ~free)).entries

    def spatial(self, velocities: Array) -> LinearOperator:
        """L + Y_ξ/T, which is the same at every frequency."""
        frame = (velocities[:-1] @ self._frames).reshape(self._linear.shape)
        return LinearOperator(self._linear + frame, self.coupled)

    def temporal(self, velocities: Array) -> LinearOperator:
        """2πin/T."""
        entries = np.multiply.outer(velocities[-1] * self.d_ds.ravel(), self._identity)
        return LinearOperator(entries, self.coupled)

    def whole(self, velocities: Array) -> LinearOperator:
        """D."""
        entries = self.temporal(velocities).entries
        entries += self._held - self.spatial(velocities).entries
        return LinearOperator(entries, self.coupled)
