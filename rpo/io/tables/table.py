"""A catalogue as one compact CSV table. docs/formats.md describes the columns."""

from __future__ import annotations

import base64
import csv
import io
import math
import re
import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import Array, Shape
from rpo.core.errors import InputError
from rpo.io.atomic import write_atomically
from rpo.io.display import leading_exponent_text
from rpo.io.solution import KINDS, ORBIT, Solution
from rpo.io.text import Row, as_text_cell, column_key, read_rows
from rpo.orbits.target import Target
from rpo.stability.spectrum import pieces_for

# The state's first characters give the version of the table's format.
STATE_TAG = "v1z"
# A state keeps the digits that leave this relative error after the orbit has magnified it.
REBUILD_ERROR = 3e-4
# A field this much smaller than the largest is zero but for round-off.
NEGLIGIBLE_FIELD = 1e-12
# With its sign, a count must fit in 32 bits.
LARGEST_COUNT = 2**30


@dataclass(frozen=True, eq=False)
class TableRow:
    """One row of a table, with what is needed to rebuild its solution."""

    row: Row
    parameters: dict[str, float]
    kind: str
    target: Target
    resolution: Shape
    states: Array
    found: int


def write_table(path: Path, solutions: Sequence[Solution], ids: Sequence[int]) -> None:
    """Write one row for each solution, in the order of their `ids`."""
    rows = sorted(
        (_cells(s, number) for s, number in zip(solutions, ids)), key=lambda row: int(row["id"])
    )
    columns = list(dict.fromkeys(name for row in rows for name in row if name != "state"))
    text = io.StringIO()
    writer = csv.DictWriter(text, [*columns, "state"], lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_atomically(path, text.getvalue().encode())


def read_table(path: Path) -> list[Row]:
    """The rows of a table, which has at least the column `period` and one row."""
    if not (rows := read_rows(path, "period", unread="mean")):
        raise InputError(f"{path} has no rows")
    return rows


def target_of(row: Row, generators: Sequence[str]) -> Target:
    """A row's period and drift. The drift's columns are `drift_NAME`, or just `NAME`."""
    columns = [name if row.has(name) else f"drift_{name}" for name in generators]
    if not (period := row.number("period")) > 0:
        raise InputError(f"{row.place}: the period must be positive")
    return Target(
        period, np.array([row.number(c) for c in columns]), row.text("discrete", "") or None
    )


def resolution_of(row: Row) -> Shape:
    """A row's (Nx, ..., Nt), rounded up to even numbers."""
    if not re.fullmatch(r"[1-9]\d*([x×][1-9]\d*)*", text := row.text("resolution").lower()):
        raise InputError(f"{row.place}: the resolution {text!r} should be like 64x96")
    return tuple(2 * math.ceil(int(points) / 2) for points in re.split("[x×]", text))


def entry_of(row: Row, generators: Sequence[str]) -> TableRow:
    """What a row says of its solution, for a problem with these generators."""
    kind = row.text("kind", ORBIT).lower()
    if kind not in KINDS:
        raise InputError(f"{row.place}: the kind {kind!r} is none of {', '.join(KINDS)}")
    numbers = {}
    for pair in row.text("parameters", "").split():
        name, _, value = pair.partition("=")
        if not (name and value):
            raise InputError(f"{row.place}: parameters are written NAME=VALUE, not {pair!r}")
        numbers[name] = Row(row.place, {column_key(name): value}).number(name)
    resolution = resolution_of(row)
    found = row.count("found") if row.has("found") else 0
    return TableRow(row, numbers, kind, target_of(row, generators), resolution, _decode(row), found)


def _cells(solution: Solution, number: int) -> dict[str, str]:
    spectrum = solution.spectrum
    return {
        "id": str(number),
        "problem": as_text_cell(solution.problem),
        "parameters": " ".join(
            f"{name}={value!r}".removesuffix(".0") for name, value in solution.parameters.items()
        ),
        "kind": solution.kind,
        "period": f"{solution.period:.9g}",
        **{
            f"drift_{name}": f"{value:.9g}"
            for name, value in zip(solution.generators, solution.drift)
        },
        "discrete": as_text_cell(solution.discrete or ""),
        "unstable_dimension": str(spectrum.unstable_dimension),
        "largest_exponent": leading_exponent_text(spectrum),
        "total_instability": f"{spectrum.total_instability:.5g}",
        "dimension": f"{spectrum.dimension:.5g}" if math.isfinite(spectrum.dimension) else "",
        "symmetry": as_text_cell(" ".join(solution.symmetry.labels)),
        **{f"mean_{name}": f"{value:.6g}" for name, value in solution.averages.items()},
        "method": as_text_cell(how_found(solution)),
        "found": str(solution.found),
        "resolution": "x".join(map(str, solution.resolution)),
        "state": _encode(solution),
    }


def how_found(solution: Solution) -> str:
    """The way by which a solution was first found, in a few words."""
    settings = solution.settings
    if "found_by" in settings:
        return str(settings["found_by"])
    bred = [settings["guesses"]] if settings.get("guesses", "returns") != "returns" else []
    return " ".join([settings.get("method", ""), *bred, *settings.get("subspace", ())])


def _encode(solution: Solution) -> str:
    """The coefficients of states at even times, rounded to whole multiples of one unit."""
    loop = solution.load_loop()
    growth = 0.0 if loop.is_steady else max(solution.spectrum.leading_exponent * solution.period, 0)
    growth = growth if math.isfinite(growth) else 0.0  # it is unknown where the rates jump
    pieces = pieces_for(growth)
    states = loop.states(np.arange(pieces) / pieces * solution.period)
    # One unit serves all fields, so the smallest decides, as far as 32 bits allow.
    sizes = np.abs(states).swapaxes(0, 1).reshape(states.shape[1], -1).max(axis=1)
    smallest = sizes[sizes > NEGLIGIBLE_FIELD * sizes.max()].min(initial=sizes.max())
    wanted = REBUILD_ERROR * math.exp(-growth / pieces) * smallest
    unit = float(np.float32(max(wanted, sizes.max() / LARGEST_COUNT))) or 1.0
    counts, axes = np.round(states / unit), loop.group.space.axes
    kept = [2 * np.flatnonzero(fourier.envelope(counts, axis)).max(initial=0) + 1 for axis in axes]
    counts = fourier.resize(counts, kept, axes)
    signed = counts.view(float).astype(np.int64).ravel()
    # Signs go to the lowest bit and like bytes go together, so that small numbers compress well.
    planes = (2 * np.abs(signed) - (signed < 0)).astype("<u4").view(np.uint8).reshape(-1, 4).T
    header = struct.pack(f"<fB{counts.ndim}H", unit, counts.ndim, *counts.shape)
    return STATE_TAG + base64.b64encode(
        zlib.compress(header + planes.tobytes(), 9)
    ).decode().rstrip("=")


def _decode(row: Row) -> Array:
    text = row.text("state")
    if not text.startswith(STATE_TAG) and re.match(r"v\d+z", text):
        raise InputError(f"{row.place}: the state is in a format from a newer rpo")
    try:
        data = zlib.decompress(base64.b64decode(text.removeprefix(STATE_TAG) + "=="))
        unit, rank = struct.unpack_from("<fB", data)
        shape = struct.unpack_from(f"<{rank}H", data, 5)
        planes = np.frombuffer(data, np.uint8, offset=5 + 2 * rank).reshape(4, -1)
        folded = planes.T.copy().view("<u4").ravel().astype(np.int64)
        return (unit * ((folded + 1) // 2) * (1 - 2 * (folded % 2))).view(complex).reshape(shape)
    except (ValueError, zlib.error, struct.error) as error:
        raise InputError(f"{row.place}: the state is damaged or cut short") from error
