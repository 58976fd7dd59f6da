"""What the methods have in common that truncate the perturbations to some modes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rpo.core.errors import Failure
from rpo.orbits.decay import trimmed
from rpo.stability.estimate import SpectrumEstimate, SpectrumFailure
from rpo.stability.methods.method import SpectrumMethod
from rpo.stability.methods.tangent_resolution import TangentResolution
from rpo.stability.request import LEADING, SpectrumRequest

# The unknowns may grow by this factor from the first resolution, and in any case to the second
# number. That bounds the time on an equation whose waves are never all resolved.
MAX_ENLARGEMENT, ALWAYS_AFFORDABLE = 16, 4000
# Where a round takes seconds, a stable value may have this many times the error of the others.
STABLE_LENIENCE = 10
# There too, a value whose sign is in doubt, as at a bifurcation, needs this relative error.
UNDECIDED_ERROR = 1e-5
# Only this relative error, in a value that may grow, is worth the most costly rounds.
TOLERABLE_ERROR = 5e-3


def first_resolution(request: SpectrumRequest) -> TangentResolution:
    """The modes with which the perturbations of a solution start."""
    loop, tuning = request.denoised().loop, request.tuning
    shape = trimmed(loop, tuning.steady_decay if loop.is_steady else tuning.orbit_decay).shape
    wanted = request.options.count or LEADING
    request.require_memory(8 * wanted**2)
    first = TangentResolution.about(
        request.problem, request.sample_states(), shape, wanted, request.velocity
    )
    shape, strides = request.agree((first.shape, first.strides))
    return replace(first, shape=shape, strides=strides)


class GalerkinMethod(SpectrumMethod):
    """A method that starts at a `resolution`, and enlarges it as the values turn out to need."""

    def __init__(self, request: SpectrumRequest, resolution: TangentResolution) -> None:
        super().__init__(request.denoised())
        self.resolution = resolution
        self._second = request.truncated().denoised()
        """The request for the rerun that measures the error of truncation."""
        self._largest = max(ALWAYS_AFFORDABLE, MAX_ENLARGEMENT * resolution.size)

    def _enlarged_until_complete(
        self, compute: Callable[[], SpectrumEstimate | Failure], limit: float = np.inf
    ) -> SpectrumEstimate | Failure:
        """Repeat `compute`, with more vectors and modes, until it holds all the wanted values.

        The method is unsuitable if the next finer resolution would exceed `limit` unknowns.
        """
        while self.resolution.finer().size <= limit:
            if isinstance(estimate := compute(), Failure):
                return estimate
            old = self.resolution
            # An iteration's spare vectors have not converged, but a whole basis has no such.
            is_whole = len(estimate.values) > 2 * old.wanted + 1
            exponents = (estimate if is_whole else estimate.leading(old.wanted)).values.real
            wanted = max(old.wanted, self.request.wanted(exponents, old.edge))
            same = replace(old, wanted=wanted)
            new = same.holding(np.sort(exponents)[-wanted:].min(initial=0))
            if self.request.tuning.is_costly and new.finer().size > limit:
                new = same.holding(0)  # damped values are not worth giving up the method for
            shape = self.request.agree(new.shape if new.size <= self._largest else old.shape)
            self.resolution = replace(same, shape=shape)
            is_complete = shape == old.shape and (is_whole or wanted == old.wanted)
            if is_complete or wanted > self._largest:
                return estimate
        return Failure(SpectrumFailure.UNSUITABLE)

    def _leading(self, estimate: SpectrumEstimate) -> SpectrumEstimate:
        """The wanted values and one more, with what lies beyond the present modes."""
        return replace(estimate.leading(self.resolution.wanted + 1), tail=self.resolution.tail)

    def _error(self, estimate: SpectrumEstimate) -> float:
        return self.request.relative_error(estimate, estimate.errors)

    def _is_good_for_its_cost(self, estimate: SpectrumEstimate, sought: float) -> bool:
        """Whether the relative errors are below `sought`, with lenience for the stable values."""
        exponents, errors = estimate.values.real, estimate.errors
        if (~estimate.marginal & (np.abs(exponents) < errors)).any():
            sought = UNDECIDED_ERROR
        errors = errors / np.where(exponents < -errors, STABLE_LENIENCE, 1)
        return self.request.relative_error(estimate, errors) < sought

    def _is_tolerable(self, estimate: SpectrumEstimate) -> bool:
        """Whether the values that may grow are known well enough to spare the costliest rounds."""
        errors = np.where(estimate.values.real > -estimate.errors, estimate.errors, 0)
        return self.request.relative_error(estimate, errors) < TOLERABLE_ERROR
