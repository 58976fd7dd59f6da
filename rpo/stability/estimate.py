"""The values that one computation gives, and how they differ from those of another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from rpo.core.arrays import Array, Shape
from rpo.core.errors import Reason
from rpo.core.tolerances import STRUCTURAL_ZERO
from rpo.domains.plane_waves.growth import NO_TAIL, Tail


class SpectrumFailure(Reason):
    """Why no spectrum was found."""

    NOT_FINITE = "its Floquet spectrum did not converge"
    TOO_FAST = "its perturbations oscillate too fast to follow for a period"
    OUT_OF_TIME = "the time ran out before its Floquet spectrum was found"
    UNSUITABLE = "the method does not suit its Floquet spectrum"
    """The driver then tries the next method."""


@dataclass(frozen=True, eq=False)
class SpectrumEstimate:
    """Values in any order, as in `Spectrum`. One with an infinite error is an upper bound."""

    values: Array
    marginal: Array
    errors: Array
    vectors: Array | None = None
    """The coefficients of each vector, as (value, real or imaginary part, field, *modes)."""
    shape: Shape = ()
    """The modes that the perturbations had."""
    tail: Tail = NO_TAIL
    """What is known of the perturbations beyond those modes."""
    exponent_errors: Array | None = None
    """The errors of the real parts alone, if they were measured. A short wave's frequency may be
    far less certain than its growth."""
    perturbs_phase: bool = True
    """Whether the perturbations included the phase of a forcing, if the equation has one."""

    @classmethod
    def joined(cls, blocks: Sequence[SpectrumEstimate]) -> SpectrumEstimate:
        """The union of the spectra of some blocks.

        The marginal values are known exactly, so their errors are true ones. No other value is
        given a smaller error.
        """
        values = np.concatenate([block.values for block in blocks])
        marginal = np.concatenate([block.marginal for block in blocks])
        errors = np.concatenate([block.errors for block in blocks])
        vectors = [block.vectors for block in blocks if block.vectors is not None]
        return replace(
            blocks[0],
            values=values,
            marginal=marginal,
            errors=np.maximum(errors, errors[marginal].max(initial=0)),
            vectors=np.concatenate(vectors) if vectors else None,
            exponent_errors=None,
        )

    @property
    def upper_bounds(self) -> Array:
        """The most that each exponent may be."""
        errors = self.errors if self.exponent_errors is None else self.exponent_errors
        return self.values.real + np.where(np.isfinite(errors), errors, 0)

    def taken(self, chosen: Array) -> SpectrumEstimate:
        """Some of the values, by their indices."""
        return replace(
            self,
            values=self.values[chosen],
            marginal=self.marginal[chosen],
            errors=self.errors[chosen],
            vectors=None if self.vectors is None else self.vectors[chosen],
            exponent_errors=None if self.exponent_errors is None else self.exponent_errors[chosen],
        )

    def leading(self, count: int) -> SpectrumEstimate:
        """The `count` leading values in order, and more if a conjugate pair would be split.

        Of values with equal real parts, the slowest oscillations are kept.
        """
        values = self.values
        order = np.lexsort((-values.imag, STRUCTURAL_ZERO * np.abs(values) - values.real))
        kept, rest = order[:count], order[count:]
        if len(rest) and values[kept[-1]].imag:
            # The last value may be multiple. Keep as many copies of it as of its conjugate.
            last = values[kept[-1]]
            is_copy = np.abs(values - last) <= STRUCTURAL_ZERO * abs(last)
            is_conjugate = np.abs(values - last.conj()) <= STRUCTURAL_ZERO * abs(last)
            excess = int(is_copy[kept].sum()) - int(is_conjugate[kept].sum())
            is_missing = is_conjugate if excess > 0 else is_copy
            kept = np.append(kept, rest[is_missing[rest]][: abs(excess)])
        return self.taken(kept[np.lexsort((-values[kept].imag, -values[kept].real))])

    def with_errors_at_least(self, errors: Array | float) -> SpectrumEstimate:
        return replace(self, errors=np.maximum(self.errors, errors))

    def bounded_below(self, level: float) -> SpectrumEstimate:
        """With each value below `level` replaced by that upper bound, marginal ones aside."""
        is_bound = ~self.marginal & (self.values.real <= level)
        values, errors = np.where(is_bound, level, self.values), self.errors.copy()
        errors[is_bound] = np.inf
        return replace(self, values=values, errors=errors)

    def changes(self, second: SpectrumEstimate, frequency: float) -> Array:
        """How much each value, and each exponent, differs in `second`: (2, value).

        A value is compared with its partner, modulo `frequency` unless that is zero. An exponent
        is compared with the one that has the same place in the order.
        """
        changes = np.full((2, len(self.values)), np.inf)
        for is_marginal in (True, False):
            own = np.flatnonzero(self.marginal == is_marginal)
            others = second.values[second.marginal == is_marginal]
            changes[0, own] = paired(self.values[own], others, frequency)[1]
            own = own[np.argsort(-self.values.real[own])][: len(others)]
            changes[1, own] = np.abs(self.values.real[own] + np.sort(-others.real)[: len(own)])
        return changes


def paired(first: Array, second: Array, frequency: float = 0.0) -> tuple[Array, Array]:
    """For each of `first`, the index of its partner in `second` and their distance.

    The pairing has the least sum of squared distances. Imaginary parts count modulo `frequency`.
    A value without a partner has an infinite distance.
    """
    gaps = first[:, None] - second
    if frequency:
        gaps = gaps - 1j * frequency * np.round(gaps.imag / frequency)
    rows, columns = linear_sum_assignment(np.abs(gaps) ** 2)
    partners, distances = np.zeros(len(first), int), np.full(len(first), np.inf)
    partners[rows], distances[rows] = columns, np.abs(gaps[rows, columns])
    return partners, distances
