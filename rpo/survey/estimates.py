"""What a survey of trajectories tells about an equation."""

from __future__ import annotations

from dataclasses import dataclass

from rpo.core.arrays import Array, Shape
from rpo.core.errors import Reason
from rpo.domains.bases.fourier import filled_count
from rpo.survey.initial_states import InitialDistribution
from rpo.timestepping.lsoda import Track

# The time in which a random state reaches the attractor, in units of 1/σ, and its limit in steps.
TRANSIENT, MAX_TRANSIENT_STEPS = 200.0, 20_000
# The error that the steps of a guess may commit in the time 1/σ.
STEP_ERROR = 2e-4
# The default range of periods starts at this share of the time in which amplitudes oscillate.
SHORTEST = 0.2
# A guess keeps at least this many harmonics in time. Nt/2 of them would reach the highest frequency
# of the survey. It asks for a little less, since `filling` then rounds up.
LEAST_HARMONICS, HARMONICS_PER_POINT = 7, 0.48


class Cause(Reason):
    """Why trajectories hold no guess. Each completes the words "its trajectories ..."."""

    BLOW_UP = "blow up"
    AT_REST = "settle to an equilibrium or a relative equilibrium"
    NO_RETURNS = "have no close returns with such periods"
    OUT_OF_TIME = "were cut short: time is up"


@dataclass(frozen=True, eq=False)
class ScaleEstimates:
    """The scales of a search. `rpo.Scales` describes the members that it may override."""

    distributions: tuple[InitialDistribution, ...]
    """Where to start: first the one that led to the attractor, then one that covers it."""
    sizes: tuple[float, ...]
    """The size of each field on the attractor."""
    step: float
    transient: float
    periods: tuple[float, float]
    resolution: Shape
    time_resolution: float
    rate: float
    persistent: bool = True
    """False if every trajectory came to rest, so that the scales are those of a transient."""
    settles: bool = False
    """Whether an ODE's trajectory came to repeat itself, or to rest."""
    stiff: bool = False
    """Whether an ODE is integrated faster by LSODA than by equal steps."""
    uneven: bool = False
    """Whether an ODE has spikes or jumps, so that its guesses need a time map."""
    examples: tuple[Array, ...] = ()
    """States on the attractor, from which to start if its basin is too thin to hit at random."""
    cycles: tuple[Track, ...] = ()
    """One period of each attracting cycle of an ODE that the survey met."""

    @property
    def shape(self) -> Shape:
        """The number of modes along each spatial axis, for guesses."""
        return tuple(points - 1 for points in self.resolution)

    @property
    def amplitude(self) -> float:
        """The root mean square distance of random initial states from their centre."""
        return self.distributions[0].amplitude

    def time_points(self, period: float) -> int:
        """Nt for a guess."""
        return filling(
            max(LEAST_HARMONICS, int(HARMONICS_PER_POINT * self.time_resolution * period))
        )


def filling(highest: int) -> int:
    """The finest Fourier resolution that costs no more than one that just keeps this mode."""
    return filled_count(2 * highest + 1, degree=2) + 1


def transient_time(rate: float, step: float) -> float:
    """How long to integrate before a trajectory counts as being on the attractor."""
    return min(TRANSIENT / rate, MAX_TRANSIENT_STEPS * step)


def period_range(oscillation: float, longest: float) -> tuple[float, float]:
    """The default range of periods in round numbers, given the time of the fastest oscillation."""
    return float(f"{SHORTEST * oscillation:.2g}"), float(f"{longest:.2g}")
