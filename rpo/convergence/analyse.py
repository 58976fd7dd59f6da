"""Analyse and verify a converged loop, which makes it a Solution."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from rpo.convergence.verification.closure import CLOSES, closure
from rpo.convergence.verification.residual import (
    INTERMEDIATE,
    largest_residual,
    residual_of,
    term_size,
)
from rpo.equation.problem import Problem
from rpo.io.settings import Settings
from rpo.io.solution import EQUILIBRIUM, ORBIT, RELATIVE_EQUILIBRIUM, Held, Solution
from rpo.orbits.decay import trimmed
from rpo.orbits.identity import invariants
from rpo.orbits.isotropy import symmetry_of
from rpo.orbits.loop import Loop
from rpo.orbits.subspace import Subspace
from rpo.parallel.job import Comm
from rpo.parallel.large import LARGE
from rpo.solvers.adapters import event
from rpo.stability.driver import floquet
from rpo.stability.spectrum import Spectrum
from rpo.symmetry.group import Element
from rpo.timestepping.rates import rate_of

# Modes below this share of the largest change no average, symmetry or invariant.
ROUND_OFF = 1e-12


def solution_of(
    problem: Problem, loop: Loop, period: float, closing: Element, subspace: Subspace,
    settings: Settings, comm: Comm, spectrum: Spectrum | None = None,
) -> Solution:  # fmt: skip
    """The loop, which `closing` closes after `period`, with its spectrum, symmetry and checks."""
    loop = loop.in_phase()
    with event("Floquet"):
        inside = subspace_of(loop, subspace.names or settings.get("subspace", ()))
        spectrum = spectrum or floquet(problem, loop, period, closing, comm, subspace=inside)
    if spectrum.family and comm.rank == 0:
        _announce_family(problem.name, loop.is_steady)
    # A solution is checked and stored in the user's own units.
    problem = problem.scaled(None)
    loop = loop.on(problem.group)
    with event("Verify"):
        gap = closure(problem, loop, period, spectrum.leading_exponent, comm)
    light, residual = trimmed(loop, ROUND_OFF), residual_of(problem, loop, comm)
    drift = closing.drift if loop.is_steady else loop.group.reduced(closing.drift)
    return Solution(
        problem=problem.name,
        parameters=problem.parameters,
        kind=kind_of(problem, loop),
        period=period,
        drift=tuple(drift.tolist()),
        discrete=closing.discrete,
        resolution=loop.resolution,
        residual=residual,
        closure=gap,
        verified=gap < CLOSES and residual <= largest_residual(problem, loop),
        spectrum=replace(spectrum, period=period),
        symmetry=symmetry_of(light, drift),
        averages=averages_of(problem, light),
        settings=settings,
        generators=loop.group.names,
        source=problem.source,
        equation=problem.definition.text,
        record=problem.record(),
        invariants=invariants(light),
        load_loop=Held(loop if loop.shared else loop.among(None)),
    )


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
    return subspace if subspace.holds(loop.path(3)) else None


@cache
def _announce_family(name: str, steady: bool) -> None:
    """Once for each equation."""
    logging.getLogger("rpo").warning(
        "the %s of %s form a continuous family: it conserves a quantity, or has a symmetry that is "
        "not declared; each one stored is just one member",
        "steady states" if steady else "orbits",
        name,
    )


def kind_of(problem: Problem, loop: Loop) -> str:
    """Whether a solution is an orbit, moves along the group only, or does not move."""
    if not loop.is_steady:
        return ORBIT
    motion = np.tensordot(loop.drift, loop.group.tangents(loop.coefficients), 1)
    moves = np.linalg.norm(motion) > INTERMEDIATE * term_size(loop, rate_of(problem, loop))
    return RELATIVE_EQUILIBRIUM if moves else EQUILIBRIUM
