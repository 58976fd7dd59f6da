"""The leading multipliers of a large system, by subspace iteration around its orbit."""

import math
from collections.abc import Callable

import numpy as np

from rpo.core.arrays import TAU, Array, Shape, flatten
from rpo.core.errors import NotFound
from rpo.kernels.simd.batches import DOUBLE, SINGLE
from rpo.parallel.job import Comm
from rpo.stability.coordinates import (
    VANISHING,
    Coordinates,
    as_states,
    exact_multipliers,
    frames,
    in_frame,
    marginal_directions,
)
from rpo.stability.estimate import (
    Request,
    SpectrumEstimate,
    SpectrumFailure,
    paired,
    product_values,
)
from rpo.stability.methods.qr_sweep import QrSweep
from rpo.stability.methods.tangent_steps import SHORTEST_STEP, fits_single, stable_step, vectors_for
from rpo.stability.periodic_schur import TINY, orthogonalised
from rpo.symmetry.group import Element
from rpo.timestepping.rates import rate_of, safe_interval
from rpo.timestepping.step_size import accurate_step

# The error allowed to the first step over the time 1/σ, for a PDE and for an ODE.
STEP_ERROR = {True: 1e-6, False: 1e-9}
# The leading vectors must return to their subspace this closely: in the first rough passes, as a
# rule, and when a count is asked for.
ROUGH_LEAK, LEAK, CAREFUL_LEAK = 1e-3, 1e-4, 1e-6
# The rough passes have this many times the step.
ROUGH_STEP = 4
# A short orbit on a line is cheap, so its last pass has at least this many steps.
FEWEST_STEPS = 320
MAX_PASSES = 300
# Between two cuts, the wanted vectors may shrink beside the others by this much and keep 8 digits,
# or 4 in single precision.
MAX_CONTRACTION = {DOUBLE: 1e-8, SINGLE: 1e-3}
# That is measured, so the first cuts may lie this many safe intervals apart.
LONGER = 1.4
# A whole basis is carried if it is at most this many times the vectors needed; and up to this size,
# once iteration has cost as much as it would.
NEARLY_WHOLE, WHOLE_UP_TO = 1.25, 1000


class SubspaceIteration:
    """Carries a basis around the orbit, and orthogonalises it at cuts on the way.

    The exact marginal directions head the basis at every cut. What remains is the monodromy
    matrix on the quotient, so the other multipliers never mix with them, even near 1. The basis is
    kept from one call to the next, so that a finer step or grid starts from a settled one.
    """

    def __init__(self, request: Request, shape: Shape, comm: Comm, dense: bool | None) -> None:
        problem, loop = request.problem, request.loop
        self._comm, self._dense, self._rate = comm, dense, rate_of(problem, loop)
        self._period, self._closing = request.period, request.closing
        if loop.is_steady:
            self._period, self._closing = 1 / self._rate, Element(loop.drift / self._rate)
        probes = problem.space.resize(loop.states(np.arange(8) / 8 * self._period), shape)
        step = accurate_step(problem, probes, 1 / self._rate, STEP_ERROR[len(shape) > 0])
        self._rough = ROUGH_STEP * min(step or np.inf, 0.05 / self._rate)
        fewest = 1 if loop.is_steady or len(shape) > 1 else FEWEST_STEPS
        self.step = min(self._rough / ROUGH_STEP, self._period / fewest)
        """The longest time step. At first it is one that suits the orbit itself."""
        self._shortest, self._passes = SHORTEST_STEP * self.step, 0
        self._basis = np.zeros((0, len(problem.space.fields), *shape), complex)
        self._cuts, self._count, self._whole = 2, 0, bool(dense)
        # On a line the errors are so small that single precision would treble them.
        is_plain = len(shape) > 1 and not (request.count or request.vectors or loop.is_steady)
        is_single = is_plain and fits_single(problem, probes[0], self.step)
        self._precision = SINGLE if is_single else DOUBLE
        """That of the tangents. Its round-off differs between routes, and so counts as error."""
        self._stable_steps: dict[Shape, float] = {}

    def estimate(
        self, request: Request, shape: Shape, wanted: int, stretch: int = 1
    ) -> SpectrumEstimate:
        """At least `wanted` values on the modes of `shape`, with `stretch` times the step."""
        self._request, self._wanted, self._shape = request, wanted, shape
        problem = request.problem
        self._size = problem.space.degrees_of_freedom(shape)
        self._count = max(
            self._count, vectors_for(problem, shape, wanted, self._period, self._rate)
        )
        # A subspace has about half the unknowns, or fewer.
        nearly = 1 if self._dense is False else NEARLY_WHOLE * (4 if request.subspace else 1)
        self._whole |= self._size <= nearly * self._count
        self._precision = DOUBLE if self._whole else self._precision
        interval = LONGER * safe_interval(problem, shape, wanted, self._rate)
        self._cut(max(self._cuts, math.ceil(self._period / interval)))
        if len(shape) > 1 or request.loop.is_steady:
            self.step = self._stable(stretch * self.step) / stretch
        if self._fill() and not self._whole:
            self._settle(self._stable(self._rough) if len(shape) > 1 else self._rough, ROUGH_LEAK)
        while True:
            interval = self._period / self._cuts
            self.step = interval / (2 * math.ceil(interval / (2 * self.step) - 1e-9))
            step = stretch * self.step
            factors, start, leak = self._settle(step, CAREFUL_LEAK if request.count else LEAK)
            if not np.isfinite(leak):
                self.step /= 4
                if self.step < self._shortest:
                    raise NotFound(SpectrumFailure.NOT_FINITE)
            elif (
                self._contraction(factors) < MAX_CONTRACTION[self._precision]
                and interval > 2 * self.step
            ):
                self._cut(2 * self._cuts)
            else:
                return self._estimate(factors, start, leak)

    def _stable(self, step: float) -> float:
        """`stable_step` at a few of the cuts, unless a longer one has passed on these modes."""
        if step > self._stable_steps.get(self._shape, 0.0):
            problem, is_steady = self._request.problem, self._request.loop.is_steady
            states = self._states[: 1 if is_steady else -1 : self._cuts // 4 + 1]
            step = stable_step(problem, states, step, self._shortest, self._comm)
            self._stable_steps[self._shape] = step
        return step

    def _cut(self, cuts: int) -> None:
        request, self._cuts = self._request, cuts
        loop, space = request.loop, request.problem.space
        times = np.arange(cuts + 1) * self._period / cuts
        self._states, motion = space.resize(loop.states(times), self._shape), None
        if space.dimension:  # X(z) would magnify the loop's error in the damped short waves
            motion = space.resize(loop.velocity().states(times), self._shape)
        self._directions = marginal_directions(
            request.problem, self._states, loop.is_steady, request.subspace, motion
        )
        rows = self._directions.reshape(*self._directions.shape[:2], self._states[0].size)
        columns = np.ascontiguousarray(rows).view(float).swapaxes(1, 2)
        self._marginal = (np.linalg.qr(columns)[0] if columns.size else columns).swapaxes(1, 2)
        self._circuit = QrSweep(
            request, self._states, self._marginal, self._closing, self._period / cuts, self._comm
        )

    def _fill(self) -> bool:
        """Bring the basis to the present resolution and number. Tells whether vectors are new."""
        request, space = self._request, self._request.problem.space
        rank, rows = len(self._marginal[0]), flatten(space.resize(self._basis, self._shape))
        more = self._count - rank - len(rows)
        if self._whole:
            coordinates = Coordinates(request.problem, self._shape, request.subspace)
            known = np.concatenate([self._marginal[0], rows])[: len(coordinates)]
            rows = frames(known @ coordinates.rows.T).T[rank:] @ coordinates.rows
        elif more > 0:
            rng = np.random.default_rng(0)
            new = space.basis(self._shape, self._count)[-more:]
            # Noise, so that no symmetry class or band of perturbations is left out.
            for width in (8, max(self._shape, default=1)):
                new = new + 0.1 * np.array([space.random(rng, self._shape, width) for _ in new])
            rows = np.concatenate([rows, flatten(self._inside(new))])
            rows = rows - rows @ self._marginal[0].T @ self._marginal[0]
            _, sizes, rows = np.linalg.svd(rows, full_matrices=False)
            rows = rows[sizes > VANISHING]
        else:
            rows = orthogonalised(np.concatenate([self._marginal[0], rows]).T)[0].T[rank:]
        self._basis = as_states(rows, self._states.shape[1:])
        return more > 0

    def _settle(self, step: float, tolerance: float) -> tuple[Array, Array, float]:
        """Go around until the basis returns to itself. Gives the factors, basis and leak."""
        rank = len(self._marginal[0])
        count = rank + len(self._basis)
        flow = self._circuit.flow(count, step, self._precision)
        for self._passes in range(1, MAX_PASSES + 1):
            start = np.concatenate([self._marginal[0], flatten(self._basis)])
            if (result := self._circuit.around(flow, start)) is None:
                return start, start, np.inf
            factors, basis = result
            wrap = start @ basis.T
            leaks = np.linalg.norm(basis - wrap.T @ start, axis=1)
            # A leak is an error in log(multiplier), which matters less the larger that is.
            damping = -np.log(np.abs(np.einsum("sii->si", factors)) + TINY).sum(axis=0)
            leak = (leaks / np.maximum(1, damping))[: self._wanted + 1].max()
            self._basis = as_states(basis[rank:], self._states.shape[1:])
            if self._whole or leak < tolerance:
                break
            if self._dense is None and self._size <= min(WHOLE_UP_TO, self._passes * count / 2):
                self._whole, self._precision = True, DOUBLE
                self._fill()
                return self._settle(step, tolerance) if tolerance <= LEAK else (start, start, 0)
        factors[-1] = wrap @ factors[-1]
        return factors, start, 0.0 if self._whole or leak < tolerance else float(leak)

    def _contraction(self, factors: Array) -> float:
        """How far the last wanted vector shrinks between two cuts, beside the first, at worst."""
        sizes = np.sort(np.abs(np.einsum("sii->si", factors[:-1])))[:, -self._wanted :]
        return float((sizes[:, 0] / sizes[:, -1]).min())

    def _estimate(self, factors: Array, start: Array, leak: float) -> SpectrumEstimate:
        request, rank = self._request, len(self._marginal[0])
        logarithms, found = product_values(
            factors, rank, request.vectors, request.across, self._wanted + 2
        )
        error = 0.0
        if rank:
            exact = exact_multipliers(request.problem, self._closing, self._directions)
            error = paired(np.exp(logarithms[:rank]), exact)[1].max()
        values, shape = logarithms / self._period, self._states.shape[1:]
        if request.loop.is_steady:
            values = self._unwrapped(values, start)
        if found is not None:
            found = as_states(np.stack([found.real, found.imag], axis=1) @ start, shape)
        estimate = SpectrumEstimate.of(values, rank, error / self._period, found, self._shape)
        estimate.errors[rank:] += leak * np.maximum(1 / self._period, -values[rank:].real)
        return estimate

    def slowness(self, last: SpectrumEstimate) -> Callable[[Array], Array]:
        """By what factor iteration's error in some values may exceed their change in the last call.

        A pass multiplies that error by r = |the last multiplier in the basis| / |the value's own|,
        so r/(1 - r) times the change is still to come.
        """
        time = np.inf if self._whole else self._passes * self._period

        def factors(values: Array) -> Array:
            gaps = np.maximum(values.real - last.values.real.min(), TINY) * time
            return np.maximum(1, 1 / np.expm1(np.clip(gaps, 1 / MAX_PASSES, 1)))

        return factors

    def _unwrapped(self, values: Array, basis: Array) -> Array:
        """A steady state's frequencies, which a map gives only modulo 2π over its time."""
        request, state = self._request, self._states[0]
        images = in_frame(request.problem, state, request.loop.drift, as_states(basis, state.shape))
        rough, turn = np.linalg.eigvals(basis @ flatten(images).T), TAU / self._period
        nearest = rough[paired(values, rough, turn)[0]]
        return values + 1j * turn * np.round((nearest.imag - values.imag) / turn)

    def _inside(self, states: Array) -> Array:
        subspace = self._request.subspace
        return subspace.project(states) if subspace and len(states) else states
