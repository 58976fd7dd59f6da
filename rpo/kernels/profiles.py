"""Tabulate the profiles of an equation: the functions in N that depend on the coordinates alone."""

import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.equation.problem import Problem
from rpo.kernels.codegen.pointwise import kernel_of
from rpo.kernels.codegen.variants import SCALAR
from rpo.kernels.native import Struct, library


def tabulate_profiles(problem: Problem, grid: Shape, slab: slice = slice(None)) -> Array:
    """The profiles (profile, point) on a grid, or on a slab of its first axis."""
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
