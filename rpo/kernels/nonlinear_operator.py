"""The dealiased nonlinear term of a problem, and its derivative, on a batch of packed states."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.domains.discretisation import discretise
from rpo.domains.linear_operator import LinearOperator
from rpo.equation.problem import Problem
from rpo.kernels.codegen.pointwise import kernel_of
from rpo.kernels.codegen.variants import SCALAR
from rpo.kernels.fftw.transform import padded_fft
from rpo.kernels.native import Members, Struct, aligned_length, aligned_zeros, library, pointer
from rpo.kernels.scatter import Scatter
from rpo.kernels.scatter_plan import local_tables
from rpo.parallel.ranks import ALONE, RankGroup

if TYPE_CHECKING:
    from rpo.kernels.distributed.backend import SlabBackend

# Rows are transformed in blocks of about this many points, which stay in the first cache.
BLOCK_POINTS = 768


class NonlinearOperator:
    """N and N' on packed states (row, field, mode). nonlinear_operator.c gives the formula.

    Each operator has its own buffers, so threads may use different ones at the same time.

    Args:
        problem: The equation.
        shape: The modes of a state.
        rows: The number of states in a batch.
        degree: The grid dealiases a product of so many factors. The default is that of N.
        about: An operator of one row. Its derivative is then the one that all rows apply.
        ranks: Those that share each state, by modes and by slabs of the grid. They call every
            method together, each with its own `modes`.
    """

    def __init__(
        self,
        problem: Problem,
        shape: Shape,
        rows: int,
        degree: int | None = None,
        about: NonlinearOperator | None = None,
        ranks: RankGroup = ALONE,
    ) -> None:
        self.problem, self.discretisation = problem, discretise(problem.space, shape)
        self.padded = self.discretisation.padded(degree or problem.definition.degree)
        """The shape of the whole grid."""
        self.backend = backend = _select_backend(problem, shape, self.padded, rows, ranks)
        self.modes = backend.modes
        self._kernel = kernel = kernel_of(problem.definition)
        self._shape = (rows, *self.discretisation.free[:, self.modes].shape)
        self.partials: Array = (
            about.partials if about else np.zeros((kernel.partial_count, rows, *backend.grid))
        )
        """The entries of N' on this rank's grid: (partial, row, *grid). See `Kernel.partials`."""

        points = math.prod(backend.grid)
        stride = aligned_length(backend.block * points)
        slots = aligned_zeros((kernel.input_slots + kernel.output_slots, stride)).view(float)
        self.struct = Struct(
            "NonlinearOperator",
            pointwise=kernel.pointwise(SCALAR),
            rows=rows,
            block=backend.block,
            points=points,
            pass_count=len(kernel.inputs),
            shares_partials=about is not None,
            has_profiles=kernel.profile_count > 0,
            grid={
                "slot_stride": 2 * stride,
                "partial_stride": math.prod(self.partials.shape[1:]),
                "profile_stride": points,
                "inputs": slots[: kernel.input_slots],
                "outputs": slots[kernel.input_slots :],
                "partials": self.partials,
                "profiles": backend.profiles,
                "parameters": np.array(problem.values, float),
            },
            **backend.members,
        )

    def nonlinear(self, states: Array) -> Array:
        """N at each state."""
        return self._evaluate(library().VALUES, states)

    def linearise(self, states: Array) -> Array:
        """Make `tangent` apply the derivative at these states. Returns N there."""
        return self._evaluate(library().PARTIALS, states)

    def tangent(self, vectors: Array) -> Array:
        """N' v for each row v, at that row's state of the last `linearise`."""
        return self._evaluate(library().TANGENT, vectors)

    def mean_derivative(self, coupled: bool, weights: Array | float = 1.0) -> LinearOperator:
        """The part of N' that maps each mode to itself: its partials, averaged over the grid.

        The rows are summed with `weights`, and the operands of nonlocal operators are left out.
        The result is for all modes. If ranks share the grid, the mean is the sum of their results.
        """
        problem, (rows, fields, _) = self.problem, self._shape
        partials = self.partials.reshape(len(self.partials), rows, math.prod(self.backend.grid))
        means = (partials.sum(axis=2) / math.prod(self.padded) * weights).sum(axis=1)
        real, units = problem.definition.jets.real, problem.space.units.ravel()
        entries = np.zeros((fields, fields, self.discretisation.size), complex)
        for (field, part, jet, jet_part), index in self._kernel.partials.items():
            source = jet.source
            if max(field, source) >= fields or real[field] != real[source]:
                continue
            if coupled or field == source:
                # Of a real 2×2 matrix on (Re w, Im w), this keeps the part that is complex-linear.
                factor = 1 if real[field] else 1j**part * (-1j) ** jet_part / 2
                factor *= means[index] * units[source] / units[field]
                symbol = problem.symbol(jet, self.discretisation.modes)
                entries[field, source] += factor * symbol
        mean = LinearOperator(entries, coupled=True)
        return mean if coupled else LinearOperator(mean.diagonal.copy())

    def _evaluate(self, job: int, states: Array) -> Array:
        if states.shape != self._shape:
            raise ValueError(f"expected packed states {self._shape}, not {states.shape}")
        states, result = np.ascontiguousarray(states, complex), np.zeros(self._shape, complex)
        pitch = result[0].size
        library().add_nonlinear(self.struct.c, job, pointer(states), pointer(result), pitch)
        return result


class FftwBackend:
    """How packed states get to the grid and back on one rank, in C from start to finish.

    Attributes:
        modes: The stored modes that this rank holds.
        grid: The shape of this rank's part of the padded grid.
        block: The number of rows that are transformed together.
        profiles: `tabulate_profiles` on that grid.
        members: Those of the C structure `NonlinearOperator` that depend on the back end.
    """

    def __init__(self, problem: Problem, shape: Shape, padded: Shape, rows: int) -> None:
        self._discretisation = discretise(problem.space, shape)
        self.modes, self.grid = slice(0, self._discretisation.size), padded
        blocks = math.ceil(rows / max(1, BLOCK_POINTS // math.prod(padded)))
        self.block = math.ceil(rows / blocks)
        fft = padded_fft((self.block, *shape), (self.block, *padded))
        tables = local_tables(problem, shape, padded)
        operand_pitch = len(problem.definition.operands) * self._discretisation.size
        self.profiles = tables.profiles
        self.members: Members = {
            "transform": fft.struct(),
            "spectrum_pitch": fft.strides[0],
            "passes": tables.passes,
            "operands": np.empty((self.block, operand_pitch), complex),
            "operand_pitch": operand_pitch,
        }

    def reality_members(self) -> Members:
        """Those of the C structure `Etdrk4` that keep real fields real."""
        discretisation = self._discretisation
        signs, partners, size = discretisation.reality, discretisation.partners, discretisation.size
        fields, modes = np.nonzero(signs * (partners >= np.arange(size)))  # each pair once
        targets, sources = fields * size + modes, fields * size + partners[modes]
        pairs = Scatter(targets, sources, np.ones(len(modes), bool), signs[fields, modes])
        return {"conjugate_pairs": pairs.members()}


def _select_backend(
    problem: Problem, shape: Shape, padded: Shape, rows: int, ranks: RankGroup
) -> FftwBackend | SlabBackend:
    if ranks.size == 1:
        return FftwBackend(problem, shape, padded, rows)
    from rpo.kernels.distributed.backend import SlabBackend  # importing it starts MPI

    return SlabBackend(problem, shape, padded, ranks)
