"""Read from the decay of a loop's coefficients which resolution it needs."""

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import Array
from rpo.core.resolution import Resolution
from rpo.core.tolerances import NEGLIGIBLE
from rpo.domains.regime import Regime
from rpo.orbits.loop import Loop
from rpo.symmetry.group import Group

# The most that one estimate multiplies a resolution by, as extrapolating further is a guess. With
# several spatial axes, overshooting on all of them costs more than a second solve.
MAX_EXTRAPOLATION = {Regime.ODE: 2.6, Regime.PDE_1D: 2.6, Regime.PDE_ND: 2.0}
# Spectra flatten towards their ends, so a straight line promises slightly too much.
EXTRAPOLATION_MARGIN = 1.1
# The decay per mode that is assumed of a spectrum that does not fall. It gives the largest step.
LEAST_DECAY_RATE = 1e-3
# Modes above this share of the largest tell which ones a symmetry zeroes, even in a coarse loop.
CLEARLY_PRESENT = 1e-4
# Fields whose sizes differ by less than this factor share one unit, as rescaling gains little.
SIMILAR_SIZE = 8.0
# A field below this share of the largest may be nothing but round-off, and gets no unit of its own.
ABSENT_FIELD = 10 * NEGLIGIBLE
# The spectrum of a small field is magnified no more than this, since the large ones leave their
# round-off in it.
MAX_MAGNIFICATION = 64.0


def needed(loop: Loop, decay: float) -> Resolution:
    """A resolution at which each spectrum should fall to `decay`; the present one if it does.

    The decay over the outer half of each spectrum is taken to be exponential, and extrapolated.
    """
    resolution, most = [], MAX_EXTRAPOLATION[loop.group.space.regime]
    for points, envelope, spacing in zip(loop.resolution, _envelopes(loop), _spacings(loop)):
        edge = max(len(envelope) - spacing, 0)
        falling = np.maximum.accumulate(envelope[::-1])[::-1]
        if points > 2 and falling[edge] > decay:
            rate = np.log(falling[edge // 2] / falling[edge]) / max(edge - edge // 2, 1)
            degrees = np.log(falling[edge] / decay) / max(rate, LEAST_DECAY_RATE)
            points = fourier.ladder(min(points + 2 * EXTRAPOLATION_MARGIN * degrees, most * points))
        resolution.append(points)
    return Resolution(resolution)


def trimmed(loop: Loop, decay: float) -> Loop:
    """The loop without the outer modes that lie wholly below `decay`."""
    degrees = [np.flatnonzero(envelope > decay).max(initial=0) for envelope in _envelopes(loop)]
    # One degree below `decay` is kept, so that the spectrum is still seen to fall that far.
    enough = (fourier.ladder(2 * (degree + 2)) for degree in degrees)
    return loop.resized(Resolution(map(min, loop.resolution, enough)))


def truncation(loop: Loop) -> float:
    """The relative size of the outermost modes, which is about that of what was left out."""
    return max(fourier.tail(envelope[2:]) for envelope in loop.envelopes)


def units(group: Group, sizes: Array) -> Array:
    """A unit for each field, in which fields of these sizes are alike and the group is unchanged.

    Fields that are nearly as large as the largest share its unit, which is 1. The other units are
    powers of two, so that converting to them is exact.
    """
    if group.offsets is not None:
        return np.ones(len(sizes))
    sizes = np.where(group.space.is_angle, 0.0, sizes)  # angles stay in radians
    shares = (group.linked_fields * sizes).max(axis=1) / (sizes.max() or 1.0)
    is_unlike = (shares > ABSENT_FIELD) & (shares < 1 / SIMILAR_SIZE)
    return 2 ** np.round(np.log2(np.where(is_unlike, shares, 1.0)))


def units_of(loop: Loop, even_if_steady: bool = False) -> Array:
    """`units` for the root mean square sizes of a loop's fields.

    A steady loop keeps its own by default, since a steady field is often near zero by chance.
    """
    fields = len(loop.group.space.fields)
    if fields == 1 or (loop.is_steady and not even_if_steady):
        return np.ones(fields)
    return units(loop.group, np.sqrt(loop.field_powers()))


def support(coefficients: Array, axis: int, floor: float) -> Array:
    """The Fourier mode numbers along `axis` where a coefficient exceeds `floor` of the largest."""
    lines = np.abs(np.moveaxis(coefficients, axis, 0)).reshape(coefficients.shape[axis], -1)
    largest = lines.max(axis=1)
    return fourier.indices(len(largest))[largest > floor * largest.max()]


def _envelopes(loop: Loop) -> list[Array]:
    """How the spectra fall along each axis, with the small fields magnified."""
    shares, space = np.maximum(units_of(loop), 1 / MAX_MAGNIFICATION), loop.group.space
    if (shares == 1).all():
        return loop.envelopes
    *in_space, in_time = (loop.peaks(axis, space.per_field(shares)) for axis in loop.axes)
    return [*space.domain.envelopes(in_space), fourier.envelope(in_time, 0)]


def _spacings(loop: Loop) -> list[int]:
    """How many outer modes of each axis must be looked at, as a symmetry may zero most of them."""
    *in_space, in_time = map(loop.peaks, loop.axes)
    supports = loop.group.space.domain.supports(in_space, CLEARLY_PRESENT)
    supports.append(support(in_time, 0, CLEARLY_PRESENT))
    return [max(2, int(np.gcd.reduce(np.diff(numbers), initial=0))) for numbers in supports]
