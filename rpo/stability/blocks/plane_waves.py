"""Split the linearised equation of a uniform solution into a small block for each plane wave."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from rpo.core.arrays import Array, Shape, flatten
from rpo.core.tolerances import SOLVE_ROUND_OFF
from rpo.domains.plane_waves.growth import axis_profiles, growth_beyond, growth_rates
from rpo.domains.plane_waves.impulses import Impulses, are_homogeneous
from rpo.stability.blocks.marginal import (
    DeflatedSystem,
    exact_multipliers,
    marginal_directions,
    orbit_directions,
)
from rpo.stability.blocks.periodic_schur import TINY
from rpo.stability.coordinates import linearised_rates
from rpo.stability.estimate import SpectrumEstimate
from rpo.stability.request import SYMMETRIC, SpectrumRequest

# The ripples of a state whose mean is nearly zero are measured against this size.
LEAST_MEAN = 1e-3
# Of waves whose growth rates agree to this many decimals, the longest is taken first.
DECIMALS = 10


def is_uniform(request: SpectrumRequest) -> bool:
    """Whether the solution, the equation and the closing element treat all places alike."""
    problem, space, loop = request.problem, request.problem.space, request.loop
    uniform = space.domain.uniform_shape
    if not space.domain.has_plane_waves or problem.resolving(uniform) != uniform:
        return False
    mean = loop.with_local(space.resize(space.uniform_part(loop.local), loop.shape))
    ripple = loop.with_local(loop.local - mean.local).max_modulus()
    if ripple > SYMMETRIC * max(mean.max_modulus(), LEAST_MEAN):
        return False
    state = space.uniform_part(loop.states(0.0))

    def jacobian(tangents: Array) -> Array:
        resized = space.resize(state, space.shape_of(tangents))
        return linearised_rates(problem, loop.drift, resized, tangents)

    closing = partial(problem.group.act, request.closing)
    return request.agree(are_homogeneous(space, [jacobian, closing], SYMMETRIC))


class WaveBlocks:
    """The Jacobian, or the propagators along an orbit, of every plane wave.

    Args:
        request: The solution.
        impulses: Those whose responses gave the matrices.
        matrices: (*modes, factor, component, component). A Jacobian is one factor.
        states: The uniform state at the start of each factor, and for an orbit at the end too.
    """

    def __init__(
        self, request: SpectrumRequest, impulses: Impulses, matrices: Array, states: Array
    ) -> None:
        self._request, self._impulses, self._matrices = request, impulses, matrices
        self.is_finite = bool(np.isfinite(matrices).all())
        # The impulses leave the phase of a forcing alone, so time is then no direction of theirs.
        if request.loop.is_steady or request.problem.space.hidden_fields:
            self._directions = marginal_directions(request.problem, states, None)
        else:
            self._directions = orbit_directions(request, states)

    def fastest(self) -> tuple[list[Shape], float]:
        """The mean and the waves that may hold a wanted value; and the growth beyond all waves."""
        growth = self._growth()
        tail_bound = max(growth_beyond(profile) for profile in axis_profiles(growth))
        count = self._request.wanted(growth[np.isfinite(growth)], tail_bound) + 2
        roughness = self._request.problem.space.domain.roughness(growth.shape)
        longest_first = np.argsort(roughness, axis=None)[1:]
        rounded = np.round(growth.ravel()[longest_first], DECIMALS)
        order = longest_first[np.argsort(-rounded, kind="stable")[:count]]
        modes = [self._impulses.mean_mode, *zip(*np.unravel_index(order, growth.shape))]
        return modes, tail_bound

    def estimate(self, modes: list[Shape]) -> SpectrumEstimate:
        """All values of some waves."""
        every = SpectrumEstimate.joined([self._values(mode) for mode in modes])
        return replace(every, shape=self._impulses.shape, perturbs_phase=False)

    def _growth(self) -> Array:
        """The leading exponent of each wave, as (*modes)."""
        if self._request.loop.is_steady:
            growth = growth_rates(self._matrices[..., 0, :, :])
        else:
            growth = _log_spectral_radius(self._matrices) / self._request.period
        return np.where(self._impulses.holds.all(axis=-1), growth, -np.inf)

    def _values(self, mode: Shape) -> SpectrumEstimate:
        """All values of one wave. Only the mean has marginal directions."""
        request, impulses = self._request, self._impulses
        held = np.flatnonzero(impulses.holds[mode])
        matrices = self._matrices[mode][:, held[:, None], held]
        size = np.abs(matrices).max(initial=0)
        rank = self._directions.shape[1] if mode == impulses.mean_mode else 0
        if rank or np.abs(matrices.imag).max(initial=0) <= SOLVE_ROUND_OFF * size:
            matrices = matrices.real
        directions, exact = np.zeros((len(matrices), 0, len(held))), np.zeros(0)
        if rank:
            parts = np.array([impulses.split(each) for each in self._directions[: len(matrices)]])
            directions = parts.real.reshape(len(parts), -1, rank)[:, held].swapaxes(1, 2)
            end = request.problem.group.act(request.closing, self._directions[-1])
            exact = exact_multipliers(flatten(self._directions[0]), flatten(end))
        to_states = partial(impulses.waves, mode, is_real=np.isrealobj(matrices))
        system = DeflatedSystem.of(matrices, directions, to_states)
        if request.loop.is_steady:
            return system.eigenvalues(request.options)
        return system.floquet_values(request.options, request.period, exact)


def _log_spectral_radius(factors: Array) -> Array:
    """That of the product of factors (..., factor, n, n), rescaled on the way against overflow."""
    product, scale = np.eye(factors.shape[-1]), 0.0
    for factor in np.moveaxis(factors, -3, 0):
        product = factor @ product
        size = np.abs(product).max(axis=(-1, -2)) + TINY
        product, scale = product / size[..., None, None], scale + np.log(size)
    return np.log(np.abs(np.linalg.eigvals(product)).max(axis=-1) + TINY) + scale
