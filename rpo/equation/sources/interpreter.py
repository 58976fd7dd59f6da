"""Read the equation in a plain problem file, without running the file.

A solution of the first file format holds no equation, only the path of a Python file. Anyone may
have written both. So the file is parsed, and this module works out what its syntax tree means.
It knows assignments, loops, functions and arithmetic. Every value that it handles is a number, a
text, a container, a function of the file's own, or comes from the tables in `vocabulary.py`.
"""

from __future__ import annotations

import ast
import inspect
import operator
from collections import ChainMap
from collections.abc import Callable, Iterator, MutableMapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

from rpo.core.errors import InputError
from rpo.equation.sources import vocabulary
from rpo.equation.sources.family import EquationFamily, checked_default, located
from rpo.equation.sources.python_file import main_function, source_text
from rpo.equation.sources.vocabulary import guarded, require_mathematical

Scope: TypeAlias = "ChainMap[str, Any]"

# The most expressions that are evaluated for one file. A ring of 2,000 variables takes 100,000.
MAX_STEPS = 2_000_000

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: vocabulary.product,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: vocabulary.power,
    ast.MatMult: operator.matmul,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
    ast.Not: operator.not_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Is: operator.is_,
    ast.IsNot: operator.is_not,
    ast.In: lambda item, items: item in items,
    ast.NotIn: lambda item, items: item not in items,
}


@cache
def read(path: Path, content: bytes) -> EquationFamily:
    """The problem in a file with this content.

    Raises:
        InputError: The file does more than declare an equation. The message gives the line.
    """
    with located(str(path)):
        scope: Scope = ChainMap({}, {"__name__": path.stem, **vocabulary.BUILTINS})
        _Interpreter(path).block(ast.parse(source_text(content), str(path)).body, scope)
        own = {name: value for name, value in scope.items() if isinstance(value, _Function)}
        function = own[name := main_function(path, own)]
        defaults = {
            key: checked_default(key, parameter.default, parameter.annotation in ("int", "'int'"))
            for key, parameter in function.__signature__.parameters.items()
        }
    return EquationFamily(name, function, defaults, str(path))


@dataclass(frozen=True, eq=False)
class _Function:
    """A `def` or a `lambda` of the file, with the scope that it was defined in."""

    interpreter: _Interpreter
    __signature__: inspect.Signature
    body: Sequence[ast.stmt]
    scope: Scope

    def __call__(self, /, *arguments: Any, **named: Any) -> Any:
        bound = self.__signature__.bind(*arguments, **named)
        bound.apply_defaults()
        returned = self.interpreter.block(self.body, self.scope.new_child(dict(bound.arguments)))
        return returned.value if returned else None


@dataclass(frozen=True)
class _Returned:
    value: Any


class _Interpreter:
    def __init__(self, path: Path) -> None:
        self._path, self._steps = path, 0

    def block(self, statements: Sequence[ast.stmt], scope: Scope) -> _Returned | None:
        """Carry out some statements, up to the first that returns."""
        for statement in statements:
            with located(str(self._path), statement.lineno):
                if returned := self._statement(statement, scope):
                    return returned
        return None

    def _statement(self, node: ast.stmt, scope: Scope) -> _Returned | None:
        match node:
            case ast.Return(value=value):
                return _Returned(value and self._value(value, scope))
            case ast.If(test=test, body=body, orelse=orelse):
                return self.block(body if self._value(test, scope) else orelse, scope)
            case ast.For(target=target, iter=items, body=body, orelse=[]):
                for item in list(self._value(items, scope)):
                    self._assign(target, item, scope)
                    if returned := self.block(body, scope):
                        return returned
            case ast.Assign(targets=targets, value=value):
                result = self._value(value, scope)
                for each in targets:
                    self._assign(each, result, scope)
            case ast.AnnAssign(target=target, value=value) if value:
                self._assign(target, self._value(value, scope), scope)
            case ast.AugAssign(target=target, op=op, value=value):
                self._assign(target, self._value(ast.BinOp(target, op, value), scope), scope)
            case ast.FunctionDef(name=name, args=arguments, body=body, decorator_list=[]):
                scope[name] = _Function(self, self._signature(arguments, scope), body, scope)
            case ast.Import(names=names):
                for alias in names:
                    scope[alias.asname or alias.name] = _module(alias.name)
            case ast.ImportFrom(module=str(name), names=[ast.alias(name="*")], level=0):
                scope.update(_module(name).members)
            case ast.ImportFrom(module=str(name), names=names, level=0):
                for alias in names:
                    member = vocabulary.attribute(_module(name), alias.name)
                    scope[alias.asname or alias.name] = member
            case ast.Expr(value=value):
                self._value(value, scope)
            case ast.Pass() | ast.Assert():
                pass
            case _:
                raise InputError(f"a plain file has no such statement ({type(node).__name__})")
        return None

    def _assign(self, target: ast.expr, value: Any, scope: Scope) -> None:
        match target:
            case ast.Name(id=name):
                scope[name] = value
            case ast.Tuple(elts=targets) | ast.List(elts=targets):
                values = list(value)
                for place, each in enumerate(targets):
                    if isinstance(each, ast.Starred):
                        end = len(values) - (len(targets) - place - 1)
                        values[place:end] = [values[place:end]]
                for each, item in zip(targets, values, strict=True):
                    self._assign(each.value if isinstance(each, ast.Starred) else each, item, scope)
            case ast.Subscript(value=owner, slice=key):
                container, index = self._value(owner, scope), self._value(key, scope)
                if type(container) not in (dict, list):
                    require_mathematical([container, index, value])
                container[index] = value
            case _:
                raise InputError("it assigns to an attribute")

    def _value(self, node: ast.expr, scope: Scope) -> Any:
        if (steps := self._steps + 1) > MAX_STEPS:
            raise InputError(f"it takes more than {MAX_STEPS} steps")
        self._steps = steps
        match node:
            case ast.Constant(value=constant) if not isinstance(constant, bytes):
                return constant
            case ast.Name(id=name) if name in scope:
                return scope[name]
            case ast.Name(id=name):
                raise InputError(f"it uses {name}, which is not among the names of a plain file")
            case ast.Attribute(value=owner, attr=name):
                return vocabulary.attribute(self._value(owner, scope), name)
            case ast.Call(func=function, args=arguments, keywords=keywords):
                named = self._dictionary([(each.arg, each.value) for each in keywords], scope)
                return vocabulary.call(*self._values([function, *arguments], scope), **named)
            case ast.Lambda(args=arguments, body=body):
                statement = ast.copy_location(ast.Return(body), body)
                return _Function(self, self._signature(arguments, scope), [statement], scope)
            case ast.UnaryOp(op=op, operand=operand):
                return _apply(op, self._value(operand, scope))
            case ast.BinOp(left=left, op=op, right=right):
                return _apply(op, self._value(left, scope), self._value(right, scope))
            case ast.Compare(left=left, ops=ops, comparators=others):
                values = self._values([left, *others], scope)
                *first, last = map(_apply, ops, values, values[1:])
                return all(first) and last
            case ast.BoolOp(op=op, values=[*first, last]):
                for each in first:
                    if bool(result := self._value(each, scope)) == isinstance(op, ast.Or):
                        return result
                return self._value(last, scope)
            case ast.IfExp(test=test, body=body, orelse=orelse):
                return self._value(body if self._value(test, scope) else orelse, scope)
            case ast.Subscript(value=owner, slice=key):
                container, index = self._value(owner, scope), self._value(key, scope)
                if type(container) not in (dict, list, tuple, str):
                    require_mathematical([container, index])
                return container[index]
            case ast.Slice(lower=lower, upper=upper, step=step):
                return slice(*(each and self._value(each, scope) for each in (lower, upper, step)))
            case ast.List(elts=items):
                return self._values(items, scope)
            case ast.Tuple(elts=items):
                return tuple(self._values(items, scope))
            case ast.Dict(keys=keys, values=items):
                return self._dictionary(list(zip(keys, items)), scope)
            case ast.ListComp(item, loops) | ast.GeneratorExp(item, loops):
                return [self._value(item, inner) for inner in self._scopes(loops, scope)]
            case ast.DictComp(key=key, value=item, generators=loops):
                scopes = self._scopes(loops, scope)
                return {self._value(key, inner): self._value(item, inner) for inner in scopes}
            case ast.JoinedStr(values=parts):
                return "".join(self._values(parts, scope))
            case ast.FormattedValue(value=value, format_spec=style):
                return format(self._value(value, scope), self._value(style, scope) if style else "")
        raise InputError(f"a plain file has no such expression ({type(node).__name__})")

    def _values(self, nodes: Sequence[ast.expr], scope: Scope) -> list[Any]:
        values: list[Any] = []
        for node in nodes:
            if isinstance(node, ast.Starred):
                values.extend(self._value(node.value, scope))
            else:
                values.append(self._value(node, scope))
        return values

    def _dictionary(
        self, pairs: Sequence[tuple[ast.expr | str | None, ast.expr]], scope: Scope
    ) -> MutableMapping[Any, Any]:
        """From a display or from keyword arguments, in which the key None stands for `**`."""
        entries = {}
        for key, node in pairs:
            value = self._value(node, scope)
            if key is None:
                entries.update(value)
            else:
                entries[key if isinstance(key, str) else self._value(key, scope)] = value
        return entries

    def _scopes(self, loops: Sequence[ast.comprehension], scope: Scope) -> Iterator[Scope]:
        """The variables for each item of a comprehension."""
        if not loops:
            yield scope
            return
        for item in list(self._value(loops[0].iter, scope)):
            self._assign(loops[0].target, item, inner := scope.new_child())
            if all(self._value(test, inner) for test in loops[0].ifs):
                yield from self._scopes(loops[1:], inner)

    def _signature(self, arguments: ast.arguments, scope: Scope) -> inspect.Signature:
        """With each annotation as its text, which is never evaluated."""
        kinds, positional = inspect.Parameter, [*arguments.posonlyargs, *arguments.args]
        defaults = [None] * (len(positional) - len(arguments.defaults)) + [*arguments.defaults]
        listed = [
            *((each, kinds.POSITIONAL_OR_KEYWORD, d) for each, d in zip(positional, defaults)),
            (arguments.vararg, kinds.VAR_POSITIONAL, None),
            *(
                (k, kinds.KEYWORD_ONLY, d)
                for k, d in zip(arguments.kwonlyargs, arguments.kw_defaults)
            ),
            (arguments.kwarg, kinds.VAR_KEYWORD, None),
        ]
        return inspect.Signature(
            [
                inspect.Parameter(
                    each.arg,
                    kind,
                    default=self._value(default, scope) if default else kinds.empty,
                    annotation=each.annotation and ast.unparse(each.annotation),
                )
                for each, kind, default in listed
                if each
            ]
        )


def _module(name: str) -> vocabulary.Module:
    if name not in vocabulary.modules():
        raise InputError(f"it imports {name}, which a plain file does not")
    return vocabulary.modules()[name]


def _apply(op: ast.AST, *operands: Any) -> Any:
    """An operator. Texts and containers may be joined or compared, but only among themselves."""
    if type(op) not in _OPERATORS:
        raise InputError(f"a plain file has no such operator ({type(op).__name__})")
    function, kinds = _OPERATORS[type(op)], set(map(type, operands))
    joins = isinstance(op, ast.Add | ast.BitOr) and kinds in ({str}, {list}, {tuple}, {dict})
    compares_texts = isinstance(op, ast.cmpop) and kinds == {str}
    return function(*operands) if joins or compares_texts else guarded(function)(*operands)
