"""How small the residual ‖F‖₂ of a loop can be, and how small it must be."""

from __future__ import annotations

import math

import numpy as np

from rpo.convergence.context import options_for
from rpo.core.tolerances import ARITHMETIC_ROUND_OFF, TOLERANCES, TRANSFORM_ROUND_OFF
from rpo.equation.problem import Problem
from rpo.orbits.loop import Loop
from rpo.systems.system import System
from rpo.timestepping.rates import rate_of
from rpo.timestepping.vector_field import ode_jacobians

# The round-off in F relative to its terms, which pass through transforms in space and in time.
RESIDUAL_ROUND_OFF = 2.7 * TRANSFORM_ROUND_OFF
# The error of a Fourier sum at any one time, relative to the size of its variable.
SUM_ROUND_OFF = 1.8 * ARITHMETIC_ROUND_OFF
# A residual counts as round-off up to this many times the estimated level.
ROUND_OFF_MARGIN = 3
# A relative change that is far above round-off, and small enough for a linear response.
PERTURBATION = 1e-8


def term_size(loop: Loop, rate: float) -> float:
    """σ‖β‖, about the size of each term of F. An angle counts as at least one radian."""
    norm = math.hypot(loop.norm(), math.sqrt(len(loop.group.space.angles)))
    return rate * (norm or 1.0)


def tolerance_for(loop: Loop, rate: float, relative: float = TOLERANCES.fine_residual) -> float:
    """The ‖F‖₂ that a solve aims at. A fine one also meets the absolute bound, if it can."""
    size = term_size(loop, rate)
    if relative > TOLERANCES.fine_residual:
        return relative * size
    wanted = min(TOLERANCES.fine_residual * size, TOLERANCES.verified_residual / 2)
    return max(wanted, RESIDUAL_ROUND_OFF * size)


def largest_residual(problem: Problem, loop: Loop, residual: float = math.inf) -> float:
    """The bound on ‖F‖₂ of a verified solution: 1e-9, or round-off if that is larger.

    Measuring round-off takes time, so it is skipped if the loop's `residual` passes without it.
    """
    if residual <= TOLERANCES.verified_residual:
        return TOLERANCES.verified_residual
    with System(problem, loop, hold=True) as system:
        cancelling = TRANSFORM_ROUND_OFF * size_before_cancelling(system)
    in_terms = RESIDUAL_ROUND_OFF * term_size(loop, rate_of(problem, loop))
    round_off = max(in_terms, jacobian_round_off(problem, loop), cancelling)
    return max(TOLERANCES.verified_residual, ROUND_OFF_MARGIN * round_off)


def size_before_cancelling(system: System) -> float:
    """The size of the terms of F, from its response to a random relative change of each unknown.

    It far exceeds σ‖β‖ where large linear terms balance, as buoyancy and viscosity do.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(system.start))
    with np.errstate(all="ignore"):
        perturbed = system.residual(system.start * (1 + PERTURBATION * signs))
        size = system.norm(perturbed - system.residual(system.start)) / PERTURBATION
    return size if math.isfinite(size) else 0.0


def jacobian_round_off(problem: Problem, loop: Loop) -> float:
    """The ‖F‖₂ into which a stiff ODE's Jacobian magnifies the round-off of an orbit's values."""
    if loop.is_steady or not options_for(problem).has_small_jacobian:
        return 0.0
    count = loop.frequencies
    frames, dt_ds = loop.frames(count), count * loop.weights(count)
    sizes = np.abs(problem.space.basis(())) @ np.sqrt((np.abs(frames) ** 2).mean(axis=0))
    errors = np.nan_to_num(ode_jacobians(problem, frames), posinf=0, neginf=0) * sizes
    return SUM_ROUND_OFF * float(np.sqrt(np.mean(dt_ds**2 * (errors**2).sum(axis=(1, 2)))))
