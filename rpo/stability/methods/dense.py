"""The eigenvalues of a steady state, from its whole Jacobian in the frame that moves with it."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from rpo.core.arrays import Array, Shape
from rpo.parallel.job import Comm, from_each
from rpo.stability.blocks.packed_coordinates import PackedCoordinates
from rpo.stability.blocks.sectors import SYMMETRIC, sectors_of
from rpo.stability.coordinates import UNCOUPLED, Coordinates, frames, marginal_directions
from rpo.stability.estimate import NOISE, Request, SpectrumEstimate, matrix_values
from rpo.timestepping.etdrk4 import vector_field

# Newton's step ignores directions this near to singular, such as those along a family.
SINGULAR = 1e-12
# The eigenvalues of a smaller matrix take less time than looking for its symmetries.
SECTORS_FROM = 400
AnyCoordinates: TypeAlias = Coordinates | PackedCoordinates


class JacobianBlock(NamedTuple):
    """The eigenvalues of an uncoupled part of the Jacobian."""

    values: Array
    is_marginal: Array
    vectors: Array | None


def of_ode(request: Request) -> SpectrumEstimate:
    """All eigenvalues. The second route moves the state by a Newton step and adds noise."""
    problem, loop = request.problem, request.loop
    coordinates, state = Coordinates(problem, (), request.subspace), loop.coefficients[0]
    matrix = coordinates.jacobian(state, loop.drift)
    frame = np.tensordot(loop.drift, problem.group.tangents(state), 1)
    residual = coordinates.of(vector_field(problem, state[None])[0] + frame)
    moved = state - coordinates.states(np.linalg.lstsq(matrix, residual, SINGULAR)[0])
    other = coordinates.jacobian(moved, loop.drift)
    along = coordinates.of(_marginal_directions(request, state))
    estimate = _joined(_solved(request, coordinates, along, matrix), ())
    other, rng = np.where(np.isfinite(other), other, matrix), np.random.default_rng(0)
    for _ in range(2):
        noisy = other * (1 + NOISE * rng.normal(size=other.shape))
        second = _solved(replace(request, vectors=False), coordinates, along, noisy)
        estimate = estimate.checked_by(_joined(second, ()), 0)
    return estimate


def at_resolution(request: Request, shape: Shape, comm: Comm = MPI.COMM_SELF) -> SpectrumEstimate:
    """All eigenvalues of a PDE's Jacobian on the modes of `shape`.

    It is formed one sector at a time. The ranks share a sector's columns, and one of them keeps it.
    """
    problem, velocity = request.problem, request.loop.drift
    state = problem.space.resize(request.loop.coefficients[0], shape)
    sectors: Sequence[AnyCoordinates]
    if request.subspace:
        sectors = [Coordinates(problem, shape, request.subspace)]
    elif len(every := PackedCoordinates(problem, shape)) > SECTORS_FROM:
        sectors = sorted(sectors_of(every, state, velocity), key=len, reverse=True)
    else:
        sectors = [every]
    directions = _marginal_directions(request, state)
    blocks: list[JacobianBlock] = []
    for first in range(0, len(sectors), comm.size):
        # Each rank gets one of the next sectors, which are alike in size.
        turn: Sequence[AnyCoordinates] = sectors[first : first + comm.size]
        matrices = [_gathered(each, state, velocity, comm, rank) for rank, each in enumerate(turn)]
        own = []
        if comm.rank < len(turn):
            marginal = turn[comm.rank].of(directions)
            if len(sectors) > 1:  # drop what leaks in from the others
                marginal *= np.abs(marginal) > SYMMETRIC
            own = _solved(request, turn[comm.rank], marginal, matrices[comm.rank])
        blocks += chain.from_iterable(from_each(comm, own)) if comm.size > 1 else own
    return _joined(blocks, shape)


def _gathered(
    coordinates: AnyCoordinates, state: Array, velocity: Array, comm: Comm, root: int
) -> Array:
    """The Jacobian on rank `root`, and an empty array on the others."""
    size = len(coordinates)
    if comm.size == 1:
        return coordinates.jacobian(state, velocity)
    ends = np.arange(comm.size + 1) * size // comm.size
    own, columns = slice(*ends[comm.rank : comm.rank + 2]), np.zeros(0)
    if own.stop > own.start:
        columns = np.ascontiguousarray(coordinates.jacobian(state, velocity, own).T)
    transposed = np.empty((size, size) if comm.rank == root else 0)
    comm.Gatherv(columns, (transposed, size * np.diff(ends)) if comm.rank == root else None, root)
    return transposed.T


def _marginal_directions(request: Request, state: Array) -> Array:
    return np.asarray(marginal_directions(request.problem, state[None], True, request.subspace)[0])


def _solved(
    request: Request, coordinates: AnyCoordinates, marginal: Array, matrix: Array
) -> list[JacobianBlock]:
    """Solve each uncoupled block alone: a symmetric state, such as stripes, has many."""
    solved = []
    for block in _blocks(matrix, marginal):
        part, along = matrix[np.ix_(block, block)], marginal[:, block]
        if rank := round(float((along**2).sum())):
            frame = frames(np.linalg.svd(along, full_matrices=False)[2][:rank])
            part = frame.T @ part @ frame
        values, vectors = matrix_values(part, rank, request.vectors, request.across)
        if vectors is not None:
            whole = np.zeros((len(values), len(matrix)), complex)
            whole[:, block] = vectors @ frame.T if rank else vectors
            vectors = coordinates.vectors(whole)
        solved.append(JacobianBlock(values, np.arange(len(values)) < rank, vectors))
    return solved


def _joined(blocks: list[JacobianBlock], shape: Shape) -> SpectrumEstimate:
    values, flags, vectors = zip(*blocks)
    every, flag = np.concatenate(values), np.concatenate(flags)
    error = np.abs(every[flag].real).max(initial=0) + np.spacing(4 * np.abs(every).max())
    estimate = SpectrumEstimate(every, flag, np.full(len(every), error), shape=shape)
    return estimate if vectors[0] is None else replace(estimate, vectors=np.concatenate(vectors))


def _blocks(matrix: Array, marginal: Array) -> list[Array]:
    """The sets of coordinates that neither the matrix nor a marginal direction ties together."""
    sizes = np.abs(matrix)
    coupled = sizes > UNCOUPLED * np.sqrt(np.outer(sizes.max(axis=1), sizes.max(axis=0)))
    coupled |= np.abs(marginal.T @ marginal) > UNCOUPLED
    count, labels = connected_components(csr_matrix(coupled), directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]
