"""The leading eigenvalues of a steady state that has many modes only because it is steep.

A narrow coefficient or front may need thousands of modes, of which L damps nearly all. The Jacobian
A is then projected onto a *core* of long waves and a few combinations of the short ones. These come
from Davidson's method: an eigenpair (θ, v) of the projection adds the short waves of L⁻¹(Av - θv).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.core.tolerances import STRUCTURAL_ZERO, TRANSFORM_ROUND_OFF
from rpo.stability.blocks.marginal import steady_directions
from rpo.stability.coordinates import Coordinates, linearisation
from rpo.stability.estimate import SpectrumEstimate, SpectrumFailure
from rpo.stability.methods.dense import (
    CHEAP_SIZE,
    LAST_SIZE,
    DenseJacobian,
    block_eigenvalues,
    of_one_matrix,
)
from rpo.stability.methods.tangent_resolution import TangentResolution
from rpo.stability.request import SpectrumRequest

# The numbers of unknowns that are tried as a core. Several solves of the last cost as much as one
# of the matrix that `DenseJacobian` would start with.
CORE_SIZES = (200, 400, 800)
# Beyond the core, L must outweigh the other terms by this factor, so that no leading eigenvector
# can consist of short waves alone. So many steps of the power method measure that.
DOMINANCE, POWER_STEPS = 3.0, 8
# The corrections end when they are this small beside their vector, which is then the relative error
# of its value, or less. Each iteration gains at least the factor above, and as a rule far more.
TOLERANCE, MAX_ITERATIONS = 1e-9, 16
# Corrections may reorder the last wanted values, so this many more are corrected.
SPARE = 6


class CondensedJacobian(DenseJacobian):
    """As `DenseJacobian`, with the short waves condensed into a few vectors."""

    def __init__(self, request: SpectrumRequest, resolution: TangentResolution) -> None:
        super().__init__(request, resolution)
        self._is_costly, self._limit, self._first_limit = False, self._largest, math.inf

    @staticmethod
    def suits(request: SpectrumRequest, resolution: TangentResolution) -> bool:
        is_large = resolution.finer().size > (LAST_SIZE if request.tuning.is_costly else CHEAP_SIZE)
        is_free = request.options.solver == "auto" and not resolution.tail.accumulates
        return request.loop.is_steady and is_large and is_free

    def _eigenvalues(self, request: SpectrumRequest) -> SpectrumEstimate | Failure:
        return request.agree(_condensed_eigenvalues(request, self.resolution))


def _condensed_eigenvalues(
    request: SpectrumRequest, resolution: TangentResolution
) -> SpectrumEstimate | Failure:
    problem, shape, velocity = request.problem, resolution.shape, request.velocity
    state = problem.space.resize(request.loop.mean_state(), shape)
    whole = Coordinates(problem, shape, request.subspace)
    linear = problem.linear_operator(whole.discretisation.modes, velocity)
    jacobian = partial(whole.mapped, linearisation(problem, state, velocity))
    precondition = partial(whole.mapped, linear.inverse())
    is_short = _short_waves(whole, jacobian, precondition, 4 * resolution.wanted)
    if is_short is None:
        return Failure(SpectrumFailure.UNSUITABLE)
    directions = whole.of(steady_directions(request, state))
    core = sparse.identity(len(whole), format="csr")[np.flatnonzero(~is_short)]
    added = _extended(np.zeros((0, len(whole))), directions * is_short, TRANSFORM_ROUND_OFF)
    for _ in range(MAX_ITERATIONS):
        if request.deadline.passed():
            return Failure(SpectrumFailure.OUT_OF_TIME)
        basis = sparse.vstack([core, sparse.csr_matrix(added)], format="csr")
        part = whole.combined(basis)
        matrix = part.jacobian(state, velocity)
        values, vectors = np.linalg.eig(matrix)
        leading = np.argsort(-values.real)[: resolution.wanted + SPARE]
        # The real and imaginary parts of v and of θv.
        pairs = vectors.T[leading], values[leading, None] * vectors.T[leading]
        plain, scaled = (np.concatenate([each.real, each.imag]) @ basis for each in pairs)
        more = _extended(added, precondition(jacobian(plain) - scaled) * is_short, TOLERANCE)
        if len(more) == len(added):
            blocks = block_eigenvalues(request, part, directions @ basis.T, matrix)
            if isinstance(blocks, Failure):
                return blocks
            estimate = replace(of_one_matrix(blocks), shape=shape)
            return estimate.with_errors_at_least(TOLERANCE * np.abs(estimate.values))
        added = more
    return Failure(SpectrumFailure.UNSUITABLE)


def _short_waves(
    whole: Coordinates,
    jacobian: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    least_core: int,
) -> Array | None:
    """Which coordinates lie beyond the smallest core that leaves L dominant; None if none does."""
    by_entry = np.repeat(np.tile(whole.discretisation.roughness, len(whole.discretisation.free)), 2)
    roughness = whole.rows.multiply(whole.rows) @ by_entry
    rng = np.random.default_rng(0)
    for size in (size for size in CORE_SIZES if least_core <= size < len(whole) / 2):
        is_short = roughness > np.sort(roughness)[size] * (1 + STRUCTURAL_ZERO)
        vector, gain = rng.normal(size=(1, len(whole))) * is_short, math.inf
        for _ in range(POWER_STEPS):
            vector = (precondition(jacobian(vector)) - vector) * is_short
            gain = float(np.linalg.norm(vector))
            vector /= gain or 1.0
        if gain < 1 / DOMINANCE:
            return is_short
    return None


def _extended(rows: Array, new: Array, floor: float) -> Array:
    """Orthonormal `rows`, followed by what `new` ones add to their span above `floor`."""
    if not len(new):
        return rows
    _, sizes, directions = np.linalg.svd(new - new @ rows.T @ rows, full_matrices=False)
    directions = directions[sizes > floor]
    return np.concatenate([rows, np.linalg.qr((directions - directions @ rows.T @ rows).T)[0].T])
