"""The eigenvalues of a steady state, from its whole Jacobian in the frame that moves with it."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import chain

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.core.tolerances import NEGLIGIBLE, SOLVE_ROUND_OFF, TRANSFORM_ROUND_OFF
from rpo.parallel.ranks import rank_group
from rpo.stability.blocks.marginal import DeflatedSystem, steady_directions
from rpo.stability.blocks.sectors import sectors_of
from rpo.stability.coordinates import Coordinates, couplings
from rpo.stability.estimate import SpectrumEstimate, SpectrumFailure
from rpo.stability.methods.galerkin import GalerkinMethod
from rpo.stability.methods.method import Computation, ErrorSource, Rerun, SpectrumMethod
from rpo.stability.methods.tangent_resolution import TangentResolution
from rpo.stability.request import SYMMETRIC, SpectrumRequest
from rpo.timestepping.vector_field import vector_field

# The eigenvalues of a smaller matrix take less time than looking for its symmetries.
SECTORS_FROM = 400
# Those of n unknowns take about this many seconds times n³. LAPACK cannot be interrupted, so it is
# not called if it would pass the deadline by more than the second number of seconds.
SECONDS_PER_CUBE, OVERTIME = 4e-10, 2.0
# So up to the first of these sizes they take a second, and at the last half a minute. The method
# starts below the second size; or below the last, if time steps are costly too.
CHEAP_SIZE, FIRST_SIZE, LAST_SIZE = 1500, 2500, 4000
# The relative error that is sought; and the one where a further round is costly. It is that of the
# coarser computation, and so about ten times the true one.
TARGET_ERROR, COSTLY_TARGET_ERROR = 1e-7, 5e-4


class OdeJacobian(SpectrumMethod):
    """All eigenvalues of an ODE. The reruns move the state by a Newton step, and add noise."""

    def compute(self) -> Computation | Failure:
        request, problem, velocity = self.request, self.request.problem, self.request.velocity
        coordinates, state = Coordinates(problem, (), request.subspace), request.loop.mean_state()
        matrix = coordinates.jacobian(state, velocity)
        if not np.isfinite(matrix).all():
            return Failure(SpectrumFailure.NOT_FINITE)
        frame = np.tensordot(velocity, problem.group.tangents(state), 1)
        residual = coordinates.of(vector_field(problem, state[None])[0] + frame)
        step = np.linalg.lstsq(matrix, residual, NEGLIGIBLE)[0]  # it is singular along a family
        moved = coordinates.jacobian(state - coordinates.states(step), velocity)
        moved = np.where(np.isfinite(moved), moved, matrix)
        noise = SOLVE_ROUND_OFF * np.random.default_rng(0).normal(size=(2, *matrix.shape))
        directions, estimates = coordinates.of(steady_directions(request, state)), []
        for each in (matrix, *(moved * (1 + noise))):
            blocks = block_eigenvalues(request, coordinates, directions, each)
            if isinstance(blocks, Failure):
                return blocks
            estimates.append(of_one_matrix(blocks))
            request = request.without_vectors()
        return Computation(estimates[0], [Rerun(ErrorSource.ROUND_OFF, e) for e in estimates[1:]])


class DenseJacobian(GalerkinMethod):
    """The eigenvalues of a PDE's Jacobian. The rerun has fewer modes, and a truncated state."""

    def __init__(self, request: SpectrumRequest, resolution: TangentResolution) -> None:
        super().__init__(request, resolution)
        self._is_required = request.options.solver == "dense"
        # Stripes split the Jacobian into small blocks, which cost no more than in one dimension.
        self._is_costly = sum(request.varying_axes()) > 1 and not self._is_required
        # The iterative methods cannot separate values that accumulate.
        has_alternative = not (self._is_costly or resolution.tail.accumulates)
        self._limit = math.inf if self._is_required else LAST_SIZE
        self._first_limit = FIRST_SIZE if has_alternative and not self._is_required else self._limit
        self._last: SpectrumEstimate | None = None

    @staticmethod
    def suits(request: SpectrumRequest, resolution: TangentResolution) -> bool:
        return request.loop.is_steady and request.options.solver != "krylov"

    def compute(self) -> Computation | Failure:
        def truncated() -> SpectrumEstimate | Failure:
            return self._eigenvalues(self._second)

        if self._last is None:
            coarse = self._enlarged_until_complete(truncated, self._first_limit)
        else:
            kept = map(min, self.resolution.shape, self.request.loop.shape)
            is_same = all(have >= need for have, need in zip(self._second.loop.shape, kept))
            coarse = self._last if is_same else truncated()
        if isinstance(coarse, Failure):
            return coarse
        self.resolution = self.resolution.finer()
        if isinstance(fine := self._eigenvalues(self.request), Failure):
            return fine
        self._last = fine
        return Computation(self._leading(fine), [Rerun(ErrorSource.MODES, coarse)])

    def is_accurate(self, estimate: SpectrumEstimate) -> bool:
        size = self.resolution.finer().size
        if self._is_costly and size > FIRST_SIZE:
            return self._is_tolerable(estimate)
        if self._is_costly and size > CHEAP_SIZE:
            return self._is_good_for_its_cost(estimate, COSTLY_TARGET_ERROR)
        return self._error(estimate) < TARGET_ERROR

    def refine(self, sources: set[ErrorSource]) -> bool:
        return self._has_room()

    def suffices(self, estimate: SpectrumEstimate) -> bool:
        return not self._is_costly or self._has_room() or self._is_tolerable(estimate)

    def _has_room(self) -> bool:
        return self.resolution.finer().size <= self._limit

    def _eigenvalues(self, request: SpectrumRequest) -> SpectrumEstimate | Failure:
        return eigenvalues_at(request, self.resolution)


def eigenvalues_at(
    request: SpectrumRequest, resolution: TangentResolution
) -> SpectrumEstimate | Failure:
    """The eigenvalues of a PDE's Jacobian at a resolution. The ranks share its sectors."""
    problem, shape, ranks = request.problem, resolution.shape, rank_group(request.comm)
    state = problem.space.resize(request.loop.mean_state(), shape)
    sectors = [Coordinates(problem, shape, request.subspace)]
    if not request.subspace and len(sectors[0]) > SECTORS_FROM:
        sectors = sorted(sectors_of(sectors[0], state, request.velocity), key=len, reverse=True)
    directions, local = steady_directions(request, state), []
    for sector in sectors[ranks.rank :: ranks.size]:
        marginal = sector.of(directions)
        if len(sectors) > 1:  # drop what leaks in from the other sectors
            marginal *= np.abs(marginal) > SYMMETRIC
        matrix = sector.jacobian(state, request.velocity)
        local.append(block_eigenvalues(request, sector, marginal, matrix))
    blocks: list[SpectrumEstimate] = []
    for result in chain.from_iterable(ranks.allgather(local)):
        if isinstance(result, Failure):
            return result
        blocks += result
    every = replace(of_one_matrix(blocks), shape=shape)
    # Truncation distorts the shortest waves. If they are not damped away, they must be left out.
    return every.taken(np.flatnonzero(np.abs(every.values.imag) < resolution.tail.frequency))


def block_eigenvalues(
    request: SpectrumRequest, coordinates: Coordinates, directions: Array, matrix: Array
) -> list[SpectrumEstimate] | Failure:
    """The eigenvalues of each uncoupled block of a Jacobian. Stripes, for one, have many.

    `directions` are the coordinates of the marginal directions, as rows.
    """
    if not np.isfinite(matrix).all():
        return Failure(SpectrumFailure.NOT_FINITE)
    coupled = couplings(matrix) | (np.abs(directions.T @ directions) > TRANSFORM_ROUND_OFF)
    count, labels = connected_components(csr_matrix(coupled), directed=False)
    blocks = []
    for members in (np.flatnonzero(labels == label) for label in range(count)):
        seconds = SECONDS_PER_CUBE * len(members) ** 3
        if seconds > max(request.deadline.remaining, 0) + OVERTIME:
            return Failure(SpectrumFailure.OUT_OF_TIME)
        marginal = directions[:, members]
        rank = round(float((marginal**2).sum()))
        marginal = np.linalg.svd(marginal, full_matrices=False)[2][:rank] if rank else marginal[:0]
        part = matrix[np.ix_(members, members)]
        system = DeflatedSystem.of(part[None], marginal[None], coordinates.vectors_on(members))
        blocks.append(system.eigenvalues(request.options))
    return blocks


def of_one_matrix(blocks: list[SpectrumEstimate]) -> SpectrumEstimate:
    """The union of some blocks. They come from one matrix, and all have its round-off."""
    every = SpectrumEstimate.joined(blocks)
    return every.with_errors_at_least(every.errors.max(initial=0))
