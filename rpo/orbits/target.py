"""Compare a solution with a period and drift that are known to a few digits."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property

import numpy as np

from rpo.core.arrays import Array
from rpo.orbits.least_period import closing_share
from rpo.orbits.loop import Loop
from rpo.symmetry.alignment import polish
from rpo.symmetry.group import Element

# Published figures carry their own discretisation error, however many digits they have. These
# allow for it: as a share of the period, and of a full turn of the drift.
PERIOD_SLACK, DRIFT_SLACK = 3e-4, 8e-4
# A figure is taken to be right to this share at least, however few digits it has.
COARSEST_DIGIT = 0.03
# Digits beyond this share are not believed. Our own tables write nine.
FINEST_DIGIT = 1e-9
# A drift that moves a coarse state by less than this share of its norm is in its stabiliser.
NEARLY_FIXED = 1e-2


@dataclass(frozen=True, eq=False)
class Target:
    """An orbit as a user or a table gives it: z(0) = exp(drift) · discrete · z(period)."""

    period: float
    drift: Array | None
    """None accepts any drift."""
    discrete: str | None = None
    as_written: tuple[str, ...] = ()
    """The period and the drift as a table writes them, since trailing zeros count as digits."""

    def misses(self, loop: Loop) -> tuple[float, float]:
        """How far a loop is from the target: in units of its last digits, and with the slack.

        A value up to 1 is a hit. Mirror images and drifts that differ by the stabiliser count.
        """
        if loop.is_steady:
            return np.inf, np.inf
        turns = loop.group.periods[: len(self._digits) - 1]
        digits = np.minimum(self._digits, [np.inf, *(COARSEST_DIGIT * turns)])
        slack = np.array([PERIOD_SLACK * self.period, *(DRIFT_SLACK * turns)])
        gaps = np.abs(self.gaps(loop))
        return float(np.max(gaps / digits)), float(np.max(gaps / np.maximum(digits, slack)))

    def gaps(self, loop: Loop) -> Array:
        """The loop's period and drift less the target's, for the image that suits it best."""
        period = loop.period * closing_share(loop, self.discrete)
        drift = self._best_image(loop)[1] / loop.group.order(self.discrete)
        return np.array([period - self.period, *drift])

    def oriented(self, loop: Loop) -> Loop:
        """The mirror image of a loop that has the target's drift."""
        mirror = self._best_image(loop)[0]
        return loop.moved(loop.group.identity(mirror)) if mirror and not self.discrete else loop

    def _best_image(self, loop: Loop) -> tuple[str | None, Array]:
        group = loop.group
        if self.drift is None or not len(group):
            return None, np.zeros(0)
        state = loop.states(0.0)
        gaps: dict[str | None, Array] = {}
        # Closing as often as its order, the element leaves a drift alone, after whole turns.
        order = group.order(self.discrete)
        wanted = order * group.centred(Element(self.drift, self.discrete))[0].drift
        drift = round(order * closing_share(loop, self.discrete)) * loop.drift
        for mirror in group.conjugate_closings():
            image = group.reflect(mirror, state)
            gap = group.wrapped(group.compose(group.conjugation(mirror) @ drift, -wanted))
            fixing, distance = polish(group, image, image, Element(gap))
            gaps[mirror] = gap - fixing.drift * (distance < NEARLY_FIXED)
        return min(gaps.items(), key=lambda item: np.abs(item[1] / group.periods).max())

    def could_be(self, period: float) -> bool:
        """Whether a period is the target's, to its last digit or within the slack."""
        return abs(period - self.period) <= max(self._digits[0], PERIOD_SLACK * self.period)

    @cached_property
    def _digits(self) -> list[float]:
        """The unit of the last digit of the period, and of each component of the drift."""
        drift = [] if self.drift is None else self.drift.tolist()
        return [last_digit(figure) for figure in self.as_written or [self.period, *drift]]


def last_digit(figure: float | str) -> float:
    """The unit of the last digit of a number, as it was written or as it would be typed."""
    number = Decimal(figure if isinstance(figure, str) else repr(float(figure)))
    if len(number.as_tuple().digits) > sys.float_info.dig:  # a float in full, as NumPy saves it
        number = Decimal(repr(float(number)))
    # A whole number counts as if it had one decimal, as Python writes it.
    exponent, size = int(number.as_tuple().exponent) or -1, abs(float(number))
    unit = 10.0 ** min(exponent, sys.float_info.max_10_exp) or sys.float_info.min
    return max(min(unit, COARSEST_DIGIT * size or unit), FINEST_DIGIT * size)
