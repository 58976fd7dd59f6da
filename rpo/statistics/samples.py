"""The time averages of single trajectories, and which of them lie on one attractor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.statistics.runs import Run, Runner, RunPlan
from rpo.symmetry.alignment import align
from rpo.symmetry.group import Group
from rpo.symmetry.invariants import moduli
from rpo.timestepping.asymptotics import is_at_rest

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
# About this many states, evenly spaced, are kept to tell what kind of motion a run was.
KEPT_STATES = 256
# A path that turns back is longer than this many times the distance between its ends. For half a
# circle the ratio is π/2, and for a whole turn it has no bound.
TURNS_BACK = 3.0


@dataclass(frozen=True, eq=False)
class Sample:
    """What one trajectory gives.

    Its *quantities* are the exponents, the observables, and some moments of the fields. The
    moments serve only to tell attractors apart.
    """

    means: Array
    """The mean of each quantity, with the ends of the run faded."""
    blocks: Array
    """The plain means (block, quantity) over equal parts of the run."""
    bias: Array
    """The error of each exponent from the step and the grid."""
    resolution: Array
    """For each quantity, the difference below which it says nothing."""
    rests: bool
    recurs: bool
    """Whether it turned back, as any trajectory on an attractor does."""
    last_state: Array
    plan: RunPlan

    @property
    def errors(self) -> Array:
        """The standard error of each mean."""
        return _standard_error(self.blocks)

    @property
    def contracts(self) -> bool:
        """Whether all its exponents are certainly negative."""
        return bool((self.means + self.resolution)[: len(self.bias)].max() < 0)

    @property
    def is_settled(self) -> bool:
        """False if the run began elsewhere than it ended, so that its means are a mixture."""
        if self.rests:  # only the moments, since a spiral's tangents go on turning
            moved = np.ptp(self.blocks, axis=0) > self.resolution
            return not moved[len(self.bias) :].any()
        early, late = self.blocks[: BLOCKS // 4], self.blocks[-BLOCKS // 4 :]
        allowed = APART * np.hypot(_standard_error(early), _standard_error(late)) + self.resolution
        return self.recurs and bool((abs(early.mean(axis=0) - late.mean(axis=0)) <= allowed).all())


def sample_of(runner: Runner, run: Run, time: float, oversampling: float) -> Sample | Failure:
    """The means of a run, with the observables taken over the same time again.

    The intervals of the tangents could beat with an oscillation, so the observables are sampled
    at an interval that the random factor `oversampling` varies from run to run.
    """
    problem, scales = runner.problem, runner.scales
    density = max(scales.rate, scales.uneven * min(scales.time_resolution, MAX_SAMPLES / time))
    count = max(KEPT_STATES, math.ceil(oversampling * density * time))
    stride, rows, kept, length, done = count // KEPT_STATES, [], [], 0.0, 0
    for states in runner.pieces(run.last_state, run.plan.accuracy, time / count, count):
        if isinstance(states, Failure):
            return states
        rows.append((runner.observe(states[1:]), _moments(runner, states[1:])))
        kept.append(states[1 + -done % stride :: stride].copy())
        length += np.linalg.norm(np.diff(moduli(problem.group, states), axis=0), axis=1).sum()
        done, last_states = done + len(states) - 1, states
    observed, moments = (np.concatenate(each) for each in zip(*rows))
    outline = np.concatenate(kept)

    series = (run.stretching, observed, moments)
    means = np.concatenate([_faded_mean(each) for each in series])
    blocks = np.hstack([[part.mean(axis=0) for part in np.array_split(s, BLOCKS)] for s in series])
    exponents = np.abs(means[: run.plan.tangents])
    moment_sizes = np.maximum(np.abs(moments).max(axis=0), DISTINCT)
    sizes = np.concatenate([exponents, observable_sizes(runner, observed), moment_sizes])
    resolution, bias = DISTINCT * sizes, run.bias.sum(axis=0)
    resolution[: len(exponents)] += MARGINAL_GROWTH / time + APART * bias
    rests = comes_to_rest(runner, outline, stride * time / count)

    # The moduli give a lower bound on the length. It misses motion in the phases of the modes.
    least_length = TURNS_BACK * _distance(problem.group, outline[0], outline[-1])
    recurs = length > least_length or count * _mean_step(problem.group, last_states) > least_length
    return Sample(means, blocks, bias, resolution, rests, recurs, last_states[-1].copy(), run.plan)


def comes_to_rest(runner: Runner, path: Array, interval: float) -> bool:
    """Whether a path ends at an equilibrium or a relative equilibrium.

    A long interval allows no more change than 1/σ does, or a slow cycle would pass.
    """
    scales = runner.scales
    return is_at_rest(runner.problem, path, min(scales.rate * interval, 1), scales.amplitude)


def observable_sizes(runner: Runner, observed: Array) -> Array:
    """The size of each observable (time, observable). One that vanishes has that of any state."""
    space, scales = runner.problem.space, runner.scales
    usual = runner.observe(space.uniform(scales.sizes, scales.shape)[None])[0]
    return np.asarray(np.abs(observed).max(axis=0) + DISTINCT * np.nan_to_num(np.abs(usual)))


def by_attractor(samples: Sequence[Sample]) -> list[list[Sample]]:
    """The samples in groups. Two share a group if a chain of agreeing samples links them."""
    means, errors, resolutions = (
        np.array([getattr(sample, name) for sample in samples])
        for name in ("means", "errors", "resolution")
    )
    differ = np.zeros((len(samples), len(samples)), bool)
    for mean, error, resolution in zip(means.T, errors.T, resolutions.T):
        allowed = APART * np.hypot(error, error[:, None]) + resolution + resolution[:, None]
        differ |= np.abs(mean - mean[:, None]) > allowed
    rests = np.array([sample.rests for sample in samples])
    # A slow spiral may not have come to rest, but large errors must not link chaos to rest.
    fluctuates = errors[:, -1] > resolutions[:, -1]
    differ |= (rests & fluctuates[:, None]) | (rests[:, None] & fluctuates)
    count, labels = connected_components(~differ)
    return [[s for s, label in zip(samples, labels) if label == group] for group in range(count)]


def _moments(runner: Runner, states: Array) -> Array:
    """Functions (time, moment) that no symmetry changes. The last is the energy."""
    group, space, sizes = runner.problem.group, runner.problem.space, np.array(runner.scales.sizes)
    states = group.measured(states)
    energy = space.dot(states, states)[:, None] / (sizes @ sizes)
    if group.discrete or group.matrices.any():  # a symmetry may mix or negate the fields
        return np.asarray(energy)
    return np.hstack([space.means(states) / sizes, space.power(states) / sizes**2, energy])


def _distance(group: Group, target: Array, state: Array) -> float:
    """That between two states, up to the continuous group."""
    size = float(group.space.norm(group.modulo_offsets(target)))
    return size and size * align(group, target, state)[1]


def _mean_step(group: Group, states: Array) -> float:
    """The `_distance` from one state of a path to the next, as a mean over some of them."""
    starts = np.unique(np.linspace(0, len(states) - 2, BLOCKS).astype(int))
    return float(np.mean([_distance(group, states[at], states[at + 1]) for at in starts]))


def _faded_mean(series: Array) -> Array:
    """The mean over time (the first axis) under Tukey's window."""
    fractions = (np.arange(len(series)) + 0.5) / len(series)
    ramp = np.minimum(np.minimum(fractions, 1 - fractions) / FADE, 1)
    weights = np.sin(np.pi / 2 * ramp) ** 2
    return weights @ series / weights.sum()


def _standard_error(rows: Array) -> Array:
    return rows.std(axis=0, ddof=1) / math.sqrt(len(rows))
