"""A declared equation as JSON, so that a stored solution needs no problem file.

A record comes from a stranger as easily as from a colleague. Reading one only calls constructors
from a fixed list, on the nodes that earlier ones have made. Its texts become the labels of symbols
and fields, and nothing in rpo turns a label into code: see `analysis/numeric.py`.
docs/formats.md describes the layout.
"""

import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import cache
from numbers import Integral, Rational, Real

import sympy
from sympy.core.function import AppliedUndef
from sympy.functions.elementary.piecewise import ExprCondPair

from rpo.core.errors import InputError
from rpo.equation.analysis.well_formed import require_well_formed
from rpo.equation.language import declaration, operators
from rpo.equation.language.declaration import DECLARATIONS, Equation, Expr, as_expression
from rpo.equation.sources.family import EquationFamily, located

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
# The members of an Equation whose keys are the user's own words. They never reach SymPy.
_NAMED = ("symmetries", "observables")
_ASSUMPTIONS = ("real", "positive", "nonnegative", "integer")
# Names appear in messages and in tables, so they hold no quote, bracket or control character.
_NAME = re.compile(r"[\w+^-]+(\.re|\.im)?|\w+\[\d+\]")
# The most binary digits of a stored number, and its greatest binary exponent.
MAX_BITS = 10_000
# SymPy works out powers, derivatives and gamma functions exactly, which a huge integer never ends.
MAX_EXACT_ORDER = 1000


class Unrecordable(InputError):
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
def read(record: str, name: str) -> tuple[EquationFamily, str]:
    """The recorded equation of the problem with this name, and the digest of its file.

    Raises:
        InputError: The record is damaged, or holds something that is not on the list.
    """
    origin = f"the stored equation of {name} cannot be read"
    with located(origin):
        data = json.loads(record)
        nodes: list[Expr] = []
        for kind, *arguments in data["nodes"]:
            nodes.append(_node(kind, arguments, nodes))
        equation, digest = _value(data["equation"], nodes), str(data["digest"])
        if not isinstance(equation, Equation):
            raise InputError("it declares none")
        require_well_formed(equation)
        known = set().union(*(as_expression(key).atoms(AppliedUndef) for key in equation.rates))
        if any(isinstance(node, AppliedUndef) and node not in known for node in nodes):
            raise InputError("it calls a function that is no field")
        defaults = dict(data["parameters"])
        for key, value in defaults.items():
            if not (key.isidentifier() and type(value) in (int, float)):
                raise InputError(f"{key!r:.40} is no parameter with a number as its default")

    def declare(**given: object) -> Equation:
        for key, value in defaults.items():
            if isinstance(value, int) and given[key] != value:
                raise InputError(f"it has {key}={value}; give --problem for another")
        return equation

    return EquationFamily(name, declare, defaults, f"the stored equation of {name}"), digest


def require_cheap(function: Callable[..., Expr], operands: Sequence[Expr]) -> None:
    """Refuse to apply a function to an exact number for which SymPy would take for ever."""
    if function is sympy.Pow:
        base, *orders = operands
        numbers = as_expression(base).atoms(sympy.Rational)
        if any(max(abs(each.p), each.q).bit_length() > MAX_BITS for each in numbers):
            raise Unrecordable("it takes a power of a number with thousands of digits")
    elif function is sympy.Derivative or re.search("gamma|combinatorial", function.__module__):
        orders = [each[-1] if isinstance(each, sympy.Tuple) else each for each in operands]
    else:
        return
    if any(abs(each) > MAX_EXACT_ORDER for each in filter(_is_exact, orders)):
        raise Unrecordable(f"it has a power, a derivative or a factorial beyond {MAX_EXACT_ORDER}")


def _is_exact(value: object) -> bool:
    return isinstance(value, Rational)


class _Writer:
    """Lists each distinct subexpression once, after its arguments."""

    def __init__(self) -> None:
        self.nodes: list[list[object]] = []
        self._places: dict[tuple[type, Expr], int] = {}

    def value(self, value: object) -> object:
        if value is None:
            return None
        if isinstance(value, sympy.Basic | complex):
            return {"node": self._place(as_expression(value))}
        if isinstance(value, Real):
            return int(value) if isinstance(value, Integral) else float(value)
        if type(value) in DECLARATIONS.values() and is_dataclass(value):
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
            require_cheap(type(node), node.args)
            return [type(node).__name__, *map(self._place, node.args)]
        raise Unrecordable(type(node).__name__ if node.args else str(node))


def _node(kind: str, arguments: list[object], nodes: list[Expr]) -> Expr:
    match kind, arguments:
        case "Rational", [int(numerator), int(denominator)] if denominator > 0:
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
            operands = [_earlier(place, nodes) for place in arguments]
            if kind in ("Add", "Mul", "Pow") and not all(
                isinstance(o, sympy.Expr) for o in operands
            ):
                raise InputError(f"{kind} has an argument that is no expression")
            require_cheap(_CLASSES[kind], operands)
            return _CLASSES[kind](*operands)
    raise InputError(f"{json.dumps([kind, *arguments])[:60]} is not allowed")


def _earlier(place: object, nodes: list[Expr]) -> Expr:
    if type(place) is not int or not 0 <= place < len(nodes):
        raise InputError(f"{place!r:.40} is no earlier node")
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
        case dict() if len(data) == 1 and (kind := next(iter(data))) in DECLARATIONS:
            members = {
                name: {key: _value(item, nodes) for key, item in member.items()}
                if name in _NAMED
                else _value(member, nodes)
                for name, member in data[kind].items()
            }
            if kind == "Offset":
                return declaration.Offset(*members["fields"])
            return DECLARATIONS[kind](**members)
    raise InputError(f"{data!r:.40} is not allowed")
