"""One solution, sampled for drawing."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import InputError
from rpo.io.inputs import positive
from rpo.io.solution import Solution
from rpo.orbits.decay import trimmed
from rpo.orbits.loop import Loop
from rpo.plots import style

# A mode number, one for each axis, or the name of an ODE's variable.
Mode: TypeAlias = int | str | Sequence[int]

SAMPLES_PER_PERIOD, MAX_SAMPLES = 200, 3000
# More periods than this are finer than the pixels of a picture.
MAX_PERIODS = 1000
# Modes this much smaller than the largest change no pixel.
INVISIBLE = 1e-5
# The points along each axis of a smooth curve, and of a smooth image.
CURVE_POINTS, IMAGE_POINTS = 512, 128
# A steady solution that makes fewer turns than this in unit time is at rest.
AT_REST = 1e-9
# Fields are put on the grid at this many times at once, to bound the memory.
BATCH = 16


def checked_periods(periods: float | None) -> float | None:
    """The user's number of periods to show, if it is one that a picture can hold."""
    if periods is not None and positive("periods", periods) > MAX_PERIODS:
        raise InputError(f"periods must be at most {MAX_PERIODS}, not {periods:g}: lower --periods")
    return periods


def times_along(loop: Loop, end: float, count: int) -> Array:
    """Even times from 0 to `end`, and more where a stiff orbit's time map marks its spikes."""
    times = np.linspace(0, end, count)
    if loop.time_map.is_uniform:
        return times
    turns, within = np.divmod(np.linspace(0, np.ceil(end / loop.period), 2 * count), 1)
    mapped = (turns + loop.time_map.time(within)) * loop.period
    return np.union1d(times, mapped[(mapped > 0) & (mapped < end)])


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
        each = max(SAMPLES_PER_PERIOD, 2 * self.loop.frequencies)
        count = min(MAX_SAMPLES, int(periods * each) + 2)
        return times_along(self.loop, periods * self.period, count)

    def states(self, times: Array) -> Array:
        """The states of the user's own fields at these times."""
        return self.loop.states(times)[:, : len(self.space.fields)]

    def values(self, times: Array, axes: int = 2) -> Array:
        """The chosen field (time, *grid) on a fine grid along its first `axes` axes at most.

        Along any further axis it is taken at the origin, or midway between walls.
        """
        bases = self.space.domain.bases
        kept = min(axes, len(bases))
        fine = CURVE_POINTS if kept == 1 else IMAGE_POINTS
        points = tuple(
            max(count + 1, fine) if axis < kept else count + 2  # odd, so that one is in the middle
            for axis, count in enumerate(self.loop.shape)
        )
        cuts = [0 if basis.is_periodic else n // 2 for basis, n in zip(bases, points)][kept:]
        chosen = (slice(None), self.index, ..., *cuts)
        batches = np.array_split(times, len(times) // BATCH + 1)
        return np.concatenate(
            [self.space.values(self.states(batch), points)[chosen].copy() for batch in batches]
        )

    def require(self, condition: bool, view: str, need: str) -> None:
        """Refuse a view that makes no sense for this solution."""
        if not condition:
            raise InputError(f"the view {view!r} needs {need}, which {self.solution.problem} lacks")
