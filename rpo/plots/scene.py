"""One solution, sampled for drawing."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import InputError
from rpo.io.solution import Solution
from rpo.orbits.decay import trimmed
from rpo.orbits.loop import Loop
from rpo.plots import style

# A mode number, one for each axis, or the name of an ODE's variable.
Mode: TypeAlias = int | str | Sequence[int]

SAMPLES_PER_PERIOD, MAX_SAMPLES = 200, 3000
# Modes this much smaller than the largest change no pixel.
INVISIBLE = 1e-5
# The points along each axis of a smooth curve, and of a smooth image.
CURVE_POINTS, IMAGE_POINTS = 512, 128
# A steady solution that makes fewer turns than this in unit time is at rest.
AT_REST = 1e-9
# Fields are put on the grid at this many times at once, to bound the memory.
BATCH = 16


def times_along(loop: Loop, end: float, count: int) -> Array:
    """Even times from 0 to `end`, and as many again where a stiff orbit's clock has its spikes."""
    times = np.linspace(0, end, count)
    if loop.clock is None:
        return times
    turns, within = np.divmod(np.linspace(0, np.ceil(end / loop.period), 2 * count), 1)
    ticks = (turns + loop.clock.time(within)) * loop.period
    return np.union1d(times, ticks[(ticks > 0) & (ticks < end)])


@dataclass
class Scene:
    """A solution, and the user's choices about how to show it."""

    solution: Solution
    periods: float | None = None
    modes: Sequence[Mode] | None = None
    field: str | None = None

    def __post_init__(self) -> None:
        self.loop = trimmed(self.solution.load_loop(), INVISIBLE)
        self.space = self.loop.group.space.declared
        self.index = style.field_index(self.space, self.field)

    @cached_property
    def period(self) -> float:
        """For a steady solution, the time in which its fastest symmetry makes half a turn."""
        speed = np.abs(self.loop.drift / self.loop.group.periods).max(initial=0)
        return 0.5 / speed if self.loop.is_steady and speed > AT_REST else self.solution.period

    def times(self, default_periods: float) -> Array:
        """Enough times for a smooth curve, over as many periods as the user has asked for."""
        periods = self.periods or default_periods
        each = max(SAMPLES_PER_PERIOD, 2 * len(self.loop.coefficients))
        count = min(MAX_SAMPLES, int(periods * each) + 2)
        return times_along(self.loop, periods * self.period, count)

    def values(self, times: Array, axes: int = 2) -> Array:
        """The chosen field (time, *grid) on a fine grid along its first `axes` axes at most.

        Along any further axis it is taken at the origin, or midway between walls.
        """
        kept = min(axes, self.space.dimension)
        fine = CURVE_POINTS if kept == 1 else IMAGE_POINTS
        points = tuple(
            max(count + 1, fine) if axis < kept else count + 2  # odd, so that one is in the middle
            for axis, count in enumerate(self.loop.shape)
        )
        cuts = [n // 2 * (axis in self.space.walls) for axis, n in enumerate(points)][kept:]
        chosen = (slice(None), self.index, ..., *cuts)
        batches = np.array_split(times, len(times) // BATCH + 1)
        return np.concatenate(
            [self.space.values(self.loop.states(batch), points)[chosen].copy() for batch in batches]
        )

    def line(self, axis: int, points: int) -> Array:
        """Where so many `values` lie along an axis."""
        return self.space.grid((points,) * self.space.dimension)[axis]

    def require(self, condition: bool, view: str, need: str) -> None:
        """Refuse a view that makes no sense for this solution."""
        if not condition:
            raise InputError(f"the view {view!r} needs {need}, which {self.solution.problem} lacks")
