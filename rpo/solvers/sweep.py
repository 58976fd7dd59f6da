"""A preconditioner that sweeps in time, for orbits too long for one dense block."""

import math

import numpy as np
import scipy.fft
from scipy.linalg import lu_factor, lu_solve

from rpo.flow.integrator import linearised_matrices
from rpo.kernels.native import library, pointer
from rpo.space import modes
from rpo.space.discretisation import discretise
from rpo.space.group import flatten
from rpo.space.linear import LinearOperator, exponentials
from rpo.space.modes import Array, Shape
from rpo.system.system import System

# Spatial modes are swept unless they decay faster than this many times σ.
DAMPED = 2.0
MIN_DIMENSION, MAX_DIMENSION = 28, 320
# The sweep resolves a mode while |diagonal| × half a step stays below this.
RESOLVED = 2.2
# The sweeps are joined through the monodromy matrix, whose growth must leave some digits.
MAX_MONODROMY = 1e11
# So many terms of the exponential's series give the four digits that a preconditioner needs.
SERIES_TERMS = 6


class Sweep:
    """Solves the linearised periodic problem on the long waves, and uses the diagonal on the rest.

    On those waves, dv/dt - A(t) v = r is stepped by the exponential midpoint rule. One sweep gives
    a particular solution, and the monodromy matrix with the border makes it close. The cost grows
    only linearly with the period, and a loop of several parts is swept over the first alone.
    """

    def __init__(self, system: System, sigma: float) -> None:
        self._system, space, closing = system, system.problem.space, system.template.closing
        self._waves = discretise(space, _long_waves(system, sigma))
        basis = space.basis(self._waves.shape)
        self._basis = flatten(self._waves.pack(basis))
        owned, places = system.sampler.owned, system.discretisation.locate(self._waves.numbers)
        self._mine = np.flatnonzero((owned.start <= places) & (places < owned.stop))
        self._places = places[self._mine] - owned.start
        self._parts = 1
        self._next_part: Array = np.eye(len(basis))
        if closing:
            images = system.problem.group.undo(closing.element, basis)
            self._parts, self._next_part = closing.parts, flatten(basis) @ flatten(images).T
        self._count = modes.ladder((system.counts[0] + 1) / self._parts)
        velocities, times = system.velocities(system.extras), self._parts * self._count
        step, numbers = 1 / (velocities[-1] * times), modes.indices(system.counts[0])
        self._rows = numbers % times
        self._to_midpoints = np.exp(1j * np.pi * numbers / times)[:, None, None]

        diagonal = system.mean_jacobian()
        self._inverse = diagonal.inverse()
        x = LinearOperator(self._gather(diagonal.entries), diagonal.coupled).times(step / 2)
        self._resolved = x.moduli() < RESOLVED
        if x.coupled:
            self._resolved[...] = self._resolved.all(axis=1, keepdims=True)
        # The midpoint rule answers a mode with x/sinh(x) times the truth. Undo that beforehand.
        self._correction = (
            _sinh_over(x.restricted(self._resolved)).restricted(self._resolved).times(step)
        )

        self._halves = exponentials(self._midpoint_jacobians(velocities) * step / 2, SERIES_TERMS)
        self._steps = self._halves @ self._halves
        self._propagators = np.empty((self._count + 1, *self._steps.shape[1:]))
        self._propagators[0] = np.eye(len(basis))
        for j, matrix in enumerate(self._steps):
            np.dot(matrix, self._propagators[j], out=self._propagators[j + 1])
        self.is_sound = bool(np.abs(self._propagators).max() < MAX_MONODROMY)
        if self.is_sound:
            self._factorise()

    def apply(self, vector: Array, out: Array) -> None:
        system, size = self._system, len(self._basis)
        coefficients, extras = system.unpack(vector)
        path = self._particular(coefficients)
        right = np.concatenate([path[-1], extras - self._border_rows @ path[:-1].ravel()])
        unknowns = lu_solve(self._factors, right, check_finite=False)
        parts = [path[:-1] + (self._responses @ unknowns).reshape(-1, size)]
        while len(parts) < self._parts:
            parts.append(parts[-1] @ self._next_part.T)
        states = (
            (np.concatenate(parts) @ self._basis)
            .view(complex)
            .reshape(-1, *self._resolved.shape[1:])
        )
        swept = scipy.fft.fft(states, axis=0, norm="forward")[self._rows]
        result = system.coefficients(out)
        result[...] = self._inverse(coefficients)
        resolved = self._resolved[..., self._mine]
        result[..., self._places] = np.where(
            resolved, swept[..., self._mine], result[..., self._places]
        )
        out[system.size :] = unknowns[size:][: len(out) - system.size]

    def _factorise(self) -> None:
        system, size, count = self._system, len(self._basis), self._count
        paths = [self._particular(system.coefficients(column)) for column in system.columns]
        self._border_paths = np.reshape(paths, (-1, count + 1, size))
        rows = [self._gather(system.coefficients(row)) * self._resolved for row in system.rows]
        self._border_rows = np.reshape(
            [self._in_time(row) / count for row in rows], (-1, count * size)
        )
        responses = self._border_paths[:, :-1].reshape(system.borders, count * size)
        self._responses = np.hstack([self._propagators[:-1].reshape(-1, size), -responses.T])
        matrix = np.block(
            [
                [self._next_part - self._propagators[-1], self._border_paths[:, -1].T],
                [
                    self._border_rows @ self._propagators[:-1].reshape(-1, size),
                    system.corner - self._border_rows @ responses.T,
                ],
            ]
        )
        self._factors = lu_factor(matrix, check_finite=False)

    def _particular(self, coefficients: Array) -> Array:
        """The solution that starts from zero, at each time with both ends."""
        forcing = self._in_time(self._correction(self._gather(coefficients)) * self._to_midpoints)
        path = np.zeros((self._count + 1, len(self._basis)))
        path[1:] = (self._halves @ forcing[..., None])[..., 0]
        library().propagate(pointer(self._steps), pointer(path), self._count, len(self._basis))
        return path

    def _samples(self, coefficients: Array) -> Array:
        padded = np.zeros((self._parts * self._count, *coefficients.shape[1:]), complex)
        padded[self._rows] = coefficients
        return scipy.fft.ifft(padded, axis=0, norm="forward")[: self._count]

    def _in_time(self, coefficients: Array) -> Array:
        return flatten(self._samples(coefficients)) @ self._basis.T

    def _midpoint_jacobians(self, velocities: Array) -> Array:
        problem, box = self._system.problem, self._waves.shape
        space, wide = problem.space, tuple(2 * count - 1 for count in box)
        states = self._samples(self._gather(self._system.beta) * self._to_midpoints)
        loop, fractions = self._system.template, (np.arange(self._count) + 0.5) / self._count
        states = space.resize(self._waves.unpack(states), wide)
        states += np.multiply.outer(fractions, space.resize(loop.ramp, wide))
        basis = space.basis(box)
        frame = (
            flatten(basis)
            @ flatten(np.tensordot(velocities[:-1], problem.group.linear.tangents(basis), 1)).T
        )
        return np.asarray(frame + linearised_matrices(problem, states, space.resize(basis, wide)))

    def _gather(self, coefficients: Array) -> Array:
        """The long waves among this rank's modes, joined with those of the other ranks."""
        waves = np.zeros((*coefficients.shape[:-1], self._waves.size), complex)
        waves[..., self._mine] = coefficients[..., self._places]
        return self._system.total(waves)


def _sinh_over(x: LinearOperator) -> LinearOperator:
    """sinh(x)/x, by enough of its series for |x| < RESOLVED."""
    square, result = x @ x, x.times(0)
    for power in (9, 7, 5, 3, 1):
        result = (square @ result).shifted(1 / math.factorial(power))
    return result


def _long_waves(system: System, sigma: float) -> Shape:
    """The numbers of modes to sweep along each axis."""
    space, shape, discretisation = system.problem.space, system.counts[1:], system.discretisation
    growth = (
        system.problem.linear_operator(discretisation.wavenumbers).eigenvalues().real.max(axis=0)
    )
    lively = discretisation.numbers[:, growth > -DAMPED * sigma]
    box = tuple((2 * np.abs(lively).max(axis=1, initial=0) + 1).tolist())
    while space.degrees_of_freedom(box) < MIN_DIMENSION and box != shape:
        box = tuple(min(count + 2, most) for count, most in zip(box, shape))
    while space.degrees_of_freedom(box) > MAX_DIMENSION and max(box, default=1) > 1:
        box = tuple(max(1, count - 2) for count in box)
    return box
