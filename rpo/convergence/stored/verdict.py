"""Check a stored solution afresh against its equation, trusting nothing but its coefficients."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rpo.convergence.analysis.fundamental_period import Periodic
from rpo.convergence.analysis.solution import options_for_stored, spectrum_of
from rpo.convergence.context import Context
from rpo.convergence.failures import ConvergenceFailure
from rpo.convergence.problems import ProblemLike, problem_of
from rpo.convergence.reduction import reduce_fine
from rpo.convergence.verification.checks import Checks, verify_loop
from rpo.convergence.verification.residual import largest_residual, term_size
from rpo.core.arrays import TAU
from rpo.core.errors import Failure
from rpo.core.fourier import tail
from rpo.core.tolerances import TOLERANCES
from rpo.equation.problem import Problem
from rpo.io.hdf5.amend import store_spectrum
from rpo.io.solution import Solution
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm, on_leader
from rpo.stability.agreement import disagreement
from rpo.stability.spectrum import Spectrum
from rpo.systems.system import residual_norm
from rpo.timestepping.rates import rate_of
from rpo.timestepping.vector_field import vector_field

# The compiled rates must match the user's to this share of the terms, at this many times. Expanded
# powers cancel, which costs some digits.
SAME_RATES, TIMES = 1e-9, 32
# A term that is no polynomial is aliased, by up to this many times the last coefficients.
ALIASING = 100.0


@dataclass(frozen=True)
class Verdict:
    """The outcome of `verify`. It is true if the solution passed."""

    residual: float
    """‖F‖₂."""
    closure: float
    """The relative gap that time integration leaves after one period."""
    faults: tuple[str, ...]
    """What is wrong, in words."""
    spectrum: Spectrum | None = None
    """The spectrum computed afresh, unless the solution itself failed."""
    corrected: str | None = None
    """What was wrong with the stored spectrum, if it has been replaced."""

    def __bool__(self) -> bool:
        return not self.faults


def verdict_on(solution: Solution, given: ProblemLike | None, update: bool, comm: Comm) -> Verdict:
    """The work of `rpo.verify`, by the ranks of `comm` together."""
    problem = problem_of(solution, given, must_solve=False, comm=comm)
    context, loop = Context(problem, comm), solution.distributed_loop(comm).on(problem.group)
    mismatch = _mismatch(context, loop)
    failed = {
        str(ConvergenceFailure.LARGE_RESIDUAL): not (
            residual_norm(problem, loop) <= largest_residual(problem, loop)
        ),
        "it does not solve the equation as written": mismatch != 0,
        "its period and drift do not belong to its coefficients": not _is_closed(
            problem, loop, solution
        ),
    }
    faults = context.ranks.agree([fault for fault, applies in failed.items() if applies])

    fresh = None
    if not faults:  # the further tests mean nothing for a loop that is no solution
        faults += _simpler_forms(context, loop)
        periodic = Periodic(loop, solution.period, solution.closing)
        spectrum = spectrum_of(context, periodic, solution.settings, options_for_stored(solution))
        if isinstance(spectrum, Failure):
            faults.append(str(spectrum))
        else:
            fresh = spectrum
    checks = verify_loop(
        context, loop, solution.period, (fresh or solution.spectrum).leading_exponent
    )
    assert isinstance(checks, Checks)  # there is no deadline
    if not checks.closes:
        faults.append(str(ConvergenceFailure.DOES_NOT_CLOSE))
    verdict = Verdict(
        math.hypot(checks.residual, mismatch), checks.closure.gap, tuple(faults), fresh
    )

    frequency = 0.0 if loop.is_steady else TAU / solution.period
    wrong = context.ranks.agree(fresh and disagreement(solution.spectrum, fresh, frequency))
    if not (fresh and wrong):
        return verdict
    if update and verdict:
        on_leader(comm, partial(store_spectrum, solution, fresh))
        return replace(verdict, corrected=wrong)
    return replace(verdict, faults=(*faults, f"its stored spectrum is wrong: {wrong}"))


def _is_closed(problem: Problem, loop: Loop, solution: Solution) -> bool:
    """Whether the loop has z(0) = g · z(T) with the solution's stated g and T."""
    space, (start, end) = problem.space, loop.states(np.array([0, solution.period]))
    gap = space.norm(space.wrapped(problem.group.move(solution.closing, end) - start))
    return bool(gap <= TOLERANCES.closure * space.norm(space.embedded(start)))


def _simpler_forms(context: Context, loop: Loop) -> list[str]:
    """The fault of an orbit that is really steady, or several turns of another."""
    simpler = loop if loop.is_steady else reduce_fine(context, loop)
    if simpler is loop:
        return []
    if simpler.is_steady:
        return ["it is a steady solution, and no orbit"]
    turns = round(loop.period / simpler.period)
    return [f"it repeats a shorter orbit {turns} times, which has T={simpler.period:.7g}"]


def _mismatch(context: Context, loop: Loop) -> float:
    """By how much the user's own expression changes F, if by more than round-off and aliasing.

    It is the root mean square of its difference from the compiled rates along the loop; else 0.
    """
    problem, ranks, count = context.problem, context.ranks, 1 if loop.is_steady else TIMES
    squares = np.zeros(2)  # of the difference, and of the rates
    for index in range(count):
        state = loop.states(np.array([index / count * loop.period]))
        if index % ranks.size == ranks.rank:
            with np.errstate(all="ignore"):
                compiled, written = vector_field(problem, state), problem.rates(state)
                squares += np.linalg.norm(compiled - written) ** 2, np.linalg.norm(compiled) ** 2
    gap, rates = np.sqrt(ranks.sum(squares) / count).tolist()
    size = term_size(loop, rate_of(problem, loop)) + rates
    tails = map(tail, loop.envelopes[:-1])
    aliasing = 0 if problem.definition.is_polynomial else ALIASING * max(tails, default=0)
    return 0.0 if gap <= largest_residual(problem, loop) + (SAME_RATES + aliasing) * size else gap
