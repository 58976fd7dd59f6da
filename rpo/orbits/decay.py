"""Read off a loop's spectra the resolution that it needs."""

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import Array, Shape
from rpo.orbits.loop import Loop
from rpo.symmetry.group import Group

# Extrapolating a spectrum further than this is a guess.
MAX_EXTRAPOLATION = 2.6
# With several spatial axes, overshooting on all of them costs more than a second solve.
MAX_ON_A_PLANE = 2.0
# Fields whose sizes differ by less than this factor share one unit.
ALIKE = 8.0
# A field below this share of the largest may be nothing but round-off, and gets no unit of its own.
ABSENT = 1e-11
# The spectrum of a small field is magnified no more than this, since the large ones leave their
# round-off in it.
MAX_MAGNIFICATION = 64.0


def needed(loop: Loop, decay: float) -> Shape:
    """A resolution at which each spectrum should fall to `decay`; the present one if it does."""
    resolution, most = [], MAX_ON_A_PLANE if len(loop.shape) > 1 else MAX_EXTRAPOLATION
    for points, axis, envelope in zip(loop.resolution, loop.axes, _envelopes(loop)):
        edge = len(envelope) - min(_spacing(loop, axis), len(envelope))
        falling = np.maximum.accumulate(envelope[::-1])[::-1]
        if points > 2 and falling[edge] > decay:
            slope = np.log(falling[edge // 2] / falling[edge]) / max(edge - edge // 2, 1)
            more = 1.1 * np.log(falling[edge] / decay) / max(slope, 1e-3)
            points = fourier.ladder(min(points + 2 * more, most * points))
        resolution.append(points)
    return tuple(resolution)


def trimmed(loop: Loop, decay: float) -> Loop:
    """The loop without the outer modes that lie wholly below `decay`."""
    resolution = [
        min(points, fourier.ladder(2 * np.flatnonzero(envelope > decay).max(initial=0) + 4))
        for points, envelope in zip(loop.resolution, _envelopes(loop))
    ]
    return loop.resized(tuple(resolution))


def units(group: Group, sizes: Array) -> Array:
    """A unit for each field, in which fields of these sizes are alike and the group is unchanged.

    Fields that are nearly as large as the largest share its unit, which is 1.
    """
    if group.offsets is not None:
        return np.ones(len(sizes))
    sizes = np.where(np.isin(np.arange(len(sizes)), group.space.angles), 0.0, sizes)  # in radians
    mixed = np.eye(len(sizes)) + np.abs(group.matrices).sum(axis=0)
    mixed = mixed + sum(np.abs(symmetry.matrix) for symmetry in group.discrete.values())
    linked = np.linalg.matrix_power(mixed + mixed.T > 0, len(sizes))
    shares = (linked * sizes).max(axis=1) / (sizes.max() or 1.0)
    is_unlike = (shares > ABSENT) & (shares < 1 / ALIKE)
    return 2 ** np.round(np.log2(np.where(is_unlike, shares, 1.0)))


def units_of(loop: Loop, even_if_steady: bool = False) -> Array:
    """`units` for the root mean square sizes of a loop's fields.

    A steady loop keeps its own by default, since a steady field is often near zero by chance.
    """
    if (loop.is_steady and not even_if_steady) or loop.coefficients.shape[1] == 1:
        return np.ones(loop.coefficients.shape[1])
    squares = loop.deal.total((np.abs(loop.coefficients) ** 2).sum(axis=loop.axes))
    return units(loop.group, np.sqrt(squares))


def support(coefficients: Array, axis: int, floor: float) -> Array:
    """The mode numbers along `axis` at which a coefficient exceeds `floor` times the largest."""
    largest = (
        np.abs(np.moveaxis(coefficients, axis, 0)).reshape(coefficients.shape[axis], -1).max(1)
    )
    return fourier.indices(len(largest))[largest > floor * largest.max()]


def _envelopes(loop: Loop) -> list[Array]:
    """How the spectra fall along each axis, with the small fields magnified."""
    shares = np.maximum(units_of(loop), 1 / MAX_MAGNIFICATION)
    if (shares == 1).all():
        return loop.envelopes
    return [
        fourier.envelope(loop.peaks(a, loop.group.space.per_field(shares)), 0) for a in loop.axes
    ]


def _spacing(loop: Loop, axis: int) -> int:
    """How many outer modes must be looked at, given that a symmetry may zero most of them."""
    return max(2, int(np.gcd.reduce(np.diff(support(loop.peaks(axis), 0, 1e-4)), initial=0)))
