"""What each route to a spectrum is asked and gives back, and how two routes give an error."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

from rpo.core.arrays import TAU, Array, Shape
from rpo.core.errors import Reason
from rpo.core.fourier import tail
from rpo.equation.problem import Problem
from rpo.orbits.loop import Loop
from rpo.orbits.subspace import Subspace
from rpo.stability.periodic_schur import product_spectrum
from rpo.symmetry.group import Element
from rpo.timestepping.rates import rate_of

# A spectrum has this many values, or as many more as its Kaplan-Yorke dimension needs.
LEADING = 18
# Refinement is in vain if it fails to halve a relative error below the first of these, or changes
# any error by less than the second share.
SMALL, UNCHANGED = 1e-3, 0.1
# Values that differ by this share of their size are equal.
EQUAL = 1e-10
# An exponent within this share of σ of the growth of the shortest waves is one of their crowd.
AT_CEILING = 1e-6
# A second route perturbs its matrices by this share, to reveal what round-off does to a value.
NOISE = 1e-13
# A second route drops the outer modes of a loop up to this many times the size of the outermost,
# and no more than this share of them. What truncation costs is then larger, and so shows.
BLUNT_SIZE, BLUNT_SHARE = 30.0, 1 / 3


class SpectrumFailure(Reason):
    """Why no spectrum was found."""

    NOT_FINITE = "its Floquet spectrum did not converge"
    TOO_FAST = "its perturbations oscillate too fast to follow for a period"
    OUT_OF_TIME = "the time ran out before its Floquet spectrum was found"


@dataclass(frozen=True, eq=False)
class Request:
    """A solution, and what is wanted of its spectrum. The function `floquet` explains each part."""

    problem: Problem
    loop: Loop
    period: float
    closing: Element
    count: int | None = None
    vectors: bool = False
    across: bool = False
    subspace: Subspace | None = None
    family: int | None = None

    @property
    def frequency(self) -> float:
        """The multiple by which the imaginary part of a value is undefined; 0 if it is not."""
        return 0.0 if self.loop.is_steady else TAU / self.period

    @cached_property
    def rate(self) -> float:
        """The solution's σ."""
        return rate_of(self.problem, self.loop)

    def wanted(self, exponents: Array, ceiling: float = -np.inf) -> int:
        """How many of some exponents, in any order, the spectrum needs. It may be more than all.

        Going below the `ceiling` is of no use, since unresolved perturbations crowd in there.
        """
        if self.count:
            return self.count
        exponents, wanted = np.sort(exponents)[::-1], LEADING
        level = ceiling + AT_CEILING * self.rate
        while wanted <= len(exponents) and (
            exponents[: wanted - 2].sum() >= 0 and exponents[wanted - 1] > level
        ):
            wanted = math.ceil(1.6 * wanted)
        return wanted


@dataclass(frozen=True, eq=False)
class SpectrumEstimate:
    """Values by one route, in any order. One with an infinite error is an upper bound."""

    values: Array
    marginal: Array
    errors: Array
    vectors: Array | None = None
    """The coefficients of each vector, as (value, real or imaginary part, field, *modes)."""
    shape: Shape = ()
    """The modes that perturbations had."""
    ceiling: float = -np.inf
    """The exponent that perturbations beyond those modes may reach."""

    @classmethod
    def of(
        cls, values: Array, rank: int, error: float, vectors: Array | None, shape: Shape = ()
    ) -> SpectrumEstimate:
        """From values of which the first `rank` are marginal, and all have the same error."""
        marginal = np.arange(len(values)) < rank
        return cls(values, marginal, np.full(len(values), error), vectors, shape)

    @classmethod
    def joined(cls, parts: list[SpectrumEstimate]) -> SpectrumEstimate:
        """The values of uncoupled parts. None is surer than the marginal ones turn out to be."""
        values, marginal, errors = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("values", "marginal", "errors")
        )
        vectors = [part.vectors for part in parts if part.vectors is not None]
        errors = np.maximum(errors, errors[marginal].max(initial=0))
        return cls(values, marginal, errors, np.concatenate(vectors) if vectors else None)

    def taken(self, chosen: Array) -> SpectrumEstimate:
        """Some of the values, by their indices."""
        return replace(
            self,
            values=self.values[chosen],
            marginal=self.marginal[chosen],
            errors=self.errors[chosen],
            vectors=None if self.vectors is None else self.vectors[chosen],
        )

    def leading(self, count: int) -> SpectrumEstimate:
        """The `count` leading values in order, and more if a conjugate pair would be split.

        Of values with equal real parts, the slowest oscillations are kept.
        """
        values = self.values
        order = np.lexsort((-values.imag, EQUAL * np.abs(values) - values.real))
        kept = order[:count]
        if count < len(order) and (last := values[kept[-1]]).imag:
            upper, lower = (np.abs(values - z) <= EQUAL * abs(z) for z in (last, last.conj()))
            missing = int(upper[kept].sum()) - int(lower[kept].sum())
            rest = order[count:]
            kept = np.append(kept, rest[(lower if missing > 0 else upper)[rest]][: abs(missing)])
        return self.taken(kept[np.lexsort((-values[kept].imag, -values[kept].real))])

    def checked_by(self, other: SpectrumEstimate, frequency: float) -> SpectrumEstimate:
        """With each error raised to the distance of its value from a partner in `other`."""
        errors = self.errors.copy()
        for kind in (True, False):
            mine = np.flatnonzero(self.marginal == kind)
            theirs = other.values[other.marginal == kind]
            errors[mine] = np.maximum(errors[mine], paired(self.values[mine], theirs, frequency)[1])
        return replace(self, errors=errors)

    def relative(self, errors: Array, rate: float) -> float:
        """The largest of `errors` as a share of its value or of `rate`, above the ceiling."""
        shares = errors / np.maximum(np.abs(self.values), rate)
        return float(shares[self.values.real > self.ceiling + AT_CEILING * rate].max(initial=0))


def has_stalled(before: float, after: float) -> bool:
    """Whether a round of refinement shows that a relative error comes from the solution itself."""
    return before / 2 < after < SMALL or abs(after - before) < UNCHANGED * after


def paired(first: Array, second: Array, frequency: float = 0.0) -> tuple[Array, Array]:
    """For each of `first`, the index of its partner in `second` and their distance.

    Imaginary parts count modulo `frequency`. A value without a partner is infinitely far from one.
    """
    gaps = first[:, None] - second
    if frequency:
        gaps = gaps - 1j * frequency * np.round(gaps.imag / frequency)
    rows, columns = linear_sum_assignment(np.abs(gaps) ** 2)
    partners, distances = np.zeros(len(first), int), np.full(len(first), np.inf)
    partners[rows], distances[rows] = columns, np.abs(gaps[rows, columns])
    return partners, distances


def matrix_values(
    matrix: Array, rank: int, vectors: bool = False, across: bool = False
) -> tuple[Array, Array | None]:
    """Eigenvalues of a block triangular matrix, its first `rank` first, and vectors as rows."""
    values = np.concatenate([np.linalg.eigvals(matrix[part, part]) for part in np.s_[:rank, rank:]])
    if not vectors:
        return values.astype(complex), None
    if across:
        matrix = matrix.copy()
        matrix[:rank, rank:] = matrix[rank:, :rank] = 0
    others, found = np.linalg.eig(matrix)
    return values.astype(complex), found.T[paired(values, others)[0]]


def product_values(
    factors: Array,
    rank: int,
    vectors: bool = False,
    across: bool = False,
    leading: int | None = None,
) -> tuple[Array, Array | None]:
    """As `matrix_values`, for the logarithms of the eigenvalues of a product."""
    parts = [
        product_spectrum(factors[:, part, part], leading=leading)[0] for part in np.s_[:rank, rank:]
    ]
    logarithms = np.concatenate(parts)
    if not vectors:
        return logarithms, None
    if across:
        factors = factors.copy()
        factors[:, :rank, rank:] = 0
    others, found = product_spectrum(factors, vectors=True)
    return logarithms, found[paired(logarithms, others, TAU)[0]]


def blunted(loop: Loop) -> Loop:
    """The loop with a truncation error some times larger than its own, for a second route."""
    resolution = []
    for points, envelope in zip(loop.resolution, loop.envelopes):
        large = np.flatnonzero(envelope > BLUNT_SIZE * tail(envelope)).max(initial=0)
        highest = max(large, math.ceil((1 - BLUNT_SHARE) * (len(envelope) - 1)))
        resolution.append(min(points, 2 * int(highest) + 2))
    return loop.resized(tuple(resolution))
