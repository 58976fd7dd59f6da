"""The `rpo` command: parse, dispatch, and turn every ending into a status and one line."""

import argparse
import errno
import io
import logging
import os
import re
import signal
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, redirect_stdout, suppress
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING

from rpo.cli.parser import PARALLEL_COMMANDS, help_text, parse
from rpo.core import blas, threads
from rpo.core.errors import InputError, NotFound
from rpo.parallel.progress import heartbeat

if TYPE_CHECKING:
    from rpo.parallel.job import Comm

DONE, FAILED, BAD_INPUT = 0, 1, 2
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
_MAY_START_MPI = {"compare", "plot"}
_BAD_PATH = {errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOENT, errno.ENOTDIR, errno.EISDIR}
_PETSC_OPTION = re.compile(r"-[A-Za-z][\w.]+")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command line, by default this process's own, and return its exit status."""
    threads.default_to_one()
    blas.name_kernels()
    logging.basicConfig(format="%(message)s", level=logging.WARNING)
    logging.getLogger("rpo").setLevel(logging.INFO)
    signal.signal(signal.SIGINT, _interrupted)
    try:
        ours, petsc = split_petsc_options(sys.argv[1:] if argv is None else argv)
        if "-help" in petsc and not _help(ours, petsc):
            return DONE
        with _output_of_first_rank():  # for --help and --version
            steps = [parse(ours)]
        if steps[0].command == "run":
            from rpo.cli.runfile import read_run_file

            steps, from_file = read_run_file(steps[0].file)
            petsc = from_file + petsc  # the later of two values wins
        with heartbeat(speaks=_is_first_rank()):
            status = _run(steps, petsc)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return DONE
    except (InputError, NotFound, OSError, MemoryError) as error:
        if _is_first_rank():
            print(f"rpo: {_one_line(error)}", file=sys.stderr)
        return BAD_INPUT if _is_users_fault(error) else FAILED


def split_petsc_options(argv: Sequence[str]) -> tuple[list[str], list[str]]:
    """Ours, and PETSc's: a word with one dash and several letters, and the value after it."""
    ours: list[str] = []
    petsc: list[str] = []
    takes_value = False
    for word in argv:
        is_negative = bool(re.fullmatch(r"-(\.?\d[\d.eE+-]*|inf|nan)", word))
        is_petsc = bool(_PETSC_OPTION.fullmatch(word)) and not is_negative
        if is_petsc or (takes_value and (is_negative or not word.startswith("-"))):
            petsc.append(word)
        else:
            # The space keeps argparse from taking a number such as -1e-3 for an option.
            ours.append(f" {word}" if is_negative else word)
        takes_value = is_petsc
    return ours, petsc


def _help(ours: list[str], petsc: list[str]) -> bool:
    """Answer PETSc's -help with our usage, and say whether the command is whole and may go on.

    If it goes on, its solvers list their options as they are set up. If not, a stand-in does.
    """
    if _is_first_rank():
        print(help_text(ours[0] if ours else ""), flush=True)
    with suppress(InputError):
        return bool(parse(ours))
    world = _start_petsc(petsc)
    from petsc4py import PETSc

    snes = PETSc.SNES().create(world)
    snes.setFromOptions()
    snes.destroy()
    return False


def _run(steps: list[argparse.Namespace], petsc: list[str]) -> int:
    # Under mpirun, all ranks must start MPI if one does.
    is_launched = any(name in os.environ for name in _RANK_VARIABLES)
    heavy = PARALLEL_COMMANDS | (_MAY_START_MPI if is_launched else set())
    if not any(step.command in heavy for step in steps):
        if not _is_first_rank():
            return DONE
        status = max(_handler(step)(step) or DONE for step in steps)
        _report_unused([word for word in petsc if _PETSC_OPTION.fullmatch(word)])
        return status
    world = _start_petsc(petsc)
    from rpo.parallel.job import job, on_leader
    from rpo.parallel.layout import using_mesh
    from rpo.solvers.petsc_options import share_report_files, unused

    status = DONE
    with job():
        share_report_files(world)
        for step in steps:
            if step.command in PARALLEL_COMMANDS:
                with using_mesh(
                    getattr(step, "mesh", None), getattr(step, "group_size", None) or world.size
                ):
                    outcome = _handler(step)(step)
            else:
                outcome = on_leader(world, partial(_handler(step), step))
            status = max(status, outcome or DONE)
        _report_unused(unused(world))
    return status


def _start_petsc(options: list[str]) -> "Comm":
    # Outside mpirun, Open MPI would start a daemon that we have no use for.
    if not any(name in os.environ for name in _RANK_VARIABLES):
        os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
    import petsc4py
    from mpi4py import MPI

    # PETSc would turn a closed pipe or a scheduler's SIGTERM into a crash report.
    try:
        petsc4py.init(["rpo", "-no_signal_handler", *options])
    except RuntimeError as error:
        raise InputError(f"PETSc cannot start with the options {' '.join(options)}") from error
    if MPI.COMM_WORLD.rank:
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115 - for the life of the process
    return MPI.COMM_WORLD


def _handler(step: argparse.Namespace) -> Callable[[argparse.Namespace], int | None]:
    """Commands load only when they run, so that light ones stay quick."""
    module, _, function = step.handler.partition(":")
    return getattr(import_module(f"rpo.cli.{module}"), function)


def _report_unused(options: list[str]) -> None:
    if options and _is_first_rank():
        print(f"rpo: warning: nothing used the PETSc option {', '.join(options)}", file=sys.stderr)


def _is_first_rank() -> bool:
    if "mpi4py.MPI" in sys.modules:
        return bool(sys.modules["mpi4py.MPI"].COMM_WORLD.rank == 0)
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


def _output_of_first_rank() -> AbstractContextManager[object]:
    return nullcontext() if _is_first_rank() else redirect_stdout(io.StringIO())


def _is_users_fault(error: BaseException) -> bool:
    """Whether the arguments are at fault, as they are for a read-only path but not a full disk."""
    return isinstance(error, InputError) or getattr(error, "errno", None) in _BAD_PATH


def _one_line(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}{f': {error.filename}' if error.filename else ''}"
    return " ".join(str(error).split()) or "out of memory"


def _interrupted(number: int, _: object) -> None:
    """Every write is atomic, so there is nothing to tidy, and no rank need wait for another."""
    if _is_first_rank():
        os.write(2, b"rpo: interrupted; what is stored is whole, and the same command goes on\n")
    os._exit(128 + number)
