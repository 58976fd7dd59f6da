"""Make a `Solution` of a converged loop, with its spectrum, symmetries, averages and checks."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from rpo.convergence.analysis.fundamental_period import Periodic, to_fundamental_period
from rpo.convergence.analysis.period_error import with_period_error
from rpo.convergence.context import Context
from rpo.convergence.failures import ConvergenceFailure
from rpo.convergence.verification.checks import Checks, verify_loop
from rpo.convergence.verification.residual import term_size
from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.core.tolerances import NEGLIGIBLE, TOLERANCES
from rpo.core.version import VERSION
from rpo.equation.problem import Problem
from rpo.io.settings import Settings
from rpo.io.solution import EQUILIBRIUM, ORBIT, RELATIVE_EQUILIBRIUM, LoopInMemory, Solution
from rpo.orbits.decay import trimmed
from rpo.orbits.identity import invariants
from rpo.orbits.isotropy import symmetry_of
from rpo.orbits.loop import Loop
from rpo.orbits.subspace import Subspace
from rpo.parallel.progress import stage
from rpo.solvers.adapters import event
from rpo.stability.floquet import DEFAULT_OPTIONS, floquet
from rpo.stability.options import SpectrumOptions
from rpo.stability.spectrum import Spectrum
from rpo.timestepping.rates import rate_of

log = logging.getLogger("rpo")


def analyse(
    context: Context,
    loop: Loop,
    discrete: str | None,
    settings: Settings,
    spectrum: Spectrum | None = None,
    options: SpectrumOptions = DEFAULT_OPTIONS,
) -> Solution | Failure:
    """The `Solution` of a converged loop at the resolution that it has, verified or not.

    The spectrum comes before the verification, which needs the leading exponent.

    Args:
        context: The problem and the options.
        loop: A solution of Newton's method.
        discrete: The discrete symmetry after which it closes, if any.
        settings: How it was found.
        spectrum: Its Floquet spectrum, if that is known.
        options: What is wanted of the spectrum otherwise.
    """
    loop, period_error = with_period_error(context, loop.distributed(context.comm))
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

    found = spectrum or spectrum_of(context, periodic, settings, options)
    if isinstance(found, Failure):
        return found
    if found.family and context.comm.rank == 0:
        _announce_family(context.problem.name, loop.is_steady)

    # A solution is checked and stored in the user's own units.
    context = replace(context, problem=context.problem.scaled(None))
    periodic = periodic._replace(loop=periodic.loop.on(context.problem.group))
    checks = verify_loop(context, periodic.loop, periodic.period, found.leading_exponent)
    if isinstance(checks, Failure):
        return checks
    return as_solution(context.problem, periodic, found, checks, settings)


def spectrum_of(
    context: Context, periodic: Periodic, settings: Settings, options: SpectrumOptions
) -> Spectrum | Failure:
    """The Floquet spectrum, and its part within any subspace that the solution was sought in."""
    names = (context.subspace.names if context.subspace else ()) or settings.get("subspace", ())
    options = replace(options, subspace=_subspace_of(periodic.loop, names))
    with event("Floquet"), stage("computing the spectrum"):
        return floquet(context.problem, *periodic, context.comm, options, context.last_deadline)


def options_for_stored(solution: Solution) -> SpectrumOptions:
    """The options for a stored solution's spectrum.

    The zero exponent of a bifurcation would pass for that of a family, so there the count is kept.
    """
    return SpectrumOptions(family=solution.spectrum.family if solution.bifurcation else None)


def as_solution(
    problem: Problem, periodic: Periodic, spectrum: Spectrum, checks: Checks, settings: Settings
) -> Solution:
    """The record of a loop, with its symmetries and averages. `problem` has the user's units."""
    loop, period, closing = periodic
    significant = trimmed(loop, NEGLIGIBLE)
    drift = closing.drift if loop.is_steady else loop.group.reduced(closing.drift)
    if checks.closure.pieces > 1:
        settings = {**settings, "closure_pieces": checks.closure.pieces}
    return Solution(
        problem=problem.name,
        parameters=problem.parameters,
        kind=kind_of(problem, loop),
        period=period,
        drift=tuple(drift.tolist()),
        discrete=closing.discrete,
        resolution=loop.resolution,
        residual=checks.residual,
        closure=checks.closure.gap,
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
        load_loop=LoopInMemory(loop if loop.layout.is_split else loop.gathered()),
    )


def kind_of(problem: Problem, loop: Loop) -> str:
    """Whether a solution is an orbit, moves along the group only, or does not move."""
    if not loop.is_steady:
        return ORBIT
    motion = np.tensordot(loop.drift, loop.group.tangents(loop.mean_state()), 1)
    error = TOLERANCES.intermediate_residual * term_size(loop, rate_of(problem, loop))
    return RELATIVE_EQUILIBRIUM if np.linalg.norm(motion) > error else EQUILIBRIUM


def averages_of(problem: Problem, loop: Loop) -> dict[str, float]:
    """The time average of each observable."""
    names = list(problem.definition.observables)
    if not names:
        return {}

    def observed(frames: Array) -> Array:
        values = problem.observe(frames)
        return np.stack([values[name] for name in names], axis=1)

    # The weights of a time map vary, so their products with the observables need more points.
    count = loop.frequencies * (1 if loop.time_map.is_uniform else 2)
    return dict(zip(names, (loop.weights(count) @ loop.map_frames(count, observed)).tolist()))


def _subspace_of(loop: Loop, names: Sequence[str]) -> Subspace | None:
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
    # These may be left from a stored solution which is being refined.
    settings.pop("period_error", None)
    settings.pop("closure_pieces", None)
    settings.pop("failure", None)
    if period_error:
        settings["period_error"] = period_error
    return settings


@cache
def _announce_family(name: str, is_steady: bool) -> None:
    """Warn, once for each equation, that its solutions are not isolated."""
    log.warning(
        "the %s of %s form a continuous family: it conserves a quantity, or has a symmetry that is "
        "not declared; each one stored is just one member",
        "steady states" if is_steady else "orbits",
        name,
    )
