"""The ways in which the arrays of a user's file can be read as a trajectory of a problem."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import InputError
from rpo.domains.space import Space
from rpo.io.trajectory.arrays import Arrays
from rpo.parallel.large import LARGE

# A trajectory needs this many states, and a field this many points along each axis.
LEAST_STATES, LEAST_POINTS = 8, 4
# Rounding leaves the steps of a printed grid this uneven.
EVEN_STEPS = 0.05
# A grid that is the box's length to this share repeats its first point.
SAME_LENGTH = 1e-3
_TIME = ("t", "time", "times", "tspan", "tout")
_COUNTERS = ("", "index", "id", "step")


@dataclass(frozen=True, eq=False)
class AxisOrder:
    """One reading of a file."""

    values: Array
    """(time, field, *grid)."""
    times: Array | None
    is_as_stored: bool
    """Whether time is the first axis in the file."""


def axis_orders(space: Space, arrays: Arrays) -> list[AxisOrder]:
    """Each reading that fits the fields and the box of a problem.

    Raises:
        InputError: None does.
    """
    variables = _by_column(space, arrays) or arrays.variables
    times = _pop(variables := dict(variables), space, _TIME)
    grid = _pop(variables, space, space.coordinates[:1]) if len(variables) > 1 else None
    parts = _parts(space, arrays.origin, variables)
    for array in (*parts, *([] if times is None else [times])):
        if array.dtype.kind not in "iufc" or not _is_finite(array):
            raise InputError(f"{arrays.origin} must consist of finite numbers")
    if times is not None and not _rises(times := times.ravel().real, least=1):
        raise InputError(f"the times in {arrays.origin} do not increase")
    found = []
    for order, turned in enumerate(zip(*map(_orientations, parts))):
        array = turned[0] if len(parts) == 1 else np.stack(turned, -1 - space.dimension)
        for values, own_times, own_grid in _stripped(space, array, times, grid):
            if (fitted := _fitted(space, values, own_grid)) is not None and (
                own_times is None or len(own_times) == len(fitted)
            ):
                found.append(AxisOrder(fitted, own_times, order == 0))
                break
    if not found:
        fields, axes = len(space.fields), [f"N{x}" for x in space.coordinates]
        wanted = ", ".join(["times", *[str(fields)] * (fields > 1), *axes])
        beside = "" if times is None else f" beside {len(times)} times"
        raise InputError(
            f"a trajectory of {', '.join(space.fields)} has the shape ({wanted}), "
            f"not {parts[0].shape}{beside} as in {arrays.origin}"
        )
    usable = [layout for layout in found if not 1 < len(layout.values) < LEAST_STATES] or found
    states = [layout for layout in usable if len(layout.values) == 1]
    # One state has no time axis to look for.
    return states[:1] if len(states) == len(usable) else usable


def _is_finite(array: Array) -> bool:
    """Piece by piece, since a large array may be mapped from its file."""
    pieces = np.array_split(np.atleast_1d(array), 1 + array.size // LARGE)
    return all(np.isfinite(piece).all() for piece in pieces)


def _by_column(space: Space, arrays: Arrays) -> dict[str, Array]:
    """A text file's columns as variables, as far as its header tells what they are."""
    if not arrays.columns:
        return {}
    table = arrays.variables["trajectory"]
    names = [re.sub(r"\s*[(\[].*[)\]]$", "", name.strip()) for name in arrays.columns]  # units
    if len(set(names)) == len(names) and (fields := _fields(space, dict(zip(names, table.T)))):
        rest = {n: c for n, c in zip(names, table.T) if _is_among(n, (*_TIME, *space.coordinates))}
        return rest | dict(zip(space.fields, fields))
    named = {n: c for n, c in zip(names, table.T) if _is_among(n, _TIME) and n not in space.fields}
    kept = [name not in named and not _is_among(name, _COUNTERS) for name in names]
    if not space.dimension and any(
        keep and name in space.fields and space.fields.index(name) != sum(kept[:place])
        for place, (name, keep) in enumerate(zip(names, kept))
    ):
        raise InputError(
            f"the columns of {arrays.origin} are {', '.join(names)}, "
            f"but the variables are {', '.join(space.fields)}"
        )
    return named | {"trajectory": table[:, kept]}


def _is_among(name: str, names: tuple[str, ...]) -> bool:
    return name.casefold() in map(str.casefold, names)


def _pop(variables: dict[str, Array], space: Space, names: tuple[str, ...]) -> Array | None:
    """Take out the vector with one of these names. A scalar T is a period, and no list of times."""
    for name, array in variables.items():
        is_vector = array.ndim > 0 and array.size == max(array.shape)
        if _is_among(name, names) and name not in space.fields and is_vector and len(variables) > 1:
            return variables.pop(name).ravel()
    return None


def _fields(space: Space, variables: dict[str, Array]) -> list[Array]:
    """An array for each field, if all are there by name, whole or as Re_NAME and Im_NAME."""
    plain = {re.sub(r"[\W_]+", "", name).casefold(): array for name, array in variables.items()}
    by_case = len({field.casefold() for field in space.fields}) < len(space.fields)
    found = []
    for field in space.fields:
        key = re.sub(r"[\W_]+", "", field).casefold()
        if field in variables or (key in plain and not by_case):
            found.append(variables[field] if field in variables else plain[key])
        elif f"re{key}" in plain and f"im{key}" in plain:
            found.append(plain[f"re{key}"] + 1j * plain[f"im{key}"])
    return found if len(found) == len(space.fields) else []


def _parts(space: Space, origin: str, variables: dict[str, Array]) -> list[Array]:
    """The array that holds the trajectory, or one array for each field."""
    if "trajectory" in variables:
        return [variables["trajectory"]]
    fields = _fields(space, variables)
    if len({array.shape for array in fields}) == 1 and fields[0].ndim >= space.dimension:
        return fields
    rest = {n: a for n, a in variables.items() if not _is_among(n, space.coordinates)} or variables
    most = max(array.squeeze().ndim for array in rest.values())
    if len(largest := [array for array in rest.values() if array.squeeze().ndim == most]) == 1:
        return largest
    raise InputError(
        f"{origin} must hold one array, one named 'trajectory', or one for each of "
        f"{', '.join(space.fields)}; it has {', '.join(variables)}"
    )


def _orientations(array: Array) -> list[Array]:
    """As stored, with the last axis first, and with all axes reversed."""
    return [array, *([np.moveaxis(array, -1, 0), array.T][: array.ndim - 1] if array.ndim else [])]


def _stripped(
    space: Space, table: Array, times: Array | None, grid: Array | None
) -> Iterator[tuple[Array, Array | None, Array | None]]:
    """Values, times and grid, with the table's margins taken for those or not: likeliest first."""
    if table.ndim == 2 and table.size and space.dimension == 1:
        # The corner of a table with both margins belongs to neither.
        if times is None and grid is None and _is_even(table[0, 1:]) and _is_even(table[1:, 0]):
            yield table[1:, 1:], table[1:, 0].real, table[0, 1:].real
        if grid is None and _is_even(table[0]):
            yield table[1:], times, table[0].real
        if times is None and (_is_even(table[:, 0]) or table[0, 0] == 0 and _rises(table[:, 0])):
            yield table[:, 1:], table[:, 0].real, grid
    yield table, times, grid
    if table.ndim == 2 and table.size and not space.dimension and times is None:
        if _rises(table[:, 0], least=1 if table[0, 0] == 0 else 2):
            yield table[:, 1:], table[:, 0].real, None
        if _rises(table[:, -1]):
            yield table[:, :-1], table[:, -1].real, None


def _rises(line: Array, least: int = LEAST_STATES) -> bool:
    return len(line) >= least and not line.imag.any() and bool((np.diff(line.real) > 0).all())


def _is_even(line: Array) -> bool:
    return _rises(line) and np.ptp(steps := np.diff(line.real)) < EVEN_STEPS * steps.mean()


def _fitted(space: Space, values: Array, grid: Array | None) -> Array | None:
    """The values as (time, field, *grid), or None if they are not ([time,] [field,] *grid)."""
    fields, split = len(space.fields), values.ndim - space.dimension
    leading, points = values.shape[: max(split, 0)], values.shape[max(split, 0) :]
    if fields == 1 and len(leading) < 2:
        leading = (*leading, 1)
    if split < 0 or len(leading) not in (1, 2) or leading[-1] != fields or not values.size:
        return None
    if min(points, default=LEAST_POINTS) < LEAST_POINTS or (
        grid is not None and len(grid) != points[0]
    ):
        return None
    values = values.reshape(-1, fields, *points)
    spans_box = grid is not None and abs(np.ptp(grid) / space.lengths[0] - 1) < SAME_LENGTH
    if not (spans_box and space.dimension == 1):
        return values
    # Between walls, our grid lies midway between the points of one that includes both ends.
    return (values[..., 1:] + values[..., :-1]) / 2 if space.walls else values[..., :-1]
