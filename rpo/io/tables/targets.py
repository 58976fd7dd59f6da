"""What a table's rows say of their solutions: equation, kind, and period and drift or means."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rpo.core.arrays import Shape
from rpo.core.errors import InputError, unknown
from rpo.io.solution import EQUILIBRIUM, KINDS, ORBIT, RELATIVE_EQUILIBRIUM, Solution
from rpo.io.tables.compare import Match
from rpo.io.tables.means import Means
from rpo.io.tables.rows import Row, column_key, read_rows
from rpo.orbits.target import Target
from rpo.symmetry.group import Group

if TYPE_CHECKING:
    from rpo.equation.problem import Problem

log = logging.getLogger("rpo")

# A parameter such as 2π, written with six digits, agrees with the true one to this share.
SAME_PARAMETER = 1e-5
# What the literature calls each kind of solution, as `column_key` spells it.
_KIND_NAMES = {
    ORBIT: "orbit rpo po upo ppo cycle periodic periodicorbit relativeperiodicorbit",
    RELATIVE_EQUILIBRIUM: "relativeequilibrium re req tw travellingwave travelingwave",
    EQUILIBRIUM: "equilibrium e eq eqb steady steadystate fixedpoint",
}
# The ways in which people write that a cell has no value.
_NOTHING = {"", "\u2013", "\u2014", "none", "null", "na", "n/a", "nan"}


@dataclass(frozen=True)
class TableSubject:
    """The equation whose solutions a table is expected to list."""

    name: str
    parameters: Mapping[str, float]
    group: Group
    observables: Sequence[str]

    @classmethod
    def of_problem(cls, problem: Problem) -> TableSubject:
        observables = list(problem.definition.observables)
        return cls(problem.name, problem.parameters, problem.group, observables)

    @classmethod
    def of_solution(cls, solution: Solution) -> TableSubject:
        observables = list(solution.averages)
        return cls(solution.problem, solution.parameters, solution.group, observables)

    def objection(self, row: Row) -> str | None:
        """Why a row is of another problem or of other parameters, if it says that it is."""
        if row.text("problem", self.name).casefold() != self.name.casefold():
            return f"{row.place} is a solution of {row.text('problem')}, not of {self.name}"
        for name, value in self.parameters_in(row).items():
            if name not in self.parameters:
                return f"{row.place}: {unknown('parameter', name, self.parameters)}"
            if not math.isclose(value, self.parameters[name], rel_tol=SAME_PARAMETER):
                return f"{row.place} has {name}={value:.10g}, not {self.parameters[name]:.10g}"
        return None

    def parameters_in(self, row: Row) -> dict[str, float]:
        """Those in the cell `parameters`, and those that have a column with exactly their name."""
        taken = {"period", *map(column_key, (*self.group.names, *self.observables))}
        own_columns = (name for name in row.columns if name in self.parameters and row.has(name))
        values = {name: row.number(name) for name in own_columns if column_key(name) not in taken}
        for pair in row.text("parameters", "").split():
            name, _, value = pair.partition("=")
            if not (name and value):
                raise InputError(f"{row.place}: parameters are written NAME=VALUE, not {pair!r}")
            values[name] = float(row.as_figure(name, value.rstrip(",;")))
        return values


@dataclass(frozen=True)
class Targets:
    """The solutions that a table asks for: its orbits, or if it has none, its steady solutions."""

    orbits: list[Match]
    """None of them has a solution yet: see `compare.match_orbits`."""
    steady: list[Means]


def read_targets(path: Path, subject: TableSubject) -> Targets:
    """The targets in a table. One line of the log says what was read.

    Raises:
        InputError: A row is of another equation, or lacks the figures that identify its solution.
    """
    means = [prefix + name for name in subject.observables for prefix in ("mean_", "")]
    rows = read_rows(path, ["period", *means])
    for row in rows:
        if objection := subject.objection(row):
            raise InputError(objection)
    has_periods = "period" in rows[0].cells
    orbits = [row for row in rows if kind_of(row, ORBIT if has_periods else EQUILIBRIUM) == ORBIT]
    if orbits:
        matches = [Match(row, row.id, target_of(row, subject.group)) for row in orbits]
        columns = ["period", "discrete", *_drift_columns(orbits[0], subject.group)]
        _report(rows, len(orbits), "orbit", columns)
        return Targets(matches, [])
    steady = [Means.of(row, subject.observables) for row in rows]
    for row, target in zip(rows, steady):
        if not target.values:
            raise InputError(
                f"{row.place}: a steady solution is known by its means, but there is no value for "
                f"any of: {', '.join(subject.observables)}"
            )
    _report(rows, len(rows), "steady solution", means)
    return Targets([], steady)


def kind_of(row: Row, default: str = ORBIT) -> str:
    """Which of `KINDS` a row is."""
    text = row.text("kind", default)
    for kind, names in _KIND_NAMES.items():
        if column_key(text) in names.split():
            return kind
    raise InputError(f"{row.place}: the kind {text!r} is none of {', '.join(KINDS)}")


def target_of(row: Row, group: Group) -> Target:
    """A row's period, drift and discrete symmetry."""
    figures = tuple(map(row.figure, ["period", *_drift_columns(row, group)]))
    period, *drift = map(float, figures)
    if not period > 0:
        raise InputError(f"{row.place}: the period must be positive")
    name = row.text("discrete", "")
    discrete = None if column_key(name) in _NOTHING else name
    if discrete is None and column_key(row.text("kind", "")) == "ppo":
        raise InputError(f"{row.place}: a pre-periodic orbit needs its symmetry under 'discrete'")
    try:
        group.order(discrete)
    except InputError as error:
        raise InputError(f"{row.place}: {error}") from error
    return Target(period, np.array(drift), discrete, as_written=figures)


def resolution_of(row: Row) -> Shape:
    """A row's (Nx, ..., Nt), rounded up to even numbers."""
    counts = (text := row.text("resolution")).lower().replace("×", "x").split("x")
    if not all(count.strip().isdecimal() and int(count) > 0 for count in counts):
        raise InputError(f"{row.place}: the resolution {text!r} should be like 64x96")
    return tuple(int(count) + int(count) % 2 for count in counts)


def _drift_columns(row: Row, group: Group) -> list[str]:
    return [name if row.has(name) else f"drift_{name}" for name in group.names]


def _report(rows: list[Row], used: int, noun: str, columns: Iterable[str]) -> None:
    first, keys = rows[0], set(map(column_key, columns))
    log.info(
        "read %s from %s, lines %d to %d, by the columns %s%s",
        f"{used} {noun}{'s' * (used != 1)}",
        first.path,
        first.line,
        rows[-1].line,
        ", ".join(name for name in first.columns if column_key(name) in keys),
        f"; steady rows left out: {len(rows) - used}" * (used < len(rows)),
    )
