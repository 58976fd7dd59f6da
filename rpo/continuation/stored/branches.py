"""The branches that a catalogue already holds, which need not be computed again."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

import numpy as np

from rpo.io.solution import Solution

# A bifurcation is a stored one of its type if the parameters differ by less than this share of the
# span. Near a fold the solution changes as the square root of that, and so may its invariants.
SAME_VALUE = 1e-5


class StoredBranches:
    """The stored branches of one equation in one parameter, with the others as at the start.

    A *regular* point is one that is not a bifurcation.
    """

    def __init__(self, solutions: Iterable[Solution], start: Solution, parameter: str) -> None:
        self._parameter = parameter
        self._branches: dict[str, list[Solution]] = {}
        fixed = self._others(start.parameters)
        for solution in solutions:
            is_alike = (solution.problem, self._others(solution.parameters)) == (
                start.problem,
                fixed,
            )
            if is_alike and solution.settings.get("parameter") == parameter:
                self._branches.setdefault(solution.settings["branch"], []).append(solution)
        for points in self._branches.values():
            points.sort(key=index_of)

    def value(self, point: Solution) -> float:
        """The parameter's value at a point."""
        return point.parameters[self._parameter]

    def holds(self, name: str) -> bool:
        """Whether any point of a branch is stored."""
        return name in self._branches

    def from_start(self, name: str) -> list[Solution]:
        """The points of a branch from its start onwards. There are none if it is not stored."""
        return [point for point in self._branches.get(name, ()) if index_of(point) >= 0]

    def add_start(self, start: Solution) -> None:
        """Complete a branch whose start the catalogue holds under other settings."""
        points = self._branches[start.settings["branch"]]
        if all(map(index_of, points)):
            points[:] = sorted([start, *points], key=index_of)

    def between(self, low: float, high: float) -> list[Solution]:
        """The regular points with values in a range.

        A branch's start is left out, since it may be a bifurcation that lies on other branches.
        """
        return [
            point
            for points in self._branches.values()
            if len(points) > 1
            for point in points
            if low <= self.value(point) <= high and index_of(point) and not point.bifurcation
        ]

    def heading(self, point: Solution) -> int:
        """1 if the parameter grows with the index at a point, -1 if it falls, and else 0."""
        recorded = point.settings.get("heading")
        # A point at its target records the heading at the end of the step that was cut short.
        if recorded and self.value(point) != point.settings["target"]:
            return recorded
        before, after = map(self.value, self.neighbours(point))
        return 0 if math.isclose(before, after) else int(np.sign(after - before))

    def neighbours(self, point: Solution) -> tuple[Solution, Solution]:
        """The point before this one and the point itself, or else the branch's first two."""
        points = self._branches[point.settings["branch"]]
        place = max(points.index(point), 1)
        return points[place - 1], points[place]

    def onward(self, point: Solution, direction: int) -> list[Solution]:
        """A branch from one of its points on, with the index changing in this direction."""
        points = self._branches[point.settings["branch"]]
        return points[points.index(point) :: direction]

    def up_to(
        self, route: Sequence[Solution], target: float
    ) -> tuple[list[Solution], float | None]:
        """A route as far as its last regular point that is not beyond the target.

        If the target lies between two of the route's points, an index between theirs comes with it.
        """
        points, index = list(route[:1]), None
        for before, point in pairwise(route):
            if self.value(before) == target and not before.bifurcation:
                break
            if (self.value(before) - target) * (self.value(point) - target) < 0:
                index = (index_of(before) + index_of(point)) / 2
                break
            points.append(point)
        while points[-1].bifurcation:
            points.pop()
        return points, index

    def copy_of(self, bifurcation: Solution, name: str, span: float) -> Solution | None:
        """A branch's own copy of a bifurcation point that has been located again."""
        for point in self._branches.get(name, ()):
            if (
                point.bifurcation == bifurcation.bifurcation
                and abs(self.value(point) - self.value(bifurcation)) < SAME_VALUE * span
                and np.abs(point.invariants - bifurcation.invariants).max() < math.sqrt(SAME_VALUE)
            ):
                return point
        return None

    def _others(self, parameters: Mapping[str, float]) -> dict[str, float]:
        return {name: value for name, value in parameters.items() if name != self._parameter}


def index_of(point: Solution) -> float:
    """A point's place along its branch."""
    return point.settings["index"]
