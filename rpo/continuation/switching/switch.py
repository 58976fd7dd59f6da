"""Step from a bifurcation point onto the branch that it was not found on."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from rpo.continuation.curve import Curve, Point
from rpo.continuation.events.exponents import Exponents, Kind
from rpo.continuation.reasons import StepFailure
from rpo.continuation.switching.direction import departure
from rpo.core import fourier
from rpo.core.errors import NotFound
from rpo.orbits.least_period import is_steady
from rpo.stability.spectrum import Spectrum
from rpo.systems.extended_state import ExtendedState
from rpo.timestepping.rates import frame_velocity

# The distances from the bifurcation at which the first point is sought. The long ones serve where
# the states are zero up to round-off, so that their size gives no unit.
SHORTER = tuple(0.01 / 3**n for n in range(10))
LONGER = tuple(0.01 * 10**n for n in range(1, 10))
# The first point lies no further away than this, or than `MAX_SLIDE` times the distance sought.
FURTHEST, MAX_SLIDE = 0.03, 3
# On a branch through the bifurcation, the tangent and the chord have at least this cosine.
POINTS_AWAY = 0.9
# A step that changes the parameter and the period by less than this shows nothing of the branch.
PERCEPTIBLE = 1e-7
# The mode lies along the old branch if less than this share of it is left across.
ACROSS = 0.05
# A symmetry that moves the bifurcation point by less than this leaves it fixed.
FIXED = 1e-6
# An orbit whose relative swing is below this is a steady state, for which any period will do.
COLLAPSED = 1e-9


@dataclass(frozen=True, eq=False)
class Exit:
    """A solution near a bifurcation, on some branch through it."""

    point: Point
    spectrum: Spectrum
    exponents: Exponents
    is_second_best: bool = False
    """Whether it leads away from the target, and the branch's other side was not found."""


class Switch:
    """The search for the first point of a new branch.

    Two branches cross at a branch point, and they exchange stability: the critical exponent is
    positive on opposite sides of the parameter. That tells the new one from the old, even where
    the mode has a part along the old one, as at a transcritical point.

    Args:
        curve: The solutions of the problem.
        position: The bifurcation point.
        kind: Its type.
        unstable_side: 1 or -1 if the critical exponent of the old branch is positive above or
            below this value of the parameter, 0 if the old branch turns here, and None if it is
            not known. The branch that leaves along the mode then counts as new.
        target: The value of the parameter to head for, if there is a choice.

    Attributes:
        origin: The bifurcation point as a member of the new branch.
    """

    def __init__(
        self,
        curve: Curve,
        position: ExtendedState,
        kind: Kind,
        unstable_side: int | None,
        target: float,
    ) -> None:
        self._curve, self._kind, self._side, self._target = curve, kind, unstable_side, target
        self.origin, mode, self._exponents = departure(curve, position, kind)
        self._metric = metric = curve.metric(self.origin)
        self._slides = _slides(curve, self.origin)
        self._mode, self._critical = self._across(mode), self._exponents.critical(kind)
        self._parameter = mode.along_parameter(metric.span)
        self._direction = self._parameter if unstable_side == 0 else self._mode
        self._old: ExtendedState | None = None

    def first_point(self) -> Exit:
        """A point of the new branch with no bifurcation between it and the start.

        Raises:
            NotFound: If no branch but the old one can be found.
        """
        best = None
        for length in SHORTER:
            if found := self._exit(length):
                if not (found.is_second_best and best and self._is_adjacent(best)):
                    best = found
                if self._is_adjacent(found) and not found.is_second_best:
                    break
        for length in LONGER:
            if best and self._is_perceptible(best):
                break
            found = self._exit(length)
            if found and self._is_adjacent(found):
                best = found
            elif best:
                break
        if best is None:
            raise NotFound(f"no new branch was found at this {self._kind}", StepFailure.NO_BRANCH)
        return best

    def _exit(self, length: float) -> Exit | None:
        """The point of the new branch at this distance, on the side that nears the target."""
        signs = (1, -1) if self._kind == Kind.BRANCH_POINT else (1,)
        points = [self._solved(self._direction.times(sign), length) for sign in signs]
        if not any(points) and self._old is None and len(signs) > 1 and self._side != 0:
            # Newton's matrix is singular along the mode if that lies midway between the branches.
            aslant = self._metric.unit(self._mode.plus(0.5, self._parameter))
            points = [self._solved(aslant.times(sign), length) for sign in signs]
        lopsided = not all(points)
        for point in sorted(filter(None, points), key=self._remoteness):
            with suppress(NotFound):
                spectrum = self._curve.spectrum(point.position)
                exponents = Exponents.of(spectrum, point.position.is_steady, self._curve.totals)
                found = Exit(point, spectrum, exponents, lopsided and self._remoteness(point))
                if not self._is_old(found):
                    return found
                if self._old is None:
                    self._turn_from(point)
                    return self._exit(length)
            lopsided = True
        return None

    def _solved(self, direction: ExtendedState, length: float) -> Point | None:
        """The solution across `direction`, if it lies on a branch through the bifurcation."""
        curve, metric = self._curve, self._metric
        with suppress(NotFound):
            position = curve.corrected(
                self._in_own_frame(self.origin.plus(length, direction)), direction
            )
            chord = position.minus(self.origin)
            if (
                metric.length(chord) < max(FURTHEST, MAX_SLIDE * length)
                and abs(chord.value) < FURTHEST * metric.span
                and (position.is_steady or not is_steady(curve.loop(position), COLLAPSED))
            ):
                point = curve.point(curve.adapted(position, direction), chord)
                if metric.dot(self._across(point.tangent), self._across(chord)) > POINTS_AWAY:
                    return point
        return None

    def _is_old(self, found: Exit) -> bool:
        if self._kind != Kind.BRANCH_POINT or not self._side:
            return False
        if self._old is not None:
            chord = self._across(found.point.position.minus(self.origin))
            if abs(self._metric.dot(chord, self._direction)) < ACROSS**2:
                return True
        if self._exponents.near_zero(self._critical).sum() > 1 or not self._is_adjacent(
            found, False
        ):
            return False
        side = math.copysign(1, found.point.position.value - self.origin.value)
        return bool(found.exponents.signs[self._critical] == side * self._side)

    def _turn_from(self, old: Point) -> None:
        """Seek on hyperplanes parallel to the old branch, which only the new one meets."""
        metric = self._metric
        self._old = along = self._across(old.position.minus(self.origin))
        for direction in (self._mode, self._parameter):
            across = direction.plus(-metric.dot(direction, along), along)
            if metric.length(across) > ACROSS:
                break
        self._direction = metric.unit(across)

    def _is_adjacent(self, found: Exit, short_of_target: bool = True) -> bool:
        """Whether no fold, other crossing or target lies between the bifurcation and a point."""
        value, start = found.point.position.value, self.origin.value
        return (
            found.point.heading(self._metric) * (value - start) >= 0
            and found.exponents.is_beside(self._exponents, self._critical)
            and not (short_of_target and (value - self._target) * (start - self._target) < 0)
        )

    def _across(self, direction: ExtendedState) -> ExtendedState:
        """The unit vector along the part of a direction that is no slide, or else zero."""
        for slide in self._slides:
            direction = direction.plus(-self._metric.dot(direction, slide), slide)
        return direction.times(1 / (self._metric.length(direction) or 1.0))

    def _is_perceptible(self, found: Exit) -> bool:
        chord, metric = found.point.position.minus(self.origin), self._metric
        changes = chord.value / metric.span, chord.velocities[-1] / metric.frequency
        return math.hypot(*changes) > PERCEPTIBLE

    def _remoteness(self, point: Point) -> bool:
        """Sorts the side that leads towards the target first, and leaves mirror images in order."""
        return (point.position.value - self.origin.value) * (self._target - self.origin.value) < 0

    def _in_own_frame(self, position: ExtendedState) -> ExtendedState:
        """A steady state that has lost a continuous symmetry may drift along it at any speed."""
        if not position.is_steady:
            return position
        problem = self._curve.pipeline(position.value).problem
        velocity = frame_velocity(problem, self._curve.loop(position).coefficients[0])[0]
        return replace(position, velocities=np.append(velocity, 1.0))


def _slides(curve: Curve, position: ExtendedState) -> list[ExtendedState]:
    """An orthonormal basis of the directions of the group, of time and of conserved totals."""
    loop, metric = curve.loop(position), curve.metric(position)
    group, middle = loop.group, loop.deal.numbers == 0
    moves = list(group.linear.tangents(loop.coefficients))
    for move, tangent in zip(moves, group.tangents(loop.coefficients[middle])):
        move[middle] = tangent  # an offset moves the mean alone
    if not loop.is_steady:
        slopes, count = loop.derivative().coefficients, loop.frequencies
        if loop.clock:
            paces = loop.pace(np.arange(count) / count).ravel()
            slopes = fourier.analyse((fourier.synthesise(slopes, [count], [0]).T / paces).T, [0])
        moves.append(slopes + loop.constant(loop.ramp))
    basis: list[ExtendedState] = []
    moves = [move * group.space.units for move in moves]
    for move in moves + (curve.total_changes(position) if curve.totals else []):
        slide = replace(position.times(0), coefficients=move)
        for other in basis:
            slide = slide.plus(-metric.dot(slide, other), other)
        if metric.length(slide) > FIXED:
            basis.append(metric.unit(slide))
    return basis
