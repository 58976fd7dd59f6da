"""Adaptive time integration of an ODE, stiff or not, by SciPy's LSODA."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rpo.core.arrays import Array, flatten
from rpo.equation.problem import Problem
from rpo.timestepping.fortran_output import fortran_silenced
from rpo.timestepping.vector_field import ode_functions

# The relative error of one step, unless a caller needs another.
TOLERANCE = 1e-8
# A variable is followed to that relative error down to this share of its size.
SMALLEST_SHARE = 1e-5
# The same for a variable that cannot change sign, such as a population, which recovers from
# far lower values.
SMALLEST_POSITIVE = 1e-90
# No system of units makes a rate larger than this.
LARGEST_RATE = 1e60
# A step below this share of the time is lost in its rounding, as on the way to a singularity.
SHORTEST_STEP = 1e-13
# A failure is believed only if it happens again at a tolerance this much tighter.
TIGHTER = 100.0
# LSODA refuses a tolerance much below this.
TIGHTEST = 3e-14
# A forcing gets at least this many steps in its period, or a short pulse could be stepped over.
FORCED_STEPS = 32


@dataclass(frozen=True, eq=False)
class Track:
    """A trajectory of an ODE at uneven times, which crowd where it changes fast."""

    times: Array
    """Increasing from zero."""
    points: Array
    """The real coordinates (time, variable) of the states in the basis of the space."""
    modulo_offsets: Array | None = None
    """With angles or offsets, real coordinates of the states that those do not change."""

    @property
    def seen(self) -> Array:
        """The coordinates (time, variable) in which to measure distances and sizes."""
        return self.points if self.modulo_offsets is None else self.modulo_offsets

    @property
    def duration(self) -> float:
        return float(self.times[-1])

    @property
    def turns(self) -> int:
        """How often the busiest variable crosses its mean."""
        return int(np.diff(self.seen > self.seen.mean(axis=0), axis=0).sum(axis=0).max())

    def then(self, later: Track) -> Track:
        """This track followed by one that starts where it ends."""
        return Track(
            np.concatenate([self.times, self.duration + later.times[1:]]),
            np.concatenate([self.points, later.points[1:]]),
            None if self.modulo_offsets is None else np.concatenate([self.seen, later.seen[1:]]),
        )

    def part(self, start: int, stop: int | None = None) -> Track:
        """The samples from `start` to before `stop`, with the time counted from the first."""
        modulo_offsets = None if self.modulo_offsets is None else self.modulo_offsets[start:stop]
        return Track(
            self.times[start:stop] - self.times[start], self.points[start:stop], modulo_offsets
        )


class Control(NamedTuple):
    """Each step keeps the error of a variable y below tolerance × (|y| + floor)."""

    tolerance: Array
    floor: Array
    first_step: float
    longest_step: float


class _Broken(Exception):
    """The rates are not finite, or the steps have shrunk to nothing."""


class _Spent(Exception):
    """The allowed number of evaluations is used up."""


class Lsoda:
    """Integrates an ODE with steps that follow its solution, implicitly where it is stiff.

    Args:
        problem: An equation with no spatial axis.
        tolerance: The relative error of one step.
    """

    def __init__(self, problem: Problem, tolerance: float = TOLERANCE) -> None:
        self.tolerance = tolerance
        self.rates, self.jacobian = ode_functions(problem)
        self._basis, self._group = problem.space.basis(()), problem.group
        # No step across a jump in the rates is accurate relative to a variable that is zero there.
        self._smallest_share = 1.0 if problem.definition.has_corners else SMALLEST_SHARE
        grows = problem.group.added.any(axis=0) | problem.space.is_angle
        self.unbounded = np.abs(self._basis) @ grows > 0
        """The variables that may grow for ever: angles, and what an offset acts on."""
        self.longest_step = problem.forcing.period / FORCED_STEPS

    def points(self, states: Array) -> Array:
        """The real coordinates (count, variable) of states (count, field)."""
        return flatten(states) @ flatten(self._basis).T

    def states(self, points: Array) -> Array:
        """The inverse of `points`."""
        return points @ self._basis

    def track(
        self, start: Array, duration: float, evaluations: float, sizes: Array | None = None
    ) -> tuple[Track, bool]:
        """The integrator's own steps from the point `start`.

        Args:
            start: Real coordinates (variable,).
            duration: The time at which to stop.
            evaluations: How often the rates may be evaluated before the track is cut short.
            sizes: The size of each variable, by default that at the start.

        Returns:
            The track, and whether it ends because the solution blows up or leaves the domain
            of the rates.
        """
        for tighter in (1.0, TIGHTER):
            log: list[tuple[float, Array]] = []
            end, broken = None, False
            try:
                end = self._run(start, np.array([0, duration]), sizes, tighter, log, evaluations)[1]
            except _Broken:
                broken = True
            except _Spent:
                pass
            if not broken:
                break
        track = _accepted(start, log, duration, end)
        if self.unbounded.any():
            modulo_offsets = self._group.modulo_offsets(self.states(track.points))
            track = Track(track.times, track.points, flatten(modulo_offsets))
        return track, broken

    def at(
        self, start: Array, times: Array, sizes: Array | None = None, evaluations: float = math.inf
    ) -> Array:
        """The points (time, variable) at `times`, which begin with 0.

        A blow-up gives NaN, and so does a trajectory that needs more than `evaluations`.
        """
        with suppress(_Spent):
            for tighter in (1.0, TIGHTER):
                with suppress(_Broken):
                    return self._run(start, times, sizes, tighter, None, evaluations)
        return np.full((len(times), len(start)), np.nan)

    def control(self, start: Array, sizes: Array, tighter: float = 1.0) -> Control:
        """How to choose the steps from `start` on, for variables of these sizes."""
        tolerance = max(self.tolerance / tighter, TIGHTEST)
        # An angle's error counts in radians, however many turns it has made.
        relative = np.where(self.unbounded, TIGHTEST, tolerance)
        floor = np.where(
            self.unbounded, tolerance / TIGHTEST, self._floor(start, sizes, tighter > 1)
        )
        return Control(relative, floor, self._first_step(start), self.longest_step)

    def _floor(self, start: Array, sizes: Array, strict: bool = False) -> Array:
        """The value down to which each variable keeps its relative accuracy, from `start` on.

        With `strict` all are treated as positive ones, since a step that overshoots zero is the
        usual way to leave the domain of a root or a logarithm.
        """
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        keeps_sign = (self.cannot_cross_zero(start) | strict) & (start != 0)
        return sizes * np.where(keeps_sign, SMALLEST_POSITIVE, self._smallest_share)

    def _first_step(self, start: Array) -> float:
        """A step that is short against the fastest time scale at `start`; 0 if there is none.

        LSODA begins explicitly, and its own choice fails on the slow part of a stiff cycle.
        """
        with np.errstate(all="ignore"):
            matrix = np.nan_to_num(self.jacobian(start), posinf=0, neginf=0)
            relative = np.nan_to_num(np.abs(self.rates(start) / start), posinf=0)
        fastest = max(np.abs(matrix).sum(axis=1).max(), relative.min())
        return float(np.sqrt(self.tolerance) / fastest) if fastest > 0 else 0.0

    def _run(
        self,
        start: Array,
        times: Array,
        sizes: Array | None,
        tighter: float,
        log: list[tuple[float, Array]] | None,
        evaluations: float,
    ) -> Array:
        control = self.control(start, np.abs(start) if sizes is None else sizes, tighter)
        return _lsoda(self.rates, self.jacobian, start, times, control, log, evaluations)

    def cannot_cross_zero(self, point: Array) -> Array:
        """Whether each variable's rate vanishes where the variable does."""
        with np.errstate(all="ignore"):
            others = 1 - np.eye(len(point))
            return np.array([self.rates(point * row)[i] == 0 for i, row in enumerate(others)])


def integrated(
    rates: Callable[[Array], Array], start: Array, times: Array, control: Control
) -> Array:
    """The solution (time, variable) of any stiff system dy/dt = rates(y). A blow-up gives NaN."""
    with suppress(_Broken):
        return _lsoda(rates, None, start, times, control, None, math.inf)
    return np.full((len(times), len(start)), np.nan)


def _lsoda(
    rates: Callable[[Array], Array],
    jacobian: Callable[[Array], Array] | None,
    start: Array,
    times: Array,
    control: Control,
    log: list[tuple[float, Array]] | None,
    evaluations: float,
) -> Array:
    """SciPy's `odeint`, stopped by an exception of ours where it would fail or overspend."""
    from scipy.integrate import odeint  # slow to import, and a PDE never needs it

    previous, largest = 0.0, LARGEST_RATE**2
    longest = control.longest_step if control.longest_step < math.inf else 0.0  # 0 is no limit

    def guarded(time: float, point: Array) -> Array:
        nonlocal previous, evaluations
        if 0 < abs(time - previous) < SHORTEST_STEP * time:
            raise _Broken
        previous = time
        result = rates(point)
        if not result.dot(result) < largest:
            raise _Broken
        if log is not None:
            log.append((time, point.copy()))
        if (evaluations := evaluations - 1) < 0:
            raise _Spent
        return result

    def finite_jacobian(_: float, point: Array) -> Array:
        assert jacobian is not None
        return np.nan_to_num(jacobian(point), posinf=0.0, neginf=0.0)

    with fortran_silenced(), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        points, report = odeint(
            guarded,
            start,
            times,
            Dfun=jacobian and finite_jacobian,
            rtol=control.tolerance,
            atol=control.tolerance * control.floor,
            h0=min(control.first_step, times[1]),
            hmax=longest,
            mxstep=2**31 - 1,
            tfirst=True,
            full_output=True,
        )
    if not (report["tcur"][-1] >= times[-1] * (1 - SHORTEST_STEP) and np.isfinite(points).all()):
        raise _Broken
    return points


def _accepted(
    start: Array, log: list[tuple[float, Array]], duration: float, end: Array | None
) -> Track:
    """The steps that LSODA kept: after a rejected one, it goes back to an earlier time."""
    times = np.array([time for time, _ in log])
    earliest_later = np.minimum.accumulate(times[::-1])[::-1][1:]
    inner = times[:-1]
    kept = np.flatnonzero((inner > 0) & (inner < earliest_later) & (inner < duration))
    if end is None:  # the last steps may yet have been rejected
        kept = kept[:-1]
    points = [start, *(log[index][1] for index in kept), *([] if end is None else [end])]
    return Track(np.array([0.0, *times[kept], duration][: len(points)]), np.array(points))
