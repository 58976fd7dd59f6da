"""The spectrum of a solution that is uniform in space, from a small matrix for each plane wave."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import replace

import numpy as np

from rpo.core.arrays import Shape
from rpo.core.errors import Failure
from rpo.core.tolerances import SOLVE_ROUND_OFF
from rpo.domains.plane_waves.impulses import Impulses, generic_places
from rpo.stability.blocks.plane_waves import WaveBlocks
from rpo.stability.coordinates import linearised_rates
from rpo.stability.estimate import SpectrumEstimate, SpectrumFailure
from rpo.stability.methods.method import Computation, ErrorSource, Rerun, SpectrumMethod
from rpo.stability.methods.tangent_resolution import wave_growth
from rpo.stability.request import LEADING, SpectrumRequest
from rpo.timestepping.etdrk4 import Etdrk4
from rpo.timestepping.step_size import accurate_step

# The relative error that is sought on an orbit. The first step has it over the time 1/σ.
TARGET_ERROR = 1e-7
# In units of 1/σ: the longest first step, and the time between the first cuts.
LONGEST_STEP, FIRST_INTERVAL, FEWEST_CUTS = 0.1, 2.0, 4
# A step at which the waves overflow is halved at most this often.
MAX_HALVINGS = 6


class PlaneWaveMethod(SpectrumMethod):
    """Takes in shorter waves until none beyond them can reach the last wanted value."""

    source: ErrorSource
    cheap_modes: float
    """So many waves cost next to nothing, and are included whether they are needed or not."""

    def __init__(self, request: SpectrumRequest) -> None:
        super().__init__(request)
        self._space, wanted = request.problem.space, request.options.count or LEADING
        states = self._space.uniform_part(request.sample_states())
        self._waves = wave_growth(request.problem, states, request.velocity, is_uniform=True)
        self._shape = self._needed(self._waves.growth_of_fastest(wanted))

    @abstractmethod
    def _blocks(self) -> tuple[WaveBlocks, WaveBlocks] | Failure:
        """The matrices of all waves, for the main computation and for the rerun."""

    def compute(self) -> Computation | Failure:
        while not isinstance(blocks := self._blocks(), Failure):
            modes, tail_bound = blocks[0].fastest()
            every, rerun = (each.estimate(modes) for each in blocks)
            estimate = every.leading(self.request.wanted(every.values.real, tail_bound) + 1)
            shape = tuple(map(max, self._shape, self._needed(estimate.values.real.min())))
            if shape == self._shape:
                # The terms of a value near zero cancel, and leave the round-off of larger ones.
                estimate = estimate.with_errors_at_least(np.spacing(4 * abs(estimate.values).max()))
                tail = replace(self._waves.tail(shape), bound=tail_bound)
                return Computation(replace(estimate, tail=tail), [Rerun(self.source, rerun)])
            self._shape = shape
        return blocks

    def _needed(self, exponent: float) -> Shape:
        needed = self._waves.shape_for(exponent)
        least = map(max, needed, self._waves.scanned(self.cheap_modes))
        return self.request.agree(self._space.domain.next_shape(least))


class UniformState(PlaneWaveMethod):
    """The rerun has the impulse elsewhere, the state's own ripples, and noise."""

    source, cheap_modes = ErrorSource.ROUND_OFF, math.inf

    def _blocks(self) -> tuple[WaveBlocks, WaveBlocks] | Failure:
        request, space, shape = self.request, self._space, self._shape
        state = request.loop.mean_state()
        mean = space.uniform_part(state)

        def blocks(request: SpectrumRequest, index: int, noise: float) -> WaveBlocks:
            impulses = Impulses(space, shape, generic_places(space, 2)[index])
            about = space.resize(state if noise else mean, shape)
            images = linearised_rates(request.problem, request.velocity, about, impulses.states)
            symbols = impulses.symbols(images)
            symbols *= 1 + noise * np.random.default_rng(0).normal(size=symbols.shape)
            return WaveBlocks(request, impulses, symbols[..., None, :, :], mean[None])

        first, second = blocks(request, 0, 0), blocks(request.without_vectors(), 1, SOLVE_ROUND_OFF)
        is_finite = first.is_finite and second.is_finite
        return (first, second) if is_finite else Failure(SpectrumFailure.NOT_FINITE)


class UniformOrbit(PlaneWaveMethod):
    """The rerun has twice the step, twice the time between cuts, and a truncated loop."""

    source, cheap_modes = ErrorSource.STEP, 1024

    def __init__(self, request: SpectrumRequest) -> None:
        super().__init__(request)
        rate, space = request.rate, self._space
        probes = space.resize(space.uniform_part(request.sample_states()), space.domain.cube(3))
        step = request.agree(accurate_step(request.problem, probes, 1 / rate, TARGET_ERROR))
        step = min(step or np.inf, LONGEST_STEP / rate)
        self._cuts = max(FEWEST_CUTS, math.ceil(rate * request.period / FIRST_INTERVAL))
        self._steps = math.ceil(request.period / self._cuts / step)
        """Between two cuts."""

    def _blocks(self) -> tuple[WaveBlocks, WaveBlocks] | Failure:
        for _ in range(MAX_HALVINGS):
            fine = self._propagators(self.request, 2 * self._cuts)
            coarse = self._propagators(self.request.truncated(), self._cuts)
            if self.request.agree(fine.is_finite and coarse.is_finite):
                return fine, coarse
            self._cuts *= 2
        return Failure(SpectrumFailure.NOT_FINITE)

    def is_accurate(self, estimate: SpectrumEstimate) -> bool:
        return self.request.relative_error(estimate, estimate.errors) < TARGET_ERROR

    def refine(self, sources: set[ErrorSource]) -> bool:
        self._cuts *= 2
        return True

    def _propagators(self, request: SpectrumRequest, cuts: int) -> WaveBlocks:
        problem, space, shape = request.problem, self._space, self._shape
        interval = request.period / cuts
        states = space.uniform_part(request.loop.states(np.arange(cuts + 1) * interval))
        impulses = Impulses(space, shape, generic_places(space, 1)[0])
        flow = Etdrk4(problem, shape, interval, interval / self._steps, len(impulses.states))
        images = [flow.carry(space.resize(z, shape), impulses.states)[1] for z in states[:-1]]
        with np.errstate(all="ignore"):
            images[-1] = problem.group.act(request.closing, images[-1])
            factors = np.stack([impulses.symbols(image) for image in images], axis=-3)
        return WaveBlocks(request, impulses, factors, states)
