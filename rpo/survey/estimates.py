"""What a survey of trajectories tells about an equation, and how it is read off a path."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rpo.core.arrays import TAU, Array, Shape
from rpo.core.errors import NotFound, Reason
from rpo.domains.discretisation import padded_size
from rpo.survey.initial_states import InitialDistribution
from rpo.timestepping.lsoda import Track

# The time in which a random state reaches the attractor, in units of 1/σ, and its limit in steps.
TRANSIENT, MAX_TRANSIENT_STEPS = 200.0, 20_000
# The error that the steps of a guess may commit in the time 1/σ.
STEP_ERROR = 2e-4
# The default range of periods starts at this share of the time in which amplitudes oscillate.
SHORTEST = 0.2
# The samples in one window of a temporal spectrum.
WINDOW = 512


class Cause(Reason):
    """Why trajectories hold no guess. Each completes the words "its trajectories ..."."""

    BLOW_UP = "blow up"
    AT_REST = "settle to an equilibrium or a relative equilibrium"
    NO_RETURNS = "have no close returns with such periods"
    OUT_OF_TIME = "were cut short: time is up"


class NoRecurrence(NotFound):
    """A trajectory holds no guess, for a reason among `Cause`."""


@dataclass(frozen=True, eq=False)
class ScaleEstimates:
    """The scales of a search. `rpo.Scales` describes the members that it may override."""

    clouds: tuple[InitialDistribution, ...]
    """Where to start: first the cloud that led to the attractor, then one that covers it."""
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
    """Whether an ODE has spikes or jumps, so that its guesses need a clock."""
    examples: tuple[Array, ...] = ()
    """States on the attractor, from which to start if its basin is too thin for the clouds."""
    cycles: tuple[Track, ...] = ()
    """One period of each attracting cycle of an ODE that the survey met."""

    @property
    def shape(self) -> Shape:
        """The number of modes along each spatial axis, for guesses."""
        return tuple(points - 1 for points in self.resolution)

    @property
    def amplitude(self) -> float:
        """The root mean square distance of random initial states from their centre."""
        return self.clouds[0].amplitude

    def time_points(self, period: float) -> int:
        """Nt for a guess."""
        return filling(max(7, int(0.48 * self.time_resolution * period)))


def filling(highest: int) -> int:
    """The finest resolution that costs no more than one that just keeps the `highest` mode."""
    return 2 * ((padded_size(2 * highest + 1, degree=2) - 1) // 3) + 2


def highest_frequency(path: Array, interval: float, decay: float) -> float:
    """The frequency beyond which an even path holds the share `decay` of its variation."""
    window = min(len(path), WINDOW)
    pieces = path[: len(path) // window * window].reshape(-1, window, path[0].size)
    # The four-term Blackman-Harris window, whose leakage is far below any `decay`.
    angles = TAU * np.arange(window) / (window - 1)
    taper = np.cos(np.outer(angles, range(4))) @ [0.35875, -0.48829, 0.14128, -0.01168]
    varying = (pieces - pieces.mean(axis=1, keepdims=True)) * taper[:, None]
    power = (np.abs(np.fft.fft(varying, axis=1)) ** 2).sum(axis=(0, 2))
    frequencies = np.abs(np.fft.fftfreq(window, interval))
    order = np.argsort(-frequencies)
    beyond = np.cumsum(power[order]) / (power.sum() or 1.0)
    return float(frequencies[order][(beyond > decay**2).argmax()])


def oscillation_time(path: Array, interval: float, rate: float) -> float:
    """2π (var e / var ė)^½ for the energies e of the modes; 2π/`rate` if they are constant."""
    energies = np.abs(path.reshape(len(path), -1)) ** 2
    swing, speed = energies.var(axis=0).sum(), np.diff(energies, axis=0).var(axis=0).sum()
    return float(TAU * interval * np.sqrt(swing / speed) if speed > 0 else TAU / rate)


def turning_time(path: Array, interval: float) -> float:
    """2π (var z / var ż)^½ for the modes z of a path. Motion along a symmetry counts in it."""
    swing, speed = path.var(axis=0).sum(), np.diff(path, axis=0).var(axis=0).sum()
    return float(TAU * interval * np.sqrt(swing / speed) if speed > 0 else np.inf)


def recurrence_times(times: Array, signals: Array, wobble: float = np.inf) -> list[float]:
    """For each signal (time, signal) that swings, the mean time from one swing to the next.

    A swing is a passage from the lowest third of its range to the highest, so that a short spike
    counts as much as a broad wave, and a ripple does not count. Signals are left out if those
    times scatter by more than the share `wobble`.
    """
    intervals = []
    for signal in signals.T:
        low, high = signal.min(), signal.max()
        level = np.digitize(signal, [(2 * low + high) / 3, (low + 2 * high) / 3]) - 1
        outer = np.flatnonzero(level)
        rises = times[outer[1:][np.diff(level[outer]) > 0]]
        if len(rises) > 2 and high - low > 1e-6 * abs(high):
            intervals.append(np.diff(rises))
    return [float(each.mean()) for each in intervals if each.std() <= wobble * each.mean()]


def period_range(shortest: float, longest: float) -> tuple[float, float]:
    """A default range of periods, in round numbers."""
    return float(f"{shortest:.2g}"), float(f"{longest:.2g}")
