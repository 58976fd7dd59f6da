"""The pieces of a trajectory that nearly close, up to the group."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rpo.orbit.loop import Loop
from rpo.space.modes import Array


class Return(NamedTuple):
    """The piece of a path from the sample `start` to the one `lag` later."""

    gap: float
    """How far it is from closing after `discrete` and the best drift. The least is the closest."""
    start: int
    lag: int
    discrete: str | None
    is_burst: bool = False
    """Whether it is offered for where it starts, and not for how it closes."""


@dataclass(frozen=True, eq=False)
class Returns:
    """A path whose samples are `interval` apart, and its returns."""

    path: Array
    interval: float
    found: list[Return]
    guess: Callable[[Return], Loop | None]
    """Bends a return into a loop, unless its closing element would leave the subspace."""

    @property
    def gaps(self) -> Array:
        return np.array([each.gap for each in self.found])
