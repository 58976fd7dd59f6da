"""Run files: command lines written down in TOML. A key is a flag without its dashes."""

import argparse
import os
import shlex
import tomllib
from decimal import Decimal
from pathlib import Path

from rpo.cli.parser import Flag, commands, parse
from rpo.core.errors import InputError, unknown
from rpo.io.text import read_text


def read_run_file(path: Path) -> tuple[list[argparse.Namespace], list[str]]:
    """Its steps, all checked before any runs, and its PETSc options.

    Keys at the top apply to each [[step]] that can take them.
    """
    text = read_text(path)
    try:
        shared = _normalised(tomllib.loads(text, parse_float=Decimal))
        petsc, tables = shared.pop("petsc", ""), shared.pop("step", [{}])
        if not isinstance(petsc, str):
            raise InputError("`petsc` must be a string of options")
        if not (isinstance(tables, list) and tables and all(isinstance(t, dict) for t in tables)):
            raise InputError("steps are written as [[step]]")
        default = shared.pop("command", "search")
        steps = [{"command": default, **_normalised(table)} for table in tables]
        known = {key for step in steps for key in _flags(step["command"])}
        for key in shared.keys() - known:
            raise unknown("key", key, sorted(known | {"command", "petsc", "step"}))
        return [_parsed(step, shared) for step in steps], _petsc_options(petsc)
    except ValueError as error:
        hint = _hint(text, str(error)) if isinstance(error, tomllib.TOMLDecodeError) else ""
        raise InputError(f"{path}: {error}{hint}") from error


def _petsc_options(text: str) -> list[str]:
    words = shlex.split(text.replace("\xa0", " "))
    if words and not words[0].startswith("-"):
        raise InputError(f"`petsc` must be options such as -snes_monitor, not {text!r}")
    return words


def _hint(text: str, message: str) -> str:
    number = message.rpartition("line ")[2].partition(",")[0]
    if not number.isdigit():
        return ""
    line = text.split("\n")[int(number) - 1].strip()
    if "\xa0" in line:
        return f", in `{line}`, which has a no-break space; type a plain one"
    return f", in `{line}`; TOML takes decimal points, straight quotes, and # before a title"


def _normalised(table: dict[str, object]) -> dict[str, object]:
    plain = {key.lower().replace("-", "_"): value for key, value in table.items()}
    if len(plain) < len(table):
        raise InputError("a key appears twice, in two spellings")
    return plain


def _flags(command: object) -> dict[str, Flag]:
    runnable = {name: flags for name, flags in commands().items() if name != "run"}
    if str(command) not in runnable:
        raise unknown("command", str(command), runnable)
    return {flag.key: flag for flag in runnable[str(command)]}


def _parsed(step: dict[str, object], shared: dict[str, object]) -> argparse.Namespace:
    command = str(step.pop("command"))
    flags = _flags(command)
    for key in step.keys() - flags.keys():
        raise unknown(f"key for {command}", key, flags)
    values = shared | step
    if "parameters" in values and "parameters" in flags:
        common, own = shared.get("parameters", {}), step.get("parameters", {})
        if not (isinstance(common, dict) and isinstance(own, dict)):
            raise InputError("`parameters` must be a table, such as { a = 1 }")
        values["parameters"] = [f"{name}={number}" for name, number in (common | own).items()]
    # Positional arguments go first, or a flag that takes a list would swallow them.
    ordered = sorted(flags.values(), key=lambda flag: not flag.is_positional)
    words = [word for f in ordered if f.key in values for word in _words(f, values[f.key])]
    return parse([command, *words])


def _words(flag: Flag, value: object) -> list[str]:
    """What a user would type to give `flag` this value."""
    if flag.action == "store_true":
        if not isinstance(value, bool):
            raise InputError(f"`{flag.key}` must be true or false")
        return [flag.name] * value
    words = [_word(flag, item) for item in (value if isinstance(value, list) else [value])]
    if flag.is_positional:
        return words
    if isinstance(flag.nargs, int) and len(words) != flag.nargs:
        raise InputError(
            f"`{flag.key}` takes {flag.nargs} values, with decimal points, not {len(words)}"
        )
    if flag.nargs is not None:
        return [flag.name, *words]
    if len(words) == 1 or flag.action == "append":
        return [f"{flag.name}={word}" for word in words]
    raise InputError(f"`{flag.key}` takes one value, not a list")


def _word(flag: Flag, item: object) -> str:
    """One value, as a shell would pass it on."""
    if isinstance(item, bool | dict | list):
        raise InputError(f"`{flag.key}` takes numbers or text, not {str(item).lower()}")
    if item == "" and flag.key == "output":  # as a path, this would be the current folder
        raise InputError("`output` is empty")
    if isinstance(item, str):
        return os.path.expanduser(item)
    # A leading space keeps a negative number in a list from looking like a flag.
    return f" {item}" if flag.nargs is not None and str(item).startswith("-") else str(item)
