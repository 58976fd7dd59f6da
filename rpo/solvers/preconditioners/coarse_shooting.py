"""A preconditioner for orbits that are too long for one dense block: multiple shooting."""

import math
from itertools import pairwise

import numpy as np
import scipy.fft
from scipy.linalg import block_diag, lu_factor, lu_solve

from rpo.core import fourier
from rpo.core.arrays import Array, flatten
from rpo.domains.discretisation import discretise
from rpo.domains.linear_operator import LinearOperator, exponentials
from rpo.kernels.native import library, pointer
from rpo.solvers.preconditioners.base import FactorisedPC
from rpo.systems.system import System
from rpo.timestepping.vector_field import linearised_matrices

# The coarse modes are those that decay more slowly than this many times σ. The diagonal dominates
# on the others.
DAMPED = 2.0
# Bounds on their real dimension. Fewer save no time, and the set-up costs its cube.
MIN_DIMENSION, MAX_DIMENSION = 28, 320
# A step resolves a mode while |diagonal| × half the step stays below this. At π it is singular.
RESOLVED = 2.2
# A new piece starts once perturbations have grown this much, which keeps half the digits.
# The pieces are joined through one dense matrix, of at most this size.
MAX_GROWTH, MAX_JOINED = 1e8, 2000
# So many terms of the exponential's series give the four digits that a preconditioner needs.
SERIES_TERMS = 6


class CoarseShootingPC(FactorisedPC):
    """Solves the linearised periodic problem on the long waves, and uses the diagonal on the rest.

    On those waves, dv/dt - A(t) v = r is stepped by the exponential midpoint rule. That gives a
    particular solution, and the monodromy matrix with the border makes it close. A very unstable
    loop is cut into pieces, as in multiple shooting. The cost grows only linearly with the period,
    and a loop of several parts is integrated over the first alone. Every rank does all of this.

    Args:
        system: A linearised system for an orbit with a uniform time map.
        sigma: The loop's σ, in inverse units of time.
        max_growth: The growth of perturbations at which a piece ends.
    """

    title = "two-level: shooting on the long waves, and the diagonal on the rest"

    def __init__(self, system: System, sigma: float, max_growth: float = MAX_GROWTH) -> None:
        super().__init__(system)
        space, loop = system.problem.space, system.template
        self._degrees = _coarse_degrees(system, sigma)
        self._waves = discretise(space, space.domain.shape_up_to(self._degrees))
        basis = space.basis(self._waves.shape)
        self._basis = flatten(self._waves.pack(basis))
        owned, places = system.time_transform.modes, self._waves.places_in(system.discretisation)
        self._mine = np.flatnonzero((owned.start <= places) & (places < owned.stop))
        self._places = places[self._mine] - owned.start
        self._parts = loop.parts
        self._next_part = flatten(basis) @ flatten(loop.closing.next_part(loop.group, basis)).T
        self._count = fourier.ladder(loop.resolution.time / self._parts)
        velocities, times = system.velocities(system.extras), self._parts * self._count
        step, numbers = 1 / (velocities[-1] * times), fourier.indices(loop.frequencies)
        self._rows = numbers % times
        self._to_midpoints = np.exp(1j * np.pi * numbers / times)[:, None, None]

        diagonal = system.mean_jacobian()
        self._inverse = diagonal.inverse()
        x = LinearOperator(self._gather(diagonal.entries), diagonal.coupled).times(step / 2)
        self._resolved = x.moduli() < RESOLVED
        if x.coupled:
            self._resolved[...] = self._resolved.all(axis=1, keepdims=True)
        # The midpoint rule answers a mode with x/sinh(x) times the truth. Undo that beforehand.
        correction = _sinh_over(x.restricted(self._resolved))
        self._correction = correction.restricted(self._resolved).times(step)

        self._halves = exponentials(self._midpoint_jacobians(velocities) * step / 2, SERIES_TERMS)
        self._steps = self._halves @ self._halves
        self._cut(max_growth)
        is_small = len(self._pieces) * len(basis) <= MAX_JOINED
        is_sound = is_small and bool(np.isfinite(self._across).all())
        self.is_sound = all(system.layout.all.allgather(is_sound))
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
        states = (np.concatenate(parts) @ self._basis).view(complex)
        states = states.reshape(-1, *self._resolved.shape[1:])
        coarse = scipy.fft.fft(states, axis=0, norm="forward")[self._rows]
        result = system.coefficients(out)
        result[...] = self._inverse(coefficients)
        resolved = self._resolved[..., self._mine]
        result[..., self._places] = np.where(
            resolved, coarse[..., self._mine], result[..., self._places]
        )
        out[system.size :] = amounts[: len(out) - system.size]

    def _cut(self, max_growth: float) -> None:
        """Find the pieces, and the maps from the start of each: to its times, and across it."""
        identity = np.eye(len(self._basis))
        self._propagators = np.empty_like(self._steps)
        cuts, across, carried = [0], [], identity
        for j, matrix in enumerate(self._steps, start=1):
            self._propagators[j - 1], carried = carried, matrix @ carried
            if j == self._count or np.vdot(carried, carried) > max_growth**2:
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
        """A(t) on the long waves, at the middle of each step. Twice their degree can link them."""
        problem, box = self._system.problem, self._waves.shape
        space, wide = problem.space, problem.space.domain.shape_up_to(2 * self._degrees)
        states = self._samples(self._gather(self._system.beta) * self._to_midpoints)
        loop, fractions = self._system.template, (np.arange(self._count) + 0.5) / self._count
        states = space.resize(self._waves.unpack(states), wide)
        states += np.multiply.outer(fractions, space.resize(loop.ramp, wide))
        basis = space.basis(box)
        drifts = np.tensordot(velocities[:-1], problem.group.linear.tangents(basis), 1)
        frame = flatten(basis) @ flatten(drifts).T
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


def _coarse_degrees(system: System, sigma: float) -> Array:
    """The highest degree of the long waves along each axis."""
    space, discretisation = system.problem.space, system.discretisation

    def dimension(degrees: Array) -> int:
        return space.degrees_of_freedom(space.domain.shape_up_to(degrees))

    growth = system.problem.linear_operator(discretisation.modes).eigenvalues().real.max(axis=0)
    every_degree = np.abs(discretisation.numbers)
    highest = every_degree.max(axis=1)
    degrees: Array = every_degree[:, growth > -DAMPED * sigma].max(axis=1, initial=0)
    while dimension(degrees) < MIN_DIMENSION and (degrees < highest).any():
        degrees = np.minimum(degrees + 1, highest)
    while dimension(degrees) > MAX_DIMENSION and degrees.any():
        degrees = np.maximum(degrees - 1, 0)
    return degrees
