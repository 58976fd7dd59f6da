"""The time averages of single trajectories, and which of them lie on one attractor."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from rpo.core.arrays import Array
from rpo.statistics.benettin import Accuracy
from rpo.statistics.trajectory_averages import Run, Typical
from rpo.timestepping.rates import measured
from rpo.timestepping.step_size import is_at_rest

# A trajectory is cut into this many blocks, whose scatter gives the error of its own means.
BLOCKS = 32
# Two means differ if they are this many of their errors apart, and this share of their size. The
# first is large because one false split among hundreds of comparisons is too many.
APART, DISTINCT = 6.0, 1e-3
# Means fade in and out over this share of a run at each end. That removes the error of a last,
# unfinished turn, and adds a tenth to the error of a chaotic mean.
FADE = 0.25
# A marginal tangent changes its length by no more than about this logarithm, however long the run.
MARGINAL_GROWTH = 5.0
# The most states at which the observables of a spiking ODE are sampled.
MAX_SAMPLES = 400_000


@dataclass(frozen=True, eq=False)
class Sample:
    """What one trajectory gives. Its quantities are the exponents, the observables, and some
    moments of the fields, which serve only to tell attractors apart."""

    means: Array
    """The mean of each quantity, with the ends of the run faded."""
    blocks: Array
    """The plain means (block, quantity) over equal parts of the run."""
    bias: Array
    """The error of each exponent from the step and the grid."""
    resolution: Array
    """For each quantity, the difference below which it says nothing."""
    rests: bool
    last_state: Array
    accuracy: Accuracy
    interval: float

    @property
    def errors(self) -> Array:
        """The standard error of each mean."""
        return _standard_error(self.blocks)

    @property
    def is_settled(self) -> bool:
        """False if the run began elsewhere than it ended, so that its means are a mixture."""
        early, late = self.blocks[: BLOCKS // 4], self.blocks[-BLOCKS // 4 :]
        if self.rests:  # only the moments, since a spiral's tangents go on turning
            moved = np.ptp(self.blocks, axis=0) > self.resolution
            return not moved[len(self.bias) :].any()
        allowed = APART * np.hypot(_standard_error(early), _standard_error(late)) + self.resolution
        return bool((np.abs(early.mean(axis=0) - late.mean(axis=0)) <= allowed).all())


def sample_of(typical: Typical, run: Run, time: float, stretch: float) -> Sample:
    """The means of a run.

    The intervals of the tangents could beat with an oscillation, so the observables are sampled
    afresh, at an interval that the random factor `stretch` varies from run to run.
    """
    problem, scales = typical.problem, typical.scales
    density = max(scales.rate, scales.uneven * min(scales.time_resolution, MAX_SAMPLES / time))
    count = max(BLOCKS, math.ceil(stretch * density * time))
    states = typical.path(run.states[-1], run.accuracy, time / count, count)
    moments, sizes = _moments(typical, states)
    observed = np.reshape([*typical.observe(states).values()], (-1, len(states))).T
    series = (run.stretching, observed, moments)
    means = np.concatenate([_faded_mean(each) for each in series])
    blocks = np.hstack([[part.mean(axis=0) for part in np.array_split(s, BLOCKS)] for s in series])
    exponents = np.abs(means[: run.stretching.shape[1]])
    # An observable that vanishes on the attractor is judged by its size at a typical state.
    usual = typical.observe(problem.space.uniform(scales.sizes, states.shape[2:])[None])
    scale = (
        np.abs(observed).max(axis=0) + DISTINCT * np.nan_to_num(np.abs([*usual.values()])).ravel()
    )
    resolution = DISTINCT * np.concatenate([exponents, scale, sizes])
    resolution[: len(exponents)] += MARGINAL_GROWTH / time + APART * run.bias.sum(axis=0)
    rests = is_at_rest(problem, states, scales.rate * time / count, scales.amplitude)
    return Sample(
        means, blocks, run.bias.sum(axis=0), resolution, rests, states[-1], run.accuracy,
        run.interval,
    )  # fmt: skip


def by_attractor(samples: Sequence[Sample]) -> list[list[Sample]]:
    """The samples in groups. Two share a group if a chain of agreeing samples links them."""
    means, errors, resolutions = (
        np.array([getattr(sample, name) for sample in samples])
        for name in ("means", "errors", "resolution")
    )
    allowed = APART * np.hypot(errors, errors[:, None]) + resolutions + resolutions[:, None]
    differ = (np.abs(means - means[:, None]) > allowed).any(axis=2)
    rests = np.array([sample.rests for sample in samples])
    # A slow spiral may not have come to rest, but large errors must not link chaos to rest.
    lively = errors[:, -1] > resolutions[:, -1]
    differ |= (rests & lively[:, None]) | (rests[:, None] & lively)
    count, labels = connected_components(~differ)
    return [[s for s, label in zip(samples, labels) if label == group] for group in range(count)]


def _moments(typical: Typical, states: Array) -> tuple[Array, Array]:
    """Functions (time, moment) that no symmetry changes, the energy last; and their sizes."""
    group, space = typical.problem.group, typical.problem.space
    states = measured(group, states)
    scaled = states / space.per_field(np.array(typical.scales.sizes))
    columns = [space.dot(states, states) / np.sum(np.square(typical.scales.sizes))]
    if not (group.discrete or group.matrices.any()):  # then nothing mixes or negates the fields
        means = space.resize(scaled, (1,) * space.dimension).reshape(len(states), -1).real
        columns = [*means.T, *(np.abs(scaled) ** 2).sum(axis=space.axes).T, *columns]
    moments = np.transpose(columns)
    return moments, np.maximum(np.abs(moments).max(axis=0), DISTINCT)


def _faded_mean(series: Array) -> Array:
    """The mean over time (the first axis) under Tukey's window."""
    fractions = (np.arange(len(series)) + 0.5) / len(series)
    ramp = np.minimum(np.minimum(fractions, 1 - fractions) / FADE, 1)
    weights = np.sin(np.pi / 2 * ramp) ** 2
    return weights @ series / weights.sum()


def _standard_error(rows: Array) -> Array:
    return rows.std(axis=0, ddof=1) / math.sqrt(len(rows))
