"""Fixed subspaces of finite subgroups, which the flow leaves invariant."""

from collections.abc import Sequence

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import InputError
from rpo.core.tolerances import ARITHMETIC_ROUND_OFF, TOLERANCES
from rpo.orbits.loop import Loop
from rpo.symmetry.alignment import polish
from rpo.symmetry.group import Element, Group
from rpo.symmetry.named_elements import cyclic_generator

# Averages over elements that do not commute approach their common limit geometrically. This many
# reach round-off unless the ratio exceeds 0.84.
MAX_AVERAGES = 200


class Subspace:
    """The states fixed by every named element: `even`, `odd`, `C(k,q)` or a discrete symmetry.

    A discrete symmetry may be a product, such as `a^2*b`.

    Raises:
        InputError: If a name is unknown, only zero is fixed, or the group is not finite.
    """

    def __init__(self, group: Group, names: Sequence[str] = ()) -> None:
        self.group, self.names = group, tuple(names)
        _ = group.elements  # every job makes a subspace first, so an infinite group fails early
        self._elements = [cyclic_generator(group, name) for name in names]
        # An element of order q may fix no mode below the q-th.
        modes = 2 * max((order for _, order in self._elements), default=1) + 3
        probe = group.space.random(np.random.default_rng(0), group.space.domain.cube(modes), modes)
        if group.space.norm(self.project(probe)) < TOLERANCES.fixed_by_symmetry:
            raise InputError(f"only zero lies in the subspace {' and '.join(names)}")

    def project(self, states: Array) -> Array:
        """Average over each cyclic subgroup in turn, until nothing changes."""
        for _ in range(MAX_AVERAGES):
            before = states
            for element, order in self._elements:
                images = [states]
                for _ in range(order - 1):
                    images.append(self.group.act(element, images[-1]))
                states = np.mean(images, axis=0)
            if len(self._elements) < 2 or np.abs(states - before).max() <= ARITHMETIC_ROUND_OFF:
                break
        return states

    def holds(self, states: Array, tolerance: float = TOLERANCES.fixed_by_symmetry) -> bool:
        """Whether the states lie in the subspace, to a relative `tolerance`."""
        return bool(
            np.linalg.norm(self.project(states) - states) <= tolerance * np.linalg.norm(states)
        )

    def recentred(self, loop: Loop) -> Loop:
        """The loop with its mirrors back in place, after a solver has moved it along the group."""
        for element, _ in self._elements:
            if element.discrete is not None:
                state = loop.states(0.0)
                fitted = polish(self.group, state, state, element)[0]
                offset = Element(fitted.drift - element.drift, element.discrete)
                loop = loop.moved(self.group.centred(offset)[1])
        return loop
