"""The linearised equation of one state, with its slopes frozen in each cell of time."""

from __future__ import annotations

import math

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import Array, Shape
from rpo.domains.discretisation import discretise
from rpo.domains.linear_operator import LinearOperator
from rpo.equation.problem import Problem
from rpo.kernels.codegen.pointwise import Channel, kernel_of
from rpo.kernels.native import Native, Struct, aligned_zeros, ffi, links, pointer
from rpo.kernels.nonlinear_operator import NonlinearOperator
from rpo.kernels.scatter_plan import channel_symbol
from rpo.kernels.simd.batches import SINGLE, bundles, lane_library, lane_plan, lanes_of, step_table

# Slopes are computed for so many grid points at a time, which bounds their memory as doubles.
POINTS_AT_ONCE = 500_000
# The sheets that a step works on, for each field.
WORK_SHEETS = 9


class LinearisedStepper:
    """Integrates dv/dt = L v + N'(z) v + r in single precision, where z and r change in jumps.

    Args:
        problem: The equation.
        shape: The modes of a state.
        degree: The grid is padded as for a product of so many factors.
    """

    def __init__(self, problem: Problem, shape: Shape, degree: int) -> None:
        self._problem, self._degree = problem, degree
        self._layout = layout = discretise(problem.space, shape)
        kernel, lanes, fields = kernel_of(problem.definition), lanes_of(SINGLE), len(layout.free)
        self._grid = grid = layout.padded(degree) or (1,)
        # An odd width keeps the columns from competing for the same places in the cache.
        self._width = math.ceil(grid[-1] / lanes) | 1
        self._blocks = math.ceil(math.prod(grid[:-1]) / lanes)
        self._sheet = self._blocks * lanes * self._width
        spots = np.ix_(*(fourier.indices(n) % size for n, size in zip(shape or (1,), grid)))
        self._places = np.ravel_multi_index(spots, (*grid[:-1], lanes * self._width)).ravel()
        self._kept: list[object] = []
        passes, slots = [], 0
        for inputs, outputs in zip(kernel.inputs, kernel.outputs):
            slots += len({channel.slot for channel in inputs})
            feeds, drains = self._feeds(inputs), self._drains(outputs)
            passes.append((slots, len(feeds), len(drains), feeds, drains))
        lines = bundles((kernel.input_slots + kernel.output_slots, grid[-1]), SINGLE).view(float)
        stages, link = self._stages(), self._links()
        self._struct = Struct(
            "LaneMarch",
            pointwise=kernel.library.pointwise_loop,
            fields=fields,
            size=layout.free.size,
            sheet=self._sheet,
            width=self._width,
            slots=slots,
            passes=len(passes),
            stages=len(stages),
            stage=stages,
            last=lane_plan(grid[-1], SINGLE),
            links=len(link),
            link=link,
            slope_pitch=kernel.slope_count * grid[-1],
            grid={
                "count": grid[-1],
                "slot_stride": 2 * grid[-1],
                "slope_stride": grid[-1],
                "inputs": lines[: kernel.input_slots],
                "outputs": lines[kernel.input_slots :],
            },
            line=bundles((2, lanes * self._width), SINGLE),
            sheets=bundles((slots + max(map(len, kernel.outputs)), self._sheet), SINGLE),
            operands=bundles((len(problem.definition.operands), self._sheet), SINGLE),
            work=bundles((WORK_SHEETS, fields, self._sheet), SINGLE),
            **{"pass": ffi.new("MarchPass[]", passes)},
        )
        self.slopes = aligned_zeros((0, self._blocks, kernel.slope_count, grid[-1], lanes), SINGLE)
        """The entries of N': (cell, block of rows, slope, column, row)."""

    def freeze(self, states: Array) -> None:
        """Take N' in each cell from these packed states."""
        if len(states) != len(self.slopes):
            self.slopes = aligned_zeros((len(states), *self.slopes.shape[1:]), SINGLE)
            self._struct.set(slopes=self.slopes)
        lanes, batch = self.slopes.shape[-1], max(1, POINTS_AT_ONCE // math.prod(self._grid))
        for first in range(0, len(states), batch):
            some = states[first : first + batch]
            term = NonlinearOperator(self._problem, self._layout.shape, len(some), self._degree)
            term.linearise(some)
            shape = (len(term.slopes), len(some), math.prod(self._grid[:-1]), self._grid[-1])
            for lane in range(lanes):
                rows = term.slopes.reshape(shape)[:, :, lane::lanes].transpose(1, 2, 0, 3)
                self.slopes[first : first + batch, : rows.shape[1], ..., lane] = rows

    def weigh(self, weights: LinearOperator) -> None:
        """Set the six weights of ETDRK4, given on the whole spectrum."""
        self._struct.set(weights=self._spread(step_table(weights, SINGLE)), coupled=weights.coupled)

    def carry(
        self, state: Array, first: int, cells: int, steps: int, forcing: Array | None = None,
        means: Array | None = None,
    ) -> None:  # fmt: skip
        """Advance a packed state in place through some cells, with so many `steps` in each.

        `forcing` holds r for every cell, and `means` gets the mean of v in those that are crossed.
        All should be of order 1, to suit single precision.
        """
        shapes = {
            (len(self.slopes), *state.shape),
            *(a.shape for a in (forcing, means) if a is not None),
        }
        if (
            len(shapes) > 1
            or state.shape != self._layout.free.shape
            or first + cells > len(self.slopes)
        ):
            raise ValueError(f"expected {len(self.slopes)} cells of {self._layout.free.shape}")
        rows = (ffi.NULL if each is None else pointer(each) for each in (forcing, means))
        lane_library(SINGLE).march(self._struct.c, pointer(state), first, cells, steps, *rows)

    def _spread(self, spectra: Array) -> Array:
        """Whole spectra (..., mode) as sheets."""
        sheets = bundles((*spectra.shape[:-1], self._sheet), SINGLE)
        spots, lanes = np.divmod(self._places, sheets.shape[-1])
        sheets[..., spots, 0, lanes], sheets[..., spots, 1, lanes] = spectra.real, spectra.imag
        return sheets

    def _feeds(self, channels: list[Channel]) -> Native:
        """Two real functions of one field enter their slot by a single multiplication."""
        symbols: dict[tuple[int, int], Array] = {}
        for channel in channels:
            key = channel.slot, channel.jet.source
            symbol = channel_symbol(self._problem, self._layout, channel, 1)
            symbols[key] = symbols.get(key, 0) + symbol * 1j ** channel.halves[0]
        return self._taps([(*key, -1, symbol) for key, symbol in symbols.items()])

    def _drains(self, channels: list[Channel]) -> Native:
        taps, slots = [], [channel.slot for channel in channels]
        for channel in channels:
            half = channel.halves[0] if slots.count(channel.slot) > 1 else -1
            symbol = channel_symbol(self._problem, self._layout, channel, -1)
            taps.append((channel.slot, channel.jet.source, half, symbol / math.prod(self._grid)))
        return self._taps(taps)

    def _taps(self, taps: list[tuple[int, int, int, Array]]) -> Native:
        symbols = [pointer(self._spread(symbol)) for *_, symbol in taps]
        table = ffi.new("Tap[]", [(*tap[:-1], symbol) for tap, symbol in zip(taps, symbols)])
        self._kept += [symbols, table]
        return table

    def _stages(self) -> list[dict[str, object]]:
        """The lines along each axis but the last."""
        places = np.arange(math.prod(self._grid[:-1]) * self._width)
        places = places.reshape(*self._grid[:-1], self._width)
        places = places[..., : math.ceil(self._grid[-1] / lanes_of(SINGLE))]
        stages: list[dict[str, object]] = []
        for axis, size in enumerate(self._grid[:-1]):
            starts = places.take(0, axis).ravel().tolist()
            stride = math.prod(self._grid[axis + 1 : -1]) * self._width
            stages.append(
                {"plan": lane_plan(size, SINGLE), "lines": len(starts), "strides": [stride] * 2}
                | {"starts": ffi.new("ptrdiff_t[]", starts)}
            )
        return stages

    def _links(self) -> Native:
        """From a packed state to its sheets, counted in lanes."""
        layout, space, columns = self._layout, self._problem.space, []
        for field, (real, odd) in enumerate(zip(space.real, space.odd)):
            for images in layout.images(real, odd):
                targets = field * self._sheet * lanes_of(SINGLE) + self._places[images.modes]
                factors = images.factors * layout.free[field, images.sources] + 0j
                columns.append(
                    (targets, field * layout.size + images.sources, images.conjugated, factors)
                )
        return links(*map(np.concatenate, zip(*columns)))
