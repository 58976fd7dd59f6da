"""Guesses for steady solutions: slow moments of a trajectory, and simple patterns."""

from __future__ import annotations

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.domains.patterns import crossed_rolls
from rpo.io.solution import EQUILIBRIUM
from rpo.orbits.loop import Loop
from rpo.searching.guesses.source import Batch, BatchRequest, GuessContext, GuessSource
from rpo.searching.outcome import Guess
from rpo.timestepping.rates import frame_velocity

# Each guess is the slowest of this many samples, of a trajectory that is so many transients long.
SAMPLES_PER_GUESS, LENGTH = 8, 2
# A sparse guess keeps at most this many coefficients, apart from their conjugates.
MAX_SPARSE = 3


class SteadyGuesses(GuessSource):
    """Snapshots of a trajectory, its transient included. Some are replaced by simpler states."""

    def __init__(self, context: GuessContext) -> None:
        self._context = context

    def batch(self, request: BatchRequest) -> Batch:
        context, rng = self._context, self._context.rng(request)
        trajectories, options = context.trajectories, context.options
        distribution = (
            trajectories.distribution_for(request.number) if options.varies_distribution else 0
        )
        samples = SAMPLES_PER_GUESS * options.batch_size
        interval = LENGTH * context.scales.transient / samples
        path = trajectories.path(trajectories.random_state(rng, distribution), interval, samples)
        if isinstance(path, Failure):
            return Batch(cause=path)
        return Batch(self._guess(piece, rng) for piece in np.split(path[1:], options.batch_size))

    def _guess(self, samples: Array, rng: np.random.Generator) -> Guess:
        context, options, scales = self._context, self._context.options, self._context.scales
        problem, space, draw = context.problem, context.problem.space, rng.random()
        if draw < options.pattern_share:
            state = crossed_rolls(space, rng, scales.shape, scales.sizes)
            state = context.trajectories.subspace.project(state)
        else:
            state = min(samples, key=lambda sample: frame_velocity(problem, sample)[1])
            state = self._sparse(state, rng) if draw < options.sparse_share else state
        if options.steady_refinement > 1:
            shape = space.domain.refined(scales.shape, options.steady_refinement)
            state = space.resize(state, shape)
        is_fixed = context.plan.kind == EQUILIBRIUM
        velocity = np.zeros(len(problem.group)) if is_fixed else frame_velocity(problem, state)[0]
        return Guess(Loop.steady(problem.group, state, velocity), "snapshots", holds_drift=is_fixed)

    def _sparse(self, state: Array, rng: np.random.Generator) -> Array:
        """A few of the state's modes, with all its norm, since simple waves are far from it."""
        noisy = np.abs(state) * rng.exponential(size=state.shape) ** 2
        sparse = state * (noisy >= np.sort(noisy, axis=None)[-rng.integers(1, MAX_SPARSE + 1) :][0])
        sparse = self._context.problem.space.project(sparse)
        sparse = self._context.trajectories.subspace.project(sparse)
        return np.asarray(sparse * np.linalg.norm(state) / (np.linalg.norm(sparse) or 1.0))
