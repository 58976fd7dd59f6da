"""Check a loop by time integration, which shares nothing with its Fourier series in time."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rpo.convergence.context import Context
from rpo.convergence.verification.aliasing import shape_for_equation
from rpo.core.arrays import Array, Shape, flatten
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
from rpo.timestepping.step_size import stable_step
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
# ETDRK4 keeps a fixed point exactly, so few steps do. If they are unstable, the time is cut to a
# quarter, up to so many times.
STEADY_STEPS, MAX_SHORTENINGS = 32, 5
# Defects are carried on the modes in which the loop exceeds this share, and with this many steps in
# the time 1/σ if that is stable. Both give their growth to about two digits.
CARRIED_DECAY, CARRYING_STEPS = 1e-3, 4
# Below this σT, finding that step and carrying the defects cost more than slicing saves.
SLICED_FROM = 10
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
            test = _Integration(context, significant, period, size, rate)
            result = test.closure(pieces_for(exponent * period), growth)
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


class _Integration:
    """The test by ETDRK4, on a finer grid than the loop's. Gaps are relative to `size`.

    If a long loop is split in time, each piece is cut into slices, and each rank integrates its own
    from the loop's states. That leaves a defect d_j at the end of each slice. The gap of the piece
    is the last of e_j = M_j e_{j-1} + d_j, where M_j is the linearised flow through slice j. This
    sequential part needs only one digit, so it is computed on few modes and with long steps.
    """

    def __init__(
        self, context: Context, loop: Loop, period: float, size: float, rate: float
    ) -> None:
        self._context, self._loop, self._space = context, loop, context.problem.space
        self._period, self._size, self._rate = period, size, rate
        self._shape = _finer_shape(context, loop)
        is_too_short = loop.layout.mesh.time > 1 and rate * period < SLICED_FROM
        self._layout = loop.layout.unsplit() if is_too_short else loop.layout
        if loop.is_steady:
            self._period = self._stable_duration(period)

    def closure(self, pieces: int, growth: float) -> Closure | Failure:
        """Start with so many pieces, and halve them while one amplifies errors beyond `growth`."""
        step = min(1 / self._rate, self._period / pieces) / FIRST_STEPS
        if self._loop.is_steady:
            step = self._period / STEADY_STEPS
        step = max(step, self._period / MAX_STEPS)
        while True:
            slices = math.lcm(pieces, self._layout.mesh.time)
            times = np.linspace(0, self._period, slices + 1)
            states = self._space.resize(self._loop.states(times), self._shape)
            settled = self._settled_gap(states, math.ceil(times[1] / step), pieces)
            if isinstance(settled, Failure):
                return settled
            gap, steps, ends = settled
            if gap < TOLERANCES.closure or 2 * pieces > MAX_PIECES:
                return Closure(gap, pieces)
            # Some stretches, such as a canard, amplify errors far more than the exponent says.
            noise = self._space.random(np.random.default_rng(0), self._shape)
            nudge = STRUCTURAL_ZERO * self._size * noise
            [spread] = self._worst([self._ends(states[:-1] + nudge, steps) - ends], pieces, steps)
            if not spread > growth * STRUCTURAL_ZERO:
                return Closure(gap, pieces)
            pieces, step = 2 * pieces, 2 * times[1] / steps

    def _stable_duration(self, duration: float) -> float:
        """`duration`, or less if a steady state blows up in `STEADY_STEPS` steps of it.

        Advection may be far faster than σ. It then also brings out any error of truncation sooner.
        """
        problem, comm = self._context.problem, self._layout.space.comm
        state = self._space.resize(self._loop.mean_state(), self._shape)
        for _ in range(MAX_SHORTENINGS):
            flow = Etdrk4(problem, self._shape, duration, duration / STEADY_STEPS, comm=comm)
            change = self._space.norm(flow.path(state, 1)[1]) - self._space.norm(state)
            if self._context.ranks.agree(change < self._size):
                break
            duration /= 4
        return duration

    def _settled_gap(
        self, states: Array, steps: int, pieces: int
    ) -> tuple[float, int, Array] | Failure:
        """The worst gap of any piece, the steps in a slice that it took, and the slices' ends.

        The error of ETDRK4 is of fourth order, so it is 1/15 of the change on halving the step.
        Richardson's extrapolation subtracts that, and often settles one halving sooner.
        """
        context, targets = self._context, states[1:]
        ends = limits = np.full_like(targets, np.nan)
        while not context.last_deadline.passed(context.comm):
            coarse_ends, coarse_limits = ends, limits
            ends = self._ends(states[:-1], steps)
            limits = ends + (ends - coarse_ends) / 15
            defects = [
                ends - targets,
                limits - targets,
                limits - ends,
                (limits - coarse_limits) / 15,
            ]
            gaps, errors = self._worst(defects, pieces, steps).reshape(2, 2)
            is_settled = (gaps < SETTLED * TOLERANCES.closure) | (errors < SETTLED * gaps)
            if is_settled.any() or steps * len(targets) > MAX_STEPS:
                return float(gaps[is_settled.argmax()]), steps, ends
            steps *= 2
        return Failure(SolverFailure.OUT_OF_TIME)

    def _ends(self, starts: Array, steps: int) -> Array:
        """Where each slice ends. A rank integrates only its own."""
        layout, duration = self._layout, self._period / len(starts)
        flow = Etdrk4(
            self._context.problem, self._shape, duration, duration / steps, comm=layout.space.comm
        )
        slices = layout.times(len(starts))
        return slices.gather(np.array([flow.path(state, 1)[1] for state in starts[slices.local]]))

    def _worst(self, defects: list[Array], pieces: int, steps: int) -> Array:
        """For each set of defects (slice, field, *modes), the largest gap of any piece."""
        gaps, worst = np.array(defects), np.full(len(defects), np.nan)
        is_known = self._context.ranks.agree(np.isfinite(flatten(gaps)).all(axis=1))
        gaps = gaps[is_known]
        if len(gaps) and gaps.shape[1] > pieces:
            gaps = self._carried(gaps, pieces, steps)
        worst[is_known] = self._space.norm(gaps).max(axis=1) / self._size
        return self._context.ranks.agree(worst)

    def _carried(self, defects: Array, pieces: int, steps: int) -> Array:
        """e at the end of each piece. The modes that M leaves out are carried unchanged."""
        problem, space, slices = self._context.problem, self._space, defects.shape[1]
        coarse, duration = trimmed(self._loop, CARRIED_DECAY), self._period / slices
        shape = problem.resolving(coarse.shape)
        # The coarse trajectory would leave the orbit, so it restarts from it after each time 1/σ.
        restarts = math.ceil(self._rate * duration)
        times = np.arange(slices * restarts).reshape(slices, restarts) * duration / restarts
        layout, starts = self._layout, space.resize(coarse.states(times[:, 0]), shape)
        own, longest = starts[layout.times(slices).local], 1 / (CARRYING_STEPS * self._rate)
        step = min(layout.time.allgather(stable_step(problem, own, longest, duration / steps)))
        flow = Etdrk4(problem, shape, duration / restarts, step, tangents=len(defects))
        gaps, each = defects.copy(), slices // pieces
        for index in (index for index in range(slices) if index % each):
            start = end = space.resize(gaps[:, index - 1], shape)
            for state in space.resize(coarse.states(times[index]), shape):
                end = flow.carry(state, end)[1]
            gaps[:, index] += gaps[:, index - 1] + space.resize(end - start, self._shape)
        return gaps[:, each - 1 :: each]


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
