"""Decide whether the `source` that a stored solution names may be loaded without asking.

Anyone can write any path into a solution file, and loading a problem file runs it. Owning the file
proves little: whatever you unpack is yours, and so is a script that deletes your data. So the file
must also be seen, without running it, to do nothing but declare an equation.
"""

import ast
import builtins
import math
import os
import re
import stat
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import sympy

from rpo.equation.registry import registered

_MODULES = {"rpo", "sympy", "math", "cmath", "numpy", "scipy", "matplotlib.pyplot", "__future__"}
# SymPy evaluates text as Python. So text may only go straight into these, as names or to be shown.
_TAKE_TEXT = {"coordinates", "real_fields", "complex_fields", "print"}
_MAKE_TEXT = {"join", "range", "len"}
_FIXED = {*_TAKE_TEXT, *_MAKE_TEXT, "Equation"}
_HARMLESS = {
    *_FIXED,
    *("Scales", "Rotation", "Translation", "Discrete", "Offset", "Walls", "time", "integral"),
    *("laplacian", "inverse_laplacian", "multiplier", "annotations"),
    *("S", "Rational", "Integer", "Float", "Add", "Mul", "Pow", "Matrix", "Derivative", "Expr"),
    *("cbrt", "root", "diff", "doit", "subs", "expand", "simplify", "T", "dot", "cross", "Half"),
    *("abs", "sum", "min", "max", "pow", "round", "int", "float", "complex", "list", "tuple"),
    *("zip", "enumerate", "reversed", "map", "append", "items", "keys", "values", "update"),
    *("array", "arange", "linspace", "real", "imag"),
    *(name for name in dir(math) if not name.startswith("_")),
    *(name for name, value in vars(np).items() if isinstance(value, np.ufunc)),
    *(name for name, v in vars(sympy).items() if isinstance(v, sympy.FunctionClass | sympy.Expr)),
} - {"Function", "WildFunction"}
_STATEMENTS = (
    *(ast.Import, ast.ImportFrom, ast.FunctionDef, ast.Return, ast.Expr, ast.Pass),
    *(ast.Assign, ast.AnnAssign, ast.AugAssign, ast.For, ast.If, ast.Assert),
)


def objection(source: str, name: str) -> str | None:
    """Why the source of a solution of the problem `name` must not be loaded, or None if it may."""
    if source in registered():
        return None
    path = Path(source)
    if not (path.is_absolute() and path.suffix == ".py" and path.stem == name):
        return "is neither an installed problem nor the path of a file of that name"
    try:
        status = path.stat()
        if path.resolve() != path or not stat.S_ISREG(status.st_mode):
            return "leads through a link, or is no plain file"
        if status.st_uid not in (os.getuid(), 0) or status.st_mode & stat.S_IWOTH:
            return "is not yours alone"
        tree = ast.parse(path.read_bytes())
    except FileNotFoundError:
        return "does not exist"
    except (OSError, SyntaxError, ValueError, RecursionError) as error:
        return f"cannot be read ({error})"
    if line := next(_Reader(tree).doubts(tree), None):
        return f"may do more than declare an equation, in line {line}"
    if not any(_called(node) == "Equation" for node in ast.walk(tree)):
        return "declares no equation"
    return None


class _Reader:
    """Finds the lines of a file that are more than arithmetic, SymPy's functions and rpo's."""

    def __init__(self, tree: ast.Module) -> None:
        has_star = any(isinstance(n, ast.alias) and n.name == "*" for n in ast.walk(tree))
        self._forbidden = {*dir(builtins), *(dir(sympy) if has_star else ())} - _HARMLESS

    def doubts(self, node: ast.AST, in_text: bool = False) -> Iterator[int]:
        """Their numbers. `in_text` marks the arguments of a function that takes text."""
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            return  # a docstring
        if isinstance(node, ast.If) and ast.unparse(node.test) == "__name__ == '__main__'":
            children: list[ast.AST] = [*node.orelse]  # loading does not run the rest
        elif not self._is_plain(node, in_text):
            yield getattr(node, "lineno", 1)
            return
        elif isinstance(node, ast.Call) and _called(node) == "Equation":
            children = [node.func, *node.args]
            for value in (keyword.value for keyword in node.keywords):
                is_named = isinstance(value, ast.Dict) and all(map(_is_text, value.keys))
                children += value.values if isinstance(value, ast.Dict) and is_named else [value]
        else:
            children = list(ast.iter_child_nodes(node))
        for child in children:
            is_argument = _called(node) in _TAKE_TEXT and child in getattr(node, "args", ())
            yield from self.doubts(child, in_text or is_argument)

    def _is_plain(self, node: ast.AST, in_text: bool) -> bool:
        match node:
            case ast.Import(names=names):
                return all(n.name in _MODULES and n.asname not in _FIXED for n in names)
            case ast.ImportFrom(module=module, names=names, level=level):
                allowed = _HARMLESS | ({"*"} if module in ("sympy", "math") else set())
                imports = all(n.name in allowed and n.asname not in _FIXED for n in names)
                return imports and module in _MODULES and not level
            case ast.Name(id=name, ctx=ast.Load()):
                return name not in self._forbidden and not name.startswith("__")
            case ast.Name(id=name) | ast.arg(arg=name) | ast.FunctionDef(name=name):
                return name not in _FIXED and not name.startswith("__")
            case ast.Attribute(attr=name, ctx=context):
                return name in _HARMLESS and isinstance(context, ast.Load)
            case ast.Constant(value=str() | bytes() as text):
                return in_text and bool(re.fullmatch(r"[\w\s,:=]*", str(text)))
            case ast.JoinedStr():
                return in_text
            case ast.Call():
                return not in_text or _called(node) in _MAKE_TEXT
            case ast.arguments(kwarg=kwarg):
                return kwarg is None  # its keys would be text
            case ast.stmt():
                return isinstance(node, _STATEMENTS)
        return not isinstance(node, ast.NamedExpr)


def _called(node: ast.AST) -> str | None:
    """The last part of the name of the function that a node calls, if it is a call."""
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name
    return None


def _is_text(node: ast.AST | None) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)
