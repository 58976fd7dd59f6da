"""The eigenvalues of a steady state, from its whole Jacobian in the frame that moves with it."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from rpo.flow.integrator import vector_field
from rpo.runtime.parallel import Comm, from_each
from rpo.space.modes import Array, Shape
from rpo.stability.coordinates import UNCOUPLED, Coordinates, frames, marginal_directions
from rpo.stability.estimate import NOISE, Estimate, Request, matrix_values
from rpo.stability.packed import PackedCoordinates
from rpo.stability.sectors import SYMMETRIC, sectors_of

# Newton's step ignores directions this near to singular, such as those along a family.
SINGULAR = 1e-12
# The eigenvalues of a smaller matrix take less time than looking for its symmetries.
SECTORS_FROM = 400


def of_ode(request: Request) -> Estimate:
    """All eigenvalues. The second route moves the state by a Newton step and adds noise."""
    problem, loop = request.problem, request.loop
    coordinates, state = Coordinates(problem, (), request.subspace), loop.coefficients[0]
    matrix = coordinates.jacobian(state, loop.drift)
    frame = np.tensordot(loop.drift, problem.group.tangents(state), 1)
    residual = coordinates.of(vector_field(problem, state[None])[0] + frame)
    moved = state - coordinates.states(np.linalg.lstsq(matrix, residual, SINGULAR)[0])
    other = coordinates.jacobian(moved, loop.drift)
    estimate = _estimate(request, coordinates, state, matrix)
    other, rng = np.where(np.isfinite(other), other, matrix), np.random.default_rng(0)
    for _ in range(2):
        noisy = other * (1 + NOISE * rng.normal(size=other.shape))
        second = _estimate(replace(request, vectors=False), coordinates, state, noisy)
        estimate = estimate.checked_by(second, 0)
    return estimate


def at_resolution(request: Request, shape: Shape, comm: Comm = MPI.COMM_SELF) -> Estimate:
    """All eigenvalues of a PDE's Jacobian on the modes of `shape`.

    The ranks share the columns of the matrix, and then its uncoupled blocks.
    """
    coordinates: Coordinates | PackedCoordinates = PackedCoordinates(request.problem, shape)
    if request.subspace:
        coordinates = Coordinates(request.problem, shape, request.subspace)
    state = request.problem.space.resize(request.loop.coefficients[0], shape)
    own = np.array_split(np.arange(len(coordinates)), comm.size)[comm.rank]
    columns = np.zeros((len(coordinates), 0))
    if len(own):
        columns = coordinates.jacobian(state, request.loop.drift, slice(own[0], own[-1] + 1))
    matrix = np.hstack(from_each(comm, columns)) if comm.size > 1 else columns
    return _estimate(request, coordinates, state, matrix, comm)


def _estimate(
    request: Request, coordinates: Coordinates | PackedCoordinates, state: Array, matrix: Array,
    comm: Comm = MPI.COMM_SELF,
) -> Estimate:  # fmt: skip
    """Solve each uncoupled block alone: a symmetric state, such as stripes, has many."""
    directions = marginal_directions(request.problem, state[None], True, request.subspace)
    marginal, sectors = coordinates.of(directions[0]), None
    if len(matrix) > SECTORS_FROM and isinstance(coordinates, PackedCoordinates):
        sectors = sectors_of(coordinates, state, matrix)
    if sectors:
        matrix, marginal = sectors.split(matrix), marginal @ sectors.columns
        marginal *= np.abs(marginal) > SYMMETRIC

    def solved(block: Array) -> tuple[Array, Array, Array | None]:
        part, along = matrix[np.ix_(block, block)], marginal[:, block]
        rank = round(float((along**2).sum()))
        if rank:
            frame = frames(np.linalg.svd(along, full_matrices=False)[2][:rank])
            part = frame.T @ part @ frame
        own, vectors = matrix_values(part, rank, request.vectors, request.across)
        if vectors is None:
            return own, np.arange(len(own)) < rank, None
        whole = np.zeros((len(own), len(matrix)), complex)
        whole[:, block] = vectors @ frame.T if rank else vectors
        return own, np.arange(len(own)) < rank, whole

    blocks = _blocks(matrix, marginal)
    parts = [solved(block) for block in blocks[comm.rank :: comm.size]]
    if comm.size > 1:
        shares = from_each(comm, parts)
        parts = [shares[j % comm.size][j // comm.size] for j in range(len(blocks))]
    values, flags, found = zip(*parts)
    every, flag = np.concatenate(values), np.concatenate(flags)
    error = np.abs(every[flag].real).max(initial=0) + np.spacing(4 * np.abs(every).max())
    estimate = Estimate(every, flag, np.full(len(every), error), shape=coordinates.shape)
    if not request.vectors:
        return estimate
    rows = np.concatenate(found)
    return replace(
        estimate, vectors=coordinates.vectors(rows @ sectors.columns.T if sectors else rows)
    )


def _blocks(matrix: Array, marginal: Array) -> list[Array]:
    """The sets of coordinates that neither the matrix nor a marginal direction ties together."""
    sizes = np.abs(matrix)
    coupled = sizes > UNCOUPLED * np.sqrt(np.outer(sizes.max(axis=1), sizes.max(axis=0)))
    coupled |= np.abs(marginal.T @ marginal) > UNCOUPLED
    count, labels = connected_components(csr_matrix(coupled), directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]
