"""Know a table's steady solutions by the means of their observables, as they have no period."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from rpo.core.errors import InputError
from rpo.io.solution import ORBIT, Solution
from rpo.io.text import NoHeader, Row, read_rows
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

    @classmethod
    def of(cls, row: Row, name: str, observables: Iterable[str]) -> Means:
        """The columns are `mean_NAME`, or just `NAME`."""
        columns = {key: f"mean_{key}" if row.has(f"mean_{key}") else key for key in observables}
        return cls(name, {key: row.number(cell) for key, cell in columns.items() if row.has(cell)})

    def miss(self, averages: Mapping[str, float], slack: float) -> float:
        """The largest gap, in units of the last digit or of the share `slack`. Up to 1 is a hit."""
        noise = NOISE * max(map(abs, self.values.values()), default=0)
        gaps = (
            abs(averages.get(key, math.inf) - value)
            / max(last_digit(value), slack * abs(value), noise)
            for key, value in self.values.items()
        )
        return max(gaps, default=math.inf)

    def nearest(self, solutions: Iterable[Solution], slack: float = MEAN_SLACK) -> Solution | None:
        """The steady solution that hits these means best, if any does."""
        misses = {s: self.miss(s.averages, slack) for s in solutions if s.kind != ORBIT}
        return min((s for s in misses if misses[s] <= 1), key=misses.__getitem__, default=None)


def read_means(path: Path, observables: Sequence[str]) -> list[Means]:
    """The rows of a table that has columns for observables and none for the period; or else none.

    Raises:
        InputError: A row of such a table has no mean, or one that is no number.
    """
    if _rows_under(path, "period") is not None:
        return []
    columns = [prefix + name for name in observables for prefix in ("mean_", "")]
    rows = next(filter(None, (_rows_under(path, column) for column in columns)), [])
    found = []
    for position, row in enumerate(rows, start=1):
        name = row.text("name", row.text("id", str(position)))
        found.append(Means.of(row, name, observables))
        if not found[-1].values:
            raise InputError(f"{row.place}: there is no value for any of {', '.join(observables)}")
    return found


def _rows_under(path: Path, column: str) -> list[Row] | None:
    with suppress(NoHeader):
        return read_rows(path, column, unread="mean")
    return None
