"""Run a problem file that the user has named, and find its function."""

from __future__ import annotations

import codecs
import inspect
import linecache
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType

from rpo.core.errors import InputError
from rpo.equation.sources.family import EquationFamily, family_of, located


@cache
def run_file(path: Path, content: bytes) -> EquationFamily:
    """The problem in a file. `content` is in the key so that an edited file is read again."""
    module = ModuleType(f"<problem {path}>")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # a dataclass looks its module up there
    with located(str(path)), _importing_from(path.parent):
        text = source_text(content)
        # Messages quote their line from here, whatever the file's encoding.
        linecache.cache[str(path)] = len(text), None, text.splitlines(keepends=True), str(path)
        exec(compile(text, str(path), "exec", dont_inherit=True), vars(module))
    own = {
        name: value
        for name, value in vars(module).items()
        if inspect.isfunction(value) and value.__code__.co_filename == str(path)
    }
    family = family_of(own[main_function(path, own)])
    return replace(family, declare=_importing_from(path.parent)(family.declare))


def source_text(content: bytes) -> str:
    """The text of a Python file. UTF-16 is accepted too, since Windows' shell writes it."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    try:
        return decode_source(content)
    except (SyntaxError, UnicodeDecodeError) as error:
        raise InputError("its encoding is unknown: save it as UTF-8") from error


def main_function(path: Path, functions: Collection[str]) -> str:
    """Which of the functions that a file defines is its problem."""
    public = [name for name in functions if not name.startswith("_")]
    name = public[0] if len(public) == 1 else path.stem.replace("-", "_")
    if name not in public:
        raise InputError(f"{path} must define one public function, or one named {name}")
    return name


@contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """Let the modules in a folder be imported. They never hide an installed one.

    They are forgotten afterwards, as another problem may have its own of the same names.
    """
    if str(folder) in sys.path:
        yield
        return
    before = set(sys.modules)
    sys.path.append(str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        sys.path_importer_cache.pop(str(folder), None)
        for name in set(sys.modules) - before:
            top, module = folder / name.partition(".")[0], sys.modules[name]
            file = Path(getattr(module, "__file__", None) or "")
            if file == top.with_suffix(".py") or top in file.parents:
                del sys.modules[name]
