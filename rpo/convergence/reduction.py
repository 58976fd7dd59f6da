"""Decide whether a loop is steady, or several turns of a shorter orbit.

No fixed distance can tell: a cycle just past a period doubling lies arbitrarily near to two turns
of its parent, and a small oscillation arbitrarily near to its mean. So the simpler candidate is
solved as well, and the loop is replaced by it only if the two agree to the solver's accuracy.
docs/symmetry.md describes the steps.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rpo.convergence.verification.residual import residual_of, term_size
from rpo.core.errors import NotFound
from rpo.core.fourier import ladder
from rpo.equation.problem import Problem
from rpo.orbits import least_period as periods
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm
from rpo.symmetry.alignment import align
from rpo.timestepping.rates import frame_velocity, rate_of

# Distances here are relative to the size of the states.
# A rough solution that is farther than these from a repeat, or from a steady state, is neither.
ROUGHLY_REPEATS, ROUGHLY_STEADY = 2e-2, 5e-3
# Likewise after Newton's method. Its error is largest at a pitchfork, where it is the cube root
# of the residual, about 1e-4.
FINELY_SAME = 1e-3
# A rough solution's error is its relative residual times a condition number. A distance that
# would need a larger one than this hints at a bifurcation nearby, and is examined.
USUAL_CONDITION = 30
# Of the rough solutions that this rule calls p turns, the 1st, 4th, 16th ... are examined all the
# same. That finds a cycle hidden in the error of the rough stage, at a cost that fades.
AUDIT_RATIO = 4
# Two solutions are the same if they differ by no more than this many times their estimated error.
MARGIN = 10
# What round-off leaves of a distance that is zero.
ROUND_OFF = 1e-12
# A steady state below this norm is the zero state, if that is a solution: rough, and fine.
ROUGHLY_ZERO, FINELY_ZERO = 2e-5, 2e-7


class Steps(Protocol):
    """What a decision needs of the pipeline, which documents each member."""

    problem: Problem
    comm: Comm
    decay: float

    def descend(self, guess: Loop) -> tuple[Loop, float, object]: ...
    def converged(self, loop: Loop) -> Loop: ...
    def resolved(self, loop: Loop, decay: float) -> Loop: ...
    def overconverged(self, loop: Loop) -> Loop: ...


@dataclass(frozen=True, eq=False)
class Candidate:
    """A simpler loop that a given one lies near."""

    loop: Loop
    turns: int
    """How often the given loop goes round it; 0 if it is steady."""
    distance: float


class Reducer:
    """Reduces the solutions of one pipeline to steady states or to their least period."""

    def __init__(self, steps: Steps) -> None:
        self._steps = steps
        self._sightings: Counter[int] = Counter()

    def rough(self, loop: Loop, thorough: bool = False) -> Loop:
        """The simplest form of a rough solution.

        Args:
            loop: A solution of the rough stage.
            thorough: Examine every candidate with Newton's method, however plain the case.

        Returns:
            A rough solution, or a refined one if that was needed to decide.
        """
        if loop.is_steady:
            return self._zeroed(loop, ROUGHLY_ZERO)
        candidates = list(self._candidates(loop, ROUGHLY_STEADY, ROUGHLY_REPEATS))
        if not candidates:
            return periods.best_frame(loop)
        problem = self._steps.problem
        residual = residual_of(problem, loop, self._steps.comm)
        error = USUAL_CONDITION * residual / term_size(loop, rate_of(problem, loop)) + ROUND_OFF
        plain = next((each for each in candidates if each.distance <= error), None)
        if plain is None or thorough or self._is_audited(plain.turns):
            with suppress(NotFound):  # Newton's method is singular on a loop that is steady
                return self.fine(self._steps.resolved(periods.best_frame(loop), self._steps.decay))
        simpler = (plain or candidates[0]).loop
        if not simpler.is_steady:
            simpler = self._steps.descend(simpler)[0]
        return self.rough(simpler, thorough)

    def fine(self, loop: Loop) -> Loop:
        """The simplest form of a solution of Newton's method: `loop` itself if it has no other."""
        if loop.is_steady:
            return self._zeroed(loop, FINELY_ZERO)
        error = None
        for candidate in self._candidates(loop, FINELY_SAME, FINELY_SAME):
            if candidate.distance <= MARGIN * _truncation(loop):
                return self._zeroed(candidate.loop, FINELY_ZERO)
            try:
                simpler = self._steps.converged(candidate.loop)
            except NotFound:
                continue
            if error is None:  # near a solution, Newton's next step is the error
                error = _distance(loop, self._steps.overconverged(loop))
            if not _distance(loop, simpler, candidate.turns) > MARGIN * error:
                return self._zeroed(simpler, FINELY_ZERO)
        return loop

    def symmetric(self, loop: Loop, discrete: str | None) -> Loop:
        """A solution that closes after `discrete` to the solver's accuracy, if one is near.

        Next to a symmetry breaking, the solver may slide to an orbit that only nearly closes. Its
        first part is then closed up and solved again. Any other loop is returned as it is.
        """
        if discrete is None or loop.is_steady:
            return loop
        period = loop.period * periods.closing_share(loop, discrete)
        closing, distance = periods.closing_fit(loop, period, discrete, ROUGHLY_REPEATS)
        if not MARGIN * _truncation(loop) < distance < ROUGHLY_REPEATS:
            return loop
        if loop.clock:
            closed = Loop.time_mapped(loop.group, loop.states, period, closing)
        else:
            closed = loop.piece(period, loop.resolution[-1], closing)
        points = ladder(loop.resolution[-1] * closed.period / loop.period - 1)
        return self.fine(self._steps.converged(closed.resized((*loop.resolution[:-1], points))))

    def _candidates(self, loop: Loop, steady: float, repeats: float) -> Iterator[Candidate]:
        """The simpler loops within these two distances, the simplest first."""
        if (distance := periods.unsteadiness(loop, steady)) < steady:
            state = loop.states(0.0)
            velocity = frame_velocity(self._steps.problem, state, self._steps.comm)[0]
            yield Candidate(Loop.steady(loop.group, state, velocity), 0, distance)
        if distance > ROUND_OFF:
            for repeat in periods.near_repeats(loop, repeats):
                yield Candidate(periods.shortened(loop, repeat), repeat.turns, repeat.distance)

    def _is_audited(self, turns: int) -> bool:
        self._sightings[turns] += 1
        count = self._sightings[turns]
        return bool(count == AUDIT_RATIO ** round(np.log(count) / np.log(AUDIT_RATIO)))

    def _zeroed(self, loop: Loop, below: float) -> Loop:
        """The zero state in place of a tiny steady one, which no relative tolerance can reach."""
        if not (loop.is_steady and 0 < np.linalg.norm(loop.coefficients) < below):
            return loop
        zero = np.zeros_like(loop.coefficients[0])
        if frame_velocity(self._steps.problem, zero)[1] != 0:
            return loop
        return Loop.steady(loop.group, zero, np.zeros(len(loop.group)))


def _truncation(loop: Loop) -> float:
    """How far aliasing and round-off may take a solution from a symmetry that it has."""
    return max(ROUND_OFF, periods.truncation(loop))


def _distance(loop: Loop, other: Loop, turns: int = 1) -> float:
    """How far a loop is from `turns` turns of another that starts beside it, up to the group."""
    fractions = periods.FRACTIONS[: periods.FITTED_TIMES]
    mine = loop.states(fractions * loop.period)
    theirs = loop.group.space.resize(other.states(fractions * turns * other.period), loop.shape)
    if not np.isfinite(theirs).all():
        return np.inf
    return max(align(loop.group, target, state)[1] for target, state in zip(mine, theirs))
