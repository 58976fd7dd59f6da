"""Check stored solutions afresh against their equation."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from mpi4py import MPI

from rpo.convergence import arguments
from rpo.convergence.analyse import subspace_of
from rpo.convergence.arguments import ProblemLike
from rpo.convergence.pipeline import Pipeline
from rpo.convergence.verification.closure import CLOSES, closure
from rpo.convergence.verification.residual import largest_residual, residual_of, term_size
from rpo.core.arrays import TAU
from rpo.core.errors import NotFound, unknown
from rpo.core.fourier import tail
from rpo.equation.problem import Problem
from rpo.io import inputs
from rpo.io.hdf5.amend import store_spectrum
from rpo.io.inputs import PathLike
from rpo.io.solution import Solution
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm, job, on_leader
from rpo.parallel.large import LARGE
from rpo.solvers.snes import SOLVERS, Method
from rpo.stability.agreement import disagreement
from rpo.stability.driver import floquet as floquet_of_loop
from rpo.stability.spectrum import Spectrum
from rpo.timestepping.etdrk4 import vector_field
from rpo.timestepping.rates import rate_of

# The compiled rates must match the user's to this share of the terms, at this many times. Expanded
# powers cancel, which costs some digits.
SAME_RATES, TIMES = 1e-9, 32
# A term that is no polynomial is aliased, by up to this many times the tail of the spectrum.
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


def verify(
    solution: Solution | PathLike,
    *,
    problem: ProblemLike | None = None,
    update: bool = False,
    comm: Comm | None = None,
) -> Verdict:
    """Check a solution's residual, closure, period, drift and spectrum afresh.

    The residual is evaluated by the compiled term, and again by the user's own expression.

    Args:
        solution: A solution, its file, or a catalogue of one.
        problem: Its equation, if that cannot be found from the file.
        update: Whether to store the new spectrum in the file if the old one is wrong and all else
            is right. The file is replaced in one step, and keeps everything else.
        comm: The ranks that call this together and share the work. By default each works alone.

    Returns:
        A verdict that is true if the solution passed. A spectrum that was replaced is no fault.

    Raises:
        InputError: The solution or its equation cannot be read, or there is no file to update.

    Example:
        >>> verdict = rpo.verify(rpo.published("cgle", 14))
        >>> bool(verdict), verdict.faults, verdict.spectrum.unstable_dimension
        (True, (), 4)
    """
    if comm is None:
        return verdict_on(inputs.one_solution(solution), problem, update, MPI.COMM_SELF)
    with job(comm) as world:
        return verdict_on(inputs.one_solution(solution), problem, update, world)


def verdict_on(solution: Solution, given: ProblemLike | None, update: bool, comm: Comm) -> Verdict:
    """`verify`, by the ranks of `comm` together."""
    problem = arguments.problem_of(solution, given, must_solve=False, comm=comm)
    loop = solution.loop_among(comm).on(problem.group)
    residual, mismatch = residual_of(problem, loop, comm), _mismatch(problem, loop, comm)
    start, end = loop.states(np.array([0, solution.period]))
    failed = {
        "its residual is too large": not residual <= largest_residual(problem, loop),
        "it does not solve the equation as written": mismatch != 0,
        "its period and drift do not belong to its coefficients": not (
            np.linalg.norm(problem.space.wrapped(problem.group.move(solution.closing, end) - start))
            <= CLOSES * np.linalg.norm(problem.space.embedded(start))
        ),
    }
    faults = [fault for fault, applies in failed.items() if applies]
    fresh = None
    try:
        if not faults:
            if _simplifies(problem, loop, comm):
                faults.append("it is steady, or repeats a shorter orbit")
            fresh = _spectrum(problem, loop, solution, comm)
    except NotFound as failure:
        faults.append(str(failure))
    exponent = (fresh or solution.spectrum).leading_exponent
    gap = closure(problem, loop, solution.period, exponent, comm)
    if not gap < CLOSES:
        faults.append("it does not close under time integration")
    verdict = Verdict(float(np.hypot(residual, mismatch)), gap, tuple(faults), fresh)
    frequency = 0.0 if loop.is_steady else TAU / solution.period
    if fresh is None or not (wrong := disagreement(solution.spectrum, fresh, frequency)):
        return verdict
    if update and verdict:
        on_leader(comm, partial(store_spectrum, solution, fresh))
        return replace(verdict, corrected=wrong)
    return replace(verdict, faults=(*faults, f"its stored spectrum is wrong: {wrong}"))


def floquet(
    solution: Solution | PathLike,
    count: int | None = None,
    *,
    vectors: bool = False,
    solver: str = "auto",
    problem: ProblemLike | None = None,
    comm: Comm | None = None,
) -> Spectrum:
    """Compute the leading Floquet values of an orbit, or eigenvalues of a steady state, afresh.

    Args:
        solution: A solution, its file, or a catalogue of one.
        count: How many values. By default at least 18, all unstable ones, and enough to give the
            Kaplan-Yorke dimension.
        vectors: Whether to find the Floquet vectors too.
        solver: "dense" for a whole basis, "krylov" for iteration on a few vectors, or "auto".
        problem: Its equation, if that cannot be found from the file.
        comm: The ranks that share the tangent vectors; by default all.

    Returns:
        The spectrum, in units of 1/time, with an error for each value.

    Raises:
        InputError: An argument is wrong, or the solution or its equation cannot be read.
        NotFound: The linearised equation could not be integrated.

    Example:
        >>> spectrum = rpo.floquet(rpo.published("cgle", 14), 8)
        >>> spectrum.unstable_dimension, round(spectrum.leading_exponent, 3)
        (4, 1.882)
    """
    with job(comm) as world:
        if solver not in SOLVERS:
            raise unknown("solver", solver, SOLVERS)
        solution = inputs.one_solution(solution)
        problem = arguments.problem_of(solution, problem, comm=world)
        spectrum = _spectrum(
            problem,
            solution.loop_among(world).on(problem.group),
            solution,
            world,
            None if count is None else inputs.whole("count", count, 1),
            None if solver == "auto" else solver == "dense",
            vectors,
        )
    if spectrum.vectors is None:
        return spectrum
    return replace(spectrum, vectors=spectrum.vectors[:, :, : len(problem.space.declared.fields)])


def _spectrum(
    problem: Problem, loop: Loop, solution: Solution, comm: Comm,
    count: int | None = None, dense: bool | None = None, vectors: bool = False,
) -> Spectrum:  # fmt: skip
    return floquet_of_loop(
        problem,
        loop,
        solution.period,
        solution.closing,
        comm,
        count=count,
        dense=dense,
        vectors=vectors,
        subspace=subspace_of(loop, solution.settings.get("subspace", ())),
    )


def _simplifies(problem: Problem, loop: Loop, comm: Comm) -> bool:
    if loop.is_steady:
        return False
    return Pipeline(problem, Method(), comm).simplified(loop) is not loop


def _mismatch(problem: Problem, loop: Loop, comm: Comm) -> float:
    """By how much the user's own expression changes F, if by more than round-off and aliasing.

    It is the root mean square of its difference from the compiled rates along the loop; else 0.
    """
    count = 1 if loop.is_steady else TIMES
    squares = np.zeros(2)  # of the difference, and of the rates
    numbers = count * math.prod(loop.whole_shape[1:])
    batches = np.array_split(np.arange(count), min(count, 1 + numbers // LARGE))
    for number, batch in enumerate(batches):
        states = loop.states(batch / count * loop.period)
        if number % comm.size == comm.rank:
            with np.errstate(all="ignore"):
                compiled = vector_field(problem, states)
                written = np.concatenate([problem.rates(state[None]) for state in states])
                squares += np.linalg.norm(compiled - written) ** 2, np.linalg.norm(compiled) ** 2
    gap, rates = np.sqrt(comm.allreduce(squares) / count).tolist()
    size = term_size(loop, rate_of(problem, loop)) + rates
    tails = map(tail, loop.envelopes[:-1])
    aliasing = 0 if problem.definition.is_polynomial else ALIASING * max(tails, default=0)
    return 0.0 if gap <= largest_residual(problem, loop) + (SAME_RATES + aliasing) * size else gap
