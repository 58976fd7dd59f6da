"""Random states with many symmetries, as guesses for steady solutions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.domains.space import Space

# The standard deviation of the logarithm of a wave's size, relative to the size of its field.
SIZE_SCATTER = 0.5
# The sizes that the oblique wave may have, relative to the others.
OBLIQUE_SIZES = (0.0, 0.3, 1.0)


def crossed_rolls(
    space: Space, rng: np.random.Generator, shape: Shape, sizes: Sequence[float]
) -> Array:
    """A state with one sine or cosine along each axis, and perhaps an oblique one.

    A solver keeps its symmetries, so it leads to symmetric solutions that no trajectory comes
    near. The waves are among the longer half of `shape`, and `sizes` are those of the fields.
    """
    highest = np.array(shape) // 4 + 1
    waves = [*np.diag(rng.integers(1, highest + 1)), rng.integers(-highest, highest + 1)]
    shares = [*np.ones(len(shape)), rng.choice(OBLIQUE_SIZES)]
    state = np.zeros((len(space.fields), *shape), complex)
    for field, size in enumerate(sizes[: len(space.declared.fields)]):
        for wave, share in zip(waves, shares):
            # A field that vanishes at some walls must vary across them.
            numbers = np.where(space.odd[field] & (wave == 0), 1, wave)
            amplitude = share * size * np.exp(SIZE_SCATTER * rng.normal())
            state[(field, *space.domain.index(numbers, shape))] += amplitude * 1j ** rng.integers(4)
    return space.project(state)
