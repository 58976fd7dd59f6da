"""A preconditioner that integrates the linearised equation on all spatial modes, with no matrix."""

import math
from itertools import pairwise

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import Array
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


class TimeSteppingPC(Preconditioner):
    """Solves dv/dt = (A(t) - s) v + r as an initial value problem, in place of the periodic one.

    A(t) is the linearisation about the loop in its frame. The integration starts from zero a short
    warm-up before t=0, and goes once round. Its result fails to close, and grows along the unstable
    directions, but both errors lie in the few directions that do not decay within a period. So they
    cost GMRES about one iteration each, whatever the resolution. The shift s only keeps that growth
    within bounds, and is zero as a rule. The border passes through unchanged.

    Time is cut into one cell for each of the system's samples, in which A and r are constant.
    Space is not padded, since aliasing disturbs only the outermost modes. The precision is single,
    so GMRES should be flexible. Each time rank integrates over its own cells, from the warm-up of
    the rank before, and ranks that share those cells repeat that work. A loop of several parts is
    integrated over its first alone.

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
        self._system, transform, ranks = system, system.time_transform, system.layout.all
        self._cells = transform.rows.stop - transform.rows.start
        self._fewest_cells = min(ranks.allgather(self._cells))
        self._stepper = LinearisedStepper(system.problem, system.template.shape, degree=1)
        self.shift, self.steps = shift or 0.0, steps or 1
        self.update()
        warm_up = WARM_UP / sigma if warm_up is None else warm_up
        self._warm_cells = math.ceil(warm_up / self._width)
        # Holding the forcing constant in a cell weakens each frequency by this factor.
        numbers = fourier.indices(system.template.frequencies)
        self._sinc = np.sinc(numbers / transform.times)[:, None, None]
        needed = ranks.allgather(steps or self._stable_steps())
        self.is_sound = all(needed)
        self._set_steps(max(*needed, 1))
        if shift is None and self.is_sound:
            self.shift = ranks.max(self._least_shift())
            self._set_steps(self.steps)

    def update(self) -> bool:
        system = self._system
        self._width = 1 / (system.velocities(system.extras)[-1] * system.time_transform.times)
        self._stepper.linearise(self._states(system.beta))
        self._set_steps(self.steps)
        return True

    def apply(self, vector: Array, out: Array) -> None:
        system, transform, cells = self._system, self._system.time_transform, self._cells
        right = system.coefficients(vector)
        size = system.norm(vector) or 1.0
        forcing = self._states(right / (size * self._sinc))
        means, state = np.empty_like(forcing), np.zeros_like(forcing[0])
        # The ranks' numbers of cells may differ by one, but all must pass states on equally often.
        rounds = math.ceil(self._warm_cells / self._fewest_cells)
        rest = self._warm_cells - (rounds - 1) * self._fewest_cells
        for count in [rest, *[cells] * rounds][:rounds]:
            self._stepper.advance(state, range(cells - count, cells), self.steps, forcing)
            state = self._from_previous_rank(state)
        self._stepper.advance(state, range(cells), self.steps, forcing, means)
        result = transform.subtract(-size * means[..., transform.state_modes], np.zeros_like(right))
        system.coefficients(out)[...] = np.where(system.free, result, right)
        out[system.size :] = vector[system.size :]

    def _states(self, coefficients: Array) -> Array:
        """The whole packed state in each of this rank's cells."""
        system = self._system
        states = system.time_transform.states(coefficients)
        return np.ascontiguousarray(system.layout.space.join(states))

    def _from_previous_rank(self, state: Array) -> Array:
        """The state at the start of this rank's cells, from each rank's state at its end."""
        loop, packing = self._system.template, self._system.discretisation
        state = loop.layout.time.shift(state)
        if loop.layout.time.rank == 0 and loop.parts > 1:
            return packing.pack(loop.closing.previous_part(loop.group, packing.unpack(state)))
        return state

    def _set_steps(self, steps: int) -> None:
        self.steps = steps
        velocity = self._system.velocities(self._system.extras)[:-1]
        self._stepper.set_step(self._width / steps, velocity, self.shift)

    def _noise(self) -> Array:
        packing = self._system.discretisation
        return packing.pack(packing.space.random(np.random.default_rng(0), packing.shape, np.inf))

    def _stable_steps(self) -> int:
        """The fewest steps in a cell that serve this rank's cells; 0 if none do."""
        steepest, noise = self._stepper.steepest_cells(), self._noise()

        def advanced(cell: int, steps: int, repeats: int) -> Array:
            state = noise.copy()
            self._set_steps(steps)
            for _ in range(repeats):
                self._stepper.advance(state, range(cell, cell + 1), steps)
            return state

        def serves(cell: int, steps: int, more: int) -> bool:
            repeats = math.ceil(TRIAL_STEPS / steps)
            coarse, fine = advanced(cell, steps, repeats), advanced(cell, more, repeats)
            return bool(np.linalg.norm(coarse - fine) < TRIAL_ERROR * np.linalg.norm(fine) < np.inf)

        for steps, more in pairwise(STEPS):
            if all(serves(cell, steps, more) for cell in steepest):
                return steps
        return 0

    def _least_shift(self) -> float:
        """The shift with which noise grows no more than is allowed, in this rank's cells."""
        state, growth = self._noise(), 0.0
        for cell in range(self._cells):
            self._stepper.advance(state, range(cell, cell + 1), self.steps)
            size = float(np.linalg.norm(state)) or 1.0
            state, growth = state / size, growth + math.log(size)
        duration = self._cells * self._width
        allowed_rate = MAX_LOG_GROWTH / (duration + self._warm_cells * self._width)
        return max(0.0, growth / duration - allowed_rate)
