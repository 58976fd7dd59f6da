"""Find a plug-in's function by its registered name or by the path of its file."""

import hashlib
import inspect
import runpy
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from numbers import Real
from pathlib import Path

import sympy

from rpo.core.errors import InputError, unknown
from rpo.equation.analysis.definition import Definition
from rpo.equation.language.declaration import Equation

ENTRY_POINT_GROUP = "rpo.problems"


@cache
def registered() -> dict[str, EntryPoint]:
    points = entry_points(group=ENTRY_POINT_GROUP)
    return {point.name: point for point in sorted(points, key=lambda point: point.name)}


def load(source: str | Path | Callable[..., Equation]) -> tuple[str, str, Callable[..., Equation]]:
    """A problem's name, the text that finds it again (empty if none does), and its function."""
    if callable(source):
        return source.__name__, "", source
    if str(source) in registered():
        return str(source), str(source), registered()[str(source)].load()
    path = Path(source).expanduser()
    if path.suffix != ".py":
        raise unknown("problem", str(source), registered())
    if not path.is_file():
        raise InputError(f"the problem file {path} does not exist")
    path = path.resolve()
    return path.stem, str(path), _function_in(path, path.read_bytes())


def digest(source: str) -> str:
    """What tells whether a problem's file has changed. It is empty if there is no such file."""
    with suppress(OSError, ValueError):
        if (path := Path(source)).suffix == ".py" and path.is_file():
            return hashlib.sha256(path.read_bytes()).hexdigest()[:16]
    return ""


@cache
def _function_in(path: Path, content: bytes) -> Callable[..., Equation]:
    """The problem in a file. `content` is in the key so that an edited file is read again."""
    with _blaming(str(path)):
        namespace = runpy.run_path(str(path))
    own = {
        name: value
        for name, value in namespace.items()
        if inspect.isfunction(value)
        and value.__code__.co_filename == str(path)
        and not name.startswith("_")
    }
    name = next(iter(own)) if len(own) == 1 else path.stem.replace("-", "_")
    if name not in own:
        raise InputError(f"{path} must define one public function, or one named {name}")
    return own[name]


@cache
def defaults_of(function: Callable[..., Equation]) -> dict[str, float]:
    """Each parameter's default. Those annotated `int` are integers, and the others floats."""
    defaults: dict[str, float] = {}
    with _blaming(inspect.getfile(function)):
        for name, parameter in inspect.signature(function).parameters.items():
            default = parameter.default
            if not (isinstance(default, Real) or getattr(default, "is_comparable", False)):
                raise InputError(f"parameter {name} needs a real number as its default")
            is_integer = parameter.annotation in (int, "int")
            if is_integer and default != int(default):
                raise InputError(f"parameter {name} is annotated int, but defaults to {default}")
            defaults[name] = int(default) if is_integer else float(default)
    return defaults


@cache
def define(function: Callable[..., Equation], integers: tuple[tuple[str, int], ...]) -> Definition:
    """Call a problem's function with these integers, and a symbol for each other parameter."""
    defaults = {k: v for k, v in defaults_of(function).items() if k not in dict(integers)}
    symbols = {name: sympy.Symbol(name, real=True) for name in defaults}
    with _blaming(inspect.getfile(function)):
        equation = function(**symbols, **dict(integers))
        if not isinstance(equation, Equation):
            raise InputError(f"{function.__name__} must return an rpo.Equation")
        return Definition(equation, defaults, (inspect.getdoc(function) or "").partition("\n")[0])


@contextmanager
def _blaming(filename: str) -> Iterator[None]:
    """Report any exception as bad input, at the user's own line where there is one."""
    try:
        yield
    except SyntaxError as error:
        line = (error.text or "").strip()
        raise InputError(f"{error.filename}:{error.lineno}: {error.msg}, in `{line}`") from error
    except Exception as error:
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        if "Cannot convert expression to float" in cause or "truth value" in cause:
            cause += " (fields and parameters are symbols here: use SymPy's functions on them)"
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == filename]
        if frames:
            cause = f"{frames[-1].lineno}: {cause}, in `{frames[-1].line}`"
        raise InputError(f"{filename}:{'' if frames else ' '}{' '.join(cause.split())}") from error
