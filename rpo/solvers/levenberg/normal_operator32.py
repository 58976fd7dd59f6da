"""The least-squares problem of a PDE's orbit in single precision, by the SIMD kernels."""

import numpy as np

from rpo.core.arrays import Array
from rpo.domains.linear_operator import LinearOperator
from rpo.kernels.simd.arrays import SINGLE_ERROR
from rpo.kernels.simd.normal_operator import SimdNormalOperator
from rpo.kernels.simd.series import SimdSeries
from rpo.solvers.levenberg.normal_operator import NormalOperator
from rpo.solvers.levenberg.scalings import Scalings
from rpo.systems.system import System

# The round-off in F may be this share of the ‖F‖₂ that is to be reached.
NOISE_SHARE = 0.1


def suits_simd(system: System) -> bool:
    """Whether F is D β - N(β) on whole states, with only the velocities for further unknowns."""
    transform = system.time_transform
    is_plain = system.problem.group.is_linear and len(system.directions) == system.borders
    has_work = transform.times > transform.parts and system.nonlinear.partials.size > 0
    return is_plain and has_work and system.layout.mesh.space == 1


class NormalOperator32(NormalOperator):
    """Faster than double precision, and good to six digits, where a rough solve needs five.

    Points stay in double precision, so that small steps add up.
    """

    def __init__(self, system: System, scalings: Scalings) -> None:
        transform, unscale = system.time_transform, scalings.unscale
        series = SimdSeries(
            system.discretisation.free,
            unscale.operator.coupled,
            system.template.frequencies,
            transform.times,
            transform.parts,
            transform.next_part,
            system.layout.all,
        )
        self._kernel = kernel = SimdNormalOperator(
            system.nonlinear,
            series,
            _diagonals(system),
            unscale.operator,
            unscale.border,
            scalings.squared_weights.operator,
        )
        self.struct, self.product, self.size = kernel.struct, kernel.product, kernel.size
        self._system, borders = system, np.arange(self.size - series.size)
        kept = np.append(series.kept, series.size + borders)
        sources = np.append(series.sources, system.size + borders)
        self._inward = _Gather(kept, sources, self.size)
        self._outward = _Gather(sources, kept, len(system.start))

    def agrees_with(self, exact: NormalOperator, start: Array, tolerance: float) -> bool:
        """Whether single precision has the digits and the range for a solve from `start`.

        `exact` is linearised there.
        """
        norm = self._system.norm
        self.linearise(point := self.inward(start))
        residual = exact.trial(start, np.zeros_like(start))[1]
        noise = self.outward(self.trial(point, np.zeros_like(point))[1]) - residual
        probe = start / (norm(start) or 1.0)
        image = exact.products(probe[None])[0]
        error = self.outward(self.products(self.inward(probe)[None])[0]) - image
        return bool(
            norm(noise) < NOISE_SHARE * tolerance and norm(error) < SINGLE_ERROR * norm(image)
        )

    def inward(self, vector: Array) -> Array:
        return self._inward(vector)

    def outward(self, vector: Array) -> Array:
        return self._outward(vector)

    def linearise(self, point: Array) -> None:
        self._kernel.linearise(point)

    def trial(self, point: Array, step: Array) -> tuple[Array, Array, float]:
        moved, residual, cost = self._kernel.trial(point, step)
        # The kernel also fills places that stand for no coefficient, such as frequencies beyond
        # the truncation. W ignores those, and so must ‖F‖.
        residual *= self._inward.mask
        return moved, residual, cost

    def model(self, residual: Array, step: Array) -> tuple[Array, float]:
        return self._kernel.model(residual, step)

    def descent(self, residual: Array) -> Array:
        direction = self._kernel.descent(residual)
        self._expect(self._system.norm(direction))
        return direction

    def deflate(self, images: Array) -> None:
        self._kernel.deflate(images)

    def _expect(self, length: float) -> None:
        self.struct.c.scale = length or 1.0


class _Gather:
    """Makes vectors of some `size`, with the entries `sources` of others at `places` and else 0."""

    def __init__(self, places: Array, sources: Array, size: int) -> None:
        self._sources, self.mask = np.zeros(size, int), np.zeros(size)
        self._sources[places], self.mask[places] = sources, 1

    def __call__(self, vector: Array) -> Array:
        return np.asarray(vector.take(self._sources) * self.mask)


def _diagonals(system: System) -> list[LinearOperator]:
    """D at the start, and what a unit of each unknown on the border adds to it."""
    start, diagonal_at = system.velocities(np.zeros(system.borders)), system.equations.diagonal_at
    at_rest = diagonal_at(0 * start).times(-1)
    return [diagonal_at(start), *(diagonal_at(change) + at_rest for change in system.directions)]
