"""The options of a continuation."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ContinuationOptions:
    """How a branch is stepped along. Lengths are in the metric of `ArclengthScaling`."""

    max_step: float = 0.03
    """The longest step."""
    max_points: int = 500
    """The number of steps after which to stop."""
    first_step_share: float = 1 / 3
    """The first step as a share of the longest, since the curvature is not yet known."""
    min_step: float = 1e-8
    """The branch cannot go on if a step this short fails. The corrector resolves little less."""
    max_correction: float = 0.25
    """A corrector that moves by more than this share of the step may have changed branch."""
    max_turn: float = 0.45
    """The same holds if the tangent turns by more than this angle, in radians."""
    usual_correction: float = 0.08
    """Steps are sized for a correction of this share, well inside `max_correction`."""
    growth_limits: tuple[float, float] = (0.7, 1.6)
    """The factors within which one step's length follows from the last."""
    costly_tries: int = 3
    """How often a step is halved after a failure to resolve or verify its point. A shorter step
    seldom cures those, and each try solves at a high resolution."""
    location_tolerance: float = 1e-9
    """The length to which a bifurcation is located. Its exponent is rarely more accurate."""
    max_spectra: int = 200
    """The most spectra with which one step is searched for bifurcations."""
