"""The piece of a branch between two points, as a function of the fraction of the way."""

from __future__ import annotations

from collections.abc import Callable

from scipy.optimize import brentq

from rpo.continuation.curve import Curve, Point
from rpo.continuation.events.exponents import Exponents
from rpo.continuation.reasons import StepFailure
from rpo.core.errors import NotFound
from rpo.stability.spectrum import Spectrum
from rpo.systems.extended_state import ExtendedState

# A special point is located to this length, and to this share of a shorter bracket.
LOCATED_TO, FINEST_SHARE = 1e-9, 1e-4
MAX_ITERATIONS = 50
# A solution that lies further than this share of the stretch from the cubic is on another branch.
MAX_DEVIATION = 0.05


class Segment:
    """Solves for the points between `start` and `end` on demand, and remembers them.

    Attributes:
        metric: The metric at the start.
        length: The distance between the ends.
        direction: The unit vector from the start to the end.
        spectra: The spectra known so far, by fraction. The caller may add those of the ends.
    """

    def __init__(self, curve: Curve, start: Point, end: Point) -> None:
        self.curve, self.start, self.end = curve, start, end
        self.metric = curve.metric(start.position)
        self._chord = end.position.minus(start.position)
        self.length, self.direction = self.metric.length(self._chord), self.metric.unit(self._chord)
        self._tangents = [self.metric.unit(p.tangent).times(self.length) for p in (start, end)]
        self._positions = {0.0: start.position, 1.0: end.position}
        self.spectra: dict[float, Spectrum] = {}

    @property
    def turns(self) -> bool:
        """Whether the parameter certainly moves in opposite ways at the two ends."""
        return self.start.heading(self.metric) * self.end.heading(self.metric) < 0

    def cubic(self, fraction: float) -> ExtendedState:
        """The cubic with the positions and tangents of the ends. Its error is O(length⁴)."""
        s, (first, last) = fraction, self._tangents
        position = self.end.position.plus(s * s * (3 - 2 * s) - 1, self._chord)
        return position.plus(s * (1 - s) ** 2, first).plus(-s * s * (1 - s), last)

    def turning_fraction(self) -> float:
        """Where the parameter is extreme on the cubic of a stretch that turns."""
        first, last = (tangent.value for tangent in self._tangents)

        def slope(s: float) -> float:
            bulge = 6 * s * (1 - s) * self._chord.value
            return bulge + (1 - s) * (1 - 3 * s) * first + s * (3 * s - 2) * last

        return float(brentq(slope, 0.0, 1.0))

    def fraction_of(self, position: ExtendedState) -> float:
        """The fraction at which the stretch passes a position that lies on it."""

        def ahead(fraction: float) -> float:
            return self.metric.dot(self.cubic(fraction).minus(position), self.direction)

        return float(brentq(ahead, 0.0, 1.0)) if ahead(0.0) < 0 < ahead(1.0) else 0.0

    def at(self, fraction: float) -> ExtendedState:
        """The solution at a fraction of the way.

        The cubic is corrected by its known errors on either side. As a search closes in on a
        branch point, the guess thus stays nearer to this branch than to the other.
        """
        if fraction not in self._positions:
            guess = cubic = self.cubic(fraction)
            below = max(known for known in self._positions if known < fraction)
            above = min(known for known in self._positions if known > fraction)
            for near, far in ((below, above), (above, below)):
                error = self._positions[near].minus(self.cubic(near))
                guess = guess.plus((far - fraction) / (far - near), error)
            position = self.curve.corrected(guess, self.direction)
            if self.metric.length(position.minus(cubic)) > MAX_DEVIATION * self.length:
                raise NotFound(StepFailure.BENDS)
            self._positions[fraction] = position
        return self._positions[fraction]

    def remember(self, fraction: float, position: ExtendedState, spectrum: Spectrum) -> None:
        """Adopt a solution that was found by other means."""
        self._positions[fraction], self.spectra[fraction] = position, spectrum

    def spectrum(self, fraction: float) -> Spectrum:
        """The spectrum at a fraction of the way."""
        if fraction not in self.spectra:
            compute = self.curve.critical_spectrum if 0 < fraction < 1 else self.curve.spectrum
            self.spectra[fraction] = compute(self.at(fraction))
        return self.spectra[fraction]

    def exponents(self, fraction: float) -> Exponents:
        """The exponents at a fraction of the way."""
        return Exponents.of(
            self.spectrum(fraction), self.start.position.is_steady, self.curve.totals
        )

    def root(self, function: Callable[[float], float], low: float, high: float) -> float:
        """The fraction at which a function that changes sign between two others vanishes."""
        tolerance = min(LOCATED_TO / self.length, (high - low) * FINEST_SHARE)
        return float(
            brentq(function, low, high, xtol=tolerance, maxiter=MAX_ITERATIONS, disp=False)
        )
