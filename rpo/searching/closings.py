"""A search for orbits that close after any discrete symmetry, or after none."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import minimum_filter

from rpo.core import fourier
from rpo.core.arrays import Array
from rpo.orbits.least_period import FRACTIONS, closing_element
from rpo.orbits.loop import Loop
from rpo.survey.recurrences import Recurrence, Recurrences
from rpo.survey.trajectories import Trajectories
from rpo.symmetry.alignment import align
from rpo.symmetry.group import Group

ANY, NONE = "any", "none"
# A rough solve costs far more than a trajectory, so a long one is sifted for a few guesses. Its
# length is in longest periods, within a limit on the coefficients that it holds.
LENGTH, MAX_COEFFICIENTS = 20, 4e6
# The longest period has this many samples, and every so many of them a return may start.
LAGS, STRIDE = 48, 3
# The sifting sees the modes down to this share of the largest, and at most so many elements.
LONG_WAVES, MAX_ELEMENTS = 0.1, 32
# So many of the best returns are then measured exactly, for each element.
SHORTLIST = 40
# A return's gap counts relative to the farthest that the piece has strayed, or to this at least.
STILL = 1e-6
# Most returns avoid the bursts of a trajectory, and need this share of its resolution in time.
TIME_SHARE = 0.5
# A rough solution that has a symmetry has it to this relative distance.
ROUGHLY_CLOSES = 2e-3


def sought(group: Group, discrete: str | None) -> tuple[str | None, bool]:
    """The one closing symmetry that a search's argument names, and whether any will do instead.

    With no argument, any will do for fields of several dimensions with a declared symmetry of
    order three or more: the whole period of an orbit that closes after it is then out of reach.

    Raises:
        InputError: The name is unknown.
    """
    if discrete is None:
        is_large = group.space.dimension > 1
        return None, is_large and any(group.order(name) > 2 for name in group.discrete)
    if discrete in (ANY, NONE) and discrete not in group.discrete:
        return None, discrete == ANY and bool(group.elements)
    group.order(discrete)
    return discrete, False


def with_closing(loop: Loop) -> tuple[Loop, str | None]:
    """A solution of least period, and the symmetry that closes it soonest, which it then knows."""
    group, times = loop.group, FRACTIONS * loop.period
    if loop.is_steady:
        return loop, None
    names = sorted(group.elements, key=group.order)
    sizes = group.space.norm(group.modulo_offsets(loop.states(times)))
    for parts in range(group.order(names[-1]), 1, -1):
        period = loop.period / parts
        later = group.space.norm(group.modulo_offsets(loop.states(times + period)))
        if np.abs(later - sizes).max() < ROUGHLY_CLOSES * sizes.max():
            for name in (name for name in names if group.order(name) % parts == 0):
                if element := closing_element(loop, period, name, ROUGHLY_CLOSES):
                    return loop if loop.closing else loop.closed_by(element, period), name
    return loop, None


def any_returns(
    trajectories: Trajectories, start: Array, periods: tuple[float, float], rng: np.random.Generator
) -> Recurrences:
    """The most promising returns of one long trajectory, after whichever element.

    Args:
        trajectories: Those of an equation with no forcing in time.
        start: The state from which the trajectory is followed.
        periods: The shortest and the longest lag.
        rng: Chooses among the elements of a large group.
    """
    group, interval = trajectories.problem.group, periods[1] / LAGS
    samples = int(np.clip(MAX_COEFFICIENTS / start.size, 4 * LAGS, LENGTH * LAGS))
    path = trajectories.lively_path(start, interval, samples, 2 * LAGS)
    others = [group.elements[index] for index in rng.permutation(len(group.elements))]
    waves, found = _long_waves(group, path), []
    starts, lags = np.arange(0, len(waves) - LAGS - 1, STRIDE), np.arange(LAGS + 2)
    plain = trajectories.gap_table(waves, starts, lags, None).T
    # A piece that lingers by a steady state returns closely, but only because it never left.
    weights = 1 / (np.maximum.accumulate(plain) + STILL)
    weights[: max(2, int(periods[0] / interval))] = weights[-1] = np.inf
    for name in (None, *others)[:MAX_ELEMENTS]:
        table = trajectories.gap_table(waves, starts, lags, name).T if name else plain
        found += _returns(group, path, table, weights, name)

    def guess(piece: Recurrence) -> Loop | None:
        duration = piece.lag * interval
        # A guess may need more samples than the sifting did.
        count = max(piece.lag, min(trajectories.scales.time_points(duration), 16 * piece.lag))
        segment = trajectories.path(path[piece.start], duration / count, count)
        if not (closing := trajectories.closing(segment, piece.discrete)):
            return None
        loop = trajectories.loop(segment, duration, closing)
        points = trajectories.scales.time_points(TIME_SHARE * loop.period)
        return loop.resized((*loop.resolution[:-1], points))

    return Recurrences(path, interval, found, guess)


def _long_waves(group: Group, path: Array) -> Array:
    sizes = np.sqrt((np.abs(path) ** 2).mean(axis=0))
    spectra = (fourier.envelope(sizes, axis) for axis in group.space.axes)
    highest = (np.flatnonzero(spectrum > LONG_WAVES).max(initial=2) for spectrum in spectra)
    return group.space.resize(
        path, tuple(min(2 * k + 1, n) for k, n in zip(highest, sizes.shape[1:]))
    )


def _returns(
    group: Group, path: Array, table: Array, weights: Array, name: str | None
) -> list[Recurrence]:
    """The local minima of a table of distances that are least once they are weighted."""
    minima = (table == minimum_filter(table, 5, mode="nearest")) & np.isfinite(weights)
    (lags, columns), weights = np.nonzero(minima), weights[minima]
    found = []
    # The cost of a guess grows with its period.
    for index in np.argsort(table[minima] * weights * np.sqrt(lags))[:SHORTLIST]:
        first, lag = STRIDE * int(columns[index]), int(lags[index])
        distance = align(group, path[first], path[first + lag], name)[1]
        found.append(Recurrence(distance * weights[index], first, lag, name))
    return found
