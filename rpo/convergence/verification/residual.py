"""The size of ‖F‖₂, and how small it must be at each stage of a solve."""

from __future__ import annotations

import numpy as np

from rpo.equation.problem import Problem
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm
from rpo.systems.choice import system_for
from rpo.timestepping.etdrk4 import ode_jacobians
from rpo.timestepping.rates import rate_of

# Residuals relative to σ‖β‖, which is about the size of each term of F.
ROUGH, INTERMEDIATE, FINE, NOISE = 3e-5, 2e-6, 2e-12, 3e-14
RESIDUAL = 1e-9
# A Fourier sum leaves an error of about this share of a variable's size at every time.
SUM_ERROR = 2e-15


def tolerance_for(loop: Loop, rate: float, relative: float = FINE) -> float:
    size = term_size(loop, rate)
    return relative * size if relative > FINE else max(min(FINE * size, RESIDUAL / 2), NOISE * size)


def largest_residual(problem: Problem, loop: Loop) -> float:
    """The bound on ‖F‖₂ of a verified solution: 1e-9, or round-off if that is larger."""
    noise = max(NOISE * term_size(loop, rate_of(problem, loop)), round_off(problem, loop))
    return max(RESIDUAL, 3 * noise)


def round_off(problem: Problem, loop: Loop) -> float:
    """The ‖F‖₂ that a stiff ODE's Jacobian makes of the rounding errors in an orbit's values."""
    if loop.shape or loop.is_steady:
        return 0.0
    count = len(loop.coefficients)
    frames, pace = loop.frames(count), count * loop.weights(count)
    sizes = np.abs(problem.space.basis(())) @ np.sqrt((np.abs(frames) ** 2).mean(axis=0))
    errors = np.nan_to_num(ode_jacobians(problem, frames), posinf=0, neginf=0) * sizes
    return SUM_ERROR * float(np.sqrt(np.mean(pace**2 * (errors**2).sum(axis=(1, 2)))))


def term_size(loop: Loop, rate: float) -> float:
    """σ‖β‖, about the size of each term of F. An angle counts as a radian at least."""
    return rate * (float(np.hypot(loop.norm(), len(loop.group.space.angles) ** 0.5)) or 1.0)


def residual_of(problem: Problem, loop: Loop, comm: Comm) -> float:
    """‖F‖₂."""
    with system_for(problem, loop, comm, hold=True) as system:
        return system.norm(system.residual(system.start))
