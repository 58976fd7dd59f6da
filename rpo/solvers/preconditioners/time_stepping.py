"""A preconditioner that integrates the linearised equation on all spatial modes, with no matrix."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import Array, Shape
from rpo.kernels.simd.linearised_stepper import LinearisedStepper
from rpo.solvers.preconditioners.base import Preconditioner
from rpo.systems.system import System

# The numbers of steps in a cell that are tried, in turn.
STEPS = (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 26, 32, 45, 64, 90, 128)
# A number serves if noise, advanced by this many steps where N' is largest, ends this near to
# where the next number takes it. An unstable step fails that by far, and a stable one rarely.
TRIAL_STEPS, TRIAL_ERROR = 16, 0.2
# The integration may magnify its forcing by exp of this, which leaves GMRES enough digits.
MAX_LOG_GROWTH = 12.0
# The warm-up, in units of 1/σ. A longer one saves iterations, but costs as much as it saves.
WARM_UP = 2.0
# The coarse grid has this share of the degrees along each axis, so in two dimensions a pass on it
# costs about 1/64 of a fine one. It needs the second number of degrees for the slowly decaying
# perturbations, but with more than half of all it would cost too much.
COARSE_SHARE, COARSE_DEGREE = 1 / 4, 15
# The modes beyond that grid decay fast, and need only this share of the warm-up.
SHORT_WARM_UP = 1 / 4


class TimeSteppingPC(Preconditioner):
    """Solves dv/dt = (A(t) - s) v + r as an initial value problem, in place of the periodic one.

    A(t) is the linearisation about the loop in its frame. The integration starts from zero a short
    warm-up before t=0, and goes once round. Its result fails to close, and grows along the unstable
    directions, but both errors lie in the few directions that do not decay within a period. So they
    cost GMRES about one iteration each, whatever the resolution. The shift s only keeps that growth
    within bounds, and is zero as a rule. The border passes through unchanged.

    Time is cut into one cell for each of the system's samples, in which A and r are constant.
    Space is not padded, since aliasing disturbs only the outermost modes. The precision is single,
    so GMRES should be flexible. A loop of several parts is integrated over its first alone.

    Each time rank integrates over its own cells, so it needs v at the start of those. As in the
    parareal method, the long waves of that come from a cheap serial pass on a coarse grid. Without
    it, the iterations would grow in proportion to the ranks. Space ranks repeat all of this.

    Args:
        system: A linearised system for an orbit with a uniform time map.
        sigma: The loop's σ, in inverse units of time.
        shift: s, in the same units. By default it follows from the measured growth.
        warm_up: Its duration, in units of time.
        steps: The time steps in a cell. Zero stands for the fewest that are stable.
    """

    title = "time stepping"

    def __init__(
        self,
        system: System,
        sigma: float,
        shift: float | None = None,
        warm_up: float | None = None,
        steps: int = 0,
    ) -> None:
        self._system, self._is_sliced = system, system.layout.time.size > 1
        self._fine = self._coarse = _Slice(system, system.template.shape, shift or 0.0, steps)
        if self._is_sliced:
            self._coarse = _Slice(system, _coarse_shape(system), shift or 0.0, steps)
        self._grids = list(dict.fromkeys([self._fine, self._coarse]))
        self.update()
        self._warm_up = WARM_UP / sigma if warm_up is None else warm_up
        # Holding the forcing constant in a cell weakens each frequency by this factor.
        numbers = fourier.indices(system.template.frequencies)
        self._sinc = np.sinc(numbers / system.time_transform.times)[:, None, None]
        self.is_sound = bool(steps) or all(grid.choose_steps() for grid in self._grids)
        if shift is None and self.is_sound:
            growth, duration = self._coarse.growth()
            allowed_rate = MAX_LOG_GROWTH / (duration + self._warm_up)
            shift = system.layout.all.max(max(0.0, growth / duration - allowed_rate))
            for grid in self._grids:
                grid.set_steps(grid.steps, shift)

    def update(self) -> bool:
        states = self._states(self._system.beta)
        for grid in self._grids:
            grid.linearise(states)
        return True

    def apply(self, vector: Array, out: Array) -> None:
        system, transform = self._system, self._system.time_transform
        right = system.coefficients(vector)
        size = system.norm(vector) or 1.0
        forcing = self._states(right / (size * self._sinc))
        means = np.empty_like(forcing)
        self._fine.advance(self._start(forcing), self._fine.cells, forcing, means)
        means *= -size
        result = transform.subtract(means[..., transform.state_modes], np.zeros_like(right))
        system.coefficients(out)[...] = np.where(system.free, result, right)
        out[system.size :] = vector[system.size :]

    def _start(self, forcing: Array) -> Array:
        """v at the start of this rank's cells."""
        fine, coarse = self._fine, self._coarse
        if not self._is_sliced:
            return fine.warmed_up(forcing, self._warm_up)
        state = fine.warmed_up(forcing, SHORT_WARM_UP * self._warm_up)
        coarse_forcing = coarse.truncated(forcing)
        first = coarse.warmed_up(coarse_forcing, self._warm_up)
        long_waves = coarse.in_turn(
            first, lambda v: coarse.advance(v, coarse.cells, coarse_forcing)
        )
        state[..., coarse.places] = long_waves
        return state

    def _states(self, coefficients: Array) -> Array:
        """The whole packed state in each of this rank's cells."""
        system = self._system
        states = system.time_transform.states(coefficients)
        return np.ascontiguousarray(system.layout.space.join(states))


class _Slice:
    """The linearised equation in this rank's cells, on one grid. All ranks use it together."""

    def __init__(self, system: System, shape: Shape, shift: float, steps: int) -> None:
        self._system, self._shift, self.steps = system, shift, steps or 1
        self._stepper = LinearisedStepper(system.problem, shape, degree=1)
        self.packing, rows = self._stepper.discretisation, system.time_transform.rows
        self.places = self.packing.places_in(system.discretisation)
        """Where the system's packed states hold this grid's modes."""
        self.cells = range(rows.stop - rows.start)
        self._fewest_cells = min(system.layout.all.allgather(len(self.cells)))

    def truncated(self, states: Array) -> Array:
        """The system's packed states on this grid."""
        return states if states.shape[-1] == len(self.places) else states.take(self.places, -1)

    def linearise(self, states: Array) -> None:
        self._stepper.linearise(self.truncated(states))
        self.set_steps(self.steps, self._shift)

    def set_steps(self, steps: int, shift: float) -> None:
        system, self.steps, self._shift = self._system, steps, shift
        velocities = system.velocities(system.extras)
        self._width = 1 / (velocities[-1] * system.time_transform.times)
        self._stepper.set_step(self._width / steps, velocities[:-1], shift)

    def advance(
        self, state: Array, cells: range, forcing: Array | None = None, means: Array | None = None
    ) -> None:
        self._stepper.advance(state, cells, self.steps, forcing, means)

    def warmed_up(self, forcing: Array, duration: float) -> Array:
        """v at the start of this rank's cells, if it was zero that long before."""
        loop, packing, state = self._system.template, self.packing, np.zeros_like(forcing[0])
        # The ranks' numbers of cells may differ by one, but all must pass states on equally often.
        whole, rest = divmod(math.ceil(duration / self._width), self._fewest_cells)
        for cells in [self.cells[-rest:]] * bool(rest) + [self.cells] * whole:
            self.advance(state, cells, forcing)
            state = loop.layout.time.shift(state)
            if loop.layout.time.rank == 0 and loop.parts > 1:
                state = packing.pack(loop.closing.previous_part(loop.group, packing.unpack(state)))
        return state

    def in_turn(self, state: Array, cross: Callable[[Array], None]) -> Array:
        """Pass the first rank's state along the ranks, and return it as it reaches this one.

        `cross` advances it in place through a rank's cells.
        """
        ranks = self._system.layout.time
        for turn in range(ranks.size):
            if turn == ranks.rank:
                arrived = state.copy()
                cross(state)
            state = ranks.shift(state)
        return arrived

    def growth(self) -> tuple[float, float]:
        """The logarithm of the growth of noise through all ranks' cells, and their duration."""
        sizes = []

        def cross(state: Array) -> None:
            for cell in self.cells:
                self.advance(state, range(cell, cell + 1))
                sizes.append(float(np.linalg.norm(state)) or 1.0)
                state /= sizes[-1]

        self.in_turn(self._noise(), cross)
        own = np.array([np.log(sizes).sum(), len(sizes) * self._width])
        growth, duration = self._system.layout.time.sum(own).tolist()
        return growth, duration

    def choose_steps(self) -> bool:
        """Take the fewest steps in a cell that are stable on every rank. Tells whether any are."""
        steepest, noise = self._stepper.steepest_cells(), self._noise()

        def advanced(cell: int, steps: int, repeats: int) -> Array:
            state = noise.copy()
            self.set_steps(steps, self._shift)
            for _ in range(repeats):
                self.advance(state, range(cell, cell + 1))
            return state

        def serves(cell: int, steps: int, more: int) -> bool:
            repeats = math.ceil(TRIAL_STEPS / steps)
            coarse, fine = advanced(cell, steps, repeats), advanced(cell, more, repeats)
            return bool(np.linalg.norm(coarse - fine) < TRIAL_ERROR * np.linalg.norm(fine) < np.inf)

        stable = (n for n, more in pairwise(STEPS) if all(serves(c, n, more) for c in steepest))
        needed = self._system.layout.all.allgather(next(stable, 0))
        self.set_steps(max(*needed, 1), self._shift)
        return all(needed)

    def _noise(self) -> Array:
        packing = self.packing
        return packing.pack(packing.space.random(np.random.default_rng(0), packing.shape, np.inf))


def _coarse_shape(system: System) -> Shape:
    degrees = np.abs(system.discretisation.numbers).max(axis=1)
    wanted = np.minimum(np.maximum(COARSE_SHARE * degrees, COARSE_DEGREE), np.ceil(degrees / 2))
    return system.problem.space.domain.shape_up_to(wanted)
