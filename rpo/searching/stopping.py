"""When a search ends, and why."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass

from rpo.core.errors import Reason
from rpo.survey.estimates import Cause, ScaleEstimates

# Without chaos there are few orbits, and each trajectory leads to one of those. So a search ends
# after this many trajectories in a row show no chaos and bring nothing new: for an ODE, whose
# trajectories start from many clouds, and for a PDE.
CALM_ODE, CALM_PDE = 24, 8
# A user who sets a limit expects more solutions, and the search tries this many times as long.
INSISTENCE = 8
# With no limit set, a calm search also ends after this long with nothing new, however slow it is.
QUIET_SECONDS, FEWEST_CALM = 40.0, 3
# After a sign of chaos, this many trajectories are taken to be chaotic without a test.
TRUSTED = 16
# With no time limit set, a search ends after this many guesses in a row bring nothing new.
FRUITLESS_GUESSES = 3000
# The same for trajectories that hold no guess, times the root of the guesses so far.
BARREN_TRAJECTORIES = 12


class SearchEnding(Reason):
    """Why a search ended. If the ranks differ, the first in this order is reported."""

    COUNT = "the catalogue holds as many as were asked for"
    TIME = "time is up"
    SETTLED = "its trajectories show no chaos"
    FRUITLESS = "the guesses bring nothing new"
    BARREN = "its trajectories hold no guess"


@dataclass(frozen=True)
class StopDecision:
    """An ending, and the words for it with this search's figures."""

    reason: SearchEnding
    text: str


@dataclass(frozen=True)
class Limits:
    """The count and the deadline, by `time.monotonic`, and whether the user set either."""

    count: float
    deadline: float
    given: bool

    def reached(self, held: int, now: float) -> StopDecision | None:
        """The limit that ends a search whose catalogue holds `held` solutions, if any does."""
        if held >= self.count:
            return StopDecision(
                SearchEnding.COUNT, f"the catalogue holds {held}, and {self.count} were sought"
            )
        return (
            StopDecision(SearchEnding.TIME, str(SearchEnding.TIME)) if now > self.deadline else None
        )


class SearchProgress:
    """What a search's trajectories have brought, and whether it is worth going on.

    Args:
        limits: The search's limits.
        scales: Its scales, or None if it seeks steady states, which need no chaos to be many.
        held: The count in the catalogue at the start.
        now: The time at the start.
    """

    def __init__(
        self, limits: Limits, scales: ScaleEstimates | None, held: int, now: float
    ) -> None:
        self._limits, self._settles = limits, bool(scales and scales.settles)
        self._calm_enough = (CALM_PDE if scales.resolution else CALM_ODE) if scales else math.inf
        self._held, self._began = held, now
        self._trajectories = self._guesses = self._barren = 0
        self._at_news = (0, 0, now)
        """The trajectories, guesses and time when the catalogue last grew."""
        self._causes: Counter[Reason | None] = Counter()
        self.calm = 0
        """The trajectories since the last news or chaos. It is negative while chaos is trusted."""

    def record(self, guesses: int, cause: Reason | None, held: int, now: float) -> None:
        """Note a trajectory: its number of guesses, how it died if it did, and the count after."""
        self._trajectories += 1
        self._guesses += guesses
        self._barren = 0 if guesses else self._barren + 1
        self._causes[cause] += 1
        self.calm += 1
        if held > self._held:
            self._held, self._at_news = held, (self._trajectories, self._guesses, now)
            self.calm = min(self.calm, 0)
            self._causes.clear()

    @property
    def deadline(self) -> float:
        """When to abandon a guess: at the time limit, or when a lull is about to end the search."""
        moment = self._at_news[2]
        if self._settles and self._held and not self._limits.given:
            return min(self._limits.deadline, moment + max(QUIET_SECONDS, moment - self._began))
        return self._limits.deadline

    def saw_chaos(self) -> None:
        """Note that there are orbits without number, so that no lull means the end."""
        self.calm = -TRUSTED

    def verdict(self, now: float) -> StopDecision | None:
        """Why the search should end before its limits, if it should."""
        trajectories, guesses, moment = self._at_news
        limits, causes = self._limits, [cause for cause, _ in self._causes.most_common()]
        settled = self.calm >= 2 * trajectories + self._calm_enough * INSISTENCE**limits.given
        quiet = not limits.given and now - moment > max(QUIET_SECONDS, moment - self._began)
        settled |= quiet and self.calm >= FEWEST_CALM and self._calm_enough < math.inf
        barren = self._barren >= BARREN_TRAJECTORIES * math.sqrt(1 + self._guesses)
        if settled or (barren and (limits.given or self.calm <= 0)):
            if self._held and self.calm > 0:
                lull = f"the last {self.calm} brought nothing new"
                return StopDecision(SearchEnding.SETTLED, f"{SearchEnding.SETTLED}, and {lull}")
            # Some clouds lie outside every basin, so a blow-up is the last cause to name.
            cause = next((cause for cause in causes if cause is not Cause.BLOW_UP), causes[0])
            if cause is None:
                return StopDecision(
                    SearchEnding.SETTLED, f"{SearchEnding.SETTLED}, and no guess led to one"
                )
            return StopDecision(SearchEnding.BARREN, f"its trajectories {cause}")
        if quiet and self._settles:  # its transients are chaotic, but have nothing more to give
            return StopDecision(
                SearchEnding.FRUITLESS, f"the last {now - moment:.0f} s brought nothing new"
            )
        is_timed = limits.given and limits.deadline < math.inf
        if not is_timed and self._guesses > 2 * guesses + FRUITLESS_GUESSES:
            lull = f"the last {self._guesses - guesses} guesses brought nothing new"
            return StopDecision(SearchEnding.FRUITLESS, lull)
        return None
