"""A few states of a solution as one short cell of text. docs/formats.md gives the encoding."""

import base64
import math
import re
import struct
import zlib

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import InputError
from rpo.core.tolerances import NEGLIGIBLE
from rpo.io.solution import Solution
from rpo.io.tables.rows import Row
from rpo.stability.spectrum import pieces_for

# The cell's first characters give the version of the table's format.
STATE_TAG = "v1z"
# A state keeps the digits that leave this relative error after the orbit has magnified it. Newton's
# method converges from there.
REBUILD_ERROR = 3e-4
# With its sign, a coefficient in whole units must fit in 32 bits.
LARGEST_COUNT = 2**30
# A cell may not expand to more than this: 8 million coefficients, or ten states of a 3D flow.
MAX_BYTES = 2**26


def encode_states(solution: Solution) -> str:
    """The coefficients of states at even times, rounded to whole multiples of one unit."""
    loop = solution.load_loop()
    growth = 0.0 if loop.is_steady else max(solution.spectrum.leading_exponent * solution.period, 0)
    growth = growth if math.isfinite(growth) else 0.0  # it is unknown where the rates jump
    pieces = pieces_for(growth)
    states = loop.states(np.arange(pieces) / pieces * solution.period)
    # One unit serves all fields, so the smallest decides, as far as 32 bits allow.
    sizes = np.abs(states).swapaxes(0, 1).reshape(states.shape[1], -1).max(axis=1)
    smallest = sizes[sizes > NEGLIGIBLE * sizes.max()].min(initial=sizes.max())
    wanted = REBUILD_ERROR * math.exp(-growth / pieces) * smallest
    unit = float(np.float32(max(wanted, sizes.max() / LARGEST_COUNT))) or 1.0
    counts, domain = np.round(states / unit), loop.group.space.domain
    counts = domain.resize(counts, domain.shape_above(counts, 0))
    signed = counts.view(float).astype(np.int64).ravel()
    # Signs go to the lowest bit and like bytes go together, so that small numbers compress well.
    planes = (2 * np.abs(signed) - (signed < 0)).astype("<u4").view(np.uint8).reshape(-1, 4).T
    header = struct.pack(f"<fB{counts.ndim}H", unit, counts.ndim, *counts.shape)
    compressed = zlib.compress(header + planes.tobytes(), zlib.Z_BEST_COMPRESSION)
    return STATE_TAG + base64.b64encode(compressed).decode().rstrip("=")


def decode_states(row: Row) -> Array:
    """The states (time, field, *modes) in a row's cell `state`."""
    text = row.text("state")
    if not text.startswith(STATE_TAG) and re.match(r"v\d+z", text):
        raise InputError(f"{row.place}: the state is in a format from a newer rpo")
    try:
        stream = zlib.decompressobj()
        data = stream.decompress(base64.b64decode(text.removeprefix(STATE_TAG) + "=="), MAX_BYTES)
        if not stream.eof:
            raise zlib.error
        unit, rank = struct.unpack_from("<fB", data)
        shape = struct.unpack_from(f"<{rank}H", data, struct.calcsize("<fB"))
        planes = np.frombuffer(data, np.uint8, offset=struct.calcsize(f"<fB{rank}H")).reshape(4, -1)
        folded = planes.T.copy().view("<u4").ravel().astype(np.int64)
        return (unit * ((folded + 1) // 2) * (1 - 2 * (folded % 2))).view(complex).reshape(shape)
    except (ValueError, zlib.error, struct.error) as error:
        raise InputError(f"{row.place}: the state is damaged, cut short or too large") from error
