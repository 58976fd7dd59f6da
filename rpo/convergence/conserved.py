"""Newton's method on a family of solutions, along which the plain method is singular."""

import numpy as np
from mpi4py import MPI

from rpo.convergence.verification.residual import residual_of
from rpo.equation.problem import Problem
from rpo.orbits.loop import Loop
from rpo.solvers.snes import Method, Stage, run_snes
from rpo.systems.choice import system_for
from rpo.timestepping.rates import rate_of

# Up to this many conserved quantities are tried.
MAX_CONSERVED = 4
# The unfolded solution must solve the equation itself to this many times the tolerance.
SLACK = 10.0
# A linear part whose growth rates are below this share of its frequencies damps nothing.
UNDAMPED = 1e-9


def member_of_family(problem: Problem, loop: Loop, method: Method, tolerance: float) -> Loop | None:
    """A solution near `loop` if the equation conserves some quantities; None if there is none.

    For each quantity, a forcing that would change it gets an unknown amount, and one direction of
    the loop is held. On a true solution every amount is zero.
    """
    if _damps_waves(problem, loop):
        return None
    rate, size = rate_of(problem, loop), problem.space.degrees_of_freedom(loop.shape)
    comm = loop.ranks or MPI.COMM_SELF
    for count in range(1, min(MAX_CONSERVED, size - (not loop.is_steady)) + 1):
        with system_for(problem, loop, comm, phase=method.phase, unfold=count) as system:
            outcome = run_snes(system, Stage.REFINE, method, tolerance, rate)
            solved = system.loop(outcome.vector)
        if outcome.residual < SLACK * tolerance and solved.period > 0:
            unforced = residual_of(problem, solved, comm) < SLACK * tolerance
            return solved if unforced else None
    return None


def _damps_waves(problem: Problem, loop: Loop) -> bool:
    """Whether it is a dissipative PDE. Those are many, and their failures are not worth a retry."""
    if not problem.space.dimension:
        return False
    wavenumbers = problem.space.wavenumbers(loop.shape).reshape(problem.space.dimension, -1)
    values = problem.linear_operator(wavenumbers).eigenvalues()
    return bool(np.abs(values.real).max() > UNDAMPED * np.abs(values).max())
