"""The symmetries of a ring that is large enough to hold them as sparse matrices."""

import numpy as np
import sympy

import rpo
from rpo.symmetry.discrete import MAX_DENSE_FIELDS

COUNT = MAX_DENSE_FIELDS + 2


def oscillators():
    z = rpo.complex_fields(" ".join(f"z{j}" for j in range(COUNT)))
    symmetries = {
        "phi": rpo.Rotation({each: sympy.I * each for each in z}),
        "shift": rpo.Discrete({z[j]: z[j - 1] for j in range(COUNT)}),
        "mirror": rpo.Discrete({z[j]: -z[-j] for j in range(1, COUNT)} | {z[0]: -z[0]}),
        "minus": rpo.Discrete({each: -each for each in z}),
    }
    return rpo.Equation({z[j]: z[j - 1] + z[j + 1 - COUNT] for j in range(COUNT)}, {}, symmetries)


def test_a_ring_has_the_dihedral_group_modulo_its_phase():
    group = rpo.Problem(oscillators).group
    assert len(group.elements) + 1 == 2 * COUNT and group.order("shift") == COUNT
    assert len(group.finite.classes) + 1 == COUNT // 2 + 3
    assert group.product("mirror", "shift", "mirror") == f"shift^{COUNT - 1}"
    states = np.arange(2.0 * COUNT).reshape(2, COUNT)
    np.testing.assert_array_equal(group.reflect("shift^3", states), np.roll(states, 3, axis=1))
