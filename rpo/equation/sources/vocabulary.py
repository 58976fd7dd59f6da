"""What a plain problem file may use: its modules, its built-in functions and its methods.

Each is a fixed table, in which a name from the file is only a key. SymPy evaluates any text that it
is given. So every function here either never looks at the items that it holds, as `zip` does, or
is `guarded`, and then takes nothing but numbers and expressions.
"""

from __future__ import annotations

import cmath
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Number
from typing import Any

import numpy as np
import sympy

from rpo.core.errors import InputError
from rpo.equation.language import declaration, operators
from rpo.equation.sources.record import require_cheap

# No list in a declaration is longer than the matrix that couples a thousand variables.
MAX_LENGTH = 10**6

_MATHEMATICAL = (Number, np.bool_, sympy.Basic, sympy.MatrixBase)


@dataclass(frozen=True, eq=False)
class Module:
    """What an import gives: some members of a module, and no way to the others."""

    members: Mapping[str, Any]


def require_mathematical(value: object) -> None:
    """Raise unless this is a number, an expression, or a container that holds only those."""
    if isinstance(value, dict):
        value = list(value.items())
    elif isinstance(value, slice):
        value = [value.start, value.stop, value.step]
    elif isinstance(value, np.ndarray):
        value = [] if value.dtype.kind in "biufc" else value.ravel().tolist()
    if isinstance(value, list | tuple):
        for item in value:
            require_mathematical(item)
    elif not (value is None or isinstance(value, _MATHEMATICAL)):
        kind = "a text" if isinstance(value, str) else "something else"
        raise InputError(f"{kind} stands where a number or an expression belongs")


def guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, for mathematical arguments only."""

    def checked(*arguments: Any, **named: Any) -> Any:
        require_mathematical([*arguments, *named.values()])
        if isinstance(function, type):
            require_cheap(function, arguments)
        return function(*arguments, **named)

    return checked


def call(function: Any, /, *arguments: Any, **named: Any) -> Any:
    """Call a function of the file's own or of these tables.

    Some expressions can be called too, and would pass their arguments to SymPy unguarded.
    """
    if isinstance(function, _MATHEMATICAL):
        raise InputError("it calls a number or an expression")
    return function(*arguments, **named)


def attribute(owner: object, name: str) -> Any:
    """`owner.name`, if the tables allow it."""
    if isinstance(owner, Module) and name in owner.members:
        return owner.members[name]
    if name in _CONTAINER_METHODS.get(type(owner), ()):
        method = getattr(owner, name)
        return _listing(method) if name in ("items", "keys", "values") else method
    if name in _PROPERTIES or name in _METHODS:
        require_mathematical(owner)
        member = getattr(owner, name)
        return guarded(member) if name in _METHODS else member
    raise InputError(f"it uses {name}, which is not among the functions of a plain file")


def power(base: Any, exponent: Any) -> Any:
    """base ** exponent."""
    if not isinstance(base, np.ndarray | sympy.MatrixBase):
        require_cheap(sympy.Pow, [base, exponent])
    return base**exponent


def product(left: Any, right: Any) -> Any:
    """left * right, which may repeat a list."""
    for items, count in ((left, right), (right, left)):
        if isinstance(items, list | tuple) and isinstance(count, Integral):
            _range(len(items) * int(count))
    return left * right


def _range(*limits: int) -> list[int]:
    if len(numbers := range(*limits)) > MAX_LENGTH:
        raise InputError(f"it makes a list of more than {MAX_LENGTH} items")
    return list(numbers)


def _listing(function: Callable[..., Iterable[Any]]) -> Callable[..., list[Any]]:
    """The function with its result as a list, which a guard can inspect."""
    return lambda *arguments, **named: list(function(*arguments, **named))


def _with_names(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of the language whose first argument is a text, which becomes labels only."""

    def checked(names: str, *axes: Any) -> Any:
        require_mathematical(axes)
        if not isinstance(names, str) or ":" in names:  # SymPy would expand a range of names
            raise InputError("names are a text, with spaces between them")
        return function(names, *axes)

    return checked


def _multiplier(symbol: Callable[..., Any], expression: Any) -> Any:
    """`rpo.multiplier`, where a guarded function such as `abs` takes one wavenumber."""
    require_mathematical(expression)
    if callable(symbol) and not hasattr(symbol, "__signature__"):
        return operators.multiplier(lambda k: call(symbol, k), expression)
    return operators.multiplier(symbol, expression)


def _members(module: object, names: Iterable[str]) -> dict[str, Any]:
    members = {name: getattr(module, name) for name in names}
    return {
        name: member if isinstance(member, Number | sympy.Basic) else guarded(member)
        for name, member in members.items()
    }


_CONTAINER_METHODS: dict[type, tuple[str, ...]] = {
    list: ("append", "extend"),
    dict: ("items", "keys", "values", "update"),
    str: ("join", "split"),
}
_PROPERTIES = ("T", "real", "imag", "shape")
_METHODS = ("diff", "doit", "subs", "expand", "simplify", "conjugate", "dot", "cross", "sum")

BUILTINS: dict[str, Any] = {
    **{each.__name__: guarded(each) for each in (abs, sum, min, max, round, int, float, complex)},
    **{each.__name__: _listing(each) for each in (zip, enumerate, reversed)},
    **{each.__name__: each for each in (len, list, tuple, dict)},
    "map": lambda function, *lists: [call(function, *items) for items in zip(*lists)],
    "pow": guarded(power),
    "range": guarded(_range),
    "print": lambda *_, **__: None,
}


@functools.cache
def modules() -> dict[str, Module]:
    """The modules that may be imported. Plotting may be imported too, but not used."""
    functions = [
        name
        for name, member in vars(sympy).items()
        if isinstance(member, sympy.FunctionClass)
        and member.__module__.startswith("sympy.functions.")
    ]
    constants = [name for name, member in vars(sympy).items() if isinstance(member, sympy.Expr)]
    others = [
        *("Rational", "Integer", "Float", "Add", "Mul", "Pow", "Mod", "Max", "Min", "Matrix"),
        *("sqrt", "cbrt", "root", "diff", "Derivative", "expand", "simplify", "Expr"),
        *("Eq", "Ne", "Lt", "Le", "Gt", "Ge", "And", "Or", "Not"),
    ]
    of_sympy = _members(sympy, [*functions, *constants, *others])
    of_sympy["S"] = _Singletons({"Half": sympy.S.Half, "One": sympy.S.One, "Zero": sympy.S.Zero})
    of_numpy = [name for name, member in vars(np).items() if isinstance(member, np.ufunc)]
    of_numpy += ["pi", "e", "array", "arange", "linspace", "zeros", "ones"]
    of_numpy += ["real", "imag", "dot", "cross", "sum"]
    language = {
        # What these hold is checked by `require_well_formed`, before anything else looks at it.
        **declaration.DECLARATIONS,
        "time": declaration.time,
        **_members(operators, ("laplacian", "inverse_laplacian", "integral")),
        **{
            name: _with_names(getattr(declaration, name))
            for name in ("coordinates", "real_fields", "complex_fields")
        },
        "multiplier": _multiplier,
    }
    return {
        "rpo": Module(language),
        "sympy": Module(of_sympy),
        "numpy": Module(_members(np, of_numpy)),
        "math": Module(_members(math, (name for name in dir(math) if name[0] != "_"))),
        "cmath": Module(_members(cmath, (name for name in dir(cmath) if name[0] != "_"))),
        "__future__": Module({"annotations": None}),
        **dict.fromkeys(("scipy", "matplotlib", "matplotlib.pyplot"), Module({})),
    }


class _Singletons(Module):
    """SymPy's `S`, which has members and also converts a number."""

    def __call__(self, number: object) -> Any:
        return declaration.as_expression(number)
