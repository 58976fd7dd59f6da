"""The discrete symmetry after which an orbit closes: the one to seek, and the one it has."""

from __future__ import annotations

import numpy as np

from rpo.core.arrays import Array
from rpo.equation.problem import Problem
from rpo.orbits.least_period import FRACTIONS, closing_element
from rpo.orbits.loop import Loop
from rpo.searching.options import search_options

ANY, NONE = "any", "none"
# A coarse solution that has a symmetry has it to this relative distance.
ROUGHLY_CLOSES = 2e-3


def closing_sought(problem: Problem, discrete: str | None) -> tuple[str | None, bool]:
    """The closing symmetry that a search's argument names, and whether any will do instead.

    Raises:
        InputError: The name is unknown.
    """
    group = problem.group
    if discrete is None:
        has_high_order = any(group.order(name) > 2 for name in group.discrete)
        return None, has_high_order and search_options(problem).prefers_any_closing
    if discrete in (ANY, NONE) and discrete not in group.discrete:
        return None, discrete == ANY and bool(group.elements)
    group.order(discrete)
    return discrete, False


def with_closing(loop: Loop) -> tuple[Loop, str | None]:
    """A solution of least period with its closing recorded, and the symmetry that closes it first.

    If z(t) = g z(t + T/p), the norm of z has the period T/p. That cheap test comes first.
    """
    if loop.is_steady:
        return loop, None
    group, times = loop.group, FRACTIONS * loop.period
    names = sorted(group.elements, key=group.order)
    norms = _norms(loop, times)
    for parts in range(group.order(names[-1]), 1, -1):
        period = loop.period / parts
        if np.abs(_norms(loop, times + period) - norms).max() >= ROUGHLY_CLOSES * norms.max():
            continue
        for name in (name for name in names if group.order(name) % parts == 0):
            if element := closing_element(loop, period, name, ROUGHLY_CLOSES):
                return (loop if loop.parts > 1 else loop.closed_by(element, period)), name
    return loop, None


def _norms(loop: Loop, times: Array) -> Array:
    return loop.group.space.norm(loop.group.modulo_offsets(loop.states(times)))
