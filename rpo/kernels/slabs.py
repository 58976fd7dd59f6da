"""The nonlinear term of one large state, whose modes and padded grid the ranks share.

Each rank runs the compiled pointwise term on its slab of the grid. Sparse PETSc matrices take the
packed modes to the slabs of each spectrum, and `SlabTransform` takes those to the grid.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack
from typing import TypeAlias

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_matrix

from rpo.core.arrays import Array, Shape
from rpo.domains.discretisation import discretise
from rpo.domains.linear_operator import LinearOperator
from rpo.equation.problem import Problem
from rpo.kernels.codegen.pointwise import Channel, kernel_of
from rpo.kernels.fftw.slab_transform import SlabTransform
from rpo.kernels.native import Struct, aligned_zeros, library
from rpo.kernels.nonlinear_operator import NonlinearOperator
from rpo.kernels.scatter_plan import profiles_on
from rpo.parallel import petsc
from rpo.parallel.job import Comm

Links: TypeAlias = tuple[Array, Array, Array, Array, Array]
"""(row, field, mode, conjugated, factor): to[row] gains factor · from[field, mode]."""


class SharedMap:
    """A real-linear map from `fields` packed fields, shared by mode, to this rank's `rows` numbers.

    `own_modes` is the number of modes that this rank holds. `stack` destroys the map.
    """

    def __init__(
        self, stack: ExitStack, comm: Comm, rows: int, fields: int, own_modes: int,
        links: list[Links],
    ) -> None:  # fmt: skip
        counts = np.array(comm.allgather(own_modes))
        starts = np.cumsum(counts) - counts
        row, field, mode, conjugated, factor = map(np.concatenate, zip(*links))
        owner, sign = np.searchsorted(starts, mode, "right") - 1, np.where(conjugated, -1, 1)
        column = (fields - 1) * starts[owner] + field * counts[owner] + mode
        entries = np.array([factor.real, -sign * factor.imag, factor.imag, sign * factor.real])
        places = 2 * row + np.c_[[0, 0, 1, 1]], 2 * column + np.c_[[0, 1, 0, 1]]
        kept, shape = entries != 0, (2 * rows, 2 * fields * int(counts.sum()))
        local = csr_matrix((entries[kept], (places[0][kept], places[1][kept])), shape)
        sizes = (2 * rows, PETSc.DETERMINE), (2 * fields * own_modes, shape[1])
        table = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
        self._matrix = PETSc.Mat().createAIJ(sizes, csr=table, comm=comm)
        self._packed, self._image = self._matrix.createVecs()
        for each in (self._matrix, self._packed, self._image):
            stack.callback(each.destroy)

    def __call__(self, packed: Array) -> Array:
        """The image, as a flat view that is reused."""
        self._packed.array_w[:] = packed.ravel().view(float)
        self._matrix.mult(self._packed, self._image)
        return self._image.array_r.view(complex)

    def adjoint(self, image: Array) -> Array:
        self._image.array_w[:] = image.ravel().view(float)
        self._matrix.multTranspose(self._image, self._packed)
        return self._packed.array_r.view(complex)


class SlabTerm(NonlinearOperator):
    """N and N' on this rank's modes (1, field, mode) of one packed state. `stack` destroys it."""

    def __init__(
        self, stack: ExitStack, problem: Problem, shape: Shape, comm: Comm,
        degree: int | None = None,
    ) -> None:  # fmt: skip
        petsc.start(comm)
        self._problem, self._kernel = problem, kernel_of(problem.definition)
        self.discretisation = layout = discretise(problem.space, shape)
        self.owned = layout.share(comm)
        self._grid = layout.padded(degree or problem.definition.degree)
        self._transform = SlabTransform(stack, shape, self._grid, comm)
        self.padded = self._transform.slab
        """The shape of this rank's slab of the grid."""
        kernel, points, fields = self._kernel, math.prod(self.padded), len(problem.space.fields)
        self._shape = (1, fields, self.owned.stop - self.owned.start)
        self._sources = fields + len(problem.definition.operands)
        self._inputs, self._outputs = np.split(
            aligned_zeros((kernel.input_slots + kernel.output_slots, points)), [kernel.input_slots]
        )
        self.slopes = np.zeros((kernel.slope_count, 1, *self.padded))
        self._points = Struct(
            "Points",
            count=points,
            slot_stride=2 * points,
            slope_stride=points,
            profile_stride=points,
            inputs=self._inputs.view(float),
            outputs=self._outputs.view(float),
            slopes=self.slopes,
            profiles=profiles_on(problem, self._grid, self._transform.points),
            parameters=np.array(problem.values, float),
        )
        self._passes = [
            (
                [(self._inputs[slot], m) for slot, m in self._maps(stack, comm, inputs, 1)],
                [(self._outputs[slot], m) for slot, m in self._maps(stack, comm, outputs, -1)],
            )
            for inputs, outputs in zip(kernel.inputs, kernel.outputs)
        ]

    def mean_derivative(
        self, wavenumbers: Array, coupled: bool, weights: Array | float = 1.0
    ) -> LinearOperator:
        """This rank's part of the mean, to which those of the others must be added."""
        share = math.prod(self.padded) / math.prod(self._grid)
        return super().mean_derivative(wavenumbers, coupled, share * weights)

    def run(self, job: int, states: Array) -> Array:
        """As `add_term` in term.c."""
        fields, transform = self._shape[1], self._transform
        given, result = np.zeros((2, self._sources, self._shape[2]), complex)
        given[:fields], order = states[0], -1 if job == library().ADJOINT else 1
        for index, slots in list(enumerate(self._passes))[::order]:
            loaded, stored = slots[::order]
            for values, links in loaded:
                transform.to_grid(links(given), values)
            self._kernel.library.pointwise(job, index, self._points.c)
            for values, links in stored:
                result += links.adjoint(transform.to_spectrum(values)).reshape(result.shape)
            given[fields:] = result[fields:]
        return result[None, :fields]

    _run = run

    def _maps(
        self, stack: ExitStack, comm: Comm, channels: list[Channel], unit_power: int
    ) -> Iterator[tuple[int, SharedMap]]:
        """Each slot, and the map from the fields and operands to its spectrum on this rank."""
        rows, count = self._transform.places(), self._transform.spectrum_size
        for slot in sorted({channel.slot for channel in channels}):
            links = [
                each
                for channel in channels
                if channel.slot == slot
                for each in self._links(channel, unit_power, rows)
            ]
            yield slot, SharedMap(stack, comm, count, self._sources, self._shape[2], links)

    def _links(self, channel: Channel, unit_power: int, rows: Array) -> Iterator[Links]:
        """As in `ScatterPlan`, for the modes of the whole spectrum that have a row on this rank."""
        problem, layout, source = self._problem, self.discretisation, channel.jet.source
        real, odd = len(channel.halves) == 1, problem.definition.parities.odd[source]
        for images in layout.images(real, odd):
            here = np.flatnonzero(rows[images.modes] >= 0)
            wanted = images.modes[here]
            symbol = problem.symbol(channel.jet, layout.whole_wavenumbers[:, wanted])
            factors = images.factors[here] * symbol * 1j ** channel.halves[0]
            if source < len(problem.space.fields):
                factors *= problem.space.units.flat[source] ** unit_power
                factors *= layout.free[source, images.sources[here]]
            fields = np.full(len(here), source)
            yield rows[wanted], fields, images.sources[here], images.conjugated[here], factors
