"""The group elements that users name when they ask for a symmetric subspace."""

from __future__ import annotations

import re
from itertools import product

import numpy as np

from rpo.core.arrays import TAU
from rpo.core.errors import InputError, unknown
from rpo.symmetry.discrete import DiscreteMap
from rpo.symmetry.group import PROBE_MODES, Element, Group

# The highest q in C(k,q). A projection onto the subspace averages over q images.
MAX_CYCLIC_ORDER = 64
_CYCLIC = re.compile(r"C\(\s*(-?\d+)\s*,\s*(\d+)\s*\)")


def cyclic_generator(group: Group, name: str) -> tuple[Element, int]:
    """The element that a name stands for, and its order.

    The name is a discrete symmetry, a product of those, `even`, `odd` or `C(k,q)`.

    Raises:
        InputError: The name is unknown, or the group has no such element.
    """
    if name in group.discrete or {"*", "^"} & set(name):
        return group.identity(name), group.order(name)
    if name in ("even", "odd"):
        return _mirror(group, name), 2
    match = _CYCLIC.fullmatch(name)
    if not match:
        raise unknown("subspace", name, [*group.discrete, "even", "odd", "C(k,q)"])
    k, q = map(int, match.groups())
    if not 1 <= q <= MAX_CYCLIC_ORDER:
        raise InputError(f"{name} needs q between 1 and {MAX_CYCLIC_ORDER}")
    if not group.translates.any() or (k % q and group.phase_rotation is None):
        raise InputError(f"{name} needs a translation symmetry, and a phase rotation unless k=0")
    drift, translation = np.zeros(len(group)), group.translates.argmax()
    drift[translation] = group.periods[translation] / q
    if group.phase_rotation is not None:
        drift[group.phase_rotation] = TAU * k / q
    return Element(drift), q


def _mirror(group: Group, parity: str) -> Element:
    """The element that acts as u(x) → ±u(-x) along the first axis."""
    space = group.space
    if space.axes:
        mirror = DiscreteMap.mirror(space, sign=1 if parity == "even" else -1)
        probe = space.random(np.random.default_rng(0), space.domain.cube(PROBE_MODES))
        wanted = mirror.apply(space, probe)
        # The sign may come from half a turn of a rotation.
        half_turns = [(0,) if translates else (0, np.pi) for translates in group.translates]
        for name, drift in product(group.elements, product(*half_turns)):
            element = Element(np.array(drift, float), name)
            if np.allclose(group.act(element, probe), wanted):
                return element
    raise InputError(f"no declared symmetry of this problem keeps {parity} states {parity}")
