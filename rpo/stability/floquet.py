"""The Floquet spectrum of an orbit, or the eigenvalues of a steady state, with errors."""

from rpo.core.deadline import NEVER, Deadline
from rpo.core.errors import Failure, NotFound
from rpo.equation.problem import Problem
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm
from rpo.stability import driver
from rpo.stability.estimate import SpectrumFailure
from rpo.stability.options import SpectrumOptions
from rpo.stability.spectrum import Spectrum
from rpo.symmetry.group import Element

DEFAULT_OPTIONS = SpectrumOptions()


def floquet(
    problem: Problem,
    loop: Loop,
    period: float,
    closing: Element,
    comm: Comm,
    options: SpectrumOptions = DEFAULT_OPTIONS,
    deadline: Deadline = NEVER,
) -> Spectrum | Failure:
    """The leading values of the relative monodromy matrix g · Dφ_T."""
    try:  # SHIM
        return driver.floquet(
            problem,
            loop,
            period,
            closing,
            comm,
            count=options.count,
            dense=None if options.solver == "auto" else options.solver == "dense",
            vectors=options.vectors,
            across=options.transverse,
            subspace=options.subspace,
            family=options.family,
        )
    except NotFound as error:
        return Failure(error.reason or SpectrumFailure.NOT_FINITE)
