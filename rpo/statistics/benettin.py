"""Carry a state and orthonormal tangents through one interval, at a given accuracy."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from rpo.core.arrays import Array, Shape, flatten
from rpo.core.fourier import ladder
from rpo.equation.problem import Problem
from rpo.timestepping.etdrk4 import Etdrk4
from rpo.timestepping.lsoda import Lsoda, integrated
from rpo.timestepping.rates import unforced

# Halving a step of fourth order divides its error by this, and LSODA's tolerance is cut to match.
GAIN = 16.0
# A finer grid has this many times the modes along each axis, or the next size that is quick.
FINER_GRID = 1.2


@dataclass(frozen=True)
class Accuracy:
    """How finely a trajectory is computed."""

    shape: Shape
    step: float
    """The longest step of ETDRK4."""
    tolerance: float | None = None
    """If there is one, LSODA is used in place of equal steps, with this relative error a step."""

    def finer_step(self) -> Accuracy:
        """The same with half the step, or its equal in tolerance."""
        return replace(self, step=self.step / 2, tolerance=self.tolerance and self.tolerance / GAIN)

    def finer_grid(self) -> Accuracy:
        """The same with more modes."""
        return replace(self, shape=tuple(ladder(FINER_GRID * (n + 1)) - 1 for n in self.shape))


class Carrier(Protocol):
    """One step of Benettin's method."""

    def carry(self, state: Array, tangents: Array) -> tuple[Array, Array, Array]:
        """The state after one interval, the tangents made orthonormal again, and their growth.

        The growth is log |R_ii|, where Q R is the QR factorisation of the carried tangents.
        """


def carrier(
    problem: Problem, accuracy: Accuracy, interval: float, count: int, sizes: Array
) -> Carrier:
    """The carrier for `count` tangents. `sizes` (field,) are those of the fields."""
    if accuracy.tolerance:
        return Continuous(problem, accuracy.tolerance, interval, sizes)
    return Stepped(problem, accuracy, interval, count)


def path(
    problem: Problem, accuracy: Accuracy, state: Array, interval: float, intervals: int
) -> Array:
    """A state and its successors at even intervals, with no tangents. A blow-up gives NaN."""
    if accuracy.tolerance:
        flow = Lsoda(problem, accuracy.tolerance)
        times = interval * np.arange(intervals + 1)
        return flow.states(flow.at(flow.points(state[None])[0], times))
    state = problem.space.resize(state, accuracy.shape)
    return Etdrk4(problem, accuracy.shape, interval, accuracy.step).path(state, intervals)


class Stepped:
    """ETDRK4 for the state and its tangents, and then a QR factorisation."""

    def __init__(self, problem: Problem, accuracy: Accuracy, interval: float, count: int) -> None:
        self._space, self._shape = problem.space, accuracy.shape
        self._flow = Etdrk4(problem, accuracy.shape, interval, accuracy.step, count)

    def carry(self, state: Array, tangents: Array) -> tuple[Array, Array, Array]:
        if state.shape[1:] != self._shape:
            state, tangents = (self._space.resize(z, self._shape) for z in (state, tangents))
        state, tangents = self._flow.carry(state, tangents)
        basis, triangle = np.linalg.qr(flatten(tangents).T)
        tangents = unforced(self._space, basis.T.copy().view(complex).reshape(tangents.shape))
        return state, tangents, np.log(np.abs(triangle.diagonal()))


class Continuous:
    """The QR factorisation as a differential equation, for a stiff ODE and a whole basis.

    With B = Qᵀ X'(z) Q and L its part below the diagonal, dQ/dt = Q (L - Lᵀ) and
    d(log R_ii)/dt = B_ii. No tangent ever shrinks, so no damping is too strong for it. The
    tangents are relative to the sizes of the fields, which changes no exponent.
    """

    def __init__(self, problem: Problem, tolerance: float, interval: float, sizes: Array) -> None:
        self._flow, self._tolerance = Lsoda(problem, tolerance), tolerance
        self._times, self._is_forced = np.array([0, interval]), problem.space.forced
        self._sizes = np.abs(problem.space.basis(())) @ sizes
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
        if self._is_forced:  # only the last tangent may shift the phase of the forcing
            basis[-1, :-1] = 0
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
