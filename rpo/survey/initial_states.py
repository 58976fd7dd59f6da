"""Where random initial states are drawn from, when nothing is known of an equation."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.domains.space import Space
from rpo.equation.problem import Problem
from rpo.timestepping.etdrk4 import vector_field
from rpo.timestepping.lsoda import Lsoda

# The centres and amplitudes that suit an equation without units. The last keep variables positive.
PLAIN = ((0.0, 1.0), (0.0, 0.1), (1.0, 0.5), (0.1, 0.05))
# Clouds about an equilibrium, by their share of its size. A basin may be as small as the last.
AROUND = (0.3, 1e-2, 1e-4)
# A variable in unknown units is sought this many powers of ten either side of 1.
DECADES = 3.0
# Equilibria are sought from this many states, and no more than the second number are kept.
ROOT_STARTS, MAX_EQUILIBRIA = 32, 5
# Roots that agree to this share are the same, and a Newton step from a root is shorter still.
SAME_ROOT = 1e-6
# A positive field of a PDE starts no lower than this share of its mean.
LOWEST_SHARE = 0.2
# In a cloud with a larger amplitude than this, the angles take any value.
ROUND_THE_CIRCLE = 0.04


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
        """A cloud from values for each field, or one for all."""
        if space.forced and np.size(centre) == len(space.fields) - 1:
            centre = np.append(centre, 0.0)
        each = [np.broadcast_to(value, len(space.fields)) for value in (centre, spread, positive)]
        each[2] = (
            each[2] & np.array(space.real) & ~np.array(space.zero_mean) & ~space.odd.any(axis=1)
        )
        each[2][list(space.angles)] = False
        centres, spreads, signs = (tuple(values.tolist()) for values in each)
        return cls(centres, spreads, signs, decades)

    @property
    def amplitude(self) -> float:
        """The root mean square distance of the states from the centre."""
        return float(np.sqrt(np.mean(np.square(self.spread))))

    def state(self, space: Space, direction: Array, rng: np.random.Generator) -> Array:
        """The cloud's state (field, *modes) that lies along `direction`, which has unit norm."""
        spread = np.array(self.spread)
        if self.decades:
            spread = spread * 10 ** rng.uniform(-self.decades, self.decades, len(spread))
        centre = space.uniform(self.centre, space.shape_of(direction))
        offset = space.per_field(spread) * direction
        if space.angles and self.amplitude > ROUND_THE_CIRCLE:
            turned = np.zeros(len(spread))
            turned[list(space.angles)] = rng.uniform(-np.pi, np.pi, len(space.angles))
            centre = centre + space.uniform(turned, space.shape_of(direction))
        if not space.dimension:  # a sphere has too few points in so few dimensions
            state = centre + rng.uniform(0.4, 1.5) * offset
            return np.where(self.positive, np.abs(state), state)
        if any(self.positive):
            dips = -space.values(offset).real.min(axis=space.axes)
            room = (1 - LOWEST_SHARE) * np.real(self.centre)
            too_deep = np.array(self.positive) & (dips > room)
            offset = offset * space.per_field(np.where(too_deep, room / (dips + ~too_deep), 1.0))
        return centre + offset

    def draw(self, space: Space, rng: np.random.Generator, shape: Shape, width: float = 3) -> Array:
        """A random state with most of its energy in mode numbers up to `width`."""
        return self.state(space, space.random(rng, shape, width), rng)


def plain_clouds(
    space: Space, centre: Sequence[float] | None = None, amplitude: float | None = None
) -> list[InitialDistribution]:
    """The clouds for an equation without units, with what the problem declares put in."""
    clouds = (
        InitialDistribution.of(
            space, centre or middle, amplitude or size, not centre and middle > 0
        )
        for middle, size in PLAIN
    )
    return list(dict.fromkeys(clouds))


def wide_clouds(space: Space) -> list[InitialDistribution]:
    """Clouds for the variables of an ODE in unknown units."""
    return [
        InitialDistribution.of(space, 0.0, 1.0, True, DECADES),
        InitialDistribution.of(space, 0.0, 10.0),
        InitialDistribution.of(space, 0.0, 1.0, False, DECADES),
        InitialDistribution.of(space, 0.0, 100.0),
    ]


def clouds_about(
    space: Space, equilibrium: Array, shares: Sequence[float]
) -> Iterator[InitialDistribution]:
    """Clouds about a uniform state (field,), at these shares of each field's size."""
    sizes = np.abs(equilibrium)
    vanishes = sizes <= SAME_ROOT**2 * sizes.max()
    sizes = np.where(vanishes, sizes[~vanishes].min(initial=1.0), sizes)
    for share in shares:
        yield InitialDistribution.of(
            space, equilibrium, share * sizes, ~vanishes & (equilibrium.real > 0)
        )


def equilibria(problem: Problem) -> list[Array]:
    """Some equilibria (field,) of an ODE, or uniform states at which a PDE's mean rates vanish.

    The positive ones come first, since most models mean those.
    """
    from scipy.optimize import root  # slow to import

    space, rng = problem.space, np.random.default_rng(0)
    if space.forced:
        return []
    point = Space(space.fields, space.real, (False,) * len(space.fields), (), ())
    flow = None if space.dimension else Lsoda(problem)
    basis = space.basis(()) if flow else np.eye(len(space.fields))

    def rates(values: Array) -> Array:
        if flow:
            return flow.rates(values)
        uniform = space.uniform(values, (1,) * space.dimension)
        return vector_field(problem, uniform[None]).real.ravel()

    clouds = [*plain_clouds(point)[::-1], *wide_clouds(point)]
    found: list[Array] = []
    for index in range(ROOT_STARTS):
        start = (basis.conj() @ clouds[index % len(clouds)].draw(point, rng, ())).real
        with np.errstate(all="ignore"):
            result = root(rates, start, jac=flow and flow.jacobian)
        values = np.where(np.abs(result.x) < SAME_ROOT**2 * np.abs(start), 0.0, result.x)
        if space.angles and not space.dimension:
            values = (basis.conj() @ space.wrapped(values @ basis)).real
        is_new = not any(np.allclose(values, other, 10 * SAME_ROOT, 0) for other in found)
        if result.success and np.isfinite(result.fun).all() and is_new:
            found.append(values)
    found.sort(key=lambda values: (-np.mean(np.sign(values)), np.abs(values).max()))
    return [values @ basis for values in found[:MAX_EQUILIBRIA]]
