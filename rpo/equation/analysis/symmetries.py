"""Turn declared symmetries into a numerical group."""

from collections.abc import Callable, Mapping

import numpy as np
import sympy

from rpo.core.arrays import Array, flatten
from rpo.core.errors import InputError
from rpo.core.tolerances import STRUCTURAL_ZERO
from rpo.domains.space import Space
from rpo.equation.analysis.jets import Jets
from rpo.equation.analysis.linear_part import field_coefficients
from rpo.equation.language.declaration import (
    Discrete,
    Equation,
    Expr,
    Offset,
    Rotation,
    Translation,
    as_expression,
)
from rpo.symmetry.affine import make_group
from rpo.symmetry.discrete import DiscreteMap, compact
from rpo.symmetry.group import Group


class SymbolicGroup:
    """The symmetries of an equation, ready to be evaluated at any parameters."""

    def __init__(self, equation: Equation, jets: Jets) -> None:
        self._jets = jets
        self._generators: dict[str, tuple[Array, Array]] = {}
        self._discrete: dict[str, tuple[Array, bool, Array, Callable[..., Expr]]] = {}
        self._offsets: dict[str, list[int]] = {}
        for name, symmetry in equation.symmetries.items():
            context = f"symmetry {name!r}"
            if isinstance(symmetry, Discrete):
                self._discrete[name] = self._discrete_map(symmetry, context)
            else:
                self._generators[name] = self._generator(symmetry, context)
            if isinstance(symmetry, Offset):
                self._offsets[name] = [jets.index_of(field, context) for field in symmetry.fields]

    def at(self, space: Space, parameters: list[float]) -> Group:
        count, fields = len(self._generators), len(space.fields)
        matrices = np.array([matrix for matrix, _ in self._generators.values()], complex)
        shifts = np.array([shift for _, shift in self._generators.values()], float)
        offsets = np.zeros((count, fields))
        for row, name in zip(offsets, self._generators):
            row[self._offsets.get(name, [])] = 1
        origin = [0.0] * len(space.axes)
        group = make_group(
            space,
            tuple(self._generators),
            matrices.reshape(count, fields, fields),
            shifts.reshape(count, len(origin)),
            {
                name: DiscreteMap(matrix, flag, rotation, np.array(offset(parameters, origin, [])))
                for name, (matrix, flag, rotation, offset) in self._discrete.items()
            },
            offsets if self._offsets else None,
        )
        _validate(group)
        return group

    def _generator(
        self, symmetry: Translation | Rotation | Offset, context: str
    ) -> tuple[Array, Array]:
        coordinates, fields = self._jets.coordinates, len(self._jets.fields)
        shift, matrix = np.zeros(len(coordinates)), np.zeros((fields, fields), complex)
        if isinstance(symmetry, Offset):
            return matrix, shift
        if isinstance(symmetry, Translation):
            if symmetry.coordinate not in coordinates:
                raise InputError(f"{context} shifts {symmetry.coordinate}, not in the domain")
            shift[coordinates.index(symmetry.coordinate)] = 1
            return matrix, shift
        matrix = self._matrix(symmetry.generator, matrix, context)
        if np.abs(matrix + matrix.conj().T).max() > STRUCTURAL_ZERO:
            raise InputError(
                f"{context} does not preserve Σ|field|²; give its generator, such as {{A: I * A}}"
            )
        charges = np.linalg.eigvalsh(1j * matrix)
        if np.abs(charges - charges.round()).max() > STRUCTURAL_ZERO:
            raise InputError(f"{context} must come full circle at 2π; rescale its generator")
        return matrix, shift

    def _discrete_map(
        self, symmetry: Discrete, context: str
    ) -> tuple[Array, bool, Array, Callable[..., Expr]]:
        jets, coordinates = self._jets, self._jets.coordinates
        images = {key: image for key, image in symmetry.images.items() if key not in coordinates}
        identity = np.eye(len(jets.fields), dtype=complex)
        try:
            matrix, conjugates = self._matrix(images, identity, context), False
        except InputError:
            mirrored = {field: sympy.conjugate(images.get(field, field)) for field in jets.fields}
            matrix, conjugates = self._matrix(images | mirrored, identity, context).conj(), True
        mixing = compact(matrix)
        if np.abs(mixing @ mixing.conj().T - identity).max() > STRUCTURAL_ZERO:
            raise InputError(f"{context} does not preserve Σ|field|²")
        moved = [as_expression(symmetry.images.get(x, x)) for x in coordinates]
        slopes = [[image.diff(x) for x in coordinates] for image in moved]
        signed = all(slope in (-1, 0, 1) for row in slopes for slope in row)
        rotation = np.array(slopes if signed else 0, float).reshape(-1, len(moved) or 1)
        if not signed or (moved and not np.allclose(rotation @ rotation.T, np.eye(len(moved)))):
            raise InputError(f"{context} may only reflect, swap and shift the coordinates")
        return mixing, conjugates, rotation.reshape(len(moved), len(moved)), jets.evaluator(moved)

    def _matrix(self, images: Mapping[Expr, Expr], default: Array, context: str) -> Array:
        jets, matrix = self._jets, default.copy()
        for field, image in images.items():
            row = field_coefficients(jets, jets.rewrite(image, context), context)
            if any(entry.free_symbols for entry in row.values()):
                raise InputError(f"{context} must have plain numbers as its coefficients")
            entries = matrix[jets.index_of(field, context)]
            entries[:], entries[list(row)] = 0, [complex(entry) for entry in row.values()]
        real = np.array(jets.real[: len(matrix)])
        if matrix[np.ix_(real, ~real)].any() or matrix[real].imag.any():
            raise InputError(f"{context} makes a real field complex")
        return matrix


def _validate(group: Group) -> None:
    generators = np.hstack([flatten(group.matrices), group.shifts, group.added])
    if len(group) and np.linalg.matrix_rank(generators) < len(group):
        raise InputError("the continuous symmetries are not linearly independent")
    for name, first in zip(group.names, group.matrices):
        brackets = flatten(first @ group.matrices - group.matrices @ first)
        span = np.vstack([flatten(group.matrices), brackets])
        if np.linalg.matrix_rank(span, STRUCTURAL_ZERO) > group.rotates.sum():
            raise InputError(f"a commutator of {name!r} is missing from the declared rotations")
    space = group.space
    rotated, angles = group.matrices.any(axis=(0, 1)), space.is_angle
    has_mean = np.array(space.real) & space.free(space.domain.uniform_shape).ravel()
    for field in np.flatnonzero((angles | group.added.any(axis=0)) & (rotated | ~has_mean)):
        raise InputError(
            f"{space.fields[field]} is an angle or has an Offset, so it must be real, with a free "
            "mean, and no Rotation may move it"
        )
    if (np.count_nonzero(group.added, axis=0) > 1).any():
        raise InputError("no field may belong to two Offsets")
    for name, shift in zip(group.names, group.shifts):
        if any(step and not basis.is_periodic for step, basis in zip(shift, space.domain.bases)):
            raise InputError(f"symmetry {name!r} shifts along an axis that has walls")
    for name, symmetry in group.discrete.items():
        lengths = np.array(space.domain.periods)
        if not np.allclose(np.abs(symmetry.rotation) @ lengths, lengths):
            raise InputError(f"symmetry {name!r} swaps axes of different lengths")
        among_angles = symmetry.matrix[:, angles]
        if among_angles[~angles].any() or not np.isin(among_angles, (-1, 0, 1)).all():
            raise InputError(f"symmetry {name!r} may only exchange angles and change their signs")
        group.order(name)
