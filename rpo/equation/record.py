"""A declared equation as JSON, so that a stored solution needs no problem file.

A record comes from a stranger as easily as from a colleague. Reading one only calls constructors
from a fixed list, on what earlier ones have made. Of its text, only checked names reach SymPy.
docs/formats.md describes the layout.
"""

import inspect
import json
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from numbers import Integral, Real

import sympy
from sympy.core.function import AppliedUndef
from sympy.functions.elementary.piecewise import ExprCondPair

from rpo.core.errors import InputError
from rpo.equation.language import declaration, operators
from rpo.equation.language.declaration import Equation, Expr

_FAMILIES = r"sympy\.functions\.(elementary\.\w+|special\.(error|gamma|delta)_functions)"
_CLASSES: dict[str, Callable[..., Expr]] = {
    kind.__name__: kind
    for kind in (
        *(sympy.Add, sympy.Mul, sympy.Pow, sympy.Mod, sympy.Derivative, sympy.Tuple, ExprCondPair),
        *(sympy.Eq, sympy.Ne, sympy.Lt, sympy.Le, sympy.Gt, sympy.Ge),
        *(sympy.And, sympy.Or, sympy.Not, sympy.ITE),
        *operators.Operator.__subclasses__(),
        *(
            kind
            for kind in vars(sympy.functions).values()
            if isinstance(kind, type) and re.fullmatch(_FAMILIES, kind.__module__)
        ),
    )
}
_CONSTANTS = {
    str(constant): constant
    for constant in (sympy.I, sympy.E, sympy.pi, sympy.oo, -sympy.oo, sympy.nan)
    + (sympy.true, sympy.false, sympy.EulerGamma, sympy.GoldenRatio)
}
_DECLARATIONS = {
    name: kind
    for name, kind in vars(declaration).items()
    if isinstance(kind, type) and is_dataclass(kind)
}
# The members of an Equation whose keys are the user's own words. They never reach SymPy.
_NAMED = ("symmetries", "observables")
_ASSUMPTIONS = ("real", "positive", "nonnegative", "integer")
# Names may be printed into generated code, so they hold nothing that calls, quotes or assigns.
_NAME = re.compile(r"[\w+^-]+(\.re|\.im)?|\w+\[\d+\]")
# The most binary digits of a stored number, and its greatest binary exponent.
MAX_BITS = 10_000


class Unrecordable(ValueError):
    """An equation holds something that is not on the list."""


def write(equation: Equation, parameters: Mapping[str, float], digest: str = "") -> str:
    """The record of an equation.

    Args:
        equation: As the user's function returned it.
        parameters: The default of each real parameter, and the value of each integer one.
        digest: What identifies the content of the problem's file, if it has one.

    Raises:
        Unrecordable: It has a function or a name that a record may not hold.
    """
    writer = _Writer()
    tree = writer.value(equation)
    record = {"parameters": parameters, "digest": digest, "nodes": writer.nodes, "equation": tree}
    return json.dumps(record, separators=(",", ":"))


@cache
def read(record: str, name: str) -> tuple[Callable[..., Equation], str]:
    """A problem's function with this name that returns the recorded equation, and the digest.

    Raises:
        InputError: The record is damaged, or holds something that is not on the list.
    """
    try:
        data = json.loads(record)
        nodes: list[Expr] = []
        for kind, *arguments in data["nodes"]:
            nodes.append(_node(kind, arguments, nodes))
        equation, digest = _value(data["equation"], nodes), str(data["digest"])
        if not isinstance(equation, Equation):
            raise ValueError("it declares none")
        known = set().union(*(sympy.Tuple(key).atoms(AppliedUndef) for key in equation.rates))
        if any(isinstance(node, AppliedUndef) and node not in known for node in nodes):
            raise ValueError("it calls a function that is no field")
        return _function(name, equation, data["parameters"]), digest
    except Exception as error:  # SymPy's constructors raise all kinds
        raise InputError(f"the stored equation of {name} cannot be read: {error}") from error


class _Writer:
    """Lists each distinct subexpression once, after its arguments."""

    def __init__(self) -> None:
        self.nodes: list[list[object]] = []
        self._places: dict[tuple[type, Expr], int] = {}

    def value(self, value: object) -> object:
        if value is None:
            return None
        if isinstance(value, sympy.Basic | complex):
            return {"node": self._place(sympy.sympify(value, strict=True))}
        if isinstance(value, Real):
            return int(value) if isinstance(value, Integral) else float(value)
        if type(value) in _DECLARATIONS.values() and is_dataclass(value):
            members = {member.name: getattr(value, member.name) for member in fields(value)}
            return {type(value).__name__: {k: self._member(k, v) for k, v in members.items()}}
        if isinstance(value, Mapping):
            return {"pairs": [[self.value(key), self.value(item)] for key, item in value.items()]}
        if isinstance(value, Iterable) and not isinstance(value, str | bytes):
            return [self.value(item) for item in value]
        raise Unrecordable(repr(value))

    def _member(self, name: str, value: Expr) -> object:
        if name in _NAMED:
            return {str(key): self.value(item) for key, item in value.items()}
        return self.value(value)

    def _place(self, node: Expr) -> int:
        if isinstance(node, sympy.Subs | sympy.Sum | sympy.Product | sympy.Integral):
            node = node.doit()
        if (key := (type(node), node)) not in self._places:  # to SymPy, 2.0 may equal 2
            self.nodes.append(self._entry(node))
            self._places[key] = len(self.nodes) - 1
        return self._places[key]

    def _entry(self, node: Expr) -> list[object]:
        if isinstance(node, sympy.Rational):
            return ["Rational", int(node.p), int(node.q)]
        if isinstance(node, sympy.Float):
            sign, mantissa, exponent, _ = node._mpf_
            return ["Float", (-1) ** sign * int(mantissa), int(exponent), node._prec]
        if type(node) is sympy.Symbol and _NAME.fullmatch(node.name):
            return ["Symbol", node.name, *(a for a in _ASSUMPTIONS if getattr(node, f"is_{a}"))]
        if isinstance(node, AppliedUndef) and _NAME.fullmatch(type(node).__name__):
            return ["Field", type(node).__name__, *map(self._place, node.args)]
        if not node.args and _CONSTANTS.get(str(node)) is node:
            return ["Constant", str(node)]
        if _CLASSES.get(type(node).__name__) is type(node):
            return [type(node).__name__, *map(self._place, node.args)]
        raise Unrecordable(type(node).__name__ if node.args else str(node))


def _node(kind: str, arguments: list[object], nodes: list[Expr]) -> Expr:
    match kind, arguments:
        case "Rational", [int(numerator), int(denominator)]:
            return sympy.Rational(numerator, denominator)
        case "Float", [int(mantissa), int(exponent), int(bits)] if (
            max(abs(exponent), bits) < MAX_BITS
        ):
            return sympy.Float(mantissa * sympy.Integer(2) ** exponent, precision=bits)
        case "Constant", [str(name)] if name in _CONSTANTS:
            return _CONSTANTS[name]
        case "Symbol", [str(name), *rest] if _NAME.fullmatch(name):
            return sympy.Symbol(name, **{a: True for a in _ASSUMPTIONS if a in rest})
        case "Field", [str(name), *rest] if _NAME.fullmatch(name):
            axes = [_earlier(place, nodes) for place in rest]
            if axes and all(isinstance(axis, sympy.Symbol) for axis in axes):
                return sympy.Function(name, real=True)(*axes)
        case _ if kind in _CLASSES:
            return _CLASSES[kind](*(_earlier(place, nodes) for place in arguments))
    raise ValueError(f"{json.dumps([kind, *arguments])[:60]} is not allowed")


def _earlier(place: object, nodes: list[Expr]) -> Expr:
    if type(place) is not int or not 0 <= place < len(nodes):
        raise ValueError(f"{place!r:.40} is no earlier node")
    return nodes[place]


def _value(data: object, nodes: list[Expr]) -> Expr:
    match data:
        case None | int() | float():
            return data
        case list():
            return [_value(item, nodes) for item in data]
        case {"node": place}:
            return _earlier(place, nodes)
        case {"pairs": pairs}:
            return {_value(key, nodes): _value(item, nodes) for key, item in pairs}
        case dict() if len(data) == 1 and (kind := next(iter(data))) in _DECLARATIONS:
            members = {
                name: {key: _value(item, nodes) for key, item in member.items()}
                if name in _NAMED
                else _value(member, nodes)
                for name, member in data[kind].items()
            }
            if kind == "Offset":
                return declaration.Offset(*members["fields"])
            return _DECLARATIONS[kind](**members)
    raise ValueError(f"{data!r:.40} is not allowed")


def _function(
    name: str, equation: Equation, parameters: Mapping[str, float]
) -> Callable[..., Equation]:
    def recorded(**given: object) -> Equation:
        for key, value in parameters.items():
            if isinstance(value, int) and given[key] != value:
                raise InputError(
                    f"the stored equation has {key}={value}; give --problem for another"
                )
        return equation

    signature = inspect.Signature(
        [
            inspect.Parameter(k, inspect.Parameter.KEYWORD_ONLY, default=v, annotation=type(v))
            for k, v in parameters.items()
        ]
    )
    recorded.__name__ = name
    vars(recorded)["__signature__"] = signature
    return recorded
