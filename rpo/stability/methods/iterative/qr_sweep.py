"""One pass of an orthonormal basis of perturbations around an orbit."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rpo.core.arrays import Array, Shape, flatten
from rpo.core.errors import Failure
from rpo.domains.discretisation import discretise
from rpo.kernels.simd.arrays import SINGLE, lanes_of
from rpo.parallel.layout import choose_layout
from rpo.parallel.ranks import ALONE, RankGroup, rank_group
from rpo.stability.blocks.marginal import exact_multipliers, marginal_directions
from rpo.stability.blocks.periodic_schur import TINY, orthogonalised
from rpo.stability.coordinates import as_states
from rpo.stability.estimate import SpectrumFailure
from rpo.stability.request import SpectrumRequest
from rpo.timestepping.etdrk4 import Etdrk4
from rpo.timestepping.vector_field import sharing_ranks, vector_field

# The orbit is sampled at so many cuts at a time. A few such batches are kept, which are all of them
# unless a large count needs thousands of cuts.
BATCH_CUTS, KEPT_BATCHES = 256, 8
# If the triangular factors would take more bytes than this, consecutive ones are multiplied. Each
# spans up to about 1e-10, so the product of at most so many cannot underflow.
FACTOR_BYTES, MAX_MERGED = 2**25, 24
# The periodic Schur form has about so many copies of the factors, and a pass of its basis.
FACTOR_COPIES, BASIS_COPIES = 4, 12
# Ranks that share a grid lose the SIMD kernels, which are about three times as fast for a tangent.
LEAST_GROUP = 4


@dataclass(frozen=True, eq=False)
class SweepResult:
    """A basis at the end of a pass, and the matrices that express its images on the way."""

    factors: Array
    """Block triangular matrices, whose product takes the first basis to the last."""
    basis: Array
    growth: Array
    """The logarithm of each vector's growth over the period, across the vectors before it."""
    contraction: float
    """The least ratio of the last wanted vector's growth to the first's, between two cuts."""


class QrSweep:
    """Carries a basis from cut to cut, and orthogonalises it at each. The ranks share the vectors.

    A basis is a stack of flattened states, of which the first are the marginal directions.

    Args:
        request: The solution, with the period and the closing element of one pass.
        shape: The modes of the perturbations.
        cuts: The number of equal intervals in the period.
        count: About how many vectors there are.
    """

    def __init__(self, request: SpectrumRequest, shape: Shape, cuts: int, count: int) -> None:
        self._request = request
        self._groups, self._group = _divide_ranks(request, shape, count)
        self.shape, self.cuts, self.interval = shape, cuts, request.period / cuts
        self._discretisation = discretise(request.problem.space, shape)
        self._batch = lru_cache(KEPT_BATCHES)(self._sample)
        has_series = request.tuning.is_truncated and not request.loop.is_steady
        self._motion = request.loop.velocity() if has_series else None
        _, directions, self.exact_multipliers = self._batch(0)
        self.marginal = self._unpacked(directions[0])
        """The orthonormal marginal directions at t=0."""

    def memory(self, count: int) -> float:
        """About how many bytes a basis of `count` vectors needs."""
        factors = FACTOR_COPIES * self.cuts / self._merged(count) * count
        return 8 * count * (factors + BASIS_COPIES * 2 * self._discretisation.free.size)

    def flow(self, count: int, step: float, precision: np.dtype) -> Etdrk4:
        """What carries this group's share of `count` vectors from one cut to the next."""
        share = self._groups.share(count)
        problem, own = self._request.problem, share.stop - share.start
        return Etdrk4(problem, self.shape, self.interval, step, own, precision, self._group.comm)

    def around(self, flow: Etdrk4, start: Array, wanted: int) -> SweepResult | Failure:
        """One pass from the basis `start`. It fails if the vectors blow up, or time runs out."""
        basis, merged = self._packed(start), self._merged(len(start))
        factors: list[Array] = []
        growth, contraction = np.zeros(len(start)), 1.0
        for cut in range(self.cuts):
            if self._request.is_out_of_time():
                return Failure(SpectrumFailure.OUT_OF_TIME)
            images = self._images(flow, basis, cut)
            if not np.isfinite(images).all():
                return Failure(SpectrumFailure.NOT_FINITE)
            factor, basis = _factorise(images, self._at((cut + 1) % self.cuts)[1])
            sizes = np.abs(factor.diagonal()) + TINY
            growth += np.log(sizes)
            if cut + 1 < self.cuts:  # the closing element may permute the marginal directions
                contraction = min(contraction, np.sort(sizes)[-wanted:][0] / sizes.max())
            # The last factor stays apart, since the caller multiplies it by a full matrix.
            if cut % merged and cut + 1 < self.cuts:
                factor = factor @ factors.pop()
            factors.append(factor)
        return SweepResult(np.array(factors), self._unpacked(basis), growth, contraction)

    def _images(self, flow: Etdrk4, basis: Array, cut: int) -> Array:
        """The packed vectors at the next cut. After the last, the closing element has acted."""
        request, discretisation, is_last = self._request, self._discretisation, cut + 1 == self.cuts
        state, share = self._at(cut)[0], self._groups.share(len(basis))
        with np.errstate(all="ignore"):
            images = flow.carry_packed(state, as_states(basis[share], state.shape))[1]
            if len(images) and (is_last or request.subspace):
                whole = discretisation.unpack(images)
                whole = request.problem.group.act(request.closing, whole) if is_last else whole
                whole = request.subspace.project(whole) if request.subspace else whole
                images = discretisation.pack(whole)
        return np.concatenate(self._groups.allgather(flatten(images)))

    def _merged(self, count: int) -> int:
        """How many consecutive factors are stored as one."""
        return min(MAX_MERGED, math.ceil(8 * self.cuts * count**2 / FACTOR_BYTES))

    def _at(self, cut: int) -> tuple[Array, Array]:
        """The packed state at a cut, and the orthonormal marginal directions there as rows."""
        states, directions, _ = self._batch(cut // BATCH_CUTS)
        return states[cut % BATCH_CUTS], directions[cut % BATCH_CUTS]

    def _sample(self, batch: int) -> tuple[Array, Array, Array]:
        """`_at` for a batch of cuts, and the exact multipliers of the marginal directions."""
        request, problem = self._request, self._request.problem
        cuts = np.arange(batch * BATCH_CUTS, min((batch + 1) * BATCH_CUTS, self.cuts))
        # The state at t=0 decides which directions are independent, for all batches alike.
        times = np.concatenate([[0], cuts, [self.cuts]]) * self.interval
        states, motion = problem.space.resize(request.loop.states(times), self.shape), None
        if self._motion:  # X(z) would magnify the loop's error in the damped short waves
            motion = problem.space.resize(self._motion.states(times), self.shape)
        elif not request.loop.is_steady:
            motion = vector_field(problem, states)
        directions = marginal_directions(problem, states, request.subspace, motion)
        end = problem.group.act(request.closing, directions[-1])
        exact = exact_multipliers(flatten(directions[0]), flatten(end))
        packed = self._discretisation.pack(directions[1:-1])
        rows = packed.reshape(*packed.shape[:2], self._discretisation.free.size).view(float)
        rows = np.linalg.qr(rows.swapaxes(1, 2))[0].swapaxes(1, 2) if rows.size else rows
        return self._discretisation.pack(states[1:-1]), rows, exact

    def _packed(self, rows: Array) -> Array:
        states = as_states(rows, (len(self._discretisation.free), *self.shape))
        return flatten(self._discretisation.pack(states))

    def _unpacked(self, rows: Array) -> Array:
        return flatten(
            self._discretisation.unpack(as_states(rows, self._discretisation.free.shape))
        )


def _divide_ranks(
    request: SpectrumRequest, shape: Shape, count: int
) -> tuple[RankGroup, RankGroup]:
    """The ranks that divide the vectors with this one, and those that share its grid.

    A rank takes no less time for one vector than for a SIMD batch. So if the ranks far outnumber
    the batches, and the state is large, each batch goes to a group of ranks.
    """
    problem, batches = request.problem, math.ceil(count / lanes_of(SINGLE))
    mesh = choose_layout(request.comm, (batches, len(problem.space.fields), *shape))
    if sharing_ranks(problem, shape, mesh.space.comm).size < LEAST_GROUP:
        return rank_group(request.comm), ALONE
    return mesh.time, mesh.space


def _factorise(images: Array, marginal: Array) -> tuple[Array, Array]:
    """The block triangular matrix of `images` in a new basis that starts with `marginal`."""
    rank = len(marginal)
    basis = orthogonalised(np.concatenate([marginal, images[rank:]]).T)[0].T
    basis[:rank] = marginal
    factor = basis @ images.T
    factor[:, rank:] = np.triu(factor[:, rank:], -rank)  # round-off there would swamp small values
    factor[rank:, :rank] = 0
    return factor, basis
