"""Find out whether the user's PETSc options are why a solve failed, and which of them."""

import logging
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress

from rpo.core.errors import OptionError
from rpo.parallel.job import Comm
from rpo.solvers import petsc_options

log = logging.getLogger("rpo")

# Most failures in a search are the guess's fault, so only this many are tried again.
MAX_INQUIRIES = 30
_inquiries: Counter[tuple[str, str]] = Counter()


def diagnose(stage: str, failure: object, succeeds: Callable[[str], bool], comm: Comm) -> None:
    """Warn, once, if a solve that has failed would have succeeded without the user's options.

    Args:
        stage: The stage that failed.
        failure: Why it did.
        succeeds: Repeats the solve with the options that have the given prefix, and no others.
        comm: The ranks that share the solve.
    """
    if not (suspects := petsc_options.steering(stage)):
        return
    case = stage, petsc_options.spelled(suspects)
    if max(comm.allgather(_inquiries[case])) >= MAX_INQUIRIES:
        return
    _inquiries[case] += 1

    def succeeds_with(names: Mapping[str, str | None]) -> bool:
        with petsc_options.alone(stage, names) as prefix, suppress(OptionError):
            return succeeds(prefix)
        return False

    if not succeeds_with({}):
        return
    _inquiries[case] = MAX_INQUIRIES
    if len(suspects) > 1:
        alone = {
            name: value for name, value in suspects.items() if not succeeds_with({name: value})
        }
        suspects = alone or suspects
    if comm.rank == 0:
        log.warning(
            "rpo: warning: with %s the %s stage failed (%s) where the defaults succeed",
            petsc_options.spelled(suspects), stage, failure,
        )  # fmt: skip
