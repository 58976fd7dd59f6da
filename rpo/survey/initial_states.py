"""Where random initial states are drawn from, when nothing is known of an equation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.domains.regime import Regime
from rpo.domains.space import Space
from rpo.equation.problem import Problem
from rpo.timestepping.lsoda import Lsoda
from rpo.timestepping.vector_field import vector_field

# A random state has most of its energy in the degrees up to this.
WIDTH = 3
# The centres and amplitudes that suit an equation without units. The last keep variables positive.
PLAIN = ((0.0, 1.0), (0.0, 0.1), (1.0, 0.5), (0.1, 0.05))
# Spreads about an equilibrium, as shares of its size. A basin may be as small as the last.
AROUND = (0.3, 1e-2, 1e-4)
# A variable in unknown units is sought this many powers of ten either side of 1.
DECADES = 3.0
# Equilibria are sought from this many states, and no more than the second number are kept.
ROOT_STARTS, MAX_EQUILIBRIA = 32, 5
# Each start factorises several dense matrices. Above this many variables there are fewer starts, so
# that all together take about a second, and from about 320 variables there is none.
FEW_VARIABLES = 100
# Roots that agree to this share are the same, and a Newton step from a root is shorter still.
SAME_ROOT = 1e-6
# A positive field of a PDE starts no lower than this share of its mean.
LOWEST_SHARE = 0.2
# In a distribution with a larger amplitude than this, the angles take any value.
ROUND_THE_CIRCLE = 0.04
# The distances of an ODE's states from the centre vary in this range, as multiples of the spread,
# since a sphere in so few dimensions would miss too much.
ODE_RADII = (0.4, 1.5)


@dataclass(frozen=True)
class InitialDistribution:
    """Random states: centre + spread × (a state of about unit norm), field by field."""

    centre: tuple[complex, ...]
    spread: tuple[float, ...]
    positive: tuple[bool, ...]
    """The fields that are kept above zero."""
    decades: float = 0.0
    """Each spread is multiplied by a random power of ten, with an exponent up to this."""

    @classmethod
    def of(
        cls, space: Space, centre: complex | Sequence[complex] | Array, spread: float | Array,
        positive: bool | Array = False, decades: float = 0.0,
    ) -> InitialDistribution:  # fmt: skip
        """From values for each field, or one for all. Only fields that can be positive are."""
        can_be = np.array(space.real) & ~np.array(space.zero_mean) & space.admits_mean
        return cls(
            tuple(space.with_hidden_fields(centre).tolist()),
            tuple(np.broadcast_to(spread, len(space.fields)).tolist()),
            tuple((positive & can_be & ~space.is_angle).tolist()),
            decades,
        )

    @property
    def amplitude(self) -> float:
        """The root mean square distance of the states from the centre."""
        return float(np.sqrt(np.mean(np.square(self.spread))))

    def state(self, space: Space, direction: Array, rng: np.random.Generator) -> Array:
        """The state (field, *modes) that lies along `direction`, which has unit norm."""
        spread = np.array(self.spread)
        if self.decades:
            spread = spread * 10 ** rng.uniform(-self.decades, self.decades, len(spread))
        centre = space.uniform(self.centre, space.shape_of(direction))
        offset = space.per_field(spread) * direction
        if self.amplitude > ROUND_THE_CIRCLE:
            turned = np.zeros(len(spread))
            turned[space.is_angle] = rng.uniform(-np.pi, np.pi, space.is_angle.sum())
            centre = centre + space.uniform(turned, space.shape_of(direction))
        if space.regime is Regime.ODE:
            state = centre + rng.uniform(*ODE_RADII) * offset
            return np.where(self.positive, np.abs(state), state)
        if any(self.positive):
            dips = -space.values(offset).real.min(axis=space.axes)
            room = (1 - LOWEST_SHARE) * np.real(self.centre)
            too_deep = np.array(self.positive) & (dips > room)
            offset = offset * space.per_field(np.where(too_deep, room / (dips + ~too_deep), 1.0))
        return centre + offset

    def draw(
        self, space: Space, rng: np.random.Generator, shape: Shape, width: float = WIDTH
    ) -> Array:
        """A random state with most of its energy in the degrees up to `width`."""
        return self.state(space, space.random(rng, shape, width), rng)


def plain_distributions(
    space: Space, centre: Sequence[float] | None = None, amplitude: float | None = None
) -> list[InitialDistribution]:
    """Those for an equation without units, with what the problem declares put in."""
    distributions = (
        InitialDistribution.of(space, centre or mean, amplitude or size, not centre and mean > 0)
        for mean, size in PLAIN
    )
    return list(dict.fromkeys(distributions))


def wide_distributions(space: Space) -> list[InitialDistribution]:
    """Those for the variables of an ODE in unknown units."""
    return [
        InitialDistribution.of(space, 0.0, 1.0, True, DECADES),
        InitialDistribution.of(space, 0.0, 10.0),
        InitialDistribution.of(space, 0.0, 1.0, False, DECADES),
        InitialDistribution.of(space, 0.0, 100.0),
    ]


def distributions_about(
    space: Space, equilibrium: Array, shares: Sequence[float] = AROUND
) -> list[InitialDistribution]:
    """Those about a uniform state (field,), at these shares of each field's size."""
    sizes = np.abs(equilibrium)
    vanishes = sizes <= SAME_ROOT**2 * sizes.max()
    sizes = np.where(vanishes, sizes[~vanishes].min(initial=1.0), sizes)
    positive = ~vanishes & (equilibrium.real > 0)
    return [InitialDistribution.of(space, equilibrium, share * sizes, positive) for share in shares]


def equilibria(problem: Problem) -> list[Array]:
    """Some equilibria (field,) of an ODE, or uniform states at which a PDE's mean rates vanish.

    The positive ones come first, since most models mean those.
    """
    from scipy.optimize import root  # slow to import

    space, rng, count = problem.space, np.random.default_rng(0), len(problem.space.fields)
    attempts = int(ROOT_STARTS * min(1, FEW_VARIABLES / count) ** 3)
    if not (problem.forcing.is_autonomous and attempts):
        return []
    point = Space(space.fields, space.real, (False,) * count)
    flow = Lsoda(problem) if space.regime is Regime.ODE else None
    basis = space.basis(()) if flow else np.eye(count)

    def rates(values: Array) -> Array:
        if flow:
            return flow.rates(values)
        uniform = space.uniform(values, space.domain.uniform_shape)
        return vector_field(problem, uniform[None]).real.ravel()

    starts = [*plain_distributions(point)[::-1], *wide_distributions(point)]
    found: list[Array] = []
    for index in range(attempts):
        start = (basis.conj() @ starts[index % len(starts)].draw(point, rng, ())).real
        with np.errstate(all="ignore"):
            result = root(rates, start, jac=flow and flow.jacobian)
        values = np.where(np.abs(result.x) < SAME_ROOT**2 * np.abs(start), 0.0, result.x)
        if flow:
            values = (basis.conj() @ space.wrapped(values @ basis)).real
        is_new = not any(np.allclose(values, other, 10 * SAME_ROOT, 0) for other in found)
        if result.success and np.isfinite(result.fun).all() and is_new:
            found.append(values)
    found.sort(key=lambda values: (-np.mean(np.sign(values)), np.abs(values).max()))
    return [values @ basis for values in found[:MAX_EQUILIBRIA]]
