"""An equation for all values of its parameters, whatever it was read from."""

from __future__ import annotations

import inspect
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import Any

import sympy

from rpo.core.errors import InputError
from rpo.equation.analysis.definition import Definition
from rpo.equation.language.declaration import Equation, counting_fields


@dataclass(frozen=True, eq=False)
class EquationFamily:
    """A function from parameters to an equation, with what is known about it."""

    name: str
    declare: Callable[..., object]
    """Takes each parameter by name: an integer one as a number, and any other as a symbol."""
    defaults: Mapping[str, float]
    """The type of each, int or float, is that of the parameter."""
    origin: str
    """What a message about a mistake begins with: as a rule, the file."""
    summary: str = ""


@cache
def family_of(function: Callable[..., Equation]) -> EquationFamily:
    """The family that a user's Python function declares."""
    origin = inspect.getfile(function)
    with located(origin):
        defaults = {
            name: checked_default(name, parameter.default, parameter.annotation in (int, "int"))
            for name, parameter in inspect.signature(function).parameters.items()
        }
    summary = (inspect.getdoc(function) or "").partition("\n")[0]
    return EquationFamily(function.__name__, function, defaults, origin, summary)


def checked_default(name: str, default: Any, is_integer: bool) -> float:
    """A parameter's default as an int or a float."""
    if not (isinstance(default, Real) or getattr(default, "is_comparable", False)):
        raise InputError(f"parameter {name} needs a real number as its default")
    if is_integer and default != int(default):
        raise InputError(f"parameter {name} is annotated int, but defaults to {default}")
    return int(default) if is_integer else float(default)


@cache
def define(family: EquationFamily, integers: tuple[tuple[str, int], ...]) -> Definition:
    """Analyse the equation with these integers, and a symbol for each other parameter."""
    reals = {name: value for name, value in family.defaults.items() if name not in dict(integers)}
    symbols = {name: sympy.Symbol(name, real=True) for name in reals}
    with located(family.origin):
        with counting_fields(dict(integers)):
            equation = family.declare(**symbols, **dict(integers))
        if not isinstance(equation, Equation):
            raise InputError(f"{family.name} must return an rpo.Equation")
        return Definition(equation, reals, family.summary)


@contextmanager
def located(origin: str, line: int | None = None) -> Iterator[None]:
    """Report any exception as bad input, at this line or else at the user's own, if there is one.

    An error that an inner block has located already passes unchanged.
    """
    try:
        yield
    except SyntaxError as error:
        text = (error.text or "").strip()
        raise InputError(f"{error.filename}:{error.lineno}: {error.msg}, in `{text}`") from error
    except (Exception, SystemExit) as error:
        if isinstance(error, InputError) and str(error).startswith(origin):
            raise
        cause, place, quoted = " ".join(_cause(error).split()), f", line {line}" if line else "", ""
        for frame in traceback.extract_tb(error.__traceback__):
            if frame.filename == origin:
                place, quoted = f":{frame.lineno}", f", in `{frame.line}`"
        raise InputError(f"{origin}{place}: {cause}{quoted}") from error


def _cause(error: BaseException) -> str:
    if isinstance(error, SystemExit):
        return 'it exits when it is loaded; put that under `if __name__ == "__main__":`'
    if isinstance(error, RecursionError):
        return "its expressions or its calls are nested too deeply"
    cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    if "Cannot convert expression to float" in cause or "truth value" in cause:
        cause += " (fields and parameters are symbols here: use SymPy's functions on them)"
    return cause
