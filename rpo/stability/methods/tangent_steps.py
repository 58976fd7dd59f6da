"""Short trials that tell with what step, precision and number of vectors to carry tangents."""

import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.equation.problem import Problem
from rpo.kernels.simd.batches import DOUBLE, SINGLE, SINGLE_ERROR
from rpo.parallel.job import Comm
from rpo.timestepping.etdrk4 import Etdrk4
from rpo.timestepping.sharing import flow_for

# A step is stable if noise, after so many of them, is this near to where half the step takes it.
# Until then it is cut by the third number.
TRIAL_STEPS, TRIAL_ERROR, TRIAL_CUT = 32, 0.05, 1.3
# Tangents that blow up get shorter steps, down to this share of the first.
SHORTEST_STEP = 1e-3
# Beyond the wanted vectors come at least this many more, and up to as many again, until the last
# should shrink by this logarithm beside them in one pass.
SPARE, SEPARATION = 4, 12.0
# On a plane the linear part understates the gaps, and from this σT a third as many again will do.
LONG = 5.0


def fits_single(problem: Problem, state: Array, step: float) -> bool:
    """Whether the equation's numbers lie within the range of single precision."""
    noise = problem.space.random(np.random.default_rng(0), shape := state.shape[1:])[None]
    single, double = (
        Etdrk4(problem, shape, step, step, 1, precision).carry(state, noise)[1] - noise
        for precision in (SINGLE, DOUBLE)
    )
    return bool(np.linalg.norm(single - double) < SINGLE_ERROR * np.linalg.norm(double))


def stable_step(problem: Problem, states: Array, step: float, shortest: float, comm: Comm) -> float:
    """The step, or less if the short waves of a tangent need it at any of the states.

    The solution itself cannot tell: it hardly has such waves, and a steady one has no error.
    """
    noise = problem.space.random(np.random.default_rng(0), shape := states.shape[2:], np.inf)[None]

    def carried(state: Array, duration: float, step: float) -> Array:
        with flow_for(problem, shape, duration, step, comm, 1) as flow:
            return flow.carry(state, noise)[1]

    for state in states:
        while step > shortest:
            coarse, fine = (carried(state, TRIAL_STEPS * step, h) for h in (step, step / 2))
            with np.errstate(all="ignore"):
                if np.linalg.norm(coarse - fine) <= TRIAL_ERROR * np.linalg.norm(fine) < np.inf:
                    break
            step /= TRIAL_CUT
    return step


def vectors_for(problem: Problem, shape: Shape, wanted: int, period: float, rate: float) -> int:
    """How many vectors to iterate for `wanted` values, judged by the damping of the linear part."""
    space = problem.space
    growth = problem.linear(space.wavenumbers(shape)).real
    copies = space.free(shape) * (2 - space.per_field(space.real))
    growth = -np.sort(-np.repeat(growth.ravel(), copies.ravel()))
    most = wanted + wanted // 3 if len(shape) > 1 and rate * period > LONG else 2 * wanted
    gaps = (growth[min(wanted, len(growth) - 1)] - growth[:most]) * period
    return max(wanted + SPARE, int((gaps < SEPARATION).sum()))
