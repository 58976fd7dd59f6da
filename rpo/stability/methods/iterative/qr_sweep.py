"""One pass of an orthonormal basis of perturbations around an orbit."""

import numpy as np

from rpo.core.arrays import Array, flatten
from rpo.domains.discretisation import discretise
from rpo.parallel.job import Comm
from rpo.stability.coordinates import as_states
from rpo.stability.estimate import Request
from rpo.stability.periodic_schur import orthogonalised
from rpo.symmetry.group import Element
from rpo.timestepping.etdrk4 import Etdrk4


class QrSweep:
    """Carries a basis from cut to cut, and orthogonalises it at each. The ranks share the vectors.

    Args:
        request: The equation, and the subspace that perturbations stay in, if any.
        states: The orbit at each cut, with both ends.
        marginal: The orthonormal marginal directions at each cut, as rows.
        closing: The element that takes the last state to the first.
        interval: The time between two cuts.
        comm: The ranks.
    """

    def __init__(
        self, request: Request, states: Array, marginal: Array, closing: Element, interval: float,
        comm: Comm,
    ) -> None:  # fmt: skip
        self._request, self._closing, self._interval, self._comm = request, closing, interval, comm
        self._shape = states.shape[1:]
        self._layout = layout = discretise(request.problem.space, self._shape[1:])
        self._states = layout.pack(states[:-1])
        packed = layout.pack(as_states(marginal[:-1], self._shape))
        self._marginal = packed.reshape(*packed.shape[:2], layout.free.size).view(float)

    def flow(self, count: int, step: float, precision: np.dtype) -> Etdrk4:
        """What carries this rank's share of `count` vectors from one cut to the next."""
        problem, own = self._request.problem, len(self._share(count))
        return Etdrk4(problem, self._shape[1:], self._interval, step, own, precision)

    def around(self, flow: Etdrk4, start: Array) -> tuple[Array, Array] | None:
        """The triangular factor of each interval, and the basis at the end; None on a blow-up.

        A basis is a stack of rows, of which the first are the marginal directions.
        """
        layout, subspace, share = self._layout, self._request.subspace, self._share(len(start))
        factors, basis = [], flatten(layout.pack(as_states(start, self._shape)))
        for cut, state in enumerate(self._states, start=1):
            is_last = cut == len(self._states)
            with np.errstate(all="ignore"):
                carried = flow.carry_packed(state, as_states(basis[share], state.shape))[1]
                if len(carried) and (is_last or subspace):
                    whole = layout.unpack(carried)
                    if is_last:
                        whole = self._request.problem.group.act(self._closing, whole)
                    carried = layout.pack(subspace.project(whole) if subspace else whole)
            images = flatten(carried)
            if self._comm.size > 1:
                images = np.concatenate(self._comm.allgather(images))
            if not np.isfinite(images).all():
                return None
            factor, basis = _factorise(images, self._marginal[0 if is_last else cut])
            factors.append(factor)
        return np.array(factors), flatten(layout.unpack(as_states(basis, layout.free.shape)))

    def _share(self, count: int) -> Array:
        return np.array_split(np.arange(count), self._comm.size)[self._comm.rank]


def _factorise(images: Array, marginal: Array) -> tuple[Array, Array]:
    """The block triangular matrix of `images` in a new basis that starts with `marginal`."""
    rank = len(marginal)
    basis = orthogonalised(np.concatenate([marginal, images[rank:]]).T)[0].T
    basis[:rank] = marginal
    factor = basis @ images.T
    factor[rank:, :rank] = 0
    return factor, basis
