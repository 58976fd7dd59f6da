"""A preconditioner that integrates the linearised equation on all spatial modes, with no matrix."""

from __future__ import annotations

import math

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import Array
from rpo.kernels.simd.linearised_stepper import LinearisedStepper
from rpo.systems.system import System
from rpo.timestepping.etdrk4 import frame_weights

# The numbers of steps in a cell that are tried, in turn.
STEPS = (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 26, 32, 45, 64, 90, 128)
# A number serves if noise, carried for this many steps with the steepest slopes, ends this near to
# where the next number takes it. An unstable step fails that by far, and a stable one rarely.
TRIAL_STEPS, TRIAL_ERROR = 16, 0.2
# A march may magnify its forcing by the exponential of this, which leaves GMRES enough digits.
MAX_GROWTH = 12.0
# The warm-up, in units of 1/σ. A longer one saves iterations, but costs as much as it saves.
WARM_UP = 2.0


class TimeSteppingPC:
    """Solves dv/dt = (A(t) - s) v + r as an initial value problem, in place of the periodic one.

    A(t) is the linearisation about the loop in its frame. The march starts from zero a short
    warm-up before t=0, and goes once round. Its result fails to close, and grows along the unstable
    directions, but both errors lie in the few directions that do not decay within a period. So they
    cost GMRES about one iteration each, whatever the resolution. The shift s only keeps that growth
    within bounds, and is zero as a rule. The border passes through unchanged.

    Time is cut into one cell for each of the system's samples, in which A and r are constant.
    Space is not padded, since aliasing disturbs only the outermost modes. The precision is single,
    so GMRES should be flexible. Each rank marches through its own cells, from the warm-up of the
    rank before, and a loop of several parts is marched through its first alone.

    Args:
        system: A linearised system for an orbit with no clock.
        sigma: The loop's σ, in inverse units of time.
        shift: s, in the same units. By default it follows from the measured growth.
        warm_up: Its duration, in units of time.
        steps: The time steps in a cell. By default they are the fewest that are stable.
    """

    def __init__(
        self, system: System, sigma: float, shift: float | None = None,
        warm_up: float | None = None, steps: int | None = None,
    ) -> None:  # fmt: skip
        self._system, sampler = system, system.sampler
        self._cells = sampler.rows.stop - sampler.rows.start
        self._fewest_cells = min(system.comm.allgather(self._cells))
        self._frozen = LinearisedStepper(system.problem, system.counts[1:], degree=1)
        self.shift, self.steps = shift or 0.0, steps or 1
        self.linearise()
        warm_up = WARM_UP / sigma if warm_up is None else warm_up
        self._warm_cells = math.ceil(warm_up / self._width)
        # Holding the forcing constant in a cell weakens each frequency by this factor.
        self._sinc = np.sinc(fourier.indices(system.counts[0]) / sampler.times)[:, None, None]
        needed = system.comm.allgather(steps or self._stable_steps())
        self.is_sound = all(needed)
        """Whether stable steps were found. The march is of no use otherwise."""
        self._set_steps(max(*needed, 1))
        if shift is None and self.is_sound:
            self.shift = max(system.comm.allgather(self._least_shift()))
            self._set_steps(self.steps)

    def linearise(self) -> None:
        """Follow the system to the point at which it is now linearised."""
        system = self._system
        self._width = 1 / (system.velocities(system.extras)[-1] * system.sampler.times)
        self._frozen.freeze(system.sampler.states(system.beta))
        self._set_steps(self.steps)

    def apply(self, vector: Array, out: Array) -> None:
        """Write into `out` the v that the forcing `vector` drives."""
        system, cells = self._system, self._cells
        right = system.coefficients(vector)
        size = system.norm(vector) or 1.0
        forcing = np.ascontiguousarray(system.sampler.states(right / (size * self._sinc)))
        means, state = np.empty_like(forcing), np.zeros_like(forcing[0])
        # The ranks' numbers of cells may differ by one, but all must hand on equally often.
        rounds = math.ceil(self._warm_cells / self._fewest_cells)
        rest = self._warm_cells - (rounds - 1) * self._fewest_cells
        for count in [rest, *[cells] * rounds][:rounds]:
            self._carry(state, cells - count, count, forcing)
            state = self._handed_on(state)
        self._carry(state, 0, cells, forcing, means)
        result = system.sampler.subtract(-size * means, np.zeros_like(right))
        system.coefficients(out)[...] = np.where(system.free, result, right)
        out[system.size :] = vector[system.size :]

    def _carry(
        self, state: Array, first: int, count: int, forcing: Array | None = None,
        means: Array | None = None,
    ) -> None:  # fmt: skip
        self._frozen.carry(state, first, count, self.steps, forcing, means)

    def _handed_on(self, state: Array) -> Array:
        """The state at the start of this rank's cells, from that at the end of those before."""
        system, comm = self._system, self._system.comm
        if comm.size > 1:
            sent = state.copy()
            comm.Sendrecv(sent, (comm.rank + 1) % comm.size, 0, state, (comm.rank - 1) % comm.size)
        if comm.rank == 0 and (closing := system.template.closing):
            layout = system.discretisation
            return layout.pack(system.problem.group.act(closing.element, layout.unpack(state)))
        return state

    def _set_steps(self, steps: int) -> None:
        system, self.steps = self._system, steps
        velocity, step = system.velocities(system.extras)[:-1], self._width / steps
        weights = frame_weights(system.problem, system.counts[1:], velocity, step, self.shift)
        self._frozen.weigh(weights)

    def _noise(self) -> Array:
        layout = self._system.discretisation
        return layout.pack(layout.space.random(np.random.default_rng(0), layout.shape, np.inf))

    def _stable_steps(self) -> int:
        """The fewest steps in a cell that serve this rank's cells; 0 if none do."""
        sizes = np.array([np.abs(cell).max(axis=(0, 2, 3)) for cell in self._frozen.slopes])
        steepest, noise = np.unique(sizes.argmax(axis=0)), self._noise()

        def carried(cell: int, steps: int, repeats: int) -> Array:
            state = noise.copy()
            self._set_steps(steps)
            for _ in range(repeats):
                self._carry(state, cell, 1)
            return state

        def serves(cell: int, steps: int, more: int) -> bool:
            coarse, fine = (carried(cell, n, math.ceil(TRIAL_STEPS / steps)) for n in (steps, more))
            return bool(np.linalg.norm(coarse - fine) < TRIAL_ERROR * np.linalg.norm(fine) < np.inf)

        for steps, more in zip(STEPS, STEPS[1:]):
            if all(serves(cell, steps, more) for cell in steepest.tolist()):
                return steps
        return 0

    def _least_shift(self) -> float:
        """The shift with which noise grows no more than is allowed, in this rank's cells."""
        state, growth = self._noise(), 0.0
        for cell in range(self._cells):
            self._carry(state, cell, 1)
            size = float(np.linalg.norm(state)) or 1.0
            state, growth = state / size, growth + math.log(size)
        duration = self._cells * self._width
        return max(
            0.0, growth / duration - MAX_GROWTH / (duration + self._warm_cells * self._width)
        )
