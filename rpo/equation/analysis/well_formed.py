"""Check that a declaration holds expressions where expressions belong, and nothing else.

SymPy evaluates a text that it is given as Python, and does so with the text of any object that it
does not know. Every equation passes here before SymPy sees any part of it.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import fields

import sympy

from rpo.core.errors import InputError
from rpo.equation.language.declaration import (
    Discrete,
    Equation,
    Expr,
    Offset,
    Rotation,
    Scales,
    Translation,
    Walls,
    as_expression,
)

# SymPy differentiates and prints by recursion, with several of Python's thousand frames for each
# level. This depth leaves room for the caller's own, and holds a Horner form of degree 59.
MAX_DEPTH = 120


def require_well_formed(equation: Equation) -> None:
    """Raise InputError at the first part that is no expression, or is nested too deeply."""
    equation.__post_init__()  # its dictionaries may have changed since it was made
    for context, value in _expressions(equation):
        if not isinstance(expression := as_expression(value, context), sympy.Expr):
            raise InputError(f"{context} must be a number or a SymPy expression")
        if _is_too_deep(expression):
            raise InputError(f"{context} is nested more than {MAX_DEPTH} levels deep")


def _expressions(equation: Equation) -> Iterator[tuple[str, object]]:
    """Everything that must be an expression, with what a message calls it."""
    for field, rate in equation.rates.items():
        yield "a key of `rates`", field
        yield f"the rate of {_name_of(field)}", rate
    for coordinate, side in equation.domain.items():
        yield "a key of `domain`", coordinate
        yield "the domain", side.length if isinstance(side, Walls) else side
        if isinstance(side, Walls):
            yield from _items("`dirichlet`", side.dirichlet)
    for name, symmetry in equation.symmetries.items():
        context = f"symmetry {name!r}"
        match symmetry:
            case Translation(coordinate=coordinate):
                yield context, coordinate
            case Offset(fields=shifted):
                yield from _items(context, shifted)
            case Rotation(generator=images) | Discrete(images=images):
                if not isinstance(images, Mapping):
                    raise InputError(f"{context} takes a dict")
                yield from _items(context, [*images, *images.values()])
    yield from _items("`zero_mean`", equation.zero_mean)
    yield from _items("`angles`", equation.angles)
    yield from ((f"observable {name!r}", value) for name, value in equation.observables.items())
    if equation.forcing_period is not None:
        yield "the forcing period", equation.forcing_period
    if not isinstance(equation.scales, Scales):
        raise InputError("`scales` of an Equation must be an rpo.Scales")
    for scale in fields(Scales):
        if (value := getattr(equation.scales, scale.name)) is not None:
            yield from _items(f"scale {scale.name!r}", value)


def _items(context: str, value: Expr) -> list[tuple[str, object]]:
    """Each member of a collection, or the value itself if it is none."""
    is_several = isinstance(value, Collection | sympy.MatrixBase) and not isinstance(value, str)
    return [(context, item) for item in (value if is_several else [value])]


def _name_of(field: Expr) -> str:
    """The name of a field, which is known to be an expression."""
    named = sympy.preorder_traversal(as_expression(field))
    name = next((node.name for node in named if hasattr(node, "name")), "a field")
    return str(name).removesuffix(".re").removesuffix(".im")


def _is_too_deep(expression: Expr) -> bool:
    """Found level by level, since recursion is what fails on such an expression."""
    level = [expression]
    for _ in range(MAX_DEPTH):
        level = list({id(argument): argument for node in level for argument in node.args}.values())
    return bool(level)
