"""One interval of Benettin's method: advance a state and its tangents, and orthonormalise those."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from rpo.core.arrays import Array, Shape, flatten
from rpo.domains.space import Space
from rpo.equation.problem import Problem
from rpo.timestepping.etdrk4 import Etdrk4
from rpo.timestepping.integrator import StepControl
from rpo.timestepping.lsoda import Lsoda, integrated

# A finer grid has this many times the modes along each axis. Coefficients fall so fast that the
# first few of the modes left out make nearly all of the error.
FINER_GRID = 1.2


@dataclass(frozen=True)
class Accuracy:
    """How finely a trajectory is computed."""

    shape: Shape
    control: StepControl

    @property
    def is_adaptive(self) -> bool:
        """Whether LSODA is used in place of ETDRK4."""
        return self.control.tolerance is not None

    def finer_step(self) -> Accuracy:
        """The same with half the step, or its equal in tolerance."""
        return replace(self, control=self.control.halved())

    def finer_grid(self, space: Space) -> Accuracy:
        """The same with more modes."""
        return replace(self, shape=space.domain.refined(self.shape, FINER_GRID))

    def finer(self, space: Space) -> Accuracy:
        """The same with both."""
        return self.finer_step().finer_grid(space)


class BenettinStep(Protocol):
    """Advances by intervals of one length."""

    def carry(self, state: Array, tangents: Array) -> tuple[Array, Array, Array]:
        """The state after one interval, the tangents made orthonormal again, and their growth.

        The growth is log |R_ii|, where Q R is the QR factorisation of the advanced tangents.
        """


def benettin_step(
    problem: Problem, accuracy: Accuracy, interval: float, count: int, sizes: Array
) -> BenettinStep:
    """The method for `count` tangents. `sizes` (field,) are those of the fields."""
    if accuracy.control.tolerance is not None:
        return ContinuousQR(problem, accuracy.control.tolerance, interval, sizes)
    return DiscreteQR(problem, accuracy, interval, count)


class DiscreteQR:
    """ETDRK4 for the state and its tangents, and then a QR factorisation."""

    def __init__(self, problem: Problem, accuracy: Accuracy, interval: float, count: int) -> None:
        self._space, self._shape = problem.space, accuracy.shape
        self._flow = Etdrk4(problem, accuracy.shape, interval, accuracy.control.step, count)

    def carry(self, state: Array, tangents: Array) -> tuple[Array, Array, Array]:
        if state.shape[1:] != self._shape:
            state, tangents = (self._space.resize(z, self._shape) for z in (state, tangents))
        state, tangents = self._flow.carry(state, tangents)
        basis, triangle = np.linalg.qr(flatten(tangents).T)
        tangents = self._space.unforced(basis.T.copy().view(complex).reshape(tangents.shape))
        return state, tangents, np.log(np.abs(triangle.diagonal()))


class ContinuousQR:
    """The QR factorisation as a differential equation, for a stiff ODE and a whole basis.

    With B = Qᵀ X'(z) Q and L its part below the diagonal, dQ/dt = Q (L - Lᵀ) and
    d(log R_ii)/dt = B_ii. No tangent ever shrinks, so no damping is too strong for it. The
    tangents are relative to the sizes of the fields, which changes no exponent.
    """

    def __init__(self, problem: Problem, tolerance: float, interval: float, sizes: Array) -> None:
        self._flow, self._tolerance = Lsoda(problem, tolerance), tolerance
        self._times = np.array([0, interval])
        self._sizes = np.abs(problem.space.basis(())) @ sizes
        self._declared = len(self._sizes) - problem.space.hidden_fields
        self._rescale = self._sizes / self._sizes[:, None]
        self._below = np.tri(len(self._sizes), k=-1)

    def carry(self, state: Array, tangents: Array) -> tuple[Array, Array, Array]:
        flow, count = self._flow, len(self._sizes)
        point, basis = flow.points(state[None])[0], flow.points(tangents).T
        start = np.concatenate([point, basis.ravel(), np.zeros(count)])
        own, ones = flow.control(point, self._sizes), np.ones(count * (count + 1))
        control = own._replace(
            tolerance=np.append(own.tolerance, self._tolerance * ones),
            floor=np.append(own.floor, ones),
        )
        end = integrated(self._rates, start, self._times, control)[-1]
        basis = np.nan_to_num(end[count:-count]).reshape(count, count)
        # Only the last tangent may shift the phase of a forcing.
        basis[self._declared :, : self._declared] = 0
        basis = np.linalg.qr(basis)[0]
        return flow.states(end[:count]), flow.states(basis.T), end[-count:]

    def _rates(self, values: Array) -> Array:
        count = len(self._sizes)
        point, basis = values[:count], values[count:-count].reshape(count, count)
        turned = basis.T.dot(self._flow.jacobian(point) * self._rescale).dot(basis)
        lower = turned * self._below
        # Dividing by the lengths keeps an error in them out of the exponents.
        growth = turned.diagonal() / (basis * basis).sum(axis=0)
        return np.concatenate([self._flow.rates(point), basis.dot(lower - lower.T).ravel(), growth])
