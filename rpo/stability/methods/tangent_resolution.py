"""Refine the perturbations of a large system, in space and in time, until two routes agree."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import Array, Shape
from rpo.core.errors import NotFound
from rpo.orbits.decay import trimmed
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm
from rpo.stability.blocks.sectors import SYMMETRIC
from rpo.stability.estimate import LEADING, Request, SpectrumEstimate, blunted, has_stalled, paired
from rpo.stability.local_symbol import LocalSymbol
from rpo.stability.methods import dense as dense_method
from rpo.stability.methods.arnoldi import Arnoldi
from rpo.stability.methods.subspace_iteration import WHOLE_UP_TO, SubspaceIteration
from rpo.timestepping.rates import rate_of

# Perturbations start without the modes in which the solution is below this share of its largest.
NEGLIGIBLE, ROUND_OFF = 3e-6, 1e-13
# Exponents converge about twice as fast as the solution, which is worth using with several axes.
# An orbit then starts from the first share, and a steady state, whose rounds are cheap, the second.
ORBIT_ON_A_PLANE, STEADY_ON_A_PLANE = 1e-3, 1e-2
# Perturbations have at least this many modes for each wanted value.
ROOM = 2
# The error sought, as a share of each value or of σ: with time steps, and with a whole Jacobian.
STEPPED, EXACT = 1e-4, 1e-7
# A value damped by more than this many times σ may have this many times that relative error.
DAMPED, LENIENCE = 10, 30
# Halving the step divides the error by 16, and by less where stiffness lowers the order. The
# marginal values show the factor. It is trusted between these limits, and is this without them.
LEAST_GAIN, MOST_GAIN, USUAL_GAIN = 2.0, 7.0, 4.0
# Refinement ends after this many rounds, or at this many times the unknowns that it began with.
# The errors that are left are then reported.
ROUNDS, MAX_GROWTH = 6, 16
# The Jacobian of a steady state is formed up to this many unknowns, and refined up to this many.
# On a plane, where time steps are dear too, it is formed up to the second.
DENSE_UP_TO, DENSE_AT_MOST = 2500, 4000
# Beyond this many its eigenvalues take seconds. A plane then seeks only this error, and this many
# times more in a stable value. It is that of the coarser route, and about ten times the true one.
DENSE_IS_CHEAP, DEAR, STABLE_LENIENCE = 1500, 5e-4, 10
# The error sought with time steps on a plane, where another round trebles the cost.
STEPPED_ON_A_PLANE = 2e-4
# Only this error in a value that may grow takes a plane beyond DENSE_UP_TO, on to Arnoldi's method,
# or into a third round of time steps.
LAST_RESORT = 5e-3


def refined(request: Request, comm: Comm, dense: bool | None) -> SpectrumEstimate:
    """The leading values of a PDE's solution that is not uniform, or of a large ODE's orbit."""
    request = replace(request, loop=_without_idle_axes(request.loop))
    room = _Room(request)
    first = replace(request, loop=trimmed(request.loop, ROUND_OFF))
    second = replace(request, loop=trimmed(blunted(request.loop), ROUND_OFF), vectors=False)
    if request.loop.is_steady and dense is not False:
        # Stripes split the Jacobian into small blocks, and their eigenvalues are mostly double.
        varying = sum(spectrum[1:].max(initial=0) > ROUND_OFF for spectrum in first.loop.envelopes)
        on_a_plane = varying > 1 and not dense
        limit = np.inf if dense else DENSE_AT_MOST if on_a_plane else DENSE_UP_TO
        if coarse := room.filled(
            lambda: dense_method.at_resolution(second, room.shape, comm), limit
        ):
            most = np.inf if dense else DENSE_AT_MOST
            result = _from_jacobians(first, second, room, coarse, most, on_a_plane, comm)
            if not (on_a_plane and room.size(room.finer) > most) or room.is_tolerable(result):
                return result
    # A large steady state's multipliers lie too near each other for plain iteration.
    if request.loop.is_steady and room.size(room.finer) > WHOLE_UP_TO:
        with suppress(NotFound):
            return _from_steps(first, second, room, Arnoldi(first, comm))
    return _from_steps(first, second, room, SubspaceIteration(first, room.shape, comm, dense))


def _without_idle_axes(loop: Loop) -> Loop:
    """Stripes without the solver's noise along them, which would couple their Jacobian's blocks."""
    if not (loop.is_steady and len(loop.shape) > 1):
        return loop
    idle = [spectrum[1:].max(initial=0) < SYMMETRIC for spectrum in loop.envelopes]
    bare = tuple(2 if is_idle else points for is_idle, points in zip(idle, loop.resolution))
    return loop.resized(bare).resized(loop.resolution)


class _Room:
    """How many values are wanted, and the modes that their vectors need."""

    def __init__(self, request: Request) -> None:
        problem, loop = request.problem, request.loop
        self._request = request
        self._dispersion = LocalSymbol(problem, loop) if problem.space.dimension else None
        self.wanted, self.rate = request.count or LEADING, rate_of(problem, loop)
        on_a_plane = STEADY_ON_A_PLANE if loop.is_steady else ORBIT_ON_A_PLANE
        self.shape = trimmed(loop, on_a_plane if len(loop.shape) > 1 else NEGLIGIBLE).shape
        self.shape = self._needed(self._dispersion.level_of(self.wanted) if self._dispersion else 0)
        self.largest = max(DENSE_AT_MOST, MAX_GROWTH * self.size(self.shape))

    @property
    def finer(self) -> Shape:
        """The next rung of the ladder of resolutions, which has at least a fifth more modes."""
        return _finer(self.shape)

    def size(self, shape: Shape) -> int:
        """The number of unknowns on some modes."""
        return self._request.problem.space.degrees_of_freedom(shape)

    def ceiling(self, shape: Shape) -> float:
        """The fastest growth of the waves beyond some modes."""
        return self._dispersion.ceiling(shape) if self._dispersion else -np.inf

    def worst(self, estimate: SpectrumEstimate, errors: Array) -> float:
        """The largest relative size of `errors` among the wanted values."""
        errors = errors / np.where(estimate.values.real < -DAMPED * self.rate, LENIENCE, 1)
        errors[self.wanted :] = 0
        return estimate.relative(errors, self.rate)

    def will_do(self, estimate: SpectrumEstimate, sought: float) -> bool:
        """Whether the errors are small enough for a route that costs seconds.

        At a bifurcation, where a sign is in doubt, they must be smaller.
        """
        is_stable = estimate.values.real < -estimate.errors
        errors = estimate.errors / np.where(is_stable, STABLE_LENIENCE, 1)
        is_undecided = ~estimate.marginal & (np.abs(estimate.values.real) < estimate.errors)
        return self.worst(estimate, errors) < (STEPPED / 10 if is_undecided.any() else sought)

    def is_tolerable(self, estimate: SpectrumEstimate) -> bool:
        """Whether the values that may grow are known well enough to spare the dearest routes."""
        may_grow = estimate.values.real > -estimate.errors
        return self.worst(estimate, np.where(may_grow, estimate.errors, 0)) < LAST_RESORT

    def filled(
        self, compute: Callable[[], SpectrumEstimate], limit: float = np.inf
    ) -> SpectrumEstimate | None:
        """Add vectors and modes until they hold all wanted values; None past `limit` unknowns."""
        while self.size(self.finer) <= limit:
            estimate, before = compute(), (self.shape, self.wanted)
            whole = len(estimate.values) > 2 * self.wanted + 1
            trusted = estimate if whole else estimate.leading(self.wanted)
            floor = self._dispersion.limit if self._dispersion else -np.inf
            self.wanted = max(self.wanted, self._request.wanted(trusted.values.real, floor))
            needed = self._needed(trusted.leading(self.wanted).values.real.min(initial=0))
            if len(needed) > 1 and self.size(_finer(needed)) > limit:
                needed = self._needed(0)  # the damped tail is not worth giving up the matrix for
            self.shape = needed if self.size(needed) <= self.largest else self.shape
            if self.shape == before[0] and (whole or self.wanted == before[1]):
                return estimate
            if self.wanted > self.largest:
                return estimate
        return None

    def _needed(self, level: float) -> Shape:
        """The present modes, room for the wanted vectors, and all waves that may reach `level`."""
        if not self._dispersion:
            return ()
        room = (ROOM * self.wanted) ** (1 / len(self.shape))
        pairs = zip(self.shape, self._dispersion.shape_for(level))
        return tuple(fourier.ladder(max(old + 1, new + 1, room)) - 1 for old, new in pairs)


def _finer(shape: Shape) -> Shape:
    return tuple(fourier.ladder(count + 2) - 1 for count in shape)


def _from_jacobians(
    first: Request, second: Request, room: _Room, coarse: SpectrumEstimate, limit: float,
    on_a_plane: bool, comm: Comm,
) -> SpectrumEstimate:  # fmt: skip
    """The second route has fewer modes, and a blunted state."""
    worst = np.inf
    for _ in range(ROUNDS):
        room.shape = room.finer
        result = dense_method.at_resolution(first, room.shape, comm).leading(room.wanted + 1)
        result = replace(result.checked_by(coarse, 0), ceiling=room.ceiling(room.shape))
        before, worst = worst, room.worst(result, result.errors)
        is_dear = on_a_plane and room.size(room.finer) > DENSE_IS_CHEAP
        is_enough = room.will_do(result, DEAR) if is_dear else worst < EXACT
        if on_a_plane and room.size(room.finer) > DENSE_UP_TO:
            is_enough = room.is_tolerable(result)
        if is_enough or has_stalled(before, worst) or room.size(room.finer) > limit:
            break
        pairs = zip(room.shape, first.loop.shape, second.loop.shape)
        same = all(blunt >= min(kept, whole) for kept, whole, blunt in pairs)
        coarse = result if same else dense_method.at_resolution(second, room.shape, comm)
    return result


def _from_steps(
    first: Request, second: Request, room: _Room, monodromy: SubspaceIteration | Arnoldi
) -> SpectrumEstimate:
    """A base route has twice the step. Beside it, a third has more modes and a blunted loop.

    So the errors of the step and of the modes are measured apart, and only the larger is reduced.
    """
    plain, frequency, worst = replace(first, vectors=False), first.frequency, np.inf
    base = room.filled(lambda: monodromy.estimate(plain, room.shape, room.wanted, stretch=2))
    for done in range(ROUNDS):
        base = base or monodromy.estimate(plain, room.shape, room.wanted, stretch=2)
        wide = monodromy.estimate(second, room.finer, room.wanted, stretch=2)
        slowness = monodromy.slowness(wide)
        fine = monodromy.estimate(first, room.shape, room.wanted)
        result = replace(fine.leading(room.wanted + 1), ceiling=room.ceiling(room.shape))
        partners, steps = paired(result.values, base.values, frequency)
        steps = steps / (_gain(base, fine) - 1)
        # A change with more modes is about the error itself. Twice that leaves a margin.
        rest = 2 * paired(base.values[partners], wide.values, frequency)[1]
        # The marginal values are known exactly, and need no second route.
        steps, rest = np.where(result.marginal, 0, [steps, rest * slowness(result.values)])
        # Two routes may agree by chance, so no error is below that of a less damped value.
        errors = np.maximum.accumulate(steps + rest)
        result = replace(
            result, errors=np.maximum(result.errors, np.where(result.marginal, 0, errors))
        )
        before, worst = worst, room.worst(result, result.errors)
        sought = LAST_RESORT if done else STEPPED_ON_A_PLANE
        is_enough = len(room.shape) > 1 and room.will_do(result, sought)
        if is_enough or worst < STEPPED or has_stalled(before, worst):
            break
        if room.worst(result, steps) > worst / 4:
            monodromy.step, base = monodromy.step / 2, fine
        if room.worst(result, rest) > worst / 4:
            room.shape = room.finer if room.size(room.finer) <= room.largest else room.shape
            base = None
    return result


def _gain(coarse: SpectrumEstimate, fine: SpectrumEstimate) -> float:
    """The factor by which halving the step has reduced the error."""
    errors: list[Array] = [each.errors[each.marginal] for each in (coarse, fine)]
    if not (len(errors[1]) and errors[1].max() > 0):
        return USUAL_GAIN
    return float(np.clip(errors[0].max(initial=0) / errors[1].max(), LEAST_GAIN, MOST_GAIN))
