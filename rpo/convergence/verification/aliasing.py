"""The spatial resolution that an equation needs, beyond what its solution's coefficients show.

A smooth solution may hide two things from its own Fourier series: a narrow coefficient of the
equation, which the grid steps over, and a steep function of the fields under a smoothing operator,
which the grid aliases.
"""

from __future__ import annotations

import numpy as np

from rpo.convergence.verification.residual import term_size
from rpo.core.arrays import Array, Shape
from rpo.core.tolerances import STRUCTURAL_ZERO
from rpo.equation.problem import Problem
from rpo.orbits.least_period import FRACTIONS
from rpo.orbits.loop import Loop
from rpo.timestepping.rates import rate_of
from rpo.timestepping.vector_field import vector_field

# Each trial multiplies the modes along one axis by this. Aliasing falls exponentially, so the
# difference between the two grids is about the error of the coarser one.
TRIAL_REFINEMENT = 1.5
# A term that needs more trials, or 17 times the modes of the solution, is not smooth.
MAX_TRIALS = 7
# The number of an orbit's states at which aliasing is measured.
STATES = 3


def shape_for_equation(problem: Problem, loop: Loop, decay: float) -> Shape:
    """The least shape, from the loop's own up, at which its rates are right to about `decay`."""
    definition, domain = problem.definition, problem.space.domain
    if definition.is_polynomial or not loop.shape:  # padding makes those rates exact
        return loop.shape
    shape = problem.resolving(loop.shape)
    if definition.has_corners:  # their aliasing falls too slowly to wait for
        return shape
    states = loop.states(FRACTIONS[: min(STATES, loop.frequencies)] * loop.period)
    allowed = max(decay, STRUCTURAL_ZERO) * term_size(loop, rate_of(problem, loop))
    rates = _rates(problem, states, shape)
    for axis in range(len(shape)):
        trial, trial_rates = shape, rates
        for _ in range(MAX_TRIALS):
            finer = (
                *trial[:axis],
                domain.refined(trial, TRIAL_REFINEMENT)[axis],
                *trial[axis + 1 :],
            )
            finer_rates = _rates(problem, states, finer)
            if not problem.space.norm(finer_rates - trial_rates).max() > allowed:
                shape, rates = trial, trial_rates
                break
            trial, trial_rates = finer, finer_rates
    return shape


def _rates(problem: Problem, states: Array, shape: Shape) -> Array:
    """The states' own modes of X(z), computed on the grid that belongs to `shape`."""
    space = problem.space
    with np.errstate(all="ignore"):
        rates = vector_field(problem, space.resize(states, shape))
    return space.resize(rates, space.shape_of(states))
