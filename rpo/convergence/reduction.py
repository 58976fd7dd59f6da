"""Decide whether a loop is steady, or several turns of a shorter orbit.

No fixed distance can tell: a cycle just past a period doubling lies arbitrarily near to two turns
of its parent, and a small oscillation arbitrarily near to its mean. So the simpler candidate is
solved as well, and it replaces the loop only if the two agree to the solver's accuracy.

All distances here are relative to the size of the states.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rpo.convergence.attempts import converge
from rpo.convergence.context import Context
from rpo.convergence.failures import ConvergenceFailure
from rpo.convergence.resolution import resolve
from rpo.convergence.solves import descend, polish
from rpo.convergence.verification.residual import term_size
from rpo.core.errors import Failure
from rpo.core.fourier import ladder
from rpo.core.tolerances import NEGLIGIBLE
from rpo.orbits import least_period
from rpo.orbits.decay import truncation
from rpo.orbits.loop import Loop
from rpo.solvers.driver import Watch
from rpo.symmetry.alignment import align
from rpo.systems.system import residual_norm
from rpo.timestepping.rates import frame_velocity, rate_of

# A coarse solution that is farther than these from a repeat, or from a steady state, is neither.
COARSE_REPEAT, COARSE_STEADY = 2e-2, 5e-3
# Likewise after Newton's method. Its error is largest at a pitchfork, where it is the cube root of
# the residual, about 1e-4.
FINE_DISTANCE = 1e-3
# A steady state with a smaller norm is the zero state, if that is a solution.
COARSE_ZERO, FINE_ZERO = 2e-5, 2e-7
# A coarse solution's error is its relative residual times a condition number. A distance that
# would need a larger one than this hints at a bifurcation nearby.
USUAL_CONDITION = 30
# Two solutions are the same if they differ by no more than this many times their estimated error.
MARGIN = 10
# An iterate has collapsed once it is nearly steady, and has this share of the guess's amplitude.
SHRUNK = 0.1
# Each reduction at least halves the number of turns, so no loop needs as many.
MAX_REDUCTIONS = 20


class Audits:
    """Picks which of a search's evident repeats are examined by Newton's method all the same.

    For each number of turns they are the 1st, 4th, 16th and so on. That finds a cycle which is
    hidden in the error of the coarse stage, at a cost that fades as the search goes on.
    """

    RATIO = 4

    def __init__(self) -> None:
        self._counts: Counter[int] = Counter()

    def is_due(self, turns: int) -> bool:
        """Count one more repeat with so many turns, and say whether to examine it."""
        self._counts[turns] += 1
        count = self._counts[turns]
        return bool(count == self.RATIO ** round(math.log(count, self.RATIO)))


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A simpler loop that a given one lies near."""

    loop: Loop
    turns: int
    """How often the given loop goes round it; 0 if it is steady."""
    distance: float


def reduce_coarse(context: Context, loop: Loop, audits: Audits | None = None) -> Loop:
    """The simplest form of a coarse solution. It has been refined if that was needed to decide.

    With `audits`, a candidate within the loop's own error is accepted without refinement, unless
    an audit is due.
    """
    for _ in range(MAX_REDUCTIONS):
        if loop.is_steady:
            return _snap_to_zero(context, loop, COARSE_ZERO)
        candidates = list(_candidates(context, loop, COARSE_STEADY, COARSE_REPEAT))
        if not candidates:
            break
        error = _coarse_error(context, loop)
        evident = next((each for each in candidates if each.distance <= error), None)
        if evident is None or audits is None or audits.is_due(evident.turns):
            refined = resolve(context, least_period.best_frame(loop))
            # A failure speaks for the candidate: the Jacobian of a steady "orbit" is singular.
            if not isinstance(refined, Failure):
                return reduce_fine(context, refined)
        simpler = (evident or candidates[0]).loop
        loop = simpler if simpler.is_steady else descend(context, simpler).loop
    return least_period.best_frame(loop)


def reduce_fine(context: Context, loop: Loop) -> Loop:
    """The simplest form of a solution of Newton's method: `loop` itself if it has no other."""
    if loop.is_steady:
        return _snap_to_zero(context, loop, FINE_ZERO)
    error = None
    for candidate in _candidates(context, loop, FINE_DISTANCE, FINE_DISTANCE):
        if candidate.distance <= MARGIN * _truncation_error(loop):
            return _snap_to_zero(context, candidate.loop, FINE_ZERO)
        simpler = converge(context, candidate.loop)
        if isinstance(simpler, Failure):
            continue
        if error is None:  # near a solution, the next Newton step measures the error
            error = _distance(loop, polish(context, loop))
        if not _distance(loop, simpler, candidate.turns) > MARGIN * error:
            return _snap_to_zero(context, simpler, FINE_ZERO)
    return loop


def restore_symmetry(context: Context, loop: Loop, discrete: str | None) -> Loop | Failure:
    """A solution that closes after the symmetry `discrete` to the solver's accuracy.

    Next to a symmetry-breaking bifurcation, the solver may slide to an orbit that only nearly
    closes. Its first part is then closed up and solved again. Any other loop is returned as it is.
    """
    if discrete is None or loop.is_steady:
        return loop
    period = loop.period * least_period.closing_share(loop, discrete)
    closing, distance = least_period.closing_fit(loop, period, discrete, COARSE_REPEAT)
    if not MARGIN * _truncation_error(loop) < distance < COARSE_REPEAT:
        return loop
    if loop.time_map.is_uniform:
        closed = loop.piece(period, loop.resolution.time, closing)
    else:
        closed = Loop.time_mapped(loop.group, loop.states, period, closing)
    points = ladder(loop.resolution.time * closed.period / loop.period - 1)
    solved = converge(context, closed.resized(loop.resolution.with_time(points)))
    return solved if isinstance(solved, Failure) else reduce_fine(context, solved)


def collapse_watch(guess: Loop) -> Watch:
    """What ends the coarse solve of an orbit once the iterates have all but become steady.

    The solver would approach the steady state slowly, since its period is arbitrary.
    """
    limit = min(COARSE_STEADY, SHRUNK * least_period.unsteadiness(guess))

    def watch(iterate: Loop) -> Failure | None:
        has_collapsed = least_period.unsteadiness(iterate, limit) < limit
        return Failure(ConvergenceFailure.BECAME_STEADY) if has_collapsed else None

    return watch


def as_steady(context: Context, loop: Loop) -> Loop:
    """The first state of a loop, as a steady loop in the frame in which it moves least."""
    state = loop.states(0.0)
    velocity = frame_velocity(context.problem, state, context.comm)[0]
    return Loop.steady(loop.group, state, context.ranks.agree(velocity)).distributed_like(loop)


def _candidates(context: Context, loop: Loop, steady: float, repeat: float) -> Iterator[_Candidate]:
    """The steady state and the shorter orbits within these two distances, the simplest first."""
    distance = least_period.unsteadiness(loop, steady)
    if distance < steady:
        yield _Candidate(as_steady(context, loop), 0, distance)
    if distance > NEGLIGIBLE:
        for each in least_period.near_repeats(loop, repeat):
            yield _Candidate(least_period.shortened(loop, each), each.turns, each.distance)


def _snap_to_zero(context: Context, loop: Loop, below: float) -> Loop:
    """The zero state in place of a tiny steady one, since no relative tolerance can reach it."""
    if not (loop.is_steady and 0 < loop.norm() < below):
        return loop
    zero = np.zeros_like(loop.mean_state())
    speed = frame_velocity(context.problem, zero)[1]
    return replace(loop.with_harmonics({}), drift=0 * loop.drift) if speed == 0 else loop


def _coarse_error(context: Context, loop: Loop) -> float:
    """The likely distance of a coarse solution from the exact one at its resolution."""
    problem = context.problem
    residual = residual_norm(problem, loop) / term_size(loop, rate_of(problem, loop))
    return USUAL_CONDITION * context.ranks.agree(residual) + NEGLIGIBLE


def _truncation_error(loop: Loop) -> float:
    """How far aliasing and round-off may take a solution from a symmetry that it has."""
    return max(NEGLIGIBLE, truncation(loop))


def _distance(loop: Loop, other: Loop, turns: int = 1) -> float:
    """How far a loop is from `turns` turns of another that starts beside it, up to the group."""
    fractions = least_period.FRACTIONS[: least_period.FITTED_TIMES]
    states = loop.states(fractions * loop.period)
    others = loop.group.space.resize(other.states(fractions * turns * other.period), loop.shape)
    if not np.isfinite(others).all():
        return math.inf
    return max(align(loop.group, target, state)[1] for target, state in zip(states, others))
