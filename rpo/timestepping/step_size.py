"""The choice of a time step by trial: the first of some candidates whose error is small enough."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import count, pairwise, takewhile
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from rpo.core.arrays import Array
from rpo.core.deadline import NEVER, Deadline
from rpo.equation.problem import Problem
from rpo.parallel.ranks import rank_group
from rpo.timestepping.etdrk4 import Etdrk4

if TYPE_CHECKING:
    from rpo.parallel.job import Comm

Candidate = TypeVar("Candidate")

# The numbers of steps that `accurate_step` tries. Each is √2 times the last, and so at fourth order
# has a quarter of its error. The two results then differ by three times the smaller error.
STEP_COUNTS = sorted({round(2 ** (k / 2)) for k in range(2, 30)})
DIFFERENCE_OVER_ERROR = 3
# A step is stable if white noise, after so many steps, is this near to where half the step takes
# it. An unstable step fails that by far. Each candidate is shorter than the last by the third one.
STABILITY_STEPS, STABILITY_ERROR, STABILITY_RATIO = 32, 0.05, 1.3


def choose_step(
    candidates: Iterable[Candidate],
    trial: Callable[[Candidate], tuple[Array, Array]],
    tolerance: float,
    size: Callable[[Array], float | np.floating] = np.linalg.norm,
    comm: Comm | None = None,
) -> Candidate | None:
    """The first candidate that passes its trial, or None. A blow-up never passes.

    Args:
        candidates: Steps or numbers of steps, the cheapest first.
        trial: Gives the same result twice for a candidate, the second time with shorter steps.
        tolerance: It passes if ‖coarse - fine‖ ≤ tolerance × size(fine).
        size: The norm that the difference is relative to.
        comm: Ranks that call this together. The verdict of the first holds for all.
    """
    for candidate in candidates:
        coarse, fine = trial(candidate)
        with np.errstate(all="ignore"):
            passes = bool(np.linalg.norm(coarse - fine) <= tolerance * size(fine) < math.inf)
        if rank_group(comm).agree(passes):
            return candidate
    return None


def accurate_step(
    problem: Problem,
    states: Array,
    duration: float,
    error: float,
    longest: float = math.inf,
    comm: Comm | None = None,
    deadline: Deadline = NEVER,
) -> float:
    """The step with which ETDRK4 takes each state through `duration` accurately; 0 if none does.

    Args:
        problem: The equation.
        states: Where to try, as (count, field, *modes).
        duration: The time over which the error is measured.
        error: The root mean square error that is allowed, relative to the states.
        longest: No longer step is tried.
        comm: Ranks that call this together.
        deadline: No further step is tried once it has passed.
    """

    @lru_cache(maxsize=2)
    def ends(steps: int) -> Array:
        flow = Etdrk4(problem, states.shape[2:], duration, duration / steps, comm=comm)
        return np.array([flow.path(state, 1)[1] for state in states])

    pairs = pairwise(steps for steps in STEP_COUNTS if duration / steps <= longest)
    chosen = choose_step(
        takewhile(lambda _: not deadline.passed(comm), pairs),
        lambda pair: (ends(pair[0]), ends(pair[1])),
        DIFFERENCE_OVER_ERROR * error,
        lambda fine: np.linalg.norm(problem.group.modulo_offsets(fine)),
        comm,
    )
    return duration / chosen[1] if chosen else 0.0


def stable_step(
    problem: Problem, states: Array, step: float, shortest: float, comm: Comm | None = None
) -> float:
    """`step`, or less if the short waves of a tangent need it at any of the states.

    The solution itself cannot tell: it hardly has such waves, and a steady one has no error. The
    result is at least `shortest`, unless `step` is less.
    """
    shape = states.shape[2:]
    noise = problem.space.random(np.random.default_rng(0), shape, np.inf)[None]

    def stable_at(state: Array, longest: float) -> float:
        def trial(step: float) -> tuple[Array, Array]:
            duration = STABILITY_STEPS * step
            flows = (Etdrk4(problem, shape, duration, h, 1, comm=comm) for h in (step, step / 2))
            coarse, fine = (flow.carry(state, noise)[1] for flow in flows)
            return coarse, fine

        steps = takewhile(lambda h: h > shortest, (longest / STABILITY_RATIO**k for k in count()))
        return choose_step(steps, trial, STABILITY_ERROR, comm=comm) or min(longest, shortest)

    for state in states:
        step = stable_at(state, step)
    return step
