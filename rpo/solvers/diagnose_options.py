"""Find out whether the user's PETSc options are why a solve failed, and which of them."""

import logging
from collections import Counter
from collections.abc import Callable, Mapping

from petsc4py import PETSc

from rpo.core.errors import Failure, OptionError
from rpo.parallel.layout import Layout
from rpo.solvers import petsc_options

log = logging.getLogger("rpo")

# Most failures in a search are due to the guess, so only this many are repeated.
MAX_INQUIRIES = 30
# How many have been, for each stage and set of options.
_inquiries: Counter[tuple[str, str]] = Counter()


def diagnose(stage: str, failure: Failure, succeeds: Callable[[str], bool], layout: Layout) -> None:
    """Warn, once, if a solve that has failed would have succeeded without the user's options.

    Args:
        stage: The stage that failed.
        failure: Why it did.
        succeeds: Repeats the solve with the options that have the given prefix, and no others.
        layout: That of the solve.
    """
    suspects = petsc_options.steering(stage)
    case = stage, petsc_options.spelled(suspects)
    if not suspects or max(layout.all.allgather(_inquiries[case])) >= MAX_INQUIRIES:
        return
    _inquiries[case] += 1

    def succeeds_with(options: Mapping[str, str | None]) -> bool:
        with petsc_options.alone(stage, options) as prefix:
            try:
                return succeeds(prefix)
            except OptionError:  # one option may need another
                return False

    if not succeeds_with({}):
        return
    _inquiries[case] = MAX_INQUIRIES
    if len(suspects) > 1:
        failing_alone = {
            name: value for name, value in suspects.items() if not succeeds_with({name: value})
        }
        suspects = failing_alone or suspects
    if layout.pool.rank == 0:
        text = "rpo: warning: with %s the %s stage failed (%s) where the defaults succeed"
        log.warning(text, petsc_options.spelled(suspects), stage, failure)


def explain_error(error: PETSc.Error, stage: str) -> BaseException:
    """What a PETSc error means to the user: an exception of ours, or an option that cannot work."""
    if isinstance(error.__cause__, PETSc.Error):  # from a KSP inside our own SNES
        return explain_error(error.__cause__, stage)
    if error.__cause__ is not None:
        return error.__cause__
    # PETSc's text is an error code, a traceback and a message, with "[rank] " before each line.
    lines = [line for line in str(error).splitlines()[1:] if "() at " not in line]
    message = " ".join(line.partition("] ")[2] for line in lines)
    suspects = petsc_options.steering(stage) or PETSc.Options().getAll()
    if not suspects:
        return RuntimeError(f"PETSc failed: {message}")
    return OptionError(
        f"PETSc cannot run the {stage} stage with {petsc_options.spelled(suspects)}: {message}"
    )
