"""PETSc options: a plain one applies to every stage, and a prefix picks one stage."""

import ctypes
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from petsc4py import PETSc

from rpo.core.errors import OptionError
from rpo.parallel.job import Comm, on_leader

_SOLVER_OPTIONS = ("snes_", "ksp_", "pc_")
# Options that report on a solver and do not steer it.
_REPORTS = re.compile(r"_(monitor|view|converged_reason|converged_rate)")
# A text file as a viewer, with no mode: [ascii]:FILE[:FORMAT].
_TEXT_FILE = re.compile(r"(?:ascii)?:(?!stdout\b|stderr\b)([^:]+)(?::([^:]*))?")
_TRIAL_PREFIX = "rpo_trial_"


def require_real_doubles(scalar: type) -> None:
    """Refuse a PETSc whose `ScalarType` is complex, or of another precision."""
    if np.dtype(scalar) != np.float64:
        raise OptionError(
            f"this PETSc computes in {np.dtype(scalar)}, but rpo needs one built for real scalars "
            "in double precision. Point PETSC_DIR at such a build"
        )


@contextmanager
def stage_prefix(stage: str) -> Iterator[str]:
    """The prefix that the solver of a stage should take, for the time of one solve.

    PETSc does not fall back from a prefixed option to the plain one. So a stage has no prefix
    unless the user has addressed it, and then it gets a copy of each plain option.
    """
    options = PETSc.Options()
    given = options.getAll()
    prefix = f"{stage}_" if any(name.startswith(f"{stage}_") for name in given) else ""
    copied = [
        name for name in given if name.startswith(_SOLVER_OPTIONS) and prefix + name not in given
    ]
    for name in copied:
        options.setValue(prefix + name, given[name])
    try:
        yield prefix
    finally:
        options.delValue("help")  # or each of thousands of solves would list its options again
        for name in copied:
            if _was_used(prefix + name):
                options.hasName(name)  # marks the original as used too
            options.delValue(prefix + name)


def steering(stage: str) -> dict[str, str | None]:
    """The user's options that change what the solver of a stage does, by their names as typed."""
    given = PETSc.Options().getAll()
    return {
        name: value
        for name, value in given.items()
        if name.removeprefix(f"{stage}_").startswith(_SOLVER_OPTIONS)
        and not _REPORTS.search(name)
        and f"{stage}_{name}" not in given
    }


def spelled(options: Mapping[str, str | None]) -> str:
    """Options as a user types them."""
    return " ".join(f"-{name} {value or ''}".strip() for name, value in sorted(options.items()))


@contextmanager
def alone(stage: str, options: Mapping[str, str | None]) -> Iterator[str]:
    """A prefix under which a solver sees these options of a stage, and no others."""
    plain = {name.removeprefix(f"{stage}_"): value for name, value in options.items()}
    with defaults(_TRIAL_PREFIX, **plain):
        yield _TRIAL_PREFIX


def share_report_files(comm: Comm) -> None:
    """Make an option such as `-snes_monitor :file` collect all solves in that file.

    Each solve has a SNES of its own, which would empty the file as it opens it. So the file is
    emptied here, once, and the option is changed to append.
    """
    options = PETSc.Options()
    for name, value in options.getAll().items():
        if _REPORTS.search(name) and (match := _TEXT_FILE.fullmatch(value or "")):
            is_solvers = name.partition("_")[2].startswith(_SOLVER_OPTIONS)
            if is_solvers or name.startswith(_SOLVER_OPTIONS):
                _empty(Path(match[1]), spelled({name: value}), comm)
                options.setValue(name, f"ascii:{match[1]}:{match[2] or 'default'}:append")


@contextmanager
def defaults(prefix: str, **values: object) -> Iterator[None]:
    """Set, for a while, options that petsc4py has no call for, unless the user has set them."""
    options = PETSc.Options(prefix)
    given = PETSc.Options().getAll()
    ours = [name for name in values if prefix + name not in given]
    for name in ours:
        options.setValue(name, values[name])
    try:
        yield
    finally:
        for name in ours:
            options.delValue(name)


def unused(comm: Comm) -> list[str]:
    """The options that no rank has used."""
    names = PETSc.Options().getAll()
    used = set().union(*comm.allgather({name for name in names if _was_used(name)}))
    # These are read only as PETSc shuts down.
    at_exit = ("options_", "log_", "memory_view", "malloc_", "objects_dump", "citations")
    return [f"-{name}" for name in names if name not in used and not name.startswith(at_exit)]


def _empty(path: Path, option: str, comm: Comm) -> None:
    try:
        on_leader(comm, lambda: path.write_bytes(b""))
    except OSError as error:
        raise OptionError(f"{option} cannot write to {path}: {error.strerror}") from error


def _was_used(name: str) -> bool:
    # petsc4py 3.18 does not wrap PetscOptionsUsed.
    used = ctypes.c_int(0)
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)
