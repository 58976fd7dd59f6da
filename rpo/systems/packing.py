"""Convert a loop's coefficients between their stored form and the form that the solvers use.

A loop stores whole states by frequency. A solver has them packed, and by mode: an array
(frequency, field, mode) with all frequencies of the modes in `layout.modes`.
"""

import numpy as np

from rpo.core.arrays import Array
from rpo.domains.discretisation import discretise
from rpo.orbits.loop import Loop


def by_mode(loop: Loop) -> Array:
    """This rank's packed coefficients of a loop."""
    discretisation = discretise(loop.group.space, loop.shape)
    packed = discretisation.pack(loop.local)[..., loop.layout.space.share(discretisation.size)]
    return np.ascontiguousarray(loop.partition.to_columns(packed))


def by_frequency(coefficients: Array, like: Loop) -> Array:
    """The inverse of `by_mode`: new local coefficients for the loop `like`."""
    discretisation, space = discretise(like.group.space, like.shape), like.layout.space
    share = space.share(discretisation.size)
    rows = like.partition.to_rows(coefficients.copy(), share.stop - share.start)
    return discretisation.unpack_loop(space.join(rows))
