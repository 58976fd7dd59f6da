"""The piece of a branch between two points, as a function of the fraction of the way."""

from __future__ import annotations

import math
from collections.abc import Callable

from scipy.optimize import brentq

from rpo.continuation.curve import Curve, Point
from rpo.continuation.reasons import StepFailure
from rpo.core.errors import Failure
from rpo.systems.extended_state import ExtendedState

# A root is located to at least this share of its bracket, however short that is.
FINEST_SHARE = 1e-4
MAX_ITERATIONS = 50
# A solution that lies further than this share of the segment from the cubic is on another branch.
MAX_DEVIATION = 0.05
# On a smooth branch the mean slope gives a step's change to this share. For noise it does not.
CONSISTENT = 0.2
# The weights of cubic interpolation at a midpoint. At this spacing its error, which is of fourth
# order, is near the solver's tolerance.
STENCIL, STENCIL_SPACING = {-2: -1 / 6, -1: 2 / 3, 1: 2 / 3, 2: -1 / 6}, 5e-4


class Segment:
    """Solves for the points between `start` and `end` on demand, and remembers them.

    Attributes:
        metric: The metric at the start.
        length: The distance between the ends.
        direction: The unit vector from the start to the end.
    """

    def __init__(self, curve: Curve, start: Point, end: Point) -> None:
        self.curve, self.start, self.end = curve, start, end
        self.metric = curve.metric(start.state)
        self._chord = end.state.minus(start.state)
        self.length = self.metric.length(self._chord)
        self.direction = self.metric.unit(self._chord)
        self._tangents = [self.metric.unit(p.tangent).times(self.length) for p in (start, end)]
        self._states = {0.0: start.state, 1.0: end.state}

    @property
    def headings(self) -> tuple[int, int]:
        """The `Point.heading` at the start and at the end.

        Slopes that are too small to be trusted alone count if they predict the parameter's change.
        """
        first, last = (tangent.value for tangent in self._tangents)
        change = self._chord.value
        if first * last > 0 and last / first != 1:
            mean = (last - first) / math.log(last / first)  # exact if the slope is exponential
            if abs(mean - change) < CONSISTENT * abs(change):
                return (1, 1) if change > 0 else (-1, -1)
        return self.start.heading(self.metric), self.end.heading(self.metric)

    @property
    def turns(self) -> bool:
        """Whether the parameter certainly moves in opposite ways at the two ends."""
        return math.prod(self.headings) < 0

    @property
    def finest_fraction(self) -> float:
        """The fraction of the way to which special points are located."""
        return self.curve.options.location_tolerance / self.length

    def cubic(self, fraction: float) -> ExtendedState:
        """The Hermite cubic through the ends and their tangents. Its error is O(length⁴)."""
        s, (first, last) = fraction, self._tangents
        state = self.end.state.plus(s * s * (3 - 2 * s) - 1, self._chord)
        return state.plus(s * (1 - s) ** 2, first).plus(-s * s * (1 - s), last)

    def turning_fraction(self) -> float:
        """Where the parameter is extreme on the cubic of a segment that turns."""
        first, last = (tangent.value for tangent in self._tangents)

        def slope(s: float) -> float:
            of_chord = 6 * s * (1 - s) * self._chord.value
            return of_chord + (1 - s) * (1 - 3 * s) * first + s * (3 * s - 2) * last

        return float(brentq(slope, 0.0, 1.0))

    def vertex(self) -> ExtendedState:
        """The point of the cubic at the `turning_fraction`."""
        return self.cubic(self.turning_fraction())

    def fraction_of(self, state: ExtendedState) -> float:
        """The fraction at which the segment passes a state that lies on it."""

        def ahead(fraction: float) -> float:
            return self.metric.dot(self.cubic(fraction).minus(state), self.direction)

        return float(brentq(ahead, 0.0, 1.0)) if ahead(0.0) < 0 < ahead(1.0) else 0.0

    def at(self, fraction: float) -> ExtendedState | Failure:
        """The solution at a fraction of the way.

        The guess is the cubic, corrected by its known errors on either side. As a search closes
        in on a branch point, the guess thus stays nearer to this branch than to the other.
        """
        if fraction in self._states:
            return self._states[fraction]
        guess = cubic = self.cubic(fraction)
        below = max(known for known in self._states if known < fraction)
        above = min(known for known in self._states if known > fraction)
        for near, far in ((below, above), (above, below)):
            error = self._states[near].minus(self.cubic(near))
            guess = guess.plus((far - fraction) / (far - near), error)
        state = self.curve.corrected(guess, self.direction)
        if isinstance(state, Failure):
            return state
        if self.metric.length(state.minus(cubic)) > MAX_DEVIATION * self.length:
            return Failure(StepFailure.BENDS)
        self._states[fraction] = state
        return state

    def interpolated(self, fraction: float) -> ExtendedState | Failure:
        """The solution at a fraction of the way, by a cubic through four solutions beside it.

        This is for a branch point. Newton's matrix is singular there, so that round-off would
        move the solution along the other branch, and break its symmetry.
        """
        total = self.end.state.times(0)
        for offset, weight in STENCIL.items():
            guess = self.cubic(fraction + offset * min(STENCIL_SPACING / self.length, 1 / 8))
            state = self.curve.corrected(guess, self.direction)
            if isinstance(state, Failure):
                return state
            total = total.plus(weight, state)
        return total

    def root(
        self, function: Callable[[float], float | Failure], low: float, high: float
    ) -> float | Failure:
        """The fraction at which a function that changes sign between two others vanishes."""
        failures = []

        def value(fraction: float) -> float:
            result = function(fraction)
            if isinstance(result, Failure):
                failures.append(result)
                return 0.0  # Brent's method stops at an exact zero
            return result

        tolerance = min(self.finest_fraction, (high - low) * FINEST_SHARE)
        root = brentq(value, low, high, xtol=tolerance, maxiter=MAX_ITERATIONS, disp=False)
        return failures[0] if failures else float(root)
