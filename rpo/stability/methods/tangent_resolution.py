"""The resolution of perturbations, for Floquet spectra and for Lyapunov exponents.

It is not the solution's own. A uniform state has one mode, and may be unstable at any wavelength.
Perturbations need the modes of the solution, those of the coefficients of the linearised equation,
and every wave that may grow as fast as a wanted exponent.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.core.tolerances import STRUCTURAL_ZERO
from rpo.domains.discretisation import discretise
from rpo.domains.plane_waves.growth import Tail, WaveGrowth
from rpo.domains.plane_waves.local_symbol import LocalSymbol
from rpo.domains.space import Space
from rpo.equation.problem import Problem
from rpo.kernels.nonlinear_operator import NonlinearOperator
from rpo.stability.coordinates import linearised_rates

# There are this many modes for each wanted value, so that the last of them is not a truncated one.
MODES_PER_VALUE = 2
# Modes of the solution below this share of the largest hardly change the growth of short waves.
COARSE_DECAY = 1e-3
# The coefficients of the linearised equation count down to this share of their largest wave. From
# there on, two resolutions differ by enough for refinement to see what is missing.
COEFFICIENT_DECAY = 1e-2


@dataclass(frozen=True, eq=False)
class TangentResolution:
    """The modes that perturbations have, and how many of them are wanted."""

    space: Space
    shape: Shape
    wanted: int
    waves: WaveGrowth
    strides: Shape
    """Along each axis, only modes whose degrees differ by multiples of this are coupled."""

    @classmethod
    def about(
        cls,
        problem: Problem,
        states: Array,
        shape: Shape,
        wanted: int,
        velocity: Array | None = None,
    ) -> TangentResolution:
        """The first resolution to try.

        Args:
            problem: The equation.
            states: A steady state, or a few states along a path, as (time, field, *modes).
            shape: The least modes to have.
            wanted: The number of leading exponents.
            velocity: That of the frame in which a steady state is at rest.
        """
        space, waves = problem.space, wave_growth(problem, states, velocity)
        least, strides = _coefficient_modes(problem, states)
        first = cls(space, tuple(map(max, shape, least)), wanted, waves, strides)
        return first.holding(waves.growth_of_fastest(wanted))

    @property
    def size(self) -> int:
        """The number of real unknowns."""
        return self.space.degrees_of_freedom(self.shape)

    @property
    def tail(self) -> Tail:
        """What is known of the waves that these modes do not resolve."""
        return self.waves.tail(self.shape)

    @property
    def tail_bound(self) -> float:
        """The fastest growth of those waves."""
        return self.tail.bound

    @property
    def edge(self) -> float:
        """The growth of the shortest waves. It is minus infinity if all fields diffuse."""
        return self.tail.edge

    def holding(self, exponent: float) -> TangentResolution:
        """With room for the wanted vectors, and with all waves that may reach an exponent."""
        domain = self.space.domain
        room = domain.shape_holding(MODES_PER_VALUE * self.wanted - 1)
        least = map(max, self.shape, room, self.waves.shape_for(exponent) or self.shape)
        return replace(self, shape=domain.next_shape(least))

    def finer(self) -> TangentResolution:
        """The next resolution. It has a fifth more modes, and more in every uncoupled block."""
        least = (count + 2 * stride for count, stride in zip(self.shape, self.strides))
        return replace(self, shape=self.space.domain.next_shape(least))


def wave_growth(
    problem: Problem, states: Array, velocity: Array | None = None, is_uniform: bool = False
) -> WaveGrowth:
    """How fast plane waves grow on some states. The arguments are those of `LocalSymbol`."""
    space = problem.space
    if not space.domain.has_plane_waves:
        return WaveGrowth()
    coarse = space.resize(states, space.domain.shape_above(states, COARSE_DECAY, least=1))
    derivative = partial(linearised_rates, problem, velocity)
    return LocalSymbol(space, coarse, derivative, problem.linear_operator, is_uniform)


def _coefficient_modes(problem: Problem, states: Array) -> tuple[Shape, Shape]:
    """The modes that the coefficients of X'(z) need, and `TangentResolution.strides`.

    A coefficient of degree 2n couples the modes ±n, so half of its modes are enough.
    """
    space, domain = problem.space, problem.space.domain
    shape = problem.resolving(space.shape_of(states))
    operator = NonlinearOperator(problem, shape, 1)
    operator.linearise(discretise(space, shape).pack(space.resize(states[:1], shape)))
    coefficients = domain.from_nodes(np.nan_to_num(operator.partials))
    degrees, strides = [], []
    for envelope in domain.envelopes(domain.peaks(coefficients)):
        floor = max(COEFFICIENT_DECAY * envelope[1:].max(initial=0), STRUCTURAL_ZERO)
        present = np.flatnonzero(envelope > floor)
        degrees.append(math.ceil(present.max(initial=0) / 2))
        strides.append(max(1, math.gcd(*present)))
    return domain.shape_up_to(degrees), tuple(strides)
