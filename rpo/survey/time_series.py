"""Time scales that are read off a sampled trajectory. A `path` is an array (time, ...)."""

from __future__ import annotations

import numpy as np

from rpo.core.arrays import TAU, Array

# The samples in one window of a temporal spectrum.
WINDOW = 512
# The four-term Blackman-Harris window, whose leakage of -92 dB is far below any level asked for.
BLACKMAN_HARRIS = (0.35875, -0.48829, 0.14128, -0.01168)
# A signal that varies by less than this share of its size is constant, but for errors.
CONSTANT = 1e-6


def highest_frequency(path: Array, interval: float, decay: float) -> float:
    """The frequency beyond which an even path holds the share `decay` of its variation."""
    window = min(len(path), WINDOW)
    pieces = path[: len(path) // window * window].reshape(-1, window, path[0].size)
    angles = TAU * np.arange(window) / (window - 1)
    taper = np.cos(np.outer(angles, range(len(BLACKMAN_HARRIS)))) @ BLACKMAN_HARRIS
    varying = (pieces - pieces.mean(axis=1, keepdims=True)) * taper[:, None]
    power = (np.abs(np.fft.fft(varying, axis=1)) ** 2).sum(axis=(0, 2))
    frequencies = np.abs(np.fft.fftfreq(window, interval))
    order = np.argsort(-frequencies)
    beyond = np.cumsum(power[order]) / (power.sum() or 1.0)
    return float(frequencies[order][(beyond > decay**2).argmax()])


def turning_time(path: Array, interval: float) -> float:
    """2π (var z / var ż)^½ for the modes z of an even path. Motion along a symmetry counts."""
    variance, of_steps = path.var(axis=0).sum(), np.diff(path, axis=0).var(axis=0).sum()
    return float(TAU * interval * np.sqrt(variance / of_steps) if of_steps > 0 else np.inf)


def oscillation_time(path: Array, interval: float, rate: float) -> float:
    """The `turning_time` of the energies |z|² of the modes; 2π/`rate` if those are constant."""
    time = turning_time(np.abs(path) ** 2, interval)
    return time if time < np.inf else TAU / rate


def cycle_times(times: Array, signals: Array, scatter: float = np.inf) -> list[float]:
    """For each signal (time, signal) that oscillates, the mean time from one rise to the next.

    A rise is a passage from the lowest third of its range to the highest, so that a short spike
    counts as much as a broad wave, and a ripple does not count. A signal is left out if those
    times have a relative standard deviation above `scatter`.
    """
    intervals = []
    for signal in signals.T:
        low, high = signal.min(), signal.max()
        level = np.digitize(signal, [(2 * low + high) / 3, (low + 2 * high) / 3]) - 1
        outer = np.flatnonzero(level)
        rises = times[outer[1:][np.diff(level[outer]) > 0]]
        if len(rises) > 2 and high - low > CONSTANT * abs(high):
            intervals.append(np.diff(rises))
    return [float(each.mean()) for each in intervals if each.std() <= scatter * each.mean()]
