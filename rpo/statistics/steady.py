"""Trajectories that come to rest, whose exponents are the real parts of eigenvalues.

Benettin's method would need a time of 1/gap to separate close eigenvalues, and would see only the
modes that its grid happens to hold. So the steady state is solved for, and its spectrum computed.
"""

from dataclasses import dataclass

import numpy as np

from rpo.convergence.context import Context
from rpo.convergence.resolution import resolve
from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.orbits.loop import Loop
from rpo.stability.floquet import floquet
from rpo.stability.options import SpectrumOptions
from rpo.stability.spectrum import Spectrum
from rpo.statistics.runs import Runner
from rpo.statistics.samples import DISTINCT, observable_sizes
from rpo.symmetry.group import Element
from rpo.symmetry.invariants import moduli
from rpo.timestepping.rates import frame_velocity

# The edge of a spectrum is extrapolated from short waves, to about this share of its size.
EDGE_ERROR = 1e-4
# Newton's method may jump to a state that is not the trajectory's limit, but hardly to so near one.
NEAR = 0.1


@dataclass(frozen=True, eq=False)
class StableState:
    """An equilibrium or a relative equilibrium with no growing perturbation."""

    state: Array
    exponents: Array
    """Descending."""
    errors: Array


def stable_state(runner: Runner, near: Array, count: int) -> StableState | None:
    """The steady state that Newton's method reaches from a state, if it is near and stable."""
    problem, space = runner.problem, runner.problem.space
    context = Context(problem, deadline=runner.deadline)
    if space.norm(near) < DISTINCT**2 * runner.scales.amplitude:
        near = np.zeros_like(near)  # a decayed state has no size for tolerances to be relative to
    loop = resolve(context, Loop.steady(problem.group, near, frame_velocity(problem, near)[0]))
    if isinstance(loop, Failure) or _distance(runner, near, loop.mean_state()) > NEAR:
        return None
    closing, options = Element(loop.drift), SpectrumOptions(count=count)
    spectrum = floquet(problem, loop, loop.period, closing, context.comm, options, runner.deadline)
    if isinstance(spectrum, Failure) or spectrum.unstable_dimension:
        return None
    exponents, errors = _leading(spectrum, count)
    return StableState(loop.mean_state(), exponents, errors) if len(exponents) else None


def are_alike(runner: Runner, first: Array, second: Array) -> bool:
    """Whether two steady states are images under the group that no observable tells apart."""
    observed = np.concatenate([runner.observe(state[None]) for state in (first, second)])
    differ = np.ptp(observed, axis=0) > DISTINCT * observable_sizes(runner, observed)
    return not differ.any() and _distance(runner, first, second) < DISTINCT


def _distance(runner: Runner, first: Array, second: Array) -> float:
    """The relative distance between the `moduli` of one state and of the other's images."""
    group, space = runner.problem.group, runner.problem.space
    second = space.resize(second, space.shape_of(first))
    images = np.array([group.reflect(name, second) for name in (None, *group.elements)])
    own = moduli(group, first[None])
    size = max(float(np.linalg.norm(own)), DISTINCT * runner.scales.amplitude)
    return float(np.linalg.norm(moduli(group, images) - own, axis=1).min() / size)


def _leading(spectrum: Spectrum, count: int) -> tuple[Array, Array]:
    """Up to `count` exponents, and their errors. An edge stands for infinitely many."""
    exponents = np.where(spectrum.marginal, 0.0, spectrum.exponents)
    errors = np.where(spectrum.marginal, 0.0, spectrum.errors)
    if spectrum.edge is not None:
        exponents = np.append(exponents, np.full(count, spectrum.edge))
        errors = np.append(errors, np.full(count, max(spectrum.error, EDGE_ERROR * -spectrum.edge)))
    order = np.argsort(-exponents, kind="stable")[:count]
    return exponents[order], errors[order]
