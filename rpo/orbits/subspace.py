"""Fixed subspaces of finite subgroups, which the flow leaves invariant."""

import re
from collections.abc import Sequence
from itertools import product

import numpy as np

from rpo.core.arrays import TAU, Array
from rpo.core.errors import InputError, unknown
from rpo.orbits.loop import Loop
from rpo.symmetry.alignment import polish
from rpo.symmetry.group import Element, Group

# A state that a symmetry moves by less than this share of its norm is fixed by it. Solutions are
# resolved a hundred times better.
INSIDE = 1e-6
# Averages over elements that do not commute approach their common limit geometrically.
MAX_AVERAGES = 200
_CYCLIC = re.compile(r"C\(\s*(-?\d+)\s*,\s*(\d+)\s*\)")


class Subspace:
    """The states fixed by every named element: `even`, `odd`, `C(k,q)` or a discrete symmetry.

    A discrete symmetry may be a product, such as `a^2*b`.

    Raises:
        InputError: If a name is unknown, only zero is fixed, or the group is not finite.
    """

    def __init__(self, group: Group, names: Sequence[str] = ()) -> None:
        self.group, self.names = group, tuple(names)
        _ = group.elements  # every job makes a subspace first, so an infinite group fails early
        self._elements = [_element(group, name) for name in names]
        widest = 2 * max((order for _, order in self._elements), default=1) + 3
        probe = group.space.random(
            np.random.default_rng(0), (widest,) * group.space.dimension, widest
        )
        if group.space.norm(self.project(probe)) < INSIDE:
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
            if len(self._elements) < 2 or np.abs(states - before).max() <= 1e-15:
                break
        return states

    def holds(self, states: Array, tolerance: float = INSIDE) -> bool:
        """Whether the states lie in the subspace, to a relative `tolerance`."""
        return bool(
            np.linalg.norm(self.project(states) - states) <= tolerance * np.linalg.norm(states)
        )

    def recentred(self, loop: Loop) -> Loop:
        """Undo the slide along the group by which a solver moves a solution's mirrors."""
        for element, _ in self._elements:
            if element.discrete is not None:
                state = loop.states(0.0)
                fitted = polish(self.group, state, state, element)[0]
                offset = Element(fitted.drift - element.drift, element.discrete)
                loop = loop.moved(self.group.centred(offset)[1])
        return loop


def phase_rotation(group: Group) -> int | None:
    """The generator that multiplies every field by exp(iφ), if there is one."""
    uniform = 1j * np.eye(len(group.space.fields))
    return next(
        (j for j, matrix in enumerate(group.matrices) if np.allclose(matrix, uniform)), None
    )


def _element(group: Group, name: str) -> tuple[Element, int]:
    """The element that a name stands for, and its order."""
    if name in group.discrete or {"*", "^"} & set(name):
        return group.identity(name), group.order(name)
    if name in ("even", "odd"):
        return _mirror(group, name), 2
    if not (match := _CYCLIC.fullmatch(name)):
        raise unknown("subspace", name, [*group.discrete, "even", "odd", "C(k,q)"])
    k, q = map(int, match.groups())
    rotation = phase_rotation(group)
    if not 1 <= q <= 64:
        raise InputError(f"{name} needs q between 1 and 64")
    if not group.translates.any() or (k % q and rotation is None):
        raise InputError(f"{name} needs a translation symmetry, and a phase rotation unless k=0")
    drift, translation = np.zeros(len(group)), group.translates.argmax()
    drift[translation] = group.periods[translation] / q
    if rotation is not None:
        drift[rotation] = TAU * k / q
    return Element(drift), q


def _mirror(group: Group, parity: str) -> Element:
    """The element that acts as u(x) → ±u(-x) along the first axis."""
    space = group.space
    if space.dimension:
        probe = space.random(np.random.default_rng(0), (5,) * space.dimension)
        wanted = np.flip(probe, 1) * (1 if parity == "even" else -1)
        half_turns = [(0,) if translates else (0, np.pi) for translates in group.translates]
        for name, drift in product(group.elements, product(*half_turns)):
            element = Element(np.array(drift, float), name)
            if np.allclose(group.act(element, probe), wanted):
                return element
    raise InputError(f"no declared symmetry of this problem keeps {parity} states {parity}")
