"""Make a `Solution` of a converged loop, with its spectrum, symmetries, averages and checks."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache

import numpy as np

from rpo.convergence.analysis.fundamental_period import Periodic, to_fundamental_period
from rpo.convergence.analysis.period_error import with_period_error
from rpo.convergence.context import GRACE_SECONDS, Context
from rpo.convergence.failures import ConvergenceFailure
from rpo.convergence.verification.checks import verify_loop
from rpo.convergence.verification.residual import term_size
from rpo.core.errors import Failure, NotFound
from rpo.core.tolerances import NEGLIGIBLE, TOLERANCES
from rpo.core.version import VERSION
from rpo.equation.problem import Problem
from rpo.io.settings import Settings
from rpo.io.solution import EQUILIBRIUM, ORBIT, RELATIVE_EQUILIBRIUM, Held, Solution
from rpo.orbits.decay import trimmed
from rpo.orbits.identity import invariants
from rpo.orbits.isotropy import symmetry_of
from rpo.orbits.loop import Loop
from rpo.orbits.subspace import Subspace
from rpo.parallel.large import LARGE
from rpo.solvers.adapters import event
from rpo.stability.driver import floquet
from rpo.stability.spectrum import Spectrum
from rpo.timestepping.rates import rate_of

log = logging.getLogger("rpo")


def analyse(
    context: Context,
    loop: Loop,
    discrete: str | None,
    settings: Settings,
    spectrum: Spectrum | None = None,
) -> Solution | Failure:
    """The `Solution` of a converged loop at the resolution that it has, verified or not.

    The spectrum comes before the verification, which needs the leading exponent. Neither stops at
    the deadline, since a solution that has been found would then be lost.

    Args:
        context: The problem and the options.
        loop: A solution of Newton's method.
        discrete: The discrete symmetry after which it closes, if any.
        settings: How it was found.
        spectrum: Its Floquet spectrum, if that is known.
    """
    loop, period_error = with_period_error(context, loop)
    subspace = context.subspace
    if subspace and subspace.names:
        loop = subspace.recentred(loop)
        if not _lies_in(subspace, loop):
            return Failure(ConvergenceFailure.LEFT_SUBSPACE)
    periodic = to_fundamental_period(context, loop, discrete)
    if isinstance(periodic, Failure):
        return periodic
    periodic = periodic._replace(loop=periodic.loop.in_phase())
    settings = _completed(context, settings, period_error * periodic.period)

    with _announcing_overtime(context):
        found = spectrum or _spectrum(context, periodic, settings)
        if isinstance(found, Failure):
            return found
        if found.family and context.comm.rank == 0:
            _announce_family(context.problem.name, loop.is_steady)
        return _solution(context, periodic, found, settings)


def kind_of(problem: Problem, loop: Loop) -> str:
    """Whether a solution is an orbit, moves along the group only, or does not move."""
    if not loop.is_steady:
        return ORBIT
    motion = np.tensordot(loop.drift, loop.group.tangents(loop.coefficients), 1)
    error = TOLERANCES.intermediate_residual * term_size(loop, rate_of(problem, loop))
    return RELATIVE_EQUILIBRIUM if np.linalg.norm(motion) > error else EQUILIBRIUM


def averages_of(problem: Problem, loop: Loop) -> dict[str, float]:
    """The time average of each observable."""
    times = loop.times_of(loop.frequencies * (1 + bool(loop.clock)))
    frames, weights = loop.own_frames(times), loop.weights(len(times))
    # The observables are evaluated on a padded grid, with a copy for each of their terms.
    batches = np.array_split(frames, min(len(frames), 1 + frames.size // LARGE))
    observed = [problem.observe(batch) for batch in batches]
    return {
        name: float(weights @ times.joined(np.concatenate([each[name] for each in observed])))
        for name in observed[0]
    }


def subspace_of(loop: Loop, names: Sequence[str]) -> Subspace | None:
    """The subspace with these names, if there are any and the loop lies in it."""
    if not names:
        return None
    subspace = Subspace(loop.group, names)
    return subspace if _lies_in(subspace, loop) else None


def _lies_in(subspace: Subspace, loop: Loop) -> bool:
    """The subspace is invariant, so a few states of the loop tell."""
    return subspace.holds(loop.path(3))


def _completed(context: Context, settings: Settings, period_error: float) -> Settings:
    """The caller's settings, with those that every solution records."""
    solver = context.solver
    settings = {**settings, "solver": solver.solver, "phase": solver.phase, "rpo": VERSION}
    settings.pop("period_error", None)  # that of a stored solution which is being refined
    if period_error:
        settings["period_error"] = period_error
    return settings


def _spectrum(context: Context, periodic: Periodic, settings: Settings) -> Spectrum | Failure:
    names = context.subspace.names if context.subspace else ()
    subspace = subspace_of(periodic.loop, names or settings.get("subspace", ()))
    with event("Floquet"):
        try:
            return floquet(context.problem, *periodic, context.comm, subspace=subspace)
        except NotFound as error:  # SHIM
            assert error.reason
            return Failure(error.reason, str(error))


def _solution(
    context: Context, periodic: Periodic, spectrum: Spectrum, settings: Settings
) -> Solution:
    """Verify a loop and describe it, both in the user's own units."""
    problem = context.problem.scaled(None)
    loop, period, closing = periodic.loop.on(problem.group), periodic.period, periodic.closing
    with event("Verify"):
        checks = verify_loop(problem, loop, period, spectrum.leading_exponent, context.comm)
    significant = trimmed(loop, NEGLIGIBLE)
    drift = closing.drift if loop.is_steady else loop.group.reduced(closing.drift)
    return Solution(
        problem=problem.name,
        parameters=problem.parameters,
        kind=kind_of(problem, loop),
        period=period,
        drift=tuple(drift.tolist()),
        discrete=closing.discrete,
        resolution=loop.resolution,
        residual=checks.residual,
        closure=checks.closure,
        verified=checks.passed,
        spectrum=replace(spectrum, period=period),
        symmetry=symmetry_of(significant, drift),
        averages=averages_of(problem, significant),
        settings=settings,
        generators=loop.group.names,
        source=problem.source,
        equation=problem.definition.text,
        record=problem.record(),
        invariants=invariants(significant),
        load_loop=Held(loop if loop.shared else loop.among(None)),
    )


@contextmanager
def _announcing_overtime(context: Context) -> Iterator[None]:
    """Tell the user why the job goes on, if the block outlasts the deadline."""
    seconds = max(context.deadline.extended(GRACE_SECONDS).remaining, 0)
    text = "time is up: finishing the spectrum and verification of one converged solution"
    timer = threading.Timer(seconds, log.warning, [text])
    if seconds < threading.TIMEOUT_MAX and context.comm.rank == 0:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


@cache
def _announce_family(name: str, is_steady: bool) -> None:
    """Warn, once for each equation, that its solutions are not isolated."""
    log.warning(
        "the %s of %s form a continuous family: it conserves a quantity, or has a symmetry that is "
        "not declared; each one stored is just one member",
        "steady states" if is_steady else "orbits",
        name,
    )
