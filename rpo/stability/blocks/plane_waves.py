"""The spectrum of a solution that is uniform in space: a small matrix for each wave.

An impulse holds every wave, and the waves evolve apart. So one tangent for each field gives them
all, however large the box.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import Array, Shape
from rpo.core.errors import NotFound
from rpo.stability.coordinates import (
    deflated,
    exact_multipliers,
    frames,
    in_frame,
    marginal_directions,
)
from rpo.stability.estimate import (
    LEADING,
    NOISE,
    Request,
    SpectrumEstimate,
    SpectrumFailure,
    blunted,
    has_stalled,
    matrix_values,
    paired,
    product_values,
)
from rpo.stability.local_symbol import (
    Impulses,
    LocalSymbol,
    edge_of,
    growth_of,
    profiles_of,
    scattered,
)
from rpo.stability.periodic_schur import TINY
from rpo.timestepping.etdrk4 import Etdrk4
from rpo.timestepping.rates import rate_of
from rpo.timestepping.step_size import accurate_step

# Variations in space below this share of the mean, or of the equation's terms, are round-off.
UNIFORM = 1e-9
# An orbit's step is halved, at most this often, until its exponents have this relative error.
HALVINGS, TOLERANCE = 6, 1e-7
# The error of the first step tried, over the time 1/σ.
STEP_ERROR = 1e-7
# An orbit carries the modes that are in doubt, and other scanned ones up to this many in all.
CHEAP_MODES = 1024
# Of waves whose growth agrees to this many decimals, the longest is taken first.
DECIMALS = 10


def is_uniform(request: Request) -> bool:
    """Whether the solution, the equation and the closing element treat all places alike."""
    problem, space, loop = request.problem, request.problem.space, request.loop
    mean = _mean(request, loop.coefficients, loop.shape)
    parts = (loop.coefficients - mean, mean)
    ripple, level = loop.deal.largest(np.array([np.abs(part).max(initial=0) for part in parts]))
    if space.walls or ripple > UNIFORM * max(level, 1e-3):
        return False
    shape = (255 if space.dimension == 1 else 31 if space.dimension == 2 else 7,) * space.dimension
    state, symbols = _mean(request, loop.states(0.0), shape), []
    for place in scattered(space.dimension, 2):
        probe = Impulses(space, shape, place)
        if (~probe.readable.all(axis=-1)).sum() > 1:
            return False
        images = in_frame(problem, state, loop.drift, probe.states)
        turned = problem.group.act(request.closing, probe.states)
        symbols.append(np.array([probe.symbols(images), probe.symbols(turned)]))
    sizes = np.abs(symbols[0]).max(axis=(-1, -2), keepdims=True)
    floor = NOISE * sizes.max(axis=tuple(range(1, sizes.ndim)), keepdims=True)
    return bool((np.abs(symbols[0] - symbols[1]) <= UNIFORM * sizes + floor).all())


def of_uniform(request: Request) -> SpectrumEstimate:
    """The leading values, with waves as short as they need."""
    dispersion = LocalSymbol(request.problem, request.loop, uniform=True)
    route = _steady if request.loop.is_steady else _periodic

    def needed(level: float) -> Shape:
        shape = dispersion.shape_for(level)
        if request.loop.is_steady:
            return dispersion.shape
        cheap = dispersion.shape
        while math.prod(cheap) > CHEAP_MODES:
            cheap = tuple(count // 4 * 2 + 1 for count in cheap)
        return tuple(fourier.ladder(max(pair) + 1) - 1 for pair in zip(shape, cheap))

    shape = needed(dispersion.level_of(request.count or LEADING))
    while True:
        estimate = route(request, shape)
        shape = tuple(map(max, shape, needed(estimate.values.real.min())))
        if shape == estimate.shape:
            return estimate


def _steady(request: Request, shape: Shape) -> SpectrumEstimate:
    """The second route has the impulse elsewhere, the state's own ripples, and noise."""
    problem, loop, rng = request.problem, request.loop, np.random.default_rng(0)
    state = problem.space.resize(loop.coefficients[0], shape)
    mean = _mean(request, state, shape)
    first, second = (Impulses(problem.space, shape, place) for place in scattered(len(shape), 2))
    symbols = first.symbols(in_frame(problem, mean, loop.drift, first.states))
    others = second.symbols(in_frame(problem, state, loop.drift, second.states))
    others *= 1 + NOISE * rng.normal(size=others.shape)
    waves = _Waves(request, first, mean[None])
    chosen, ceiling = waves.choose(growth_of(symbols))
    parts = [
        waves.estimate(mode, symbols[mode][None], request.vectors).checked_by(
            waves.estimate(mode, others[mode][None]), 0
        )
        for mode in chosen
    ]
    return waves.joined(parts, ceiling)


def _periodic(request: Request, shape: Shape) -> SpectrumEstimate:
    """The second route has twice the step, twice the time between cuts, and a blunted loop."""
    problem, period = request.problem, request.period
    rate = rate_of(problem, request.loop)
    probes = _mean(request, request.loop.states(np.arange(8) / 8 * period), (3,) * len(shape))
    step = min(accurate_step(problem, probes, 1 / rate, STEP_ERROR) or np.inf, 0.1 / rate)
    cuts = max(4, math.ceil(rate * period / 2))
    steps = math.ceil(period / cuts / step)
    earlier = _carried(replace(request, loop=blunted(request.loop)), shape, cuts, steps)
    worst = np.inf
    for _ in range(HALVINGS):
        cuts *= 2
        waves, factors = later = _carried(request, shape, cuts, steps)
        if np.isfinite(factors).all() and np.isfinite(earlier[1]).all():
            chosen, ceiling = waves.choose(_dominant(factors) / period)
            parts = [
                waves.estimate(mode, factors[mode], request.vectors).checked_by(
                    earlier[0].estimate(mode, earlier[1][mode]), request.frequency
                )
                for mode in chosen
            ]
            estimate, before = waves.joined(parts, ceiling), worst
            worst = estimate.relative(estimate.errors, rate)
            if worst < TOLERANCE or has_stalled(before, worst):
                break
        earlier = later
    if not np.isfinite(worst):
        raise NotFound(SpectrumFailure.NOT_FINITE)
    return estimate


def _carried(request: Request, shape: Shape, cuts: int, steps: int) -> tuple[_Waves, Array]:
    """Each wave's propagators between the cuts, as (*modes, cut, component, component)."""
    problem, interval = request.problem, request.period / cuts
    states = _mean(request, request.loop.states(np.arange(cuts + 1) * interval), (1,) * len(shape))
    probe = Impulses(problem.space, shape, scattered(len(shape), 1)[0])
    flow = Etdrk4(problem, shape, interval, interval / steps, len(probe.states))
    images = [flow.carry(problem.space.resize(z, shape), probe.states)[1] for z in states[:-1]]
    images[-1] = problem.group.act(request.closing, images[-1])
    with np.errstate(all="ignore"):
        factors = np.stack([probe.symbols(image) for image in images], axis=-3)
    return _Waves(request, probe, states), factors


class _Waves:
    """Turns the matrices of single waves into values and vectors."""

    def __init__(self, request: Request, probe: Impulses, states: Array) -> None:
        problem, space = request.problem, request.problem.space
        self._request, self._probe = request, probe
        self._shape = space.shape_of(probe.states)
        self._mean = tuple(count // 2 for count in self._shape)
        means, timeless = space.resize(states, (1,) * space.dimension), request.loop.is_steady
        # The impulses leave the phase of a forcing alone, so time is no direction of theirs.
        self._directions = marginal_directions(problem, means, timeless or space.forced, None)

    def choose(self, growth: Array) -> tuple[list[Shape], float]:
        """The waves that may hold a wanted value, and the growth beyond all waves."""
        growth = np.where(self._probe.readable.all(axis=-1), growth, -np.inf)
        ceiling = max(edge_of(line) for line in profiles_of(growth))
        # The other values of a wave lie below its first, so these waves hold all that is wanted.
        count = self._request.wanted(growth[np.isfinite(growth)], ceiling) + 2
        longest_first = np.argsort(
            (self._request.problem.space.wavenumbers(self._shape) ** 2).sum(axis=0), axis=None
        )[1:]
        rounded = np.round(growth.ravel()[longest_first], DECIMALS)
        order = longest_first[np.argsort(-rounded, kind="stable")[:count]]
        return [self._mean, *zip(*np.unravel_index(order, self._shape))], ceiling

    def estimate(self, mode: Shape, matrices: Array, vectors: bool = False) -> SpectrumEstimate:
        """The values of one wave, from its Jacobian or its propagators."""
        request, present = self._request, np.flatnonzero(self._probe.readable[mode])
        matrices, rank, frame = matrices[:, present[:, None], present], 0, np.eye(len(present))
        if np.abs(matrices.imag).max(initial=0) <= NOISE * np.abs(matrices).max(initial=0):
            matrices = matrices.real
        if mode == self._mean and (rank := self._directions.shape[1]):
            split = [self._probe.split(directions) for directions in self._directions]
            along = np.array(split).real.reshape(len(split), -1, rank)[:, present].swapaxes(1, 2)
            matrices, frame = deflated(matrices.real, along[: len(matrices)]), frames(along[0])
        if request.loop.is_steady:
            values, found = matrix_values(matrices[0], rank, vectors, request.across)
            error = np.abs(values[:rank].real).max(initial=0)
            error += np.spacing(4 * np.abs(values).max(initial=0))
        else:
            values, found = product_values(matrices, rank, vectors, request.across)
            error = 0.0
            if rank:
                exact = exact_multipliers(request.problem, request.closing, self._directions)
                error = paired(np.exp(values[:rank]), exact)[1].max() / request.period
            values = values / request.period
        if found is not None:
            found = self._as_fields(mode, present, found @ frame.T, np.isrealobj(matrices))
        return SpectrumEstimate.of(values, rank, error, found)

    def joined(self, parts: list[SpectrumEstimate], ceiling: float) -> SpectrumEstimate:
        """The leading values of all the waves."""
        every = replace(SpectrumEstimate.joined(parts), shape=self._shape, ceiling=ceiling)
        return every.leading(self._request.wanted(every.values.real, ceiling) + 1)

    def _as_fields(self, mode: Shape, present: Array, vectors: Array, real: bool) -> Array:
        """The real and imaginary parts of v exp(ikx) for each vector v of components.

        If the wave's matrix is `real`, the waves ±k share their vectors, and give v cos(kx) and
        v sin(kx) instead. So a real value has a real vector.
        """
        space = self._request.problem.space
        wave = np.zeros((1, *self._shape), complex)
        wave[(0, *mode)] = 1
        if real and mode != self._mean:
            wave = wave * (1 if mode > self._mean else 1j)
            wave = (wave + space.conjugate(wave)) / math.sqrt(2)
        parts = np.zeros((len(vectors), 2, len(space.fields), *self._shape), complex)
        for component, column in zip(present, vectors.T):
            field, unit = self._probe.components[component]
            own = np.multiply.outer(column, wave)
            parts[:, 0, field] += unit * (own + space.conjugate(own))[:, 0] / 2
            parts[:, 1, field] += unit * (own - space.conjugate(own))[:, 0] / 2j
        return parts


def _mean(request: Request, states: Array, shape: Shape) -> Array:
    space = request.problem.space
    return space.resize(space.resize(states, (1,) * space.dimension), shape)


def _dominant(factors: Array) -> Array:
    """The logarithm of the largest multiplier of each wave."""
    product, scale = np.eye(factors.shape[-1]), 0.0
    for factor in np.moveaxis(factors, -3, 0):
        product = factor @ product
        size = np.abs(product).max(axis=(-1, -2)) + TINY
        product, scale = product / size[..., None, None], scale + np.log(size)
    return np.log(np.abs(np.linalg.eigvals(product)).max(axis=-1) + TINY) + scale
