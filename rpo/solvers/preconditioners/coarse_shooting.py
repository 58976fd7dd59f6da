"""A preconditioner that sweeps in time, for orbits too long for one dense block."""

import math
from itertools import pairwise

import numpy as np
import scipy.fft
from scipy.linalg import block_diag, lu_factor, lu_solve

from rpo.core import fourier
from rpo.core.arrays import Array, Shape, flatten
from rpo.domains.discretisation import discretise
from rpo.domains.linear_operator import LinearOperator, exponentials
from rpo.kernels.native import library, pointer
from rpo.systems.system import System
from rpo.timestepping.etdrk4 import linearised_matrices

# Spatial modes are swept unless they decay faster than this many times σ.
DAMPED = 2.0
MIN_DIMENSION, MAX_DIMENSION = 28, 320
# The sweep resolves a mode while |diagonal| × half a step stays below this.
RESOLVED = 2.2
# A sweep starts afresh once perturbations have grown this much, so that it keeps some digits.
# The pieces are joined through one dense matrix, of at most this size.
MAX_GROWTH, MAX_JOINED = 1e8, 2000
# So many terms of the exponential's series give the four digits that a preconditioner needs.
SERIES_TERMS = 6


class CoarseShootingPC:
    """Solves the linearised periodic problem on the long waves, and uses the diagonal on the rest.

    On those waves, dv/dt - A(t) v = r is stepped by the exponential midpoint rule. One sweep gives
    a particular solution, and the monodromy matrix with the border makes it close. A very unstable
    loop is swept in pieces, as in multiple shooting. The cost grows only linearly with the period,
    and a loop of several parts is swept over the first alone.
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
        self._count = fourier.ladder((system.counts[0] + 1) / self._parts)
        velocities, times = system.velocities(system.extras), self._parts * self._count
        step, numbers = 1 / (velocities[-1] * times), fourier.indices(system.counts[0])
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
        self._cut()
        self.is_sound = (
            bool(np.isfinite(self._across).all()) and len(self._pieces) * len(basis) <= MAX_JOINED
        )
        if self.is_sound:
            self._factorise()

    def apply(self, vector: Array, out: Array) -> None:
        system, size = self._system, len(self._basis)
        coefficients, extras = system.unpack(vector)
        path, ends = self._particular(coefficients)
        right = np.concatenate([ends.ravel(), extras - self._border_rows @ path.ravel()])
        starts, amounts = np.split(lu_solve(self._factors, right, check_finite=False), [ends.size])
        path -= (amounts @ self._border_paths).reshape(path.shape)
        for piece, start in zip(self._pieces, starts.reshape(ends.shape)):
            path[piece] += (self._propagators[piece].reshape(-1, size) @ start).reshape(-1, size)
        parts = [path]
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
        out[system.size :] = amounts[: len(out) - system.size]

    def _cut(self) -> None:
        """Find the pieces, and the maps from the start of each: to its times, and across it."""
        identity = np.eye(len(self._basis))
        self._propagators = np.empty_like(self._steps)
        cuts, across, carried = [0], [], identity
        for j, matrix in enumerate(self._steps, start=1):
            self._propagators[j - 1], carried = carried, matrix @ carried
            if j == self._count or np.vdot(carried, carried) > MAX_GROWTH**2:
                cuts.append(j)
                across.append(carried)
                carried = identity
        self._pieces, self._across = [slice(*ends) for ends in pairwise(cuts)], np.array(across)

    def _factorise(self) -> None:
        """The conditions on the pieces' starts and the border: each ends where the next begins."""
        system, size, count = self._system, len(self._basis), self._count
        joined = len(self._pieces) * size
        responses = [self._particular(system.coefficients(column)) for column in system.columns]
        self._border_paths = np.reshape([path for path, _ in responses], (-1, count * size))
        rows = [self._gather(system.coefficients(row)) * self._resolved for row in system.rows]
        self._border_rows = np.reshape(
            [self._in_time(row) / count for row in rows], (-1, count * size)
        )
        following = np.eye(joined, k=size)
        following[-size:, :size] = self._next_part
        in_pieces = [
            self._border_rows[:, size * piece.start : size * piece.stop]
            @ self._propagators[piece].reshape(-1, size)
            for piece in self._pieces
        ]
        border_ends = np.reshape([ends for _, ends in responses], (-1, joined))
        matrix = np.block(
            [
                [following - block_diag(*self._across), border_ends.T],
                [*in_pieces, system.corner - self._border_rows @ self._border_paths.T],
            ]
        )
        self._factors = lu_factor(matrix, check_finite=False)

    def _particular(self, coefficients: Array) -> tuple[Array, Array]:
        """The solution that starts each piece from zero: at each time, and at the pieces' ends."""
        forcing = self._in_time(self._correction(self._gather(coefficients)) * self._to_midpoints)
        size = len(self._basis)
        path, ends = np.zeros((self._count + 1, size)), np.empty((len(self._pieces), size))
        path[1:] = (self._halves @ forcing[..., None])[..., 0]
        for piece, end in zip(self._pieces, ends):
            steps, own = self._steps[piece], path[piece.start :]
            library().propagate(pointer(steps), pointer(own), len(steps), size)
            end[:], path[piece.stop] = path[piece.stop], 0
        return path[:-1], ends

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
