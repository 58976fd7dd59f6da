"""The resolution that an equation's own functions of position need.

A solution may be smooth, or even zero, where a coefficient of the equation is narrow. A grid that
is chosen from the solution alone can then miss that coefficient altogether.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
import sympy

from rpo.core.arrays import Array, Shape
from rpo.core.errors import InputError
from rpo.domains.box import Box
from rpo.equation.analysis.definition import Definition
from rpo.equation.analysis.numeric import to_numpy

# A coefficient counts as resolved once its spectrum has fallen this far. It then shapes solutions
# and perturbations, whose own decay tells whether they need more. A lower level would ask too much
# of a coefficient with a kink, whose spectrum falls only as 1/k².
DECAY = 1e-3
# The coefficients are first sampled on this many nodes in all, which takes some milliseconds. While
# their modes fill over half the grid, each axis gets twice the nodes, up to the second number.
FIRST_NODES, MAX_NODES = 2**18, 2**22
# The most along one axis. A jump may ask for millions of modes, on which nothing would finish.
MAX_SIDE = 2**15
# A spectrum that fills more than this share of the finest grid has not decayed.
FULL = 0.9


@lru_cache(maxsize=32)
def coefficient_shape(definition: Definition, values: tuple[float, ...], domain: Box) -> Shape:
    """The smallest shape that resolves the terms that depend on position, at these parameters.

    Raises:
        InputError: The finest grid does not resolve them.
    """
    varies, terms = _varying_terms(definition)
    if not (count := sum(varies)):
        return domain.uniform_shape
    side = min(MAX_SIDE, 2 ** int(np.log2(FIRST_NODES) / count))
    while True:
        points = tuple(side if flag else 1 for flag in varies)
        with np.errstate(all="ignore"):
            samples = terms(values, np.ix_(*domain.nodes(points)))
        shapes = [_shape_of_term(domain, np.broadcast_to(term, points)) for term in samples]
        shape = tuple(map(max, zip(*shapes)))
        if 2 * max(shape) < side or side == MAX_SIDE or (2 * side) ** count > MAX_NODES:
            break
        side *= 2
    if max(shape) > FULL * side:
        raise InputError(
            f"a function of {domain.coordinates[int(np.argmax(shape))]} in the equation needs more "
            f"than {int(FULL * side)} modes: make it wider, and smooth if it jumps"
        )
    return shape


def _shape_of_term(domain: Box, values: Array) -> Shape:
    return domain.shape_above(domain.from_nodes(np.where(np.isfinite(values), values, 0)), DECAY)


@cache
def _varying_terms(definition: Definition) -> tuple[tuple[bool, ...], Callable[..., list[Array]]]:
    """Whether some term varies along each axis, and the function (parameters, coordinates) → terms.

    There is one term for each rate or operand that depends on position. The fields and their
    derivatives are frozen in it at arbitrary values, which are positive to suit roots and
    logarithms. So cos(x - u) counts as the periodic function that it is.
    """
    jets, rng = definition.jets, np.random.default_rng(0)
    terms = [
        sympy.Add(*(part for part in sympy.Add.make_args(whole) if part.has(*jets.coordinates)))
        for whole in (*definition.nonlinear, *definition.operands)
        if jets.coordinates and whole.has(*jets.coordinates)
    ]
    symbols = set().union(*(term.free_symbols for term in terms))
    frozen = sorted(symbols - {*jets.parameters, *jets.coordinates}, key=str)
    constants = rng.uniform(0.3, 0.9, len(frozen))
    function = to_numpy([jets.parameters, jets.coordinates, frozen], terms)
    varies = tuple(coordinate in symbols for coordinate in jets.coordinates)
    return varies, lambda values, nodes: function(np.array(values), nodes, constants)
