"""The steps that take a guess to a verified solution, in their order.

1. `solve_coarsely`: Levenberg-Marquardt at the guess's own resolution. A result that is steady, or
   that repeats a shorter orbit, is reduced to that.
2. `refine_once`: Newton's method at up to twice the resolution. Most spurious solutions are lost
   here, and a true one becomes accurate enough to be recognised.
3. `refine_fully`: Newton's method at rising resolutions, until the Fourier series has converged.
4. `finish`: the Floquet spectrum, the symmetries and the verification, which give a `Solution`.

Each step costs more than those before it, and returns its result or a `Failure`. A search calls
them one by one, and drops a solution that it knows as soon as it can tell.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass

from rpo.convergence import reduction
from rpo.convergence.analysis.solution import analyse
from rpo.convergence.attempts import converge
from rpo.convergence.context import Context
from rpo.convergence.failures import ConvergenceFailure
from rpo.convergence.resolution import resolve, until_verified, upsample
from rpo.convergence.solves import descend
from rpo.core.errors import Failure
from rpo.core.tolerances import TOLERANCES
from rpo.io.settings import Settings
from rpo.io.solution import Solution
from rpo.orbits.least_period import closing_share
from rpo.orbits.loop import Loop
from rpo.stability.spectrum import Spectrum

log = logging.getLogger("rpo")

# Reduction divides the period by two or more, and refinement changes it by less than this share.
SAME_TURNS = 0.1


@dataclass(frozen=True, eq=False)
class Coarse:
    """A coarse solution in its simplest form."""

    loop: Loop
    is_repeat: bool
    """Whether the guess went round it several times."""


def solve_coarsely(
    context: Context, guess: Loop, *, hold: bool = False, audits: reduction.Audits | None = None
) -> Coarse | Failure:
    """Solve a guess at its own resolution, and reduce it to a steady state or its least period.

    Args:
        context: The problem and the options.
        guess: Any loop.
        hold: Whether to keep its period and drift.
        audits: With these, only a sample of the evident repeats is examined by Newton's method.
    """
    solved = _coarse_solution(context, guess.distributed(context.comm), hold)
    if isinstance(solved, Failure):
        return solved
    loop = reduction.reduce_coarse(context, solved, audits)
    is_shorter = loop.period < (1 - SAME_TURNS) * solved.period
    return Coarse(loop, is_repeat=is_shorter and not loop.is_steady)


def refine_once(context: Context, loop: Loop) -> Loop | Failure:
    """Solve a coarse solution at up to twice its resolution, to an intermediate residual."""
    return converge(context, upsample(context, loop), TOLERANCES.intermediate_residual)


def refine_fully(
    context: Context, loop: Loop, discrete: str | None, decay: float | None = None
) -> Loop | Failure:
    """The solution to full accuracy, with its least period.

    Args:
        context: The problem and the options.
        loop: A loop from which Newton's method converges.
        discrete: The discrete symmetry after which the orbit is to close, if any.
        decay: How far the coefficients must fall, if further than usual.
    """
    for _ in range(reduction.MAX_REDUCTIONS):
        resolved = resolve(context, loop, decay)
        if isinstance(resolved, Failure):
            return resolved
        loop = reduction.reduce_fine(context, resolved)
        if (loop.period, loop.is_steady) == (resolved.period, resolved.is_steady):
            return reduction.restore_symmetry(context, loop, discrete)
    return Failure(ConvergenceFailure.UNRESOLVED)


def finish(
    context: Context, loop: Loop, discrete: str | None, settings: Settings
) -> Solution | Failure:
    """Analyse and verify a fully refined loop, and refine it further if it does not pass."""

    def refine_to(loop: Loop, decay: float) -> Loop | Failure:
        return refine_fully(context, loop, discrete, decay)

    def analyse_after(loop: Loop, previous: Solution | None) -> Solution | Failure:
        spectrum = _spectrum_to_keep(context, loop, previous) if previous else None
        return analyse(context, loop, discrete, settings, spectrum)

    result = until_verified(
        loop, context.decay, refine_to, analyse_after, loop_of=lambda loop: loop
    )
    if isinstance(result, Failure):
        return result
    if context.comm.rank == 0:
        _report_doubts(result.solution)
    return result.solution


def refine_and_finish(
    context: Context, loop: Loop, discrete: str | None, settings: Settings
) -> Solution | Failure:
    """The last two steps, for a caller that wants the solution whichever it is."""
    refined = refine_fully(context, loop, discrete)
    return refined if isinstance(refined, Failure) else finish(context, refined, discrete, settings)


def _coarse_solution(context: Context, guess: Loop, hold: bool) -> Loop | Failure:
    if not guess.time_map.is_uniform:
        # It was fitted to an accurate trajectory, so Newton's method can start at once.
        return converge(context, guess, TOLERANCES.intermediate_residual)
    may_collapse = context.policy.stops_at_collapse and not guess.is_steady
    watch = reduction.collapse_watch(guess) if may_collapse else None
    iterate = descend(context, guess, hold, watch)
    if iterate.reason is ConvergenceFailure.BECAME_STEADY:
        iterate = descend(context, reduction.as_steady(context, iterate.loop))
    return iterate.result


def _spectrum_to_keep(context: Context, loop: Loop, previous: Solution) -> Spectrum | None:
    """The spectrum of an unverified coarser copy of an orbit, if that nearly closed."""
    if loop.is_steady or not previous.closure < context.options.keeps_spectrum_below:
        return None
    period = loop.period * closing_share(loop, previous.discrete)
    return previous.spectrum if math.isclose(period, previous.period, rel_tol=SAME_TURNS) else None


def _report_doubts(solution: Solution) -> None:
    period, error = solution.period, solution.settings.get("period_error")
    if error:
        log.info("T=%.9g is accurate only to about %.0e", period, error)
    if solution.spectrum.leading_exponent == math.inf:
        log.warning("the rates jump on the orbit with T=%.9g, so its exponents are unknown", period)
