"""The back end of `NonlinearOperator` on several ranks."""

from functools import partial

import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.equation.problem import Problem
from rpo.kernels.distributed.scatter import DistributedScatter
from rpo.kernels.distributed.slab_transform import SlabTransform
from rpo.kernels.native import Members, Native, as_array, collective_callback
from rpo.kernels.scatter import Scatter
from rpo.kernels.scatter_plan import ScatterPlan, tabulate_profiles
from rpo.parallel.ranks import RankGroup


class SlabBackend:
    """Each rank holds a block of the packed modes, and a slab of the grid along its first axis.

    The C code runs the same passes as on one rank, and calls back for each slot's transform. The
    members are those of `FftwBackend`.
    """

    def __init__(self, problem: Problem, shape: Shape, padded: Shape, ranks: RankGroup) -> None:
        plan, transform = ScatterPlan(problem, shape), SlabTransform(shape, padded, ranks.comm)
        self._discretisation, self._ranks = plan.discretisation, ranks
        self.modes, self.grid, self.block = ranks.share(plan.discretisation.size), transform.slab, 1
        self.profiles = tabulate_profiles(problem, padded, transform.points)
        slots = _SlotTransforms(plan, transform, self.modes, ranks)
        signature = "void(int, ptrdiff_t, number *, number *)"
        self.members: Members = {
            "distributed_transform": collective_callback(signature, ranks.comm, slots.transform),
            "passes": plan.passes(lambda index: {"index": index}),
            "operands": slots.operands,
            "operand_pitch": slots.operands.size,
        }

    def reality_members(self) -> Members:
        discretisation = self._discretisation
        signs = discretisation.reality[:, self.modes]
        fields, modes = np.nonzero(signs)
        sources = fields * discretisation.size + discretisation.partners[self.modes][modes]
        count = len(sources)
        pairs = Scatter(np.arange(count), sources, np.ones(count, bool), signs[fields, modes])
        partners = DistributedScatter(pairs, count, self.modes, self._ranks)
        make_real = partial(_average_with_partners, partners, signs != 0)
        callback = collective_callback("void(number *)", self._ranks.comm, make_real)
        return {"distributed_make_real": callback}


class _SlotTransforms:
    """Takes this rank's modes of the fields and operands to its slab of each slot, and back."""

    def __init__(
        self, plan: ScatterPlan, transform: SlabTransform, modes: slice, ranks: RankGroup
    ) -> None:
        self._transform, places = transform, transform.places()
        sources = np.zeros((plan.sources, modes.stop - modes.start), complex)
        self._sources, self._fields = sources, sources[: plan.fields]
        self.operands = sources[plan.fields :]
        self._scatters = []
        for index in range(len(plan.slots)):
            scatter = Scatter.sum(
                term.from_row(source, plan.discretisation.size)
                for source, term in plan.slot_map(index, places)
            )
            self._scatters.append(
                DistributedScatter(scatter, transform.spectrum_size, modes, ranks)
            )

    def transform(self, to_modes: int, slot: int, state: Native, values: Native) -> None:
        """The `distributed_transform` of kernels.h."""
        fields, slab = as_array(state, self._fields.shape), as_array(values, self._transform.slab)
        self._fields[...] = fields
        if to_modes:
            self._scatters[slot].add_transpose(self._transform.to_spectrum(slab), self._sources)
            fields[...] = self._fields
        else:
            self._transform.to_grid(self._scatters[slot](self._sources), slab)


def _average_with_partners(partners: DistributedScatter, has_partner: Array, data: Native) -> None:
    """Replace each c(k) of a real field by its mean with ±conj(c(-k))."""
    state = as_array(data, has_partner.shape)
    state[has_partner] = (state[has_partner] + partners(state)) / 2
