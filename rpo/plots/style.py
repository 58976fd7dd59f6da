"""What the pictures share."""

from typing import TypedDict

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import unknown
from rpo.domains.space import Space

STABLE, UNSTABLE, MARGINAL, GUIDE = "#2166ac", "#b2182b", "#4d9221", "#999999"
# A field that varies by less than this share of its size is uniform: the rest is round-off.
UNIFORM = 1e-8


class Colours(TypedDict):
    """A colour scale, as Matplotlib's keyword arguments."""

    cmap: str
    vmin: float
    vmax: float


def literal(text: object) -> str:
    """A user's text as a label: Matplotlib would read $...$ as mathematics."""
    return str(text).replace("$", r"\$")


def field_index(space: Space, name: str | None) -> int:
    """The place of a field among a state's, by default the first."""
    if name is not None and name not in space.fields:
        raise unknown("field", name, space.fields)
    return 0 if name is None else space.fields.index(name)


def shown(space: Space, field: int, values: Array) -> tuple[Array, str]:
    """What stands for a field in a picture, and its label: itself if real, or else its modulus."""
    name = literal(space.fields[field])
    return (values.real, name) if space.real[field] else (np.abs(values), f"|{name}|")


def colours(space: Space, field: int, values: Array) -> Colours:
    """Diverging for a real field: about zero, or about its mid-range if it keeps one sign."""
    low, high = float(values.min()), float(values.max())
    top = max(-low, high) or 1.0
    if not space.real[field]:
        return Colours(cmap="viridis", vmin=0, vmax=top)
    if low * high > 0 and high - low > UNIFORM * top:
        return Colours(cmap="RdBu_r", vmin=low, vmax=high)
    return Colours(cmap="RdBu_r", vmin=-top, vmax=top)
