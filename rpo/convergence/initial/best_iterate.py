"""Make use of a solve that has failed: keep its best iterate, and say what to try."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rpo.convergence.analysis.fundamental_period import Periodic, to_fundamental_period
from rpo.convergence.analysis.solution import as_solution
from rpo.convergence.context import Context
from rpo.convergence.failures import ConvergenceFailure
from rpo.convergence.verification.checks import Checks
from rpo.convergence.verification.closure import Closure
from rpo.convergence.verification.residual import term_size
from rpo.core.errors import Failure, NotFound, Reason
from rpo.io.catalogue.writer import CatalogueWriter
from rpo.io.settings import Settings
from rpo.io.solution import Solution
from rpo.orbits.decay import truncation
from rpo.orbits.loop import Loop
from rpo.solvers.outcome import SolverFailure
from rpo.stability.spectrum import Spectrum
from rpo.symmetry.group import Element
from rpo.systems.system import residual_norm
from rpo.timestepping.rates import rate_of

# With coefficients that end above this, truncation alone may have removed the solution.
UNDER_RESOLVED = 1e-2

_NOT_NEAR = (
    "there may be no solution near it: try a closer guess, "
    "or `rpo continue` from parameters at which you have one"
)
_ADVICE: dict[Reason, str] = {
    SolverFailure.STALLED: _NOT_NEAR,
    SolverFailure.DIVERGED: _NOT_NEAR,
    SolverFailure.PERIOD_RAN_AWAY: "check the period and the drift, and that the guess comes back",
    SolverFailure.OUT_OF_ITERATIONS: "solve again from the best iterate",
    SolverFailure.OUT_OF_TIME: "allow more --minutes",
    SolverFailure.NOT_FINITE: "check that the rates are defined at every state of the guess",
    SolverFailure.LINEAR_SOLVE: "near a bifurcation, move a parameter or try --solver dense",
    ConvergenceFailure.BLOWS_UP: "check the state and its units, or give a whole trajectory",
    ConvergenceFailure.COLLAPSED: "try a guess with a larger amplitude",
    ConvergenceFailure.UNRESOLVED: "check that the solution and all terms are smooth",
    ConvergenceFailure.LEFT_SUBSPACE: "try without --subspace",
    ConvergenceFailure.LACKS_SYMMETRY: "try without --discrete, and with the whole period",
    ConvergenceFailure.DOES_NOT_CLOSE: "try `rpo refine --resolution` on the best iterate",
    ConvergenceFailure.OTHER_KIND: "check the period, or give --kind if you want that state",
}


@dataclass(frozen=True, eq=False)
class Unsolved:
    """A failure to solve from a guess, and what is known of it."""

    failure: Failure
    best: Loop | None = None
    """The loop that came nearest to being a solution."""
    doubts: tuple[str, ...] = ()
    """What seemed to be wrong with the guess itself."""


def explained_failure(
    context: Context,
    unsolved: Unsolved,
    discrete: str | None,
    settings: Settings,
    catalogue: CatalogueWriter | None,
) -> NotFound:
    """An exception with advice, and with the best iterate as a solution that is not verified.

    With a catalogue, the iterate is written beside its solutions but not among them.
    """
    failure, loop, best = unsolved.failure, unsolved.best, None
    parts = [str(failure), *(unsolved.doubts or _advice(failure.reason, loop))]
    if loop and loop.period > 0 and math.isfinite(loop.norm()):
        best = _as_unverified(context, loop, discrete, {**settings, "failure": str(failure)})
        relative = best.residual / term_size(loop, rate_of(context.problem, loop))
        text = f"the best iterate has a relative residual of {relative:.0e}"
        if catalogue:
            best = catalogue.keep_unverified(best)
            text += f", and is kept as {best.file}, which `rpo plot` and --guess accept"
        parts.append(text)
    error = Failure(failure.reason, "; ".join(parts)).error("the guess led to no solution")
    error.best = best and best.gathered()
    return error


def _advice(reason: Reason, loop: Loop | None) -> list[str]:
    advice = _ADVICE.get(reason)
    if loop and advice == _NOT_NEAR:
        if truncation(loop) > UNDER_RESOLVED:
            return [f"at {loop.resolution.label} it is not resolved: try a guess with more points"]
        if loop.is_steady and len(loop.group) and not loop.drift.any():
            advice += ", or --kind relative-equilibrium if it may drift"
    return [advice] if advice else []


def _as_unverified(
    context: Context, loop: Loop, discrete: str | None, settings: Settings
) -> Solution:
    """A loop as a solution of which neither the spectrum nor the closure is known."""
    problem = context.problem.scaled(None)
    loop = loop.on(problem.group)
    periodic = Periodic(loop, loop.period, Element(loop.drift))
    if discrete:
        folded = to_fundamental_period(replace(context, problem=problem), loop, discrete)
        periodic = periodic if isinstance(folded, Failure) else folded
    unknown = Spectrum(np.zeros(0, complex), np.zeros(0, bool), 0.0, 1.0, bounds=np.array([np.inf]))
    checks = Checks(context.ranks.agree(residual_norm(problem, loop)), 0.0, Closure(math.inf))
    with np.errstate(all="ignore"):
        return as_solution(problem, periodic, unknown, checks, settings)
