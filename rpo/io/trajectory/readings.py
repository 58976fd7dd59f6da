"""The ways in which the arrays of a user's file can be read as a trajectory of a problem."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import InputError
from rpo.domains.space import Space
from rpo.io.trajectory.arrays import UNNAMED, Arrays
from rpo.parallel.layout import BATCH_ENTRIES

# A trajectory needs this many states, and a field this many points along each axis.
LEAST_STATES, LEAST_POINTS = 8, 4
# Rounding leaves the steps of a printed grid this uneven.
EVEN_STEPS = 0.05
# A grid that is the box's length to this share repeats its first point.
SAME_LENGTH = 1e-3
_TIME = ("t", "time", "times", "tspan", "tout", "sim_time")
_COUNTERS = ("", "index", "id", "step")
_UNITS = re.compile(r"\s*[(\[].*[)\]]$")
# Columns such as u0, u1, ... are put in the order of their numbers.
_NUMBERED = re.compile(r"([^\W\d]+)(\d+)")
_PARAMETERS = ("p", "par", "pars", "params", "parameters", "args", "period", "drift")


@dataclass(frozen=True, eq=False)
class Reading:
    """One way to read a file."""

    values: Array
    """(time, field, *grid)."""
    times: Array | None
    """They increase."""
    source: str = ""
    """Where the values are in the file, in words."""
    times_source: str = ""
    is_as_stored: bool = True
    """Whether time is the first axis in the file."""

    def description(self, space: Space) -> str:
        """What has been read, for the user to check."""
        count, _, *points = self.values.shape
        text = f"{self.source}{', transposed,' * (not self.is_as_stored and count > 1)} as "
        text += f"{count} state{'s' * (count > 1)} of {', '.join(space.fields)}"
        if points:
            text += f" on {'×'.join(map(str, points))} points"
        if self.times is not None and count > 1:
            text += f", at t={self.times[0]:g} to {self.times[-1]:g} from {self.times_source}"
        return text


def readings_of(space: Space, arrays: Arrays, parameters: Collection[str] = ()) -> list[Reading]:
    """Each reading that fits the fields and the box of a problem with these parameters.

    Raises:
        InputError: None does, or several arrays do.
    """
    variables = dict(_by_column(space, arrays) or arrays.variables)
    name, times = _pop(variables, space, _TIME)
    grid = _pop(variables, space, space.domain.coordinates[:1])[1]
    if times is not None and not np.isfinite(times).all():
        raise InputError(f"the times in {arrays.origin} must be finite numbers")
    if times is not None and not _is_monotonic(times, least=1):
        raise InputError(f"the times in {arrays.origin} neither increase nor decrease throughout")

    choices = _choices(space, arrays, variables, parameters)
    found = {
        source: readings
        for source, parts in choices.items()
        if (
            readings := list(
                _arrangements(space, parts, Reading(parts[0], times, source, repr(name)), grid)
            )
        )
    }
    if len(found) > 1:
        raise InputError(
            f"{arrays.origin} must hold one array, one named '{UNNAMED}', or one for each of "
            f"{', '.join(space.fields)}; it has {', '.join(variables)}"
        )
    if not found:
        fields, axes = len(space.fields), [f"N{x}" for x in space.domain.coordinates]
        wanted = ", ".join(["times", *[str(fields)] * (fields > 1), *axes])
        shapes = " or ".join(dict.fromkeys(str(parts[0].shape) for parts in choices.values()))
        beside = "" if times is None else f" beside {len(times)} times"
        raise InputError(
            f"a trajectory of {', '.join(space.fields)} has the shape ({wanted}), "
            f"not {shapes}{beside} as in {arrays.origin}"
        )
    [(source, readings)] = found.items()
    if not all(map(_is_finite, choices[source])):
        raise InputError(f"{arrays.origin} must consist of finite numbers")
    usable = [each for each in readings if not 1 < len(each.values) < LEAST_STATES] or readings
    # One state has no time axis to look for.
    return usable[:1] if all(len(each.values) == 1 for each in usable) else usable


def _arrangements(
    space: Space, parts: list[Array], stated: Reading, grid: Array | None
) -> Iterator[Reading]:
    """For each order of the axes, the likeliest reading that fits. `stated` has any named times."""
    for order, turned in enumerate(zip(*map(_orientations, parts))):
        table = turned[0] if len(parts) == 1 else np.stack(turned, space.state_axes[0])
        for values, times, own_grid in _stripped(space, table, stated.times, grid):
            fitted = _fitted(space, values, own_grid)
            if fitted is not None and (times is None or len(times) == len(fitted)):
                reading = replace(stated, values=fitted, times=times, is_as_stored=order == 0)
                if stated.times is None:
                    reading = replace(
                        reading, times_source=f"an unnamed {'row' if order else 'column'}"
                    )
                yield _in_order(reading)
                break


def _in_order(reading: Reading) -> Reading:
    """The reading with its times increasing, and without those that a restart has repeated."""
    if reading.times is None:
        return reading
    times, rows = np.unique(reading.times.real.astype(float), return_index=True)
    is_in_order = np.array_equal(rows, np.arange(len(reading.times)))
    return replace(
        reading, times=times, values=reading.values if is_in_order else reading.values[rows]
    )


def _is_finite(array: Array) -> bool:
    """Piece by piece, since a large array may be mapped from its file."""
    pieces = np.array_split(np.atleast_1d(array), 1 + array.size // BATCH_ENTRIES)
    return all(np.isfinite(piece).all() for piece in pieces)


def _by_column(space: Space, arrays: Arrays) -> dict[str, Array]:
    """A text file's columns as variables, as far as its header tells what they are."""
    if not arrays.headers:
        return {}
    table = arrays.variables[UNNAMED]
    headers = [[_UNITS.sub("", name.strip()) for name in header] for header in arrays.headers]
    known = (*_TIME, *space.fields)
    names = max(reversed(headers), key=lambda header: sum(_is_among(n, known) for n in header))
    if len(set(names)) == len(names) and (fields := _fields(space, dict(zip(names, table.T)))):
        rest = {
            n: c
            for n, c in zip(names, table.T)
            if _is_among(n, (*_TIME, *space.domain.coordinates))
        }
        return rest | dict(zip(space.fields, fields))
    named = {n: c for n, c in zip(names, table.T) if _is_among(n, _TIME) and n not in space.fields}
    kept = [name not in named and not _is_among(name, _COUNTERS) for name in names]
    if not space.axes and any(
        keep and name in space.fields and space.fields.index(name) != sum(kept[:place])
        for place, (name, keep) in enumerate(zip(names, kept))
    ):
        raise InputError(
            f"the columns of {arrays.origin} are {', '.join(names)}, "
            f"but the variables are {', '.join(space.fields)}"
        )
    numbered = [_NUMBERED.fullmatch(name) for name in compress(names, kept)]
    if all(numbered) and len({match[1] for match in numbered if match}) == 1:
        order = np.argsort([int(match[2]) for match in numbered if match], kind="stable")
        return named | {UNNAMED: table[:, kept][:, order]}
    return named | {UNNAMED: table[:, kept]}


def _is_among(name: str, names: tuple[str, ...]) -> bool:
    return name.casefold() in map(str.casefold, names)


def _pop(
    variables: dict[str, Array], space: Space, names: tuple[str, ...]
) -> tuple[str, Array | None]:
    """Take out the vector with one of these names. A single T is a period, and no list of times."""
    for name, array in variables.items():
        is_vector = array.ndim > 0 and array.size == max(array.shape)
        is_taken = name in space.fields or (name == "T" and array.size == 1)
        if _is_among(name, names) and is_vector and not is_taken and len(variables) > 1:
            return name, variables.pop(name).ravel()
    return "", None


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


def _choices(
    space: Space, arrays: Arrays, variables: dict[str, Array], parameters: Collection[str]
) -> dict[str, list[Array]]:
    """What may hold the trajectory, by its description: one array, or one for each field."""
    if UNNAMED in variables:
        is_alone = arrays.headers or len(arrays.variables) == 1
        return {"its numbers" if is_alone else f"the array '{UNNAMED}'": [variables[UNNAMED]]}
    fields = _fields(space, variables)
    if len({array.shape for array in fields}) == 1 and fields[0].ndim >= len(space.axes):
        return {f"the {'columns' if arrays.headers else 'arrays'} named after the fields": fields}
    others = (*space.domain.coordinates, *_PARAMETERS)
    rest = {n: a for n, a in variables.items() if not (_is_among(n, others) or n in parameters)}
    rest = rest or variables
    most = max(array.squeeze().ndim for array in rest.values())
    return {
        f"the array {n!r}": [array] for n, array in rest.items() if array.squeeze().ndim == most
    }


def _orientations(array: Array) -> list[Array]:
    """As stored, with the last axis first, and with all axes reversed."""
    return [array, *([np.moveaxis(array, -1, 0), array.T][: array.ndim - 1] if array.ndim else [])]


def _stripped(
    space: Space, table: Array, times: Array | None, grid: Array | None
) -> Iterator[tuple[Array, Array | None, Array | None]]:
    """Values, times and grid, with the table's margins taken for those or not: likeliest first."""
    if table.ndim == 2 and table.size and len(space.axes) == 1:
        # The corner of a table with both margins belongs to neither.
        if times is None and grid is None and _is_grid(table[0, 1:]) and _is_even(table[1:, 0]):
            yield table[1:, 1:], table[1:, 0].real, table[0, 1:].real
        if grid is None and _is_grid(table[0]):
            yield table[1:], times, table[0].real
        first = table[:, 0]
        if times is None and (_is_even(first) or (_is_monotonic(first) and first.real.min() == 0)):
            yield table[:, 1:], first.real, grid
    yield table, times, grid
    if table.ndim == 2 and table.size and not space.axes and times is None:
        if _is_monotonic(table[:, 0], least=1 if table[0, 0] == 0 else 2):
            yield table[:, 1:], table[:, 0].real, None
        if _is_monotonic(table[:, -1]):
            yield table[:, :-1], table[:, -1].real, None


def _is_monotonic(line: Array, least: int = LEAST_STATES) -> bool:
    """Whether numbers may be times: they go one way, and most of them differ from the last."""
    steps = np.sign(np.diff(line.real))
    goes_one_way = not (1 in steps and -1 in steps) and 2 * np.count_nonzero(steps) >= len(steps)
    return len(line) >= least and not line.imag.any() and goes_one_way


def _is_even(line: Array) -> bool:
    steps = np.diff(np.unique(line.real))
    return _is_monotonic(line) and np.ptp(steps) < EVEN_STEPS * steps.mean()


def _is_grid(line: Array) -> bool:
    return _is_even(line) and bool((np.diff(line.real) > 0).all())


def _fitted(space: Space, values: Array, grid: Array | None) -> Array | None:
    """The values as (time, field, *grid), or None if they are not ([time,] [field,] *grid)."""
    fields, split = len(space.fields), values.ndim - len(space.axes)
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
    if grid is None or abs(np.ptp(grid) / space.domain.lengths[0] - 1) > SAME_LENGTH:
        return values
    return space.domain.from_closed_grid(values)
