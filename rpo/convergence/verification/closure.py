"""Check a loop by time integration, which shares nothing with its Fourier series in time."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rpo.convergence.context import Context
from rpo.convergence.verification.aliasing import shape_for_equation
from rpo.core.arrays import Array, Shape
from rpo.core.errors import Failure
from rpo.core.tolerances import STRUCTURAL_ZERO, TOLERANCES, TRANSFORM_ROUND_OFF
from rpo.equation.problem import Problem
from rpo.orbits.decay import trimmed
from rpo.orbits.loop import Loop
from rpo.solvers.outcome import SolverFailure
from rpo.stability.coordinates import Coordinates
from rpo.stability.methods import radau
from rpo.stability.methods.radau import CollocationMesh
from rpo.stability.spectrum import MAX_GROWTH, pieces_for
from rpo.timestepping.etdrk4 import Etdrk4
from rpo.timestepping.rates import rate_of
from rpo.timestepping.vector_field import vector_field

# The step no longer matters once it changes the gap, or the allowed gap, by less than this share.
SETTLED = 0.1
# ETDRK4 starts with this many steps in the time 1/σ, which as a rule give six digits.
FIRST_STEPS = 64
# These bound the time: all steps of ETDRK4, the halvings of a collocation mesh, and the pieces.
MAX_STEPS, MAX_HALVINGS, MAX_PIECES = 2**21, 3, 512
# Errors may grow this much more along an orbit than its leading exponent says, before a restart.
TRANSIENT_GROWTH = 10
# A steady state is followed for this many of its shortest time scales,
STEADY_DURATION = 2.0
# of which one is the time in which its perturbations turn by this angle.
STEADY_ANGLE = 10.0
# The number of states over which the size of a loop is averaged.
SIZE_SAMPLES = 16


class Closure(NamedTuple):
    """The result of integrating along a loop."""

    gap: float
    """‖φ_T(z(0)) - z(T)‖/‖z‖, where ‖z‖ is the root mean square along the loop."""
    pieces: int = 1
    """An orbit that amplifies errors too much is checked in pieces, and the worst one counts."""


def closure(context: Context, loop: Loop, period: float, exponent: float) -> Closure | Failure:
    """The gap after `period`, with the time step refined until it does not matter.

    `exponent` is the leading Floquet exponent. The test fails only if time runs out.
    """
    problem, rate = context.problem, context.ranks.agree(rate_of(context.problem, loop))
    significant = trimmed(loop, TRANSFORM_ROUND_OFF)
    exponent = rate if exponent == math.inf else exponent  # it is unknown where the rates jump
    if loop.is_steady:
        period = STEADY_DURATION / max(rate, exponent, _frequency(problem, loop) / STEADY_ANGLE)
    states = significant.states(np.arange(SIZE_SAMPLES) / SIZE_SAMPLES * period)
    size = math.sqrt(np.mean(problem.space.norm(problem.group.modulo_offsets(states)) ** 2)) or 1.0
    expected = TRANSIENT_GROWTH * math.exp(min(exponent * period, math.log(MAX_GROWTH)))
    growth = max(context.options.restart_growth, min(MAX_GROWTH, expected))
    with np.errstate(all="ignore"):
        if radau.suits(problem):
            result: Closure | Failure = _by_collocation(problem, significant, period, size, growth)
        else:
            test = _Integration(
                context, significant, _finer_shape(context, significant), period, size
            )
            result = test.closure(pieces_for(exponent * period), rate, growth)
    if isinstance(result, Closure) and not math.isfinite(result.gap):
        return Closure(math.inf)
    return result


def _frequency(problem: Problem, loop: Loop) -> float:
    """How fast perturbations of an ODE's steady state turn. There σ itself may be nearly zero."""
    if not radau.suits(problem):
        return 0.0
    matrix = Coordinates(problem, ()).jacobians(loop.mean_state()[None])
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(matrix)).imag).max())


def _finer_shape(context: Context, loop: Loop) -> Shape:
    """More modes than the loop or its equation needs, and as many as their grid has room for."""
    problem, factor = context.problem, context.options.closure_refinement
    least = context.ranks.agree(shape_for_equation(problem, loop, context.decay))
    wanted = [factor * count for count in least]
    return problem.space.domain.filled(wanted, problem.definition.degree)


class _Integration(NamedTuple):
    """The test by ETDRK4 with the modes of `shape`. Gaps are relative to `size`."""

    context: Context
    loop: Loop
    shape: Shape
    period: float
    size: float

    def closure(self, pieces: int, rate: float, growth: float) -> Closure | Failure:
        """Start with so many pieces, and halve them while one amplifies errors beyond `growth`."""
        space = self.context.problem.space
        steps = math.ceil(min(FIRST_STEPS * max(1, rate * self.period / pieces), MAX_STEPS))
        while True:
            times = np.linspace(0, self.period, pieces + 1)
            states = space.resize(self.loop.states(times), self.shape)
            settled = self._settled_gap(states, steps)
            if isinstance(settled, Failure):
                return settled
            gap, steps, ends = settled
            if gap < TOLERANCES.closure or 2 * pieces > MAX_PIECES:
                return Closure(gap, pieces)
            # Some stretches, such as a canard, amplify errors far more than the exponent says.
            nudge = STRUCTURAL_ZERO * self.size
            noise = space.random(np.random.default_rng(0), self.shape)
            spread = space.norm(self._ends(states[:-1] + nudge * noise, steps) - ends).max()
            if not self.context.ranks.agree(spread > growth * nudge):
                return Closure(gap, pieces)
            pieces, steps = 2 * pieces, math.ceil(steps / 4)

    def _settled_gap(self, states: Array, steps: int) -> tuple[float, int, Array] | Failure:
        """The worst gap between consecutive states, the steps that it took, and where they ended.

        The error of ETDRK4 is of fourth order, so it is 1/15 of the change on halving the step.
        Richardson's extrapolation subtracts that, and often settles one halving sooner.
        """
        context, targets = self.context, states[1:]
        ends = limits = np.full_like(targets, np.nan)
        while not context.last_deadline.passed(context.comm):
            coarse_ends, coarse_limits = ends, limits
            ends = self._ends(states[:-1], steps)
            limits = ends + (ends - coarse_ends) / 15
            for fine, coarse in ((ends, coarse_ends), (limits, coarse_limits)):
                gap, error = context.ranks.agree(
                    (self._worst(fine - targets), self._worst(fine - coarse) / 15)
                )
                if gap < SETTLED * TOLERANCES.closure or error < SETTLED * gap:
                    return gap, steps, ends
            if steps * len(targets) > MAX_STEPS:
                return context.ranks.agree(self._worst(ends - targets)), steps, ends
            steps *= 2
        return Failure(SolverFailure.OUT_OF_TIME)

    def _ends(self, starts: Array, steps: int) -> Array:
        duration = self.period / len(starts)
        problem, comm = self.context.problem, self.context.comm
        flow = Etdrk4(problem, self.shape, duration, duration / steps, comm=comm)
        return np.array([flow.path(state, 1)[1] for state in starts])

    def _worst(self, differences: Array) -> float:
        return float(self.context.problem.space.norm(differences).max() / self.size)


def _by_collocation(
    problem: Problem, loop: Loop, period: float, size: float, growth: float
) -> Closure:
    """The test by Radau's implicit method, which no stiffness hinders."""
    mesh = CollocationMesh.adapted(Coordinates(problem, ()), loop, period)
    result = Closure(math.inf)
    for halvings in range(MAX_HALVINGS + 1):
        if not isinstance(mesh, Failure):
            mesh = mesh.subdivided(2 if halvings else mesh.pieces(0))
        if isinstance(mesh, Failure):
            return Closure(math.inf)
        before, gaps = result.gap, _gaps(mesh, growth) / size
        result = Closure(float(gaps.max()), len(gaps))
        has_settled = abs(result.gap - before) < SETTLED * result.gap
        if result.gap < SETTLED * TOLERANCES.closure or has_settled or len(mesh) > radau.MAX_STEPS:
            break
    return result


def _gaps(mesh: CollocationMesh, growth: float) -> Array:
    """The distance e between the loop z and the method's trajectory z + e, at the pieces' ends.

    A piece ends where errors have grown by `growth`. The stage equations are solved by one
    Newton step from the loop, which leaves an error of order e²:

        E_i = e + h Σ_j a_ij (X(z_j) + A_j E_j) - (z_i - z_0).
    """
    coordinates, sizes = mesh.coordinates, mesh.scales
    points = coordinates.of(mesh.states)
    nodes = mesh.states[:, 1:].reshape(-1, *mesh.states.shape[2:])
    rates = coordinates.of(vector_field(coordinates.problem, nodes)).reshape(points[:, 1:].shape)
    defects = mesh.widths[:, None, None] * (radau.INTEGRALS @ rates)
    defects -= points[:, 1:] - points[:, :1]
    matrices = mesh.matrices[:, 1:] * np.outer(1 / sizes, sizes)
    maps = radau.propagators(mesh.widths, matrices, defects / sizes)
    # `spread` is the covariance that errors of unit size, made at the start and on the way, reach.
    identity = np.eye(len(sizes)) / len(sizes)
    error, spread = np.zeros(len(sizes)), identity
    ends: list[Array] = []
    for step in maps:
        error = step[:, :-1] @ error + step[:, -1]
        spread = step[:, :-1] @ spread @ step[:, :-1].T + identity / len(maps)
        if spread.trace() > growth**2:
            ends.append(error)
            error, spread = np.zeros(len(sizes)), identity
    return coordinates.problem.space.norm(coordinates.states(np.array([*ends, error]) * sizes))
