"""The leading eigenvalues of a large steady state, by Arnoldi's method with no matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from rpo.core.arrays import Array, flatten
from rpo.core.errors import Failure
from rpo.domains.discretisation import discretise
from rpo.kernels.simd.linearised_stepper import LinearisedStepper
from rpo.stability.blocks.marginal import DeflatedSystem, steady_directions
from rpo.stability.blocks.periodic_schur import orthogonalised
from rpo.stability.coordinates import as_states, linearised_rates
from rpo.stability.estimate import SpectrumEstimate, SpectrumFailure
from rpo.stability.methods.iterative.stepping import (
    LONGEST_STEP,
    SHORTEST_SHARE,
    SPARE,
    SteppingMethod,
    allows_single_precision,
)
from rpo.stability.methods.iterative.subspace_iteration import WHOLE_UP_TO
from rpo.stability.methods.tangent_resolution import TangentResolution
from rpo.stability.request import SpectrumRequest
from rpo.symmetry.group import Element
from rpo.timestepping.etdrk4 import Etdrk4
from rpo.timestepping.step_size import stable_step
from rpo.timestepping.vector_field import sharing_ranks

# The residual asked of each vector. Iterating this far also lets round-off bring out the second
# copy of a double eigenvalue, which one starting vector does not hold.
TOLERANCE = 1e-9
# The Krylov space has this many times the vectors that are wanted, and restarts this often.
KRYLOV_FACTOR, MAX_RESTARTS = 3, 60


class Arnoldi(SteppingMethod):
    """Finds the slowest subspace of the linearised flow over the time 1/σ, and the Jacobian there.

    The multipliers over so short a time crowd together, and plain subspace iteration would need
    hundreds of passes. The projected Jacobian's eigenvalues depend far less on the time step than
    the multipliers do.
    """

    def __init__(self, request: SpectrumRequest, resolution: TangentResolution) -> None:
        super().__init__(request, resolution)
        self._duration = 1 / request.rate
        self._step = LONGEST_STEP * self._duration
        self._shortest_step, self._rng = SHORTEST_SHARE * self._step, np.random.default_rng(0)

    @staticmethod
    def suits(request: SpectrumRequest, resolution: TangentResolution) -> bool:
        """ARPACK cannot separate values that accumulate, and a small state has a whole basis."""
        is_large = resolution.finer().size > WHOLE_UP_TO
        return request.loop.is_steady and is_large and not resolution.tail.accumulates

    def _estimate(
        self, request: SpectrumRequest, resolution: TangentResolution, step_factor: int
    ) -> SpectrumEstimate | Failure:
        problem, space, shape = request.problem, request.problem.space, resolution.shape
        request.require_memory(8 * (KRYLOV_FACTOR + 4) * resolution.wanted * resolution.size)
        state = space.resize(request.loop.mean_state(), shape)
        step = step_factor * self._step
        step = stable_step(problem, state[None], step, self._shortest_step, request.comm)
        self._step = request.agree(step) / step_factor
        directions = steady_directions(request, state)
        flow = self._flow(request, state, step_factor * self._step)
        count = resolution.wanted + 2 * SPARE - len(directions)
        basis = request.agree(self._slowest_subspace(request, flow, directions, count))
        if isinstance(basis, Failure):
            return basis
        images = linearised_rates(problem, request.velocity, state, basis)

        def to_states(vectors: Array) -> Array:
            return np.tensordot(np.stack([vectors.real, vectors.imag], axis=1), basis, 1)

        matrix = flatten(basis) @ flatten(images).T
        estimate = DeflatedSystem(matrix[None], len(directions), to_states).eigenvalues(
            request.options
        )
        return request.agree(replace(estimate, shape=shape))

    def _slowest_subspace(
        self,
        request: SpectrumRequest,
        flow: Callable[[Array], Array],
        directions: Array,
        count: int,
    ) -> Array | Failure:
        """Orthonormal states: the marginal `directions`, and `count` that span the leading rest."""
        space, subspace = request.problem.space, request.subspace
        shape = space.shape_of(directions)
        discretisation = discretise(space, shape)
        marginal = flatten(discretisation.pack(directions))
        # Unless the ranks share the grid, each iterates alone, and must send no messages.
        comm = sharing_ranks(request.problem, shape, request.comm).comm

        def transverse(packed: Array) -> Array:
            if subspace:
                packed = discretisation.pack(subspace.project(discretisation.unpack(packed)))
            row = flatten(packed[None])[0]
            return np.asarray(row - marginal @ row @ marginal)

        def product(row: Array) -> Array:
            if request.deadline.passed(comm):
                raise TimeoutError  # ARPACK has no other way to be stopped
            return transverse(flow(as_states(row.ravel(), discretisation.free.shape)))

        # Each computation starts elsewhere, so that a value which one missed shows as an error.
        start = transverse(discretisation.pack(space.random(self._rng, shape, max(shape))))
        try:
            with np.errstate(all="ignore"):
                rows = _leading_subspace(product, start, count)
        except TimeoutError:
            return Failure(SpectrumFailure.OUT_OF_TIME)
        if rows is None:
            return Failure(SpectrumFailure.UNSUITABLE)
        rows = orthogonalised(np.concatenate([marginal, rows]).T)[0].T
        return discretisation.unpack(as_states(rows, discretisation.free.shape))

    def _flow(
        self, request: SpectrumRequest, state: Array, step: float
    ) -> Callable[[Array], Array]:
        """What carries a packed tangent through the duration, in the frame of the state."""
        problem, shape = request.problem, request.problem.space.shape_of(state)
        discretisation, steps = discretise(problem.space, shape), math.ceil(self._duration / step)
        is_shared = sharing_ranks(problem, shape, request.comm).size > 1
        if not is_shared and allows_single_precision(request, state, step):
            stepper = LinearisedStepper(problem, shape, problem.definition.degree)
            stepper.linearise(discretisation.pack(state[None]))
            stepper.set_step(self._duration / steps, request.velocity)

            def in_single_precision(tangent: Array) -> Array:
                stepper.advance(tangent := tangent.copy(), range(1), steps)
                return tangent

            return in_single_precision
        closing = Element(request.velocity * self._duration)
        flow = Etdrk4(problem, shape, self._duration, step, 1, comm=request.comm)

        def in_double_precision(tangent: Array) -> Array:
            image = flow.carry(state, discretisation.unpack(tangent[None]))[1][0]
            return discretisation.pack(problem.group.act(closing, image))

        return in_double_precision


def _leading_subspace(product: Callable[[Array], Array], start: Array, count: int) -> Array | None:
    """Orthonormal rows that span the eigenvectors of a real map's `count` largest eigenvalues.

    There is one more if a complex pair would be split, and there are none if ARPACK fails.
    """
    size = len(start)
    if count + 2 >= size or not np.isfinite(product(start)).all():
        return None
    try:
        values, vectors = eigs(
            LinearOperator((size, size), product, dtype=float),
            count + 1,
            v0=start,
            ncv=min(KRYLOV_FACTOR * count, size),
            tol=TOLERANCE,
            maxiter=MAX_RESTARTS,
        )
    except ArpackError:
        return None
    rows: list[Array] = []
    for index in np.argsort(-np.abs(values)):
        if len(rows) < count and values[index].imag >= 0:
            vector = vectors[:, index]
            rows += [vector.real, vector.imag] if values[index].imag else [vector.real]
    return np.linalg.qr(np.transpose(rows))[0].T
