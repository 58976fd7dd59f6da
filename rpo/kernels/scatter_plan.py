"""The maps from packed states to the spectra that the pointwise code reads and writes."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.domains.discretisation import discretise
from rpo.equation.problem import Problem
from rpo.kernels.codegen.pointwise import Channel, kernel_of
from rpo.kernels.codegen.variants import SCALAR
from rpo.kernels.fftw.transform import padded_fft
from rpo.kernels.native import Members, Struct, StructArray, library
from rpo.kernels.scatter import Scatter

SlotMap = list[tuple[int, Scatter]]
"""The terms whose sum is the spectrum of a slot. Each is a source, and a map from its modes."""


class ScatterPlan:
    """The one description of those maps, which every back end lays out in its own way.

    A source is a field or the operand of a nonlocal operator. Each function on the grid is a
    derivative of one source, so its whole spectrum is `multiplier` times `expansion` of that
    source's packed modes. Results return from the grid by the transpose of the same map.
    """

    def __init__(self, problem: Problem, shape: Shape) -> None:
        self._problem, self._kernel = problem, kernel_of(problem.definition)
        self.discretisation = discretise(problem.space, shape)
        self.fields = len(problem.space.fields)
        self.sources = self.fields + len(problem.definition.operands)
        self.slots = [
            list(channels)
            for inputs, outputs in zip(self._kernel.inputs, self._kernel.outputs)
            for side in (inputs, outputs)
            for _, channels in itertools.groupby(side, lambda channel: channel.slot)
        ]
        """The channels of each slot: the inputs and then the outputs of each pass in turn."""

    def expansion(self, source: int) -> list[Scatter]:
        """Maps whose sum takes a source's packed modes to its whole spectrum.

        The first one reaches every mode. It holds zeros for the modes of a field that are not free.
        """
        definition, discretisation = self._problem.definition, self.discretisation
        real, odd = definition.jets.real[source], definition.parities.odd[source]
        scatters = []
        for images in discretisation.images(real, odd):
            factors = images.factors
            if source < self.fields:
                factors = factors * discretisation.free[source, images.sources]
            scatters.append(Scatter(images.modes, images.sources, images.conjugated, factors))
        return scatters

    def multiplier(self, channel: Channel) -> Array:
        """The symbol of a channel's derivative on the whole spectrum, with the field's scale."""
        space, source = self._problem.space, channel.jet.source
        symbol = self._problem.symbol(channel.jet, space.domain.modes(self.discretisation.shape))
        if source < self.fields:
            symbol *= space.units.flat[source] ** (-1 if channel.is_output else 1)
            symbol *= space.free(self.discretisation.shape)[source].ravel()
        return symbol

    def slot_map(self, index: int, places: Array) -> SlotMap:
        """The map to the spectrum of a slot, in a buffer that has each mode at these `places`.

        A mode whose place is negative is left out.
        """
        terms = []
        for channel in self.slots[index]:
            source, multiplier = channel.jet.source, channel.phase * self.multiplier(channel)
            for scatter in self.expansion(source):
                terms.append((source, scatter.scaled(multiplier).placed(places)))
        return terms

    def passes(self, slot_members: Callable[[int], Members]) -> StructArray:
        """The C array of `Pass`. A back end gives the members of each `Slot`, from its index."""
        passes: list[Members] = []
        indices, first_input = itertools.count(), 0
        for inputs, outputs in zip(self._kernel.inputs, self._kernel.outputs):
            members: Members = {"first_input": first_input}
            for name, channels in (("input", inputs), ("output", outputs)):
                count = len({channel.slot for channel in channels})
                slots = map(slot_members, itertools.islice(indices, count))
                members |= {f"{name}_count": count, f"{name}s": StructArray("Slot", slots)}
            passes.append(members)
            first_input += len({channel.slot for channel in inputs})
        return StructArray("Pass", passes)


@dataclass(frozen=True)
class LocalTables:
    """What the FFTW and SIMD back ends read for a whole grid on one rank. It is never written."""

    passes: StructArray
    profiles: Array


def local_tables(problem: Problem, shape: Shape, padded: Shape) -> LocalTables:
    """The tables for these modes and this grid. They are made once, and shared."""
    definition = problem.definition
    has_multipliers = any(jet.multipliers for jet in definition.inputs)
    uses_parameters = has_multipliers or kernel_of(definition).profile_count
    identity = definition, problem.space, tuple(problem.values) if uses_parameters else ()
    return _local_tables(_CacheKey(identity, problem), shape, padded)


@dataclass(frozen=True)
class _CacheKey:
    """A problem that equals all those with the same tables, as along most branches."""

    identity: object
    problem: Problem = field(compare=False)


@lru_cache(maxsize=64)
def _local_tables(key: _CacheKey, shape: Shape, padded: Shape) -> LocalTables:
    plan = ScatterPlan(key.problem, shape)
    places = padded_fft((1, *shape), (1, *padded)).places()

    def scatter_members(source: int, scatter: Scatter) -> Members:
        from_operands = source >= plan.fields
        row = source - plan.fields if from_operands else source
        shifted = scatter.from_row(row, plan.discretisation.size)
        return shifted.members() | {"from_operands": from_operands}

    def slot_members(index: int) -> Members:
        scatters = [scatter_members(*term) for term in plan.slot_map(index, places)]
        return {"count": len(scatters), "scatters": StructArray("Scatter", scatters)}

    return LocalTables(plan.passes(slot_members), tabulate_profiles(key.problem, padded))


def tabulate_profiles(problem: Problem, grid: Shape, slab: slice = slice(None)) -> Array:
    """The functions in N of the coordinates alone, as (profile, point).

    The points are those of a grid, or of a slab of its first axis.
    """
    domain, kernel = problem.space.domain, kernel_of(problem.definition)
    if not kernel.profile_count:
        return np.zeros((0, 0))

    def meshed(lines: list[Array]) -> list[Array]:
        return list(np.meshgrid(lines[0][slab], *lines[1:], indexing="ij"))

    coordinates, weights = meshed(domain.nodes(grid)), meshed(domain.quadrature(grid))
    count = coordinates[0].size
    profiles = np.zeros((kernel.profile_count, count))
    arguments = Struct(
        "Grid",
        count=count,
        slot_stride=count,
        profile_stride=count,
        inputs=np.array([*coordinates, *(weights[axis] for axis in problem.definition.jets.walls)]),
        profiles=profiles,
        parameters=np.array(problem.values, float),
    )
    kernel.pointwise(SCALAR)(library().PROFILES, 0, arguments.c)
    return profiles
