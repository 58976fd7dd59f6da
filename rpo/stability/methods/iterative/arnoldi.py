"""The leading eigenvalues of a large steady state, by Arnoldi's method with no matrix."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from rpo.core.arrays import Array, Shape, flatten
from rpo.core.errors import NotFound
from rpo.domains.discretisation import discretise
from rpo.kernels.simd.linearised_stepper import LinearisedStepper
from rpo.parallel.job import Comm
from rpo.stability.coordinates import as_states, in_frame, marginal_directions
from rpo.stability.estimate import Request, SpectrumEstimate, SpectrumFailure, matrix_values
from rpo.stability.methods.tangent_steps import SHORTEST_STEP, SPARE, fits_single, stable_step
from rpo.stability.periodic_schur import orthogonalised
from rpo.symmetry.group import Element
from rpo.timestepping.etdrk4 import frame_weights
from rpo.timestepping.sharing import flow_for, shares_grid

# The residual asked of each vector. Iterating this far also lets round-off bring out the second
# copy of a double eigenvalue, which one starting vector does not hold.
TOLERANCE = 1e-9
# The Krylov space has this many times the vectors that are wanted, and restarts this often.
ROOM, MAX_RESTARTS = 3, 60
# The first step, in units of 1/σ. It is cut until it is stable.
FIRST_STEP = 0.05


class Arnoldi:
    """Finds the slowest subspace of the linearised flow over the time 1/σ, and the Jacobian there.

    That Jacobian's eigenvalues depend far less on the time step than the flow's multipliers do.
    The members are those of `SubspaceIteration`, for which it stands in.
    """

    def __init__(self, request: Request, comm: Comm) -> None:
        self._comm, self._duration = comm, 1 / request.rate
        self.step = FIRST_STEP * self._duration
        """The longest time step."""
        self._shortest, self._rng = SHORTEST_STEP * self.step, np.random.default_rng(0)

    def estimate(
        self, request: Request, shape: Shape, wanted: int, stretch: int = 1
    ) -> SpectrumEstimate:
        """At least `wanted` values on the modes of `shape`, with `stretch` times the step.

        Raises:
            NotFound: ARPACK did not converge.
        """
        problem, space, subspace = request.problem, request.problem.space, request.subspace
        state, layout = space.resize(request.loop.states(0.0), shape), discretise(space, shape)
        step = stable_step(problem, state[None], stretch * self.step, self._shortest, self._comm)
        self.step = step / stretch
        directions = marginal_directions(problem, state[None], True, subspace)[0]
        marginal = flatten(layout.pack(directions))

        def across(packed: Array) -> Array:
            if subspace:
                packed = layout.pack(subspace.project(layout.unpack(packed)))
            row = flatten(packed[None])[0]
            return np.asarray(row - marginal @ row @ marginal)

        # Each route starts elsewhere, so that a value which one has missed shows as an error.
        start = across(layout.pack(space.random(self._rng, shape, max(shape, default=1))))
        with self._flow(request, state, step) as flow, np.errstate(all="ignore"):
            rows = _leading_subspace(
                lambda row: across(flow(as_states(row.ravel(), layout.free.shape))),
                start,
                wanted + 2 * SPARE - len(marginal),
            )
        if rows is None:
            raise NotFound(SpectrumFailure.NOT_FINITE)
        rows = orthogonalised(np.concatenate([marginal, rows]).T)[0].T
        basis, rank = layout.unpack(as_states(rows, layout.free.shape)), len(marginal)
        matrix = flatten(basis) @ flatten(in_frame(problem, state, request.loop.drift, basis)).T
        values, found = matrix_values(matrix, rank, request.vectors, request.across)
        estimate = SpectrumEstimate.of(
            values, rank, np.abs(values[:rank].real).max(initial=0), None, shape
        )
        if found is None:
            return estimate
        return replace(
            estimate, vectors=np.tensordot(np.stack([found.real, found.imag], 1), basis, 1)
        )

    def slowness(self, last: SpectrumEstimate) -> Callable[[Array], Array]:
        """Arnoldi's method converges afresh each time, so no error of iteration is left."""
        return lambda values: np.ones(len(values))

    @contextmanager
    def _flow(
        self, request: Request, state: Array, step: float
    ) -> Iterator[Callable[[Array], Array]]:
        """What carries a packed tangent through the duration, in the frame of the state."""
        problem, shape, velocity = request.problem, state.shape[1:], request.loop.drift
        layout, steps = discretise(problem.space, shape), math.ceil(self._duration / step)
        is_alone = len(shape) > 1 and not shares_grid(problem, shape, self._comm)
        is_careful = request.count or request.vectors
        if is_alone and not is_careful and fits_single(problem, state, step):
            frozen = LinearisedStepper(problem, shape, problem.definition.degree)
            frozen.freeze(layout.pack(state[None]))
            frozen.weigh(frame_weights(problem, shape, velocity, self._duration / steps))

            def fast(tangent: Array) -> Array:
                frozen.carry(tangent := tangent.copy(), 0, 1, steps)
                return tangent

            yield fast
            return
        closing = Element(velocity * self._duration)
        with flow_for(problem, shape, self._duration, step, self._comm, 1) as flow:
            yield lambda tangent: layout.pack(
                problem.group.act(closing, flow.carry(state, layout.unpack(tangent[None]))[1][0])
            )


def _leading_subspace(step: Callable[[Array], Array], start: Array, count: int) -> Array | None:
    """Orthonormal rows that span the eigenvectors with the `count` largest multipliers of a map.

    The map is the linearised flow over a short time, so its multipliers crowd together and plain
    subspace iteration would need hundreds of passes.

    Args:
        step: A linear map of real vectors.
        start: The first vector.
        count: The dimension sought. It is one more if a complex pair would be split.

    Returns:
        The rows, ordered so that the first few span the leading eigenvectors, however many are
        taken; or None if ARPACK fails.
    """
    size = len(start)
    if count + 2 >= size or not np.isfinite(step(start)).all():
        return None
    operator = LinearOperator((size, size), step, dtype=float)
    try:
        values, vectors = eigs(
            operator,
            count + 1,
            v0=start,
            ncv=min(ROOM * count, size),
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
