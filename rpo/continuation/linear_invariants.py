"""Hold the conserved totals of an equation, such as a population's size, along a branch."""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space

from rpo.core.arrays import Array, flatten
from rpo.equation.problem import Problem
from rpo.orbits.loop import Loop
from rpo.systems.borders import Border, Setting
from rpo.systems.system import System
from rpo.timestepping.etdrk4 import vector_field

# A combination of the rates is conserved if it is below this share of them at random states.
CANCELS = 1e-11
# Those states lie this share of the fields' sizes away from the loop.
SPREAD = 0.3


class LinearInvariant:
    """The border for a total c·z: its change must vanish, and a forcing along c is the unknown.

    Without it Newton's matrix is singular. The forcing would change the total, so its amount is
    zero on a solution.

    Args:
        weights: c, as a uniform state.
    """

    def __init__(self, weights: Array) -> None:
        self.weights, self._share = weights, np.zeros(0)

    @property
    def border(self) -> Border:
        """The pair to give to a system, which must then be passed to `bind`."""
        return Border(self, self)

    def bind(self, system: System, size: float) -> None:
        """Take this rank's share of c, with the length `size` of the system's other terms."""
        self._share = size * system.share(system.template.constant(self.weights))

    def change(self, setting: Setting, amount: float) -> None:
        setting.forcing = amount * self._share + (0 if setting.forcing is None else setting.forcing)

    def column(self, system: System) -> Array:
        return self._share

    def value(self, system: System, vector: Array) -> float:
        return float(system.total(self.row(system, self._share) @ (vector - system.start)))

    def row(self, system: System, column: Array) -> Array:
        return system.pack(self._share, np.zeros(system.borders))


def totals_of(problem: Problem, loop: Loop, sizes: Array) -> list[LinearInvariant]:
    """The independent linear combinations of the fields' means that never change.

    `sizes` are those of the fields, in the problem's scales, shaped to broadcast against states.
    """
    space, rng = problem.space, np.random.default_rng(0)
    means = space.resize(space.basis((1,) * space.dimension), loop.shape)
    if not len(means):
        return []
    state = loop.states(0.0)
    noise = np.array([space.random(rng, loop.shape) for _ in range(4 * len(means) + 8)])
    with np.errstate(all="ignore"):
        rates = flatten(vector_field(problem, state + SPREAD * sizes * noise))
    rates = rates[np.isfinite(rates).all(axis=1)]
    if len(rates) <= len(means):
        return []
    # The extra row gives the rates' size, in case that all of their means vanish.
    changes = np.pad(rates @ flatten(means).T, ((0, 1), (0, 1)))
    changes[-1, -1] = np.linalg.norm(rates)
    combinations = null_space(changes, CANCELS).T
    return [
        LinearInvariant(np.tensordot(combination[:-1], means, 1)) for combination in combinations
    ]
