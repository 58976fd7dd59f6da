"""ETDRK4 for the linearised equation with piecewise constant coefficients, in single precision."""

from __future__ import annotations

import math

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import Array, Shape
from rpo.equation.problem import Problem
from rpo.kernels.codegen.pointwise import Channel, kernel_of
from rpo.kernels.codegen.variants import SIMD_LINEAR
from rpo.kernels.etdrk4_weights import WORK_VECTORS, in_precision, step_weights
from rpo.kernels.native import Members, Struct, StructArray, aligned_zeros, pointer
from rpo.kernels.nonlinear_operator import NonlinearOperator
from rpo.kernels.scatter import Scatter
from rpo.kernels.scatter_plan import ScatterPlan
from rpo.kernels.simd.arrays import SINGLE, lanes_of, simd_library, vcomplex_zeros
from rpo.kernels.simd.fft import AxisLines, fft_members

# The partials are computed for so many grid points at a time, which bounds their memory as doubles.
POINTS_AT_ONCE = 500_000
# The value of `Multiplier.half` in kernels.h that takes a whole slot.
WHOLE_SLOT = -1


class LinearisedStepper:
    """Integrates dv/dt = (L + c·G - s) v + N'(z) v + r, where z and r are constant in each cell.

    The cells are consecutive intervals of time. c is the velocity of a moving frame, and s a shift.
    Call `linearise` and `set_step` before `advance`. linearised_stepper.c explains the layout.

    Args:
        problem: The equation.
        shape: The modes of a state.
        degree: The grid dealiases a product of so many factors.
    """

    def __init__(self, problem: Problem, shape: Shape, degree: int) -> None:
        self._problem, self._degree, self._plan = problem, degree, ScatterPlan(problem, shape)
        self.discretisation = self._plan.discretisation
        kernel, lanes = kernel_of(problem.definition), lanes_of(SINGLE)
        self._grid = self.discretisation.padded(degree) or (1,)
        *leading, length = self._grid
        # An odd width keeps the points of a column in different sets of the cache.
        self._width = math.ceil(length / lanes) | 1
        batches = math.ceil(math.prod(leading) / lanes)
        self._plane = batches * lanes * self._width
        wrapped = [fourier.indices(n) % size for n, size in zip(shape or (1,), self._grid)]
        places = np.ravel_multi_index(np.ix_(*wrapped), (*leading, lanes * self._width))
        self._places = places.ravel()
        """Where each mode of the whole spectrum lies in a plane, counted in lanes."""
        self._partials = aligned_zeros((0, batches, kernel.partial_count, length, lanes), SINGLE)
        """The entries of N': (cell, batch of rows, partial, column, row in the batch)."""

        fields, stages = self._plan.fields, self._leading_stages()
        slots = vcomplex_zeros((kernel.input_slots + kernel.output_slots, length), SINGLE)
        self._struct = Struct(
            "LinearisedStepper",
            pointwise=kernel.pointwise(SIMD_LINEAR),
            fields=fields,
            size=self.discretisation.free.size,
            plane=self._plane,
            width=self._width,
            slots=kernel.input_slots,
            pass_count=len(kernel.inputs),
            passes=self._passes(),
            stage_count=len(stages),
            stages=[stage.members(SINGLE) for stage in stages],
            last_axis=fft_members(length, SINGLE),
            to_planes=self._to_planes().members(),
            partials_pitch=kernel.partial_count * length,
            grid={
                "count": length,
                "slot_stride": 2 * length,
                "partial_stride": length,
                "inputs": slots[: kernel.input_slots].view(float),
                "outputs": slots[kernel.input_slots :].view(float),
            },
            line=vcomplex_zeros((2, lanes * self._width), SINGLE),
            planes=self._planes(kernel.input_slots + max(map(len, kernel.outputs))),
            operands=self._planes(len(problem.definition.operands)),
            work=self._planes(3 + WORK_VECTORS, fields),  # with v, r and the sum for the mean
        )

    def linearise(self, states: Array) -> None:
        """Take z in each cell from these packed states (cell, field, mode)."""
        if len(states) != len(self._partials):
            self._partials = aligned_zeros((len(states), *self._partials.shape[1:]), SINGLE)
            self._struct.set(partials=self._partials)
        *leading, length = self._grid
        lanes, at_once = lanes_of(SINGLE), max(1, POINTS_AT_ONCE // math.prod(self._grid))
        for first in range(0, len(states), at_once):
            some = states[first : first + at_once]
            shape = self.discretisation.shape
            operator = NonlinearOperator(self._problem, shape, len(some), self._degree)
            operator.linearise(some)
            by_row = (len(operator.partials), len(some), math.prod(leading), length)
            partials = operator.partials.reshape(by_row).transpose(1, 2, 0, 3)
            for lane in range(lanes):
                rows = partials[:, lane::lanes]
                self._partials[first : first + at_once, : rows.shape[1], ..., lane] = rows

    def set_step(self, step: float, velocity: Array, shift: float = 0.0) -> None:
        """Set the length of a step, the velocity c and the shift s."""
        problem, discretisation = self._problem, self.discretisation
        free = problem.space.free(discretisation.shape).reshape(self._plan.fields, -1)
        linear = problem.linear_operator(problem.space.domain.modes(discretisation.shape), velocity)
        weights = step_weights(linear.shifted(-shift), step, free)
        planes = self._as_planes(in_precision(weights, SINGLE))
        self._struct.set(weights=planes, coupled=weights.coupled)

    def advance(
        self,
        state: Array,
        cells: range,
        steps: int,
        forcing: Array | None = None,
        means: Array | None = None,
    ) -> None:
        """Advance a packed state in place through consecutive cells, with so many `steps` in each.

        `forcing` holds r for every cell, and `means` gets the mean of v in the cells that are
        crossed. All should be of order 1, to suit single precision.
        """
        shape = (len(self._partials), *self.discretisation.free.shape)
        fits = all(rows is None or rows.shape == shape for rows in (forcing, means))
        if not fits or state.shape != shape[1:] or cells.start < 0 or cells.stop > shape[0]:
            raise ValueError(f"expected {shape[0]} cells of {shape[1:]}")
        simd_library(SINGLE).advance_linearised(
            self._struct.c,
            pointer(state),
            cells.start,
            cells.stop - 1,
            steps,
            pointer(forcing),
            pointer(means),
        )

    def steepest_cells(self) -> list[int]:
        """The cells in which some partial of N has its largest size, and so limits the step."""
        sizes = np.array([np.abs(cell).max(axis=(0, 2, 3)) for cell in self._partials])
        return [int(cell) for cell in np.unique(sizes.argmax(axis=0))]

    def _planes(self, *counts: int) -> Array:
        return vcomplex_zeros((*counts, self._plane), SINGLE)

    def _as_planes(self, spectra: Array) -> Array:
        """Whole spectra (..., mode) in the layout of planes."""
        planes = self._planes(*spectra.shape[:-1])
        vectors, lanes = np.divmod(self._places, lanes_of(SINGLE))
        planes[..., vectors, 0, lanes] = spectra.real
        planes[..., vectors, 1, lanes] = spectra.imag
        return planes

    def _to_planes(self) -> Scatter:
        """The map from a packed state to the planes of its fields."""
        scatters = []
        for field in range(self._plan.fields):
            places = field * self._plane * lanes_of(SINGLE) + self._places
            for scatter in self._plan.expansion(field):
                scatters.append(scatter.placed(places).from_row(field, self.discretisation.size))
        return Scatter.sum(scatters)

    def _passes(self) -> StructArray:
        kernel, slots = kernel_of(self._problem.definition), 0
        passes: list[Members] = []
        for input_channels, output_channels in zip(kernel.inputs, kernel.outputs):
            slots += len({channel.slot for channel in input_channels})
            inputs, outputs = self._inputs(input_channels), self._outputs(output_channels)
            passes.append(
                {
                    "slots": slots,
                    "input_count": len(inputs),
                    "inputs": StructArray("Multiplier", inputs),
                    "output_count": len(outputs),
                    "outputs": StructArray("Multiplier", outputs),
                }
            )
        return StructArray("MultiplierPass", passes)

    def _inputs(self, channels: list[Channel]) -> list[Members]:
        """Two real derivatives of one source enter their slot by a single multiplication."""
        symbols: dict[tuple[int, int], Array] = {}
        for channel in channels:
            key = channel.slot, channel.jet.source
            symbols[key] = symbols.get(key, 0) + channel.phase * self._plan.multiplier(channel)
        return [self._multiplier(*key, WHOLE_SLOT, symbol) for key, symbol in symbols.items()]

    def _outputs(self, channels: list[Channel]) -> list[Members]:
        """Two real results that share a slot are separated on the grid."""
        outputs, slots = [], [channel.slot for channel in channels]
        for channel in channels:
            half = channel.halves[0] if slots.count(channel.slot) > 1 else WHOLE_SLOT
            symbol = self._plan.multiplier(channel) / math.prod(self._grid)
            outputs.append(self._multiplier(channel.slot, channel.jet.source, half, symbol))
        return outputs

    def _multiplier(self, slot: int, source: int, half: int, symbol: Array) -> Members:
        return {"slot": slot, "source": source, "half": half, "symbol": self._as_planes(symbol)}

    def _leading_stages(self) -> list[AxisLines]:
        """The lines of a plane along each axis but the last."""
        *leading, length = self._grid
        places = np.arange(math.prod(leading) * self._width).reshape(*leading, self._width)
        places = places[..., : math.ceil(length / lanes_of(SINGLE))]
        stages = []
        for axis, size in enumerate(leading):
            stride = math.prod(leading[axis + 1 :]) * self._width
            stages.append(AxisLines.of(size, places.take(0, axis).ravel(), [stride, stride]))
        return stages
