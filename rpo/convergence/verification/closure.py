"""Check a loop by time integration, which shares nothing with its Fourier series in time."""

import math

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import Array
from rpo.core.errors import NotFound
from rpo.domains.discretisation import padded_size
from rpo.equation.problem import Problem
from rpo.orbits.decay import trimmed
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm
from rpo.stability.coordinates import Coordinates
from rpo.stability.methods import collocation
from rpo.stability.methods.collocation import CollocationMesh
from rpo.stability.spectrum import MAX_GROWTH, pieces_for
from rpo.timestepping.etdrk4 import vector_field
from rpo.timestepping.rates import rate_of
from rpo.timestepping.sharing import flow_for

# The relative gap that a verified solution may leave.
CLOSES = 1e-6
# The step matters no more once it changes the gap, or what is allowed, by less than this share.
SETTLED = 0.1
# The most steps in all, and the most halvings of a collocation mesh.
MAX_STEPS, HALVINGS = 2**21, 3
# Some stretches of an orbit, such as a canard, amplify errors far more than its exponent says.
# Integration restarts from the loop where they have grown this much, up to this many times.
LOCAL_GROWTH, MAX_PIECES = 1e4, 512
# A PDE's loop can be refined to about 1e-13, and so be made to close despite this much growth.
REFINABLE_GROWTH = 1e7
# The relative size of the nudge that measures it.
NUDGE = 1e-10
# A steady state is followed for no longer than its perturbations take to turn by twice this angle.
STEADY_ANGLE = 10.0
# The integration has at least so many times the loop's modes along each axis. Spectra fall so fast
# that the first few of the modes left out make nearly all of the error.
FINER_LINE, FINER_PLANE = 1.25, 1.1
ROUND_OFF = 1e-14


def closure(
    problem: Problem, loop: Loop, period: float, exponent: float, comm: Comm | None = None
) -> float:
    """‖φ_T(z(0)) - z(T)‖/‖z‖, with the step refined until it does not matter.

    ‖z‖ is the root mean square along the loop, and `exponent` is the leading one. An orbit that
    amplifies errors too much is checked piece by piece, and the worst piece counts. The ranks
    of `comm` call this together, and share the grid of a large state.
    """
    loop, rate = trimmed(loop, ROUND_OFF), rate_of(problem, loop)
    exponent = rate if exponent == math.inf else exponent  # it is unknown where the rates jump
    if loop.is_steady:
        period = 2 / max(rate, exponent, _frequency(problem, loop) / STEADY_ANGLE)
    states = problem.group.modulo_offsets(loop.states(np.arange(16) / 16 * period))
    size = math.sqrt(np.mean(problem.space.norm(states) ** 2)) or 1.0
    growth = min(MAX_GROWTH, max(LOCAL_GROWTH, 10 * math.exp(min(exponent * period, 50))))
    growth = REFINABLE_GROWTH if loop.shape else growth
    with np.errstate(all="ignore"):
        if collocation.suits(problem):
            gap = _by_collocation(problem, loop, period, size, growth)
        else:
            pieces = pieces_for(exponent * period)
            gap = _by_steps(problem, loop, period, size, growth, pieces, comm)
    return gap if math.isfinite(gap) else math.inf


def _frequency(problem: Problem, loop: Loop) -> float:
    """How fast perturbations of an ODE's steady state turn. There σ itself may be nearly zero."""
    if not collocation.suits(problem):
        return 0.0
    matrix = Coordinates(problem, ()).jacobians(loop.coefficients)
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(matrix)).imag).max())


def _by_steps(
    problem: Problem, loop: Loop, period: float, size: float, growth: float, pieces: int,
    comm: Comm | None,
) -> float:  # fmt: skip
    """By ETDRK4 on a finer grid."""
    space, rate = problem.space, rate_of(problem, loop)
    shape = tuple(_finer(count, len(loop.shape), problem.definition.degree) for count in loop.shape)
    steps = math.ceil(64 * max(1, rate * period / pieces))

    def carried(starts: Array) -> Array:
        with flow_for(problem, shape, period / pieces, period / pieces / steps, comm) as flow:
            return np.array([flow.path(state, 1)[1] for state in starts])

    while True:
        states = space.resize(loop.states(np.linspace(0, period, pieces + 1)), shape)
        ends = limits = np.full_like(states[1:], np.nan)
        while True:
            coarse, ends, earlier = ends, carried(states[:-1]), limits
            # The error is of fourth order, and Richardson's extrapolation leaves one of fifth.
            limits = ends + (ends - coarse) / 15
            routes = (ends, (ends - coarse) / 15), (limits, (limits - earlier) / 15)
            gaps, errors = (
                space.norm(np.array([(z - states[1:], e) for z, e in routes])).max(2).T / size
            )
            is_settled = (gaps < SETTLED * CLOSES) | (errors < SETTLED * gaps)
            gap = float(gaps[is_settled.argmax()])
            if is_settled.any() or steps * pieces > MAX_STEPS:
                break
            steps *= 2
        if gap < CLOSES or 2 * pieces > MAX_PIECES:
            return gap
        nudge = NUDGE * size * space.random(np.random.default_rng(0), shape)
        nudged = carried(states[:-1] + nudge)
        if not space.norm(nudged - ends).max() > growth * NUDGE * size:
            return gap
        pieces, steps = 2 * pieces, math.ceil(steps / 4)


def _finer(count: int, dimension: int, degree: int) -> int:
    """More modes than `count`. With several axes they are as many as the next grid has room for."""
    if dimension < 2:
        return fourier.ladder(FINER_LINE * (count + 1)) - 1
    grid = padded_size(math.ceil(FINER_PLANE * count) | 1, degree)
    return 2 * ((grid - 1) // (degree + 1)) + 1


def _by_collocation(
    problem: Problem, loop: Loop, period: float, size: float, growth: float
) -> float:
    """By Radau's implicit method, which no stiffness hinders."""
    try:
        mesh = CollocationMesh.adapted(Coordinates(problem, ()), loop, period)
        mesh = mesh.cut(mesh.pieces(0))
        gap = _gap(mesh, growth) / size
        for _ in range(HALVINGS):
            if gap < SETTLED * CLOSES or len(mesh) > collocation.MAX_STEPS:
                break
            mesh = mesh.cut(2)
            before, gap = gap, _gap(mesh, growth) / size
            if abs(gap - before) < SETTLED * gap:
                break
    except NotFound:
        return math.inf
    return gap


def _gap(mesh: CollocationMesh, growth: float) -> float:
    """The distance e between the loop z and the method's trajectory z + e, at the pieces' ends.

    The stage equations are solved by one Newton step from the loop, which leaves an error of order
    e²: E_i = e + h Σ_j a_ij (X(z_j) + A_j E_j) - (z_i - z_0).
    """
    coordinates, sizes = mesh.coordinates, mesh.sizes
    points = coordinates.of(mesh.states)
    nodes = mesh.states[:, 1:].reshape(-1, *mesh.states.shape[2:])
    rates = coordinates.of(vector_field(coordinates.problem, nodes)).reshape(points[:, 1:].shape)
    defects = mesh.widths[:, None, None] * (collocation.INTEGRALS @ rates)
    defects -= points[:, 1:] - points[:, :1]
    matrices = mesh.matrices[:, 1:] * np.outer(1 / sizes, sizes)
    maps = collocation.propagators(mesh.widths, matrices, defects / sizes)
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
    gaps = coordinates.problem.space.norm(coordinates.states(np.array([*ends, error]) * sizes))
    return float(gaps.max())
