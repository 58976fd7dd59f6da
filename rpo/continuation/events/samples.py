"""The spectra along a segment of a branch, computed where they are asked for."""

from __future__ import annotations

from dataclasses import dataclass

from rpo.continuation.events.exponents import Exponents
from rpo.continuation.segment import Segment
from rpo.core.errors import Failure
from rpo.stability.spectrum import Spectrum
from rpo.systems.extended_state import ExtendedState


@dataclass(frozen=True, eq=False)
class SpectrumSample:
    """A solution at a fraction of the way along a segment, with its spectrum."""

    fraction: float
    state: ExtendedState
    spectrum: Spectrum
    exponents: Exponents


class SegmentSpectra:
    """The samples of one segment, starting from those at its two ends.

    Attributes:
        first, last: The samples at the ends.
    """

    def __init__(self, segment: Segment, at_start: Spectrum, at_end: Spectrum) -> None:
        self.segment = segment
        self.first = self.sample_of(0.0, segment.start.state, at_start)
        self.last = self.sample_of(1.0, segment.end.state, at_end)
        self._known = {0.0: self.first, 1.0: self.last}

    @property
    def known(self) -> list[SpectrumSample]:
        """The samples computed so far, in order along the segment."""
        return [self._known[fraction] for fraction in sorted(self._known)]

    def at(self, fraction: float) -> SpectrumSample | Failure:
        """The sample at a fraction of the way."""
        if fraction not in self._known:
            state = self.segment.at(fraction)
            if isinstance(state, Failure):
                return state
            curve = self.segment.curve
            spectrum = curve.spectrum(state, curve.near_bifurcation)
            if isinstance(spectrum, Failure):
                return spectrum
            self._known[fraction] = self.sample_of(fraction, state, spectrum)
        return self._known[fraction]

    def sample_of(
        self, fraction: float, state: ExtendedState, spectrum: Spectrum
    ) -> SpectrumSample:
        """The sample for a solution that was found by other means."""
        exponents = self.segment.curve.exponents(state, spectrum)
        return SpectrumSample(fraction, state, spectrum, exponents)
