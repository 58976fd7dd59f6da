"""The dealiased nonlinear term of a problem, and its derivative, on a batch of packed states."""

from __future__ import annotations

import math

import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.domains.discretisation import discretise
from rpo.domains.linear_operator import LinearOperator
from rpo.equation.problem import Problem
from rpo.kernels.codegen.pointwise import kernel_of
from rpo.kernels.fftw.transform import geometry
from rpo.kernels.native import Struct, aligned_zeros, library, pointer
from rpo.kernels.scatter_plan import scatter_plan_of

# Rows are transformed in blocks of about this many points, which stay in the fastest cache.
BLOCK_POINTS = 768


class NonlinearOperator:
    """N and N' on `rows` packed states (row, field, mode). Each term has its own buffers.

    A `degree` below the term's own pads less. A term made with `about` applies the derivative at
    the one state of `about` to each of its own rows.
    """

    def __init__(
        self, problem: Problem, shape: Shape, rows: int, degree: int | None = None,
        about: NonlinearOperator | None = None,
    ) -> None:  # fmt: skip
        self._problem, self._kernel = problem, kernel_of(problem.definition)
        self.discretisation = discretise(problem.space, shape)
        self.padded = self.discretisation.padded(degree or problem.definition.degree)
        kernel, points = self._kernel, math.prod(self.padded)
        block = math.ceil(rows / math.ceil(rows / max(1, BLOCK_POINTS // points)))
        plans = geometry((block, *shape), (block, *self.padded))
        wiring = scatter_plan_of(problem, shape, self.padded)
        stride = block * points + -(block * points) % 4  # keeps every slot aligned
        grids = aligned_zeros((kernel.input_slots + kernel.output_slots, stride)).view(float)
        self.slopes: Array = (
            about.slopes if about else np.zeros((kernel.slope_count, rows, *self.padded))
        )
        """The entries of N' on the grid: (slope, row, *grid). `Kernel.slopes` tells which."""
        self._shape = (rows, *self.discretisation.free.shape)
        operand_pitch = len(problem.definition.operands) * self.discretisation.size
        self.struct = Struct(
            "Term",
            pointwise=kernel.library.pointwise,
            transform=plans.transform(),
            passes=len(kernel.inputs),
            rows=rows,
            block=block,
            points=points,
            spectrum_pitch=plans.strides[0],
            operand_pitch=operand_pitch,
            shares_slopes=about is not None,
            has_profiles=kernel.profile_count > 0,
            operands=np.empty(block * operand_pitch, complex),
            grid={
                "slot_stride": 2 * stride,
                "slope_stride": math.prod(self.slopes.shape[1:]),
                "profile_stride": points,
                "inputs": grids[: kernel.input_slots],
                "outputs": grids[kernel.input_slots :],
                "slopes": self.slopes,
                "profiles": wiring.profiles,
                "parameters": np.array(problem.values, float),
            },
            **{"pass": wiring.passes},
        )
        self.struct.keep(wiring)

    def nonlinear(self, states: Array) -> Array:
        return self._run(library().VALUES, states)

    def linearise(self, states: Array) -> Array:
        """Make `tangent` apply the derivative at these states. Returns N there."""
        return self._run(library().SLOPES, states)

    def tangent(self, vectors: Array) -> Array:
        return self._run(library().TANGENT, vectors)

    def mean_derivative(
        self, wavenumbers: Array, coupled: bool, weights: Array | float = 1.0
    ) -> LinearOperator:
        """The part of N' that keeps each mode to itself: its slopes, averaged over the grid.

        The rows are summed with `weights`. The operands of nonlocal operators are left out.
        """
        problem, count = self._problem, self._shape[1]
        slopes = self.slopes.reshape(len(self.slopes), self._shape[0], math.prod(self.padded))
        means, units = (slopes.mean(axis=2) * weights).sum(axis=1), problem.space.units.ravel()
        entries = np.zeros((count,) * (1 + coupled) + wavenumbers.shape[1:], complex)
        for (field, part, jet, which), row in self._kernel.slopes.items():
            real = problem.definition.jets.real
            alike = max(field, jet.source) < count and real[field] == real[jet.source]
            if alike and (coupled or field == jet.source):
                # Of a real 2×2 matrix on (Re w, Im w), this keeps the part that is complex-linear.
                factor = 1 if real[field] else 1j**part * (-1j) ** which / 2
                factor *= means[row] * units[jet.source] / units[field]
                entries[(field, jet.source)[: 1 + coupled]] += factor * problem.symbol(
                    jet, wavenumbers
                )
        return LinearOperator(entries, coupled)

    def _run(self, job: int, states: Array) -> Array:
        if states.shape != self._shape:
            raise ValueError(f"expected packed states {self._shape}, not {states.shape}")
        states, result = np.ascontiguousarray(states, complex), np.zeros(self._shape, complex)
        library().add_term(self.struct.c, job, pointer(states), pointer(result), result[0].size)
        return result
