"""Random trajectories of an equation, at the resolution and the time step that its survey found."""

from __future__ import annotations

import math

import numpy as np

from rpo.core.arrays import Array
from rpo.core.deadline import NEVER, Deadline
from rpo.core.errors import Failure
from rpo.equation.problem import Problem
from rpo.orbits.decay import units
from rpo.orbits.subspace import Subspace
from rpo.survey.estimates import Cause, ScaleEstimates
from rpo.survey.limit_sets import EFFORT, FIRST_EFFORT
from rpo.timestepping.asymptotics import is_at_rest, is_bounded
from rpo.timestepping.etdrk4 import Etdrk4
from rpo.timestepping.integrator import AdaptiveIntegrator, Integrator
from rpo.timestepping.lsoda import Lsoda

# Round-off leaves a subspace exponentially, so it is projected away after this time, in 1/σ.
PROJECT_EVERY = 20.0
# A transient is integrated in at most this many intervals, and its length varies by this factor.
# The random length keeps trajectories apart even where they all converge.
TRANSIENT_INTERVALS, TRANSIENT_SCATTER = 64, 1.3
# The fastest modes of a random state have decayed after this share of the transient.
EARLY_SHARE = 0.1
# A path is checked for a blow-up, and the time, after this many steps times modes: about 10 ms.
WORK_PER_PIECE = 200_000
# A PDE's path that blows up is tried again with the step and the grid refined by these factors.
REFINEMENTS = ((4, 1.5), (16, 2.0))
# A trajectory that spirals out never overflows, but gets ever faster. It has run away once LSODA
# needs this many times the effort that is usual on the attractor.
RUNAWAY_EFFORT = 20
# A start beside a state of the survey differs from it by this share.
NEIGHBOUR_DISTANCE = 1e-3
# A path has come to rest once it stays within this share of its largest distance from its end.
ARRIVED = 0.1
# Unless it travels this many times that distance, it only decays, and so passes no orbit.
LEAST_TRAVEL = 3
# A trajectory is chaotic if a relative perturbation of the first size grows to the second.
PERTURBATION, SEPARATION = 1e-7, 3e-2
# A slight lag looks large during a spike, so this quantile of so many separations is what counts.
SEPARATION_QUANTILE, SEPARATION_SAMPLES = 0.85, 64


class Trajectories:
    """Trajectories inside a subspace, by default the whole space.

    A method that integrates returns a `Failure` if the trajectory blows up or the deadline passes.
    """

    def __init__(
        self,
        problem: Problem,
        scales: ScaleEstimates,
        subspace: Subspace | None = None,
        deadline: Deadline = NEVER,
    ) -> None:
        self.problem, self.scales, self.deadline = problem, scales, deadline
        self.subspace = subspace or Subspace(problem.group)
        self._sizes = problem.space.per_field(scales.sizes)
        self.units = problem.space.per_field(units(problem.group, np.array(scales.sizes)))
        """The unit of each field in distances."""

    def random_state(self, rng: np.random.Generator, distribution: int = 0) -> Array:
        """A state (field, *modes) from `scales.distributions` at that index."""
        space, shape = self.problem.space, self.scales.shape
        state = self.subspace.project(space.random(rng, shape, max(3, max(shape, default=0) / 8)))
        direction = state / (space.norm(state) or 1.0)
        state = self.scales.distributions[distribution].state(space, direction, rng)
        return self.subspace.project(state)

    def distribution_for(self, number: int) -> int:
        """Even numbers get the two distributions that suited the survey, and odd ones get all."""
        return number // 2 % (len(self.scales.distributions) if number % 2 else 2)

    def on_attractor(
        self, rng: np.random.Generator, distribution: int | None = None
    ) -> Array | Failure:
        """Where a random state is after the transient.

        With no `distribution` named it comes from the first. If that blows up, a neighbour of a
        state that the survey passed takes its place, since the basin may be thin.
        """
        space, scales = self.problem.space, self.scales
        intervals = math.ceil(scales.transient * scales.rate / PROJECT_EVERY)
        intervals = min(intervals, TRANSIENT_INTERVALS)
        interval = scales.transient * rng.uniform(1, TRANSIENT_SCATTER) / intervals
        path = self.path(self.random_state(rng, distribution or 0), interval, intervals)
        if _blew_up(path) and distribution is None and scales.examples:
            state = space.resize(scales.examples[rng.integers(len(scales.examples))], scales.shape)
            state = state + NEIGHBOUR_DISTANCE * self._perturbation(state, rng)
            path = self.path(self.subspace.project(state), interval, intervals)
        return path if isinstance(path, Failure) else space.wrapped(path[-1])

    def in_transient(self, rng: np.random.Generator, distribution: int = 0) -> Array | Failure:
        """Where a random state is once its fastest modes have decayed."""
        path = self.path(
            self.random_state(rng, distribution), EARLY_SHARE * self.scales.transient, 1
        )
        return path if isinstance(path, Failure) else path[-1]

    def path(self, state: Array, interval: float, intervals: int) -> Array | Failure:
        """The state, and its successors at even intervals: (intervals + 1, field, *modes).

        A blow-up may be the integrator's fault, so it is believed only after better ones agree.
        """
        space, shape = self.problem.space, state.shape[1:]
        path: Array | Failure = Failure(Cause.BLOW_UP)
        if not self.scales.stiff:
            path = self._by_etdrk4(state, interval, intervals, self.scales.step)
        if not shape:
            return self._by_lsoda(state, interval, intervals) if _blew_up(path) else path
        for shorter, finer in REFINEMENTS:
            if not _blew_up(path):
                break
            start = space.resize(state, space.domain.next_shape(finer * n - 1 for n in shape))
            path = self._by_etdrk4(start, interval, intervals, self.scales.step / shorter)
            path = path if isinstance(path, Failure) else space.resize(path, shape)
        return path

    def moving_path(
        self, state: Array, interval: float, intervals: int, least: int
    ) -> Array | Failure:
        """A `path` without the end at which it has come to rest, if that leaves `least` samples."""
        path, scales = self.path(state, interval, intervals), self.scales
        if isinstance(path, Failure):
            return path
        if not is_at_rest(self.problem, path, interval * scales.rate, scales.amplitude):
            return path
        moduli = np.abs(self.problem.group.modulo_offsets(path)) / self._sizes
        away = np.linalg.norm((moduli - moduli[-1]).reshape(len(path), -1), axis=1)
        end = np.flatnonzero(away > ARRIVED * away.max()).max(initial=0)
        if end < least or np.abs(np.diff(away[:end])).sum() < LEAST_TRAVEL * away.max():
            return Failure(Cause.AT_REST)
        return path[:end]

    def is_chaotic(self, state: Array, duration: float) -> bool:
        """Whether a neighbour of `state` separates from it in `duration`, if only for a while."""
        neighbour = state + PERTURBATION * self._perturbation(state, np.random.default_rng(0))
        interval = duration / SEPARATION_SAMPLES
        one, other = (self.path(z, interval, SEPARATION_SAMPLES) for z in (state, neighbour))
        if isinstance(one, Failure) or isinstance(other, Failure):
            return False
        separations = self.problem.space.norm((one - other) / self._sizes)
        return bool(np.quantile(separations, SEPARATION_QUANTILE) > SEPARATION)

    def _perturbation(self, state: Array, rng: np.random.Generator) -> Array:
        """A random one, as large as the fields are."""
        space, shape = self.problem.space, state.shape[1:]
        perturbation = self.subspace.project(self._sizes * space.random(rng, shape))
        if not shape:  # an ODE's variables change in proportion, so that positive ones stay so
            perturbation = perturbation * np.minimum(np.abs(state) / self._sizes, 1)
        return space.unforced(perturbation)

    def _by_etdrk4(
        self, state: Array, interval: float, intervals: int, step: float
    ) -> Array | Failure:
        flow = Etdrk4(self.problem, state.shape[1:], interval, step)
        piece = WORK_PER_PIECE // (flow.steps * state.size)
        return self._in_pieces(flow, state, interval, intervals, piece)

    def _by_lsoda(self, state: Array, interval: float, intervals: int) -> Array | Failure:
        scales = self.scales
        piece = min(intervals, math.ceil(scales.periods[1] / interval))
        effort_per_time = EFFORT / scales.periods[1] if scales.stiff else 1 / scales.step
        allowed = RUNAWAY_EFFORT * effort_per_time * piece * interval + FIRST_EFFORT
        flow = AdaptiveIntegrator(Lsoda(self.problem), interval, allowed)
        return self._in_pieces(flow, state, interval, intervals, piece)

    def _in_pieces(
        self, flow: Integrator, state: Array, interval: float, intervals: int, piece: int
    ) -> Array | Failure:
        """A path of `intervals`, made `piece` of them at a time."""
        if self.subspace.names:
            piece = min(piece, int(PROJECT_EVERY / (self.scales.rate * interval)))
        pieces, piece = [state[None]], max(1, piece)
        for done in range(0, intervals, piece):
            if self.deadline.passed():
                return Failure(Cause.OUT_OF_TIME)
            later = flow.path(pieces[-1][-1], min(piece, intervals - done))[1:]
            if not is_bounded(later, state):
                return Failure(Cause.BLOW_UP)
            pieces.append(self.subspace.project(later))
        return np.concatenate(pieces)


def _blew_up(path: Array | Failure) -> bool:
    return isinstance(path, Failure) and path.reason is Cause.BLOW_UP
