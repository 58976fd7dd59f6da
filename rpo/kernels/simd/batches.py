"""The nonlinear term and its derivative on several states at once, one in each vector lane."""

from __future__ import annotations

import math
from functools import cache, lru_cache

import numpy as np

from rpo.core.arrays import TAU, Array, Shape
from rpo.domains.discretisation import discretise
from rpo.domains.linear_operator import LinearOperator
from rpo.equation.problem import Problem
from rpo.kernels.codegen.pointwise import kernel_of
from rpo.kernels.fftw.transform import geometry
from rpo.kernels.native import Native, Struct, aligned_zeros, ffi, library, load_files
from rpo.kernels.scatter_plan import scatter_plan_of

SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
# Single precision serves if one result is this near to the exact one. Round-off leaves ten or a
# hundred times less, so only numbers beyond its range fail.
SINGLE_ERROR = 1e-4
# Weights below this are dropped, since subnormal numbers make some processors crawl.
NEGLIGIBLE = {SINGLE: 1e-25, DOUBLE: 1e-250}


@cache
def lane_library(precision: np.dtype) -> Native:
    """The lane kernels in one precision."""
    names = ["simd/transform", "simd/nonlinear_operator", "simd/tangents"]
    if precision == SINGLE:
        return load_files(
            "typedef float real;",
            [*names, "simd/algebra", "simd/normal_operator", "simd/linearised_stepper"],
        )
    return load_files("typedef double real;", names)


def lanes_of(precision: np.dtype) -> int:
    """How many numbers a vector holds."""
    return int(library().VECTOR_BYTES // precision.itemsize)


def bundles(shape: Shape, precision: np.dtype) -> Array:
    """Zeros (*shape, 2, lane): a real and an imaginary part in each lane."""
    return aligned_zeros((*shape, 2, lanes_of(precision)), precision)


def lane_plan(size: int, precision: np.dtype) -> dict[str, object]:
    """The members of a `LanePlan`, for a size with no prime factor above 5."""
    radices, roots = _factorised(size, precision)
    return {
        "size": size,
        "passes": len(radices),
        "radices": radices,
        "rests": (size // np.cumprod(radices, dtype=int)).tolist(),
        "roots": roots,
        "work": bundles((2, size), precision),
    }


def lane_term(
    problem: Problem, shape: Shape, padded: Shape, precision: np.dtype, shared: bool
) -> Struct:
    """A `LaneTerm`. With `shared`, all lanes use the slopes of one state, in double precision."""
    kernel, wiring = kernel_of(problem.definition), scatter_plan_of(problem, shape, padded)
    points, size = math.prod(padded), discretise(problem.space, shape).size
    stages, spectrum_size = _stages(shape, padded)
    stride = points | 1  # so that the slots do not compete for the same places in the cache
    grids = bundles((kernel.input_slots + kernel.output_slots, stride), precision).view(float)
    spectra = list(bundles((len(stages) + min(len(stages), 2), spectrum_size), precision))
    operands = len(problem.definition.operands) * size
    name = "loop" if not shared else "single" if precision == SINGLE else "double"
    term = Struct(
        "LaneTerm",
        pointwise=getattr(kernel.library, f"pointwise_{name}"),
        nonlinear=kernel.library.pointwise_lanes,
        stages=len(stages),
        passes=len(kernel.inputs),
        size=len(problem.space.fields) * size,
        operand_size=operands,
        stage=[{**stage, "plan": lane_plan(length, precision)} for length, stage in stages],
        padded=spectra[: len(stages)],
        scratch=spectra[len(stages) :],
        operands=bundles((operands,), precision),
        grid={
            "count": points,
            "slot_stride": 2 * stride,
            "slope_stride": points,
            "inputs": grids[: kernel.input_slots],
            "outputs": grids[kernel.input_slots :],
            "profile_stride": points,
            "profiles": wiring.profiles,
            "parameters": np.array(problem.values, float),
        },
        **{"pass": wiring.passes},
    )
    term.keep(wiring)
    return term


def step_table(weights: LinearOperator, precision: np.dtype) -> Array:
    """The six weights of ETDRK4 as complex numbers of some precision.

    In single precision the first is exp(hL) - 1: rounding exp(hL) would err alike in every step.
    """
    entries = np.array(weights.entries, complex, order="C")
    if precision == SINGLE:
        entries[0] = LinearOperator(entries[0], weights.coupled).shifted(-1).entries
    parts = entries.view(float)
    parts[np.abs(parts) < NEGLIGIBLE[precision]] = 0
    with np.errstate(over="ignore"):
        return entries.astype(np.result_type(precision, np.complex64))


class Tangents:
    """Tangent vectors that ETDRK4 carries along with a state.

    Args:
        problem: The equation.
        shape: The modes of a state.
        padded: The grid on which its slopes are given.
        weights: The six weights of the method.
        count: The number of vectors.
        precision: SINGLE or DOUBLE.
    """

    def __init__(
        self, problem: Problem, shape: Shape, padded: Shape, weights: LinearOperator, count: int,
        precision: np.dtype,
    ) -> None:  # fmt: skip
        fields, modes = weights.entries.shape[-2:]
        self._shape, lanes = (count, fields, modes), lanes_of(precision)
        self._vectors = bundles((math.ceil(count / lanes), fields * modes), precision)
        self._rows = np.zeros((len(self._vectors), lanes, fields * modes, 2))
        self.step: Native = lane_library(precision).step_tangents
        self.struct = Struct(
            "LaneStepper",
            term=lane_term(problem, shape, padded, precision, shared=True),
            blocks=len(self._vectors),
            fields=fields if weights.coupled else 1,
            weights=step_table(weights, precision).view(precision),
            adds=precision == SINGLE,
            vectors=self._vectors,
            work=bundles((6, fields * modes), precision),
        )

    def put(self, packed: Array) -> None:
        """Set the vectors, from packed states."""
        if packed.shape != self._shape:
            raise ValueError(f"expected packed states {self._shape}, not {packed.shape}")
        self._packed()[...] = packed
        self._vectors[...] = self._rows.transpose(0, 2, 3, 1)

    def take(self) -> Array:
        """The vectors as packed states."""
        self._rows[...] = self._vectors.transpose(0, 3, 1, 2)
        return self._packed().copy()

    def _packed(self) -> Array:
        return self._rows.view(complex).reshape(-1, *self._shape[1:])[: self._shape[0]]


@lru_cache(maxsize=256)
def _factorised(size: int, precision: np.dtype) -> tuple[list[int], Array]:
    """The radices of the passes, and the roots of unity.

    The last pass multiplies by no roots, so it gets the largest radix.
    """
    radices, rest = [], size
    for radix in (5, 3, 8, 4, 2):
        while rest % radix == 0 and not (radix == 8 and rest == 16):
            radices.append(radix)
            rest //= radix
    if rest != 1:
        raise ValueError(f"no lane transform has the size {size}")
    return sorted(radices), np.exp(1j * TAU * np.arange(size) / size).view(float).astype(precision)


@lru_cache(maxsize=256)
def _stages(shape: Shape, padded: Shape) -> tuple[list[tuple[int, dict[str, object]]], int]:
    """The length and the lines of each stage of a padded transform, and the size of a spectrum.

    The layout is that of `Geometry`, for which the wiring was made. Along the axes that are still
    to be transformed, only the lines that hold modes are listed.
    """
    layout = geometry((1, *shape), (1, *padded))
    values = [math.prod(layout.padded[axis + 1 :]) for axis in range(len(layout.padded))]
    stages: list[tuple[int, dict[str, object]]] = []
    for along in layout.axes:
        strides = np.array([layout.strides, values if along == layout.axes[-1] else layout.strides])
        lines = [
            np.arange(size) if axis < along else (np.arange(count) - count // 2) % size
            for axis, (count, size) in enumerate(zip(layout.counts, layout.padded))
        ]
        lines[along] = np.zeros(1, int)
        starts = np.reshape(np.meshgrid(*lines, indexing="ij"), (len(lines), -1)).T @ strides.T
        table = ffi.new("ptrdiff_t[]", starts.ravel().tolist())
        members = {"lines": len(starts), "starts": table, "strides": strides[:, along].tolist()}
        stages.append((layout.padded[along], members))
    return stages, layout.size
