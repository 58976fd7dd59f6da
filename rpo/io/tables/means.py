"""Know a table's steady solutions by the means of their observables, as they have no period."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from rpo.io.solution import ORBIT, Solution
from rpo.io.tables.rows import Row
from rpo.orbits.target import last_digit

# A published mean carries its own discretisation error. This share of it allows for that.
MEAN_SLACK = 1e-4
# A mean below this share of a row's largest may be zero but for round-off.
NOISE = 1e-9


@dataclass(frozen=True, eq=False)
class Means:
    """A row's name, and its value of each observable that it gives."""

    name: str
    values: dict[str, float]
    as_written: dict[str, str] = field(default_factory=dict)
    """The values as the table writes them, since trailing zeros count as digits."""

    @classmethod
    def of(cls, row: Row, observables: Iterable[str]) -> Means:
        """The columns are `mean_NAME`, or just `NAME`."""
        columns = {key: f"mean_{key}" if row.has(f"mean_{key}") else key for key in observables}
        figures = {key: row.figure(column) for key, column in columns.items() if row.has(column)}
        name = row.text("name", row.text("id", str(row.position)))
        return cls(name, {key: float(figure) for key, figure in figures.items()}, figures)

    def miss(self, averages: Mapping[str, float], slack: float) -> float:
        """The largest gap, in units of the last digit or of the share `slack`. Up to 1 is a hit."""
        noise = NOISE * max(map(abs, self.values.values()), default=0)
        gaps = (
            abs(averages.get(key, math.inf) - value)
            / max(last_digit(self.as_written.get(key, value)), slack * abs(value), noise)
            for key, value in self.values.items()
        )
        return max(gaps, default=math.inf)

    def nearest(self, solutions: Iterable[Solution], slack: float = MEAN_SLACK) -> Solution | None:
        """The steady solution that hits these means best, if any does."""
        misses = {s: self.miss(s.averages, slack) for s in solutions if s.kind != ORBIT}
        return min((s for s in misses if misses[s] <= 1), key=misses.__getitem__, default=None)
