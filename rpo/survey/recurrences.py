"""The pieces of a trajectory that nearly close, up to the group."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rpo.core.arrays import Array
from rpo.orbits.loop import Loop


class Recurrence(NamedTuple):
    """The piece of a path from the sample `start` to the one `lag` later."""

    gap: float
    """How far it is from closing after `discrete` and the best drift. The least is the closest."""
    start: int
    lag: int
    discrete: str | None
    is_burst: bool = False
    """Whether it is offered for where it starts, and not for how it closes."""


@dataclass(frozen=True, eq=False)
class Recurrences:
    """A path whose samples are `interval` apart, and its returns."""

    path: Array
    interval: float
    found: list[Recurrence]
    guess: Callable[[Recurrence], Loop | None]
    """Bends a return into a loop, unless its closing element would leave the subspace."""

    @property
    def gaps(self) -> Array:
        return np.array([each.gap for each in self.found])
