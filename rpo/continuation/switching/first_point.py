"""Search near a bifurcation for a solution that lies on the new branch, and not on the old one."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rpo.continuation.curve import Point
from rpo.continuation.events.exponents import BifurcationType, Exponents
from rpo.continuation.resolution import adapted_point
from rpo.continuation.switching.direction import SwitchingDirection, neutral_directions
from rpo.core.errors import Failure
from rpo.stability.spectrum import Spectrum
from rpo.systems.extended_state import ExtendedState
from rpo.timestepping.rates import frame_velocity

# The distances from the bifurcation at which the first point is sought. The long ones serve where
# the states are zero up to round-off, so that their size gives no unit.
SHORTER = tuple(0.01 / 3**n for n in range(10))
LONGER = tuple(0.01 * 10**n for n in range(1, 10))
# The first point lies within a usual step, or within this many times the distance sought.
FURTHEST, MAX_OVERSHOOT = 0.03, 3
# On a branch through the bifurcation, the tangent and the chord have at least this cosine.
POINTS_AWAY = 0.9
# A step that changes the parameter and the period by less than this shows nothing of the branch.
PERCEPTIBLE = 1e-7
# The mode lies along the old branch if less than this share of it is left across.
ACROSS = 0.05


@dataclass(frozen=True, eq=False)
class Candidate:
    """A solution near a bifurcation, on some branch through it."""

    point: Point
    spectrum: Spectrum
    exponents: Exponents
    is_second_best: bool = False
    """Whether it leads away from the target, and the branch's other side was not found."""


class FirstPointSearch:
    """The search for the first point of a new branch.

    Two branches cross at a branch point, and they exchange stability: the critical exponent is
    positive on opposite sides of the parameter. That tells the new one from the old, even where
    the mode has a part along the old one, as at a transcritical point.

    Args:
        start: The bifurcation and its critical mode.
        kind: Its type.
        unstable_side: 1 or -1 if the critical exponent of the old branch is positive above or
            below this value of the parameter, 0 if the old branch turns here, and None if it is
            not known. The branch that leaves along the mode then counts as new.
    """

    def __init__(
        self, start: SwitchingDirection, kind: BifurcationType, unstable_side: int | None
    ) -> None:
        self._start, self._curve, self._origin = start, start.curve, start.origin
        self._has_two_sides, self._side = kind == BifurcationType.BRANCH_POINT, unstable_side
        self._metric = self._curve.metric(self._origin)
        self._neutral = neutral_directions(self._curve, self._origin)
        self._mode = self._without_neutral(start.mode)
        self._parameter = start.mode.along_parameter(self._metric.span)
        self._direction = self._parameter if unstable_side == 0 else self._mode
        self._has_met_old = False

    def best(self) -> Candidate | None:
        """A point of the new branch with no bifurcation between it and the start, if any."""
        best = None
        for length in SHORTER:
            if found := self._at(length):
                if not (found.is_second_best and best and self._is_adjacent(best)):
                    best = found
                if self._is_adjacent(found) and not found.is_second_best:
                    break
        for length in LONGER:
            if best and self._is_perceptible(best):
                break
            found = self._at(length)
            if found and self._is_adjacent(found):
                best = found
            elif best:
                break
        return best

    def _at(self, length: float) -> Candidate | None:
        """The point of the new branch at this distance, on the side that nears the target."""
        signs = (1, -1) if self._has_two_sides else (1,)
        points = [self._solved(self._direction.times(sign), length) for sign in signs]
        if self._has_two_sides and self._side != 0 and not (any(points) or self._has_met_old):
            # Newton's matrix is singular along the mode if that lies midway between the branches.
            oblique = self._metric.unit(self._mode.plus(0.5, self._parameter))
            points = [self._solved(oblique.times(sign), length) for sign in signs]
        lacks_side = not all(points)
        for point in sorted(filter(None, points), key=self._leads_away):
            spectrum = self._curve.spectrum(point.state)
            if not isinstance(spectrum, Failure):
                exponents = self._curve.exponents(point.state, spectrum)
                found = Candidate(
                    point, spectrum, exponents, lacks_side and self._leads_away(point)
                )
                if not self._is_old(found):
                    return found
                if not self._has_met_old:
                    self._direction, self._has_met_old = self._normal_to(point), True
                    return self._at(length)
            lacks_side = True
        return None

    def _solved(self, direction: ExtendedState, length: float) -> Point | None:
        """The solution across `direction`, if it lies on a branch through the bifurcation."""
        curve, metric = self._curve, self._metric
        state = curve.corrected(self._in_own_frame(self._origin.plus(length, direction)), direction)
        if isinstance(state, Failure):
            return None
        chord = state.minus(self._origin)
        is_near = metric.length(chord) < max(FURTHEST, MAX_OVERSHOOT * length)
        if not (is_near and abs(chord.value) < FURTHEST * metric.span) or curve.has_collapsed(
            state
        ):
            return None
        point = adapted_point(curve, state, direction, chord)
        if isinstance(point, Failure):
            return None
        cosine = metric.dot(self._without_neutral(point.tangent), self._without_neutral(chord))
        return point if cosine > POINTS_AWAY else None

    def _is_old(self, found: Candidate) -> bool:
        if not (self._has_two_sides and self._side):
            return False
        chord, critical = found.point.state.minus(self._origin), self._start.critical
        if self._has_met_old:
            across = self._metric.dot(self._without_neutral(chord), self._direction)
            if abs(across) < ACROSS**2:
                return True
        if self._start.exponents.near_zero(critical).sum() > 1 or not self._is_beside(found):
            return False
        return bool(found.exponents.signs[critical] == math.copysign(1, chord.value) * self._side)

    def _normal_to(self, old: Point) -> ExtendedState:
        """The normal of hyperplanes parallel to the old branch, which only the new one meets."""
        metric, along = self._metric, self._without_neutral(old.state.minus(self._origin))
        for direction in (self._mode, self._parameter):
            across = direction.plus(-metric.dot(direction, along), along)
            if metric.length(across) > ACROSS:
                break
        return metric.unit(across)

    def _is_beside(self, found: Candidate) -> bool:
        """Whether no fold and no other crossing lies between the bifurcation and a point."""
        change = found.point.state.value - self._origin.value
        return found.point.heading(self._metric) * change >= 0 and found.exponents.is_beside(
            self._start.exponents, self._start.critical
        )

    def _is_adjacent(self, found: Candidate) -> bool:
        """Whether the target does not lie there either."""
        target = self._curve.target
        passes = (found.point.state.value - target) * (self._origin.value - target) < 0
        return self._is_beside(found) and not passes

    def _is_perceptible(self, found: Candidate) -> bool:
        chord, metric = found.point.state.minus(self._origin), self._metric
        changes = chord.value / metric.span, chord.velocities[-1] / metric.frequency
        return math.hypot(*changes) > PERCEPTIBLE

    def _leads_away(self, point: Point) -> bool:
        """Whether a point lies on the other side of the bifurcation from the target."""
        start = self._origin.value
        return (point.state.value - start) * (self._curve.target - start) < 0

    def _without_neutral(self, direction: ExtendedState) -> ExtendedState:
        """The unit vector along the part of a direction that is not neutral, or else zero."""
        for neutral in self._neutral:
            direction = direction.plus(-self._metric.dot(direction, neutral), neutral)
        return direction.times(1 / (self._metric.length(direction) or 1.0))

    def _in_own_frame(self, state: ExtendedState) -> ExtendedState:
        """A steady state that has lost a continuous symmetry may drift along it at any speed."""
        if not (state.is_steady and self._curve.accepts(state.value)):
            return state
        problem = self._curve.problem_at(state.value)
        velocity = frame_velocity(problem, self._curve.loop(state).mean_state())[0]
        return replace(state, velocities=np.append(velocity, 1.0))
