"""All Floquet exponents of an ODE's orbit, however stiff it is.

Radau collocation gives the propagator of each step. The mesh follows as many directions as is
cheap, and the more strongly damped exponents come from the growth of volumes.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rpo.core.arrays import TAU, Array
from rpo.core.errors import Failure
from rpo.core.tolerances import SOLVE_ROUND_OFF, TOLERANCES
from rpo.stability.blocks.marginal import DeflatedSystem, exact_multipliers, orbit_directions
from rpo.stability.blocks.triangular import TriangularBlock, triangular_blocks
from rpo.stability.coordinates import Coordinates
from rpo.stability.estimate import SpectrumEstimate
from rpo.stability.methods.method import Computation, ErrorSource, Rerun, SpectrumMethod
from rpo.stability.methods.radau import CollocationMesh, integral, propagators
from rpo.stability.methods.volume_growth import RESOLVED, with_volume_exponents
from rpo.stability.request import SpectrumRequest

# The first round may spend so many steps on following stiff directions, which takes milliseconds.
# The second takes about a second: so many steps, or fewer if steps × unknowns³ exceeds the last.
CHEAP_STEPS, COSTLY_STEPS, MAX_WORK = 400, 16_000, 2e7
# Only multipliers below exp(-DAMPED) suffer from stiffness. No exponent can be had much better
# than the marginal ones, so it is resolved within this many times their error.
DAMPED, MARGINAL_ERRORS = 5.0, 100
# A multiplier with this relative error has no right digit.
NO_DIGIT = 0.1
# Multipliers this close, relative to their size, may be a Jordan block that round-off splits. They
# are rerun with noise at three places, of this many times the error of the orbit.
CLUSTERED, CLUSTER_NOISE = 1e-2, 10


class Collocation(SpectrumMethod):
    """The values of one block. The rerun has twice the step, a truncated loop, and noise."""

    def __init__(
        self,
        request: SpectrumRequest,
        block: TriangularBlock,
        mesh: CollocationMesh,
        second_mesh: CollocationMesh,
    ) -> None:
        super().__init__(request)
        self._block, self._meshes, self._size = block, (mesh, second_mesh), len(block.coordinates)
        steps = [mesh.pieces(count).sum() for count in range(1, self._size + 1)]
        budgets = len(mesh) + np.array([CHEAP_STEPS, min(COSTLY_STEPS, MAX_WORK / self._size**3)])
        self._followed = request.agree(sorted(set(np.searchsorted(steps, budgets, "right"))))
        """How many directions the mesh follows, in this round and the later ones."""
        self._mean_divergence = math.nan
        self._best: SpectrumEstimate | None = None

    @classmethod
    def for_blocks(cls, request: SpectrumRequest) -> list[Collocation] | Failure:
        """A method for each of the `triangular_blocks`."""
        whole, period = Coordinates(request.problem, (), request.subspace), request.period
        first = CollocationMesh.adapted(whole, request.loop, period)
        if isinstance(first, Failure):
            return first
        second = CollocationMesh.adapted(whole, request.truncated().loop, period, extra_steps=1)
        if isinstance(second, Failure):
            return second
        meshes = first, second.perturbed(SOLVE_ROUND_OFF)
        return [
            cls(request, block, *(mesh.restricted(block.coordinates) for mesh in meshes))
            for block in triangular_blocks(request, first)
        ]

    def compute(self) -> Computation | Failure:
        request, (first, second), followed = self.request, self._meshes, self._followed[0]
        if isinstance(fine := first.subdivided(2 * first.pieces(followed)), Failure):
            return fine
        if isinstance(coarse := second.subdivided(second.pieces(followed)), Failure):
            return coarse
        traces = np.einsum("sjaa->sj", fine.matrices[:, 1:])
        self._mean_divergence = integral(fine.widths, traces) / request.period
        system, exact = self._deflated(fine)
        estimate = self._values(request, system, exact)
        other = self._values(request.without_vectors(), *self._deflated(coarse))
        reruns = [Rerun(ErrorSource.STEP, other), *self._noisy_reruns(estimate, system, exact)]
        return Computation(estimate, reruns)

    def completed(self, estimate: SpectrumEstimate) -> SpectrumEstimate:
        request = self.request
        estimate = replace(estimate.leading(self._size), exponent_errors=None)
        if self._followed[0] == self._size:  # Liouville's formula is one more check
            gap = abs(self._mean_divergence - estimate.values.real.sum())
            estimate = estimate.with_errors_at_least(gap * estimate.errors / estimate.errors.sum())
        # A multiplier with no right digit may be all round-off, by which both meshes err alike.
        is_lost = ~estimate.marginal & (estimate.errors * request.period > NO_DIGIT)
        is_lost &= self._unresolved(estimate)
        estimate = replace(
            estimate,
            values=np.where(is_lost, np.minimum(estimate.upper_bounds, 0), estimate.values),
            errors=np.where(is_lost, np.inf, estimate.errors),
        )
        if (unresolved := self._unresolved(estimate)).any():
            estimate = with_volume_exponents(
                request, estimate, int(unresolved.argmax()), self._meshes
            )
        candidates = [estimate, self._best or estimate]
        self._best = min(candidates, key=lambda each: self._unresolved(each).sum())
        return self._best

    def is_accurate(self, estimate: SpectrumEstimate) -> bool:
        return not self._unresolved(estimate).any()

    def refine(self, sources: set[ErrorSource]) -> bool:
        self._followed = self._followed[1:]
        return bool(self._followed)

    def _deflated(self, mesh: CollocationMesh) -> tuple[DeflatedSystem, Array]:
        """The propagators of a mesh in balanced coordinates, and the exact marginal multipliers."""
        closing = mesh.balanced(mesh.coordinates.action(self.request.closing))
        maps = propagators(mesh.widths, mesh.balanced(mesh.matrices[:, 1:]))
        maps[-1] = closing @ maps[-1]
        states = np.concatenate([mesh.states[:, 0], mesh.states[-1:, -1]])
        directions = self._block.marginal(orbit_directions(self.request, states)) / mesh.scales
        exact = exact_multipliers(directions[0], directions[-1] @ closing.T)
        # X(z) magnifies the loop's error along stiff directions. The step that leads to z damps it.
        damped = np.roll(directions[:-1] @ maps.swapaxes(1, 2), 1, axis=0)

        def to_states(vectors: Array) -> Array:
            vectors = vectors * mesh.scales
            unit = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
            return mesh.coordinates.vectors_on(slice(None))(unit)

        return DeflatedSystem.of(maps, damped, to_states), exact

    def _values(
        self, request: SpectrumRequest, system: DeflatedSystem, exact: Array
    ) -> SpectrumEstimate:
        estimate = system.floquet_values(request.options, request.period, exact)
        round_off = SOLVE_ROUND_OFF * (1 / request.period + np.abs(estimate.values))
        return replace(estimate, errors=estimate.errors + round_off)

    def _noisy_reruns(
        self, estimate: SpectrumEstimate, system: DeflatedSystem, exact: Array
    ) -> list[Rerun]:
        """Reruns with noise in one factor, if some multipliers are clustered."""
        logarithms = estimate.values[~estimate.marginal] * self.request.period
        gaps = logarithms[:, None] - logarithms
        gaps = np.hypot(gaps.real, (gaps.imag + np.pi) % TAU - np.pi)
        if (gaps < CLUSTERED).sum() <= len(logarithms):
            return []
        error = estimate.errors.min() * self.request.period
        noise = CLUSTER_NOISE * max(error, TOLERANCES.fine_residual)
        rng, plain, reruns = np.random.default_rng(0), self.request.without_vectors(), []
        for place in np.arange(3) * len(system.matrices) // 3:
            factors = system.matrices.copy()
            factors[place] += noise * rng.normal(size=factors.shape[1:]) @ factors[place]
            noisy = self._values(plain, replace(system, matrices=factors), exact)
            reruns.append(Rerun(ErrorSource.ROUND_OFF, noisy))
        return reruns

    def _unresolved(self, estimate: SpectrumEstimate) -> Array:
        """Which values are strongly damped, and less accurate than the orbit itself allows."""
        is_damped = -estimate.values.real * self.request.period > DAMPED
        floor = MARGINAL_ERRORS * estimate.errors[estimate.marginal].max(initial=0)
        allowed = np.maximum(RESOLVED * np.abs(estimate.values), floor)
        return np.isinf(estimate.errors) | (is_damped & (estimate.errors > allowed))
