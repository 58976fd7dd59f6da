"""How an equation depends on time: not at all, or periodically.

A forced equation is solved as an autonomous one with a hidden field, the phase of the forcing
(see `analysis/autonomous.py`). The classes here hold what remains different about it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np

from rpo.core.arrays import TAU, Array
from rpo.core.errors import InputError

# A period that is given to two or three digits is a multiple of the forcing's to this share.
NEAR_MULTIPLE = 0.01
# The default range of periods reaches this many periods of the forcing.
DEFAULT_MULTIPLES = 6


@dataclass(frozen=True)
class Autonomous:
    """No forcing, so an orbit may have any period. `PeriodicForcing` describes the members."""

    is_autonomous: ClassVar[bool] = True
    period: ClassVar[float] = math.inf
    frequency: ClassVar[float] = 0.0

    def with_phase(self, values: Array, times: Array) -> Array:
        return values

    def multiples(self, shortest: float, longest: float) -> range:
        return range(0)

    def default_periods(self, estimated: tuple[float, float], cycle: float) -> tuple[float, float]:
        return estimated

    def require_possible(
        self, problem: object, is_steady: bool, periods: tuple[float, float] | None
    ) -> None:
        pass


@dataclass(frozen=True)
class PeriodicForcing:
    """A forcing with this period, of which every orbit's period is a multiple."""

    period: float
    is_autonomous: ClassVar[bool] = False

    @property
    def frequency(self) -> float:
        """The angular frequency."""
        return TAU / self.period

    def with_phase(self, values: Array, times: Array) -> Array:
        """The user's fields (time, field, *grid) at these times, followed by the phase."""
        phases = (TAU * times / self.period).reshape(-1, *[1] * (values.ndim - 1))
        return np.concatenate([values, np.broadcast_to(phases, values[:, :1].shape)], axis=1)

    def multiples(self, shortest: float, longest: float) -> range:
        """The numbers of forcing periods that lie in a range of periods, or very nearly."""
        low, high = shortest * (1 - NEAR_MULTIPLE), longest * (1 + NEAR_MULTIPLE)
        return range(math.ceil(low / self.period), int(high / self.period) + 1)

    def default_periods(self, estimated: tuple[float, float], cycle: float) -> tuple[float, float]:
        """The range of periods to search, given a survey's estimate and its longest cycle."""
        return self.period, max(DEFAULT_MULTIPLES * self.period, cycle)

    def require_possible(
        self, problem: object, is_steady: bool, periods: tuple[float, float] | None
    ) -> None:
        """Raise InputError, naming `problem`, for a steady solution or for impossible periods."""
        if is_steady:
            raise InputError(f"{problem} is forced, so it has orbits only and no steady solution")
        if periods and not self.multiples(*periods):
            asked = " to ".join(dict.fromkeys(f"{period:g}" for period in periods))
            raise InputError(
                f"an orbit of {problem} has a multiple of the forcing period "
                f"{self.period:.7g} as its period, not {asked}"
            )


Forcing: TypeAlias = Autonomous | PeriodicForcing
