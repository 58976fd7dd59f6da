"""The tables that connect packed states to the grids of a compiled term."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.domains.discretisation import Discretisation, discretise
from rpo.equation.problem import Problem
from rpo.equation.reference import grid_lines, quadrature
from rpo.kernels.codegen.pointwise import Channel, kernel_of
from rpo.kernels.fftw.transform import geometry
from rpo.kernels.native import Native, Struct, ffi, library, links


class ScatterPlan:
    """The `Pass` structures of kernels.h, and the tabulated profiles. All are read-only."""

    def __init__(self, problem: Problem, shape: Shape, padded: Shape) -> None:
        self._problem, self._discretisation = problem, discretise(problem.space, shape)
        self._places = geometry((1, *shape), (1, *padded)).places()
        self._kept: list[object] = []
        kernel, passes, first = kernel_of(problem.definition), [], 0
        for inputs, outputs in zip(kernel.inputs, kernel.outputs):
            loaded, stored = self._slots(inputs, 1), self._slots(outputs, -1)
            passes.append(
                {"first_input": first, "inputs": len(loaded), "outputs": len(stored)}
                | {"input": loaded, "output": stored}
            )
            first += len(loaded)
        self.passes: Native = ffi.new("Pass[]", passes)
        self.profiles = profiles_on(problem, padded)

    def _slots(self, channels: list[Channel], unit_power: int) -> Native:
        slots: dict[int, list[dict[str, object]]] = {}
        for channel in channels:
            slots.setdefault(channel.slot, []).extend(self._runs(channel, unit_power))
        self._kept.append(runs := [ffi.new("Run[]", slot) for slot in slots.values()])
        self._kept.append(table := ffi.new("Slot[]", [{"count": len(r), "runs": r} for r in runs]))
        return table

    def _runs(self, channel: Channel, unit_power: int) -> Iterator[dict[str, object]]:
        problem, discretisation, source = self._problem, self._discretisation, channel.jet.source
        fields, real = len(problem.space.fields), len(channel.halves) == 1
        symbol = (
            channel_symbol(problem, discretisation, channel, unit_power) * 1j ** channel.halves[0]
        )
        first = (source if source < fields else source - fields) * discretisation.size
        for number, images in enumerate(
            discretisation.images(real, problem.definition.parities.odd[source])
        ):
            factors = images.factors * symbol[images.modes]
            table = links(
                self._places[images.modes], first + images.sources, images.conjugated, factors
            )
            self._kept.append(table)
            yield {
                "count": len(factors),
                "of_operand": source >= fields,
                "overwrites": number == 0 and channel.halves[0] == 0,
                "links": table,
            }


def profiles_on(problem: Problem, grid: Shape, rows: slice = slice(None)) -> Array:
    """The functions of the coordinates alone (profile, point), on some rows of the first axis."""
    space, kernel = problem.space, kernel_of(problem.definition)
    if not kernel.profile_count:
        return np.zeros((0, 0))
    own = [rows, *[slice(None)] * (space.dimension - 1)]
    lines, weights = (
        np.meshgrid(*(line[part] for line, part in zip(each, own)), indexing="ij")
        for each in (grid_lines(space, grid), quadrature(space, grid))
    )
    count = lines[0].size if lines else 1
    points = Struct(
        "Points",
        count=count,
        slot_stride=count,
        profile_stride=count,
        inputs=np.array([*lines, *(weights[axis] for axis in space.walls)]),
        profiles=(profiles := np.zeros((kernel.profile_count, count))),
        parameters=np.array(problem.values, float),
    )
    kernel.library.pointwise(library().PROFILES, 0, points.c)
    return profiles


def channel_symbol(
    problem: Problem, layout: Discretisation, channel: Channel, unit_power: int
) -> Array:
    """What multiplies each mode of the whole spectrum, between a channel and its source.

    Inputs, with a `unit_power` of 1, are multiplied by their field's scale. Outputs have -1.
    """
    source, symbol = channel.jet.source, problem.symbol(channel.jet, layout.whole_wavenumbers)
    if source < len(problem.space.fields):
        symbol *= problem.space.units.flat[source] ** unit_power
        symbol *= problem.space.free(layout.shape)[source].ravel()
    return symbol


def scatter_plan_of(problem: Problem, shape: Shape, padded: Shape) -> ScatterPlan:
    """The wiring for these modes and this grid, which is made once."""
    return _wiring(_Key(problem), shape, padded)


class _Key:
    """A problem, as equal to all the others that have the same wiring."""

    def __init__(self, problem: Problem) -> None:
        definition = problem.definition
        matter = kernel_of(definition).profile_count or any(
            j.multipliers for j in definition.inputs
        )
        self.problem = problem
        self._key = definition, problem.space, tuple(problem.values) if matter else ()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self._key == other._key


@lru_cache(maxsize=64)
def _wiring(key: _Key, shape: Shape, padded: Shape) -> ScatterPlan:
    return ScatterPlan(key.problem, shape, padded)
