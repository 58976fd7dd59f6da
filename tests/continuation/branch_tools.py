"""What the tests of continuation share."""

from pathlib import Path

import numpy as np
import pytest

import rpo

CASES = Path(__file__).parent.parent / "cases"


class Followed:
    """A branch that has been followed to its end, and whose points pass `rpo.verify`."""

    def __init__(self, start, parameter, to, *arguments, **options):
        branch = rpo.follow(start, parameter, to, *arguments, **options)
        self.points = list(branch)
        self.last, self.ending, self.reason = self.points[-1], branch.ending, branch.reason
        self.bifurcations, self.unresolved = branch.bifurcations, branch.unresolved
        self.located = [(b.bifurcation, b.parameters[parameter]) for b in self.bifurcations]
        # All special points are checked, and a sample of the others.
        for point in {*self.points[::10], *self.bifurcations, self.last}:
            verdict = rpo.verify(point, problem=options.get("problem"))
            assert verdict, (point, point.parameters, verdict)


def equilibrium(problem, state):
    return rpo.solve(problem, guess=np.array(state, float), kind="equilibrium")


def special(tolerance, *points):
    """Pairs (type, value) to compare with `Followed.located`."""
    return [(kind, pytest.approx(value, abs=tolerance)) for kind, value in points]


def crossing(p=-0.1):
    """The equilibria x = 1 + p and x = (1 - p)² cross at p = 0. Neither lies in a subspace."""
    x, y = rpo.real_fields("x y")
    return rpo.Equation({x: (y - 1 - p) * (x - (1 - p) ** 2), y: x - y})
