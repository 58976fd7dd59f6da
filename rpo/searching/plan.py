"""What the user asks a search for."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass

from rpo.io.settings import Settings
from rpo.io.solution import ORBIT

Periods = tuple[float, float]
"""The shortest and the longest period."""


@dataclass(frozen=True)
class SearchPlan:
    """The arguments that decide the guesses. Runs with one plan continue one series of them."""

    periods: Periods | None = None
    """The range of periods to keep. If None, the survey's range is searched and all are kept."""
    seed: int = 0
    kind: str = ORBIT
    discrete: str | None = None
    """The discrete symmetry after which the orbits close."""
    any_closing: bool = False
    """Whether they may instead close after any discrete symmetry, or after none."""
    subspace: tuple[str, ...] = ()
    guesses: str = "returns"
    method: str = "search"
    """The public function that was called, "search" or "solve"."""

    def settings(self, periods: Periods) -> Settings:
        """What the solutions record of a search in this range."""
        return Settings(
            method=self.method,
            periods=periods,
            seed=self.seed,
            kind=self.kind,
            discrete=self.discrete,
            subspace=self.subspace,
        )

    def series(self, system: Hashable, periods: Periods) -> str:
        """The name under which a catalogue's journal counts this plan's trajectories.

        The hashed text is part of the stored format. If it changed, a resumed search would repeat
        its old guesses.
        """
        text = (
            f"({system!r}, Plan(periods={periods!r}, seed={self.seed!r}, kind={self.kind!r}, "
            f"discrete={self.discrete!r}, subspace={self.subspace!r}, guesses={self.guesses!r}))"
        )
        if self.any_closing:
            text += "any"
        if self.method == "solve":
            text += "aimed"
        return hashlib.sha256(text.encode()).hexdigest()[:12]
