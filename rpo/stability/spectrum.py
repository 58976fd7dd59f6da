"""A Floquet spectrum, and the figures that follow from it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from rpo.core.arrays import Array

# No integration in double precision can follow a trajectory through much more growth than this.
MAX_GROWTH = 1e5
# Where one error stands for all values, round-off of this share of the largest is added to it.
SHARED_ROUND_OFF = 1e-9


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The leading part of the spectrum of the relative monodromy matrix, in descending order.

    Every figure is a rate, in units of 1/time. An exponent that could not be resolved is not among
    `values`: it has an entry in `bounds` instead.

    Example:
        >>> spectrum = rpo.solve("my_equation.py", period=1.9).spectrum  # doctest: +SKIP
        >>> spectrum.unstable_dimension, spectrum.undecided  # doctest: +SKIP
        (1, 0)
    """

    values: Array
    """log(multiplier)/T, complex. For a steady solution, the eigenvalues in its own frame."""
    marginal: Array
    """Which values belong to the directions of time, of the symmetries and of a family."""
    error: float
    """The largest of `errors`."""
    period: float
    vectors: Array | None = None
    """On request, the Floquet vectors at t=0, each as (real or imaginary part, field, *grid)."""
    errors: Array = field(default_factory=lambda: np.zeros(0))
    """How far each value may lie from the true one, as measured by a second computation."""
    bounds: Array = field(default_factory=lambda: np.zeros(0))
    """An upper bound for each further exponent that could not be resolved."""
    family: int = 0
    """The number of parameters of the family in which the solution lies, as a conserved quantity
    makes it do; 0 if the solution is isolated."""
    within: Spectrum | None = None
    """For a solution found in a subspace, the spectrum of the perturbations that stay in it."""
    edge: float | None = None
    """The exponent at which ever shorter waves accumulate, if they do: the right edge of the
    essential spectrum. A field that does not diffuse has one."""
    bound_signs: Array = field(default_factory=lambda: np.zeros(0, int))
    """For each of `bounds`, +1 or -1 if its multiplier is known to be real and to have that sign,
    and 0 if its phase is unknown. Files do not keep them."""

    def __post_init__(self) -> None:
        if len(self.bound_signs) != len(self.bounds):
            object.__setattr__(self, "bound_signs", np.zeros(len(self.bounds), int))
        if len(self.errors) != len(self.values):
            shared = self.error + SHARED_ROUND_OFF * np.abs(self.exponents).max(initial=0)
            object.__setattr__(self, "errors", np.full(len(self.values), shared))

    @property
    def exponents(self) -> Array:
        """The real parts of the values: the rates at which perturbations grow."""
        return self.values.real

    @property
    def multipliers(self) -> Array:
        """exp(value · T) for each value."""
        with np.errstate(over="ignore"):
            return np.exp(self.values * self.period)

    @property
    def unstable(self) -> Array:
        """Which values are not marginal and are positive by more than their error."""
        return ~self.marginal & (self.exponents > self.errors)

    @property
    def unstable_dimension(self) -> int:
        """The number of directions that certainly grow."""
        return int(self.unstable.sum())

    @property
    def undecided(self) -> int:
        """How many exponents, marginal ones aside, have a sign that their error leaves open."""
        near_zero = ~self.marginal & (np.abs(self.exponents) <= self.errors)
        return int(near_zero.sum() + (self.bounds >= 0).sum())

    @property
    def total_instability(self) -> float:
        """The sum of the unstable exponents."""
        return float(self.exponents[self.unstable].sum())

    @property
    def leading_exponent(self) -> float:
        """The largest exponent that is not marginal, or its bound if `leading_is_bound`."""
        rates = self.bounds if self.leading_is_bound else self.exponents[~self.marginal]
        return float(rates.max(initial=-np.inf))

    @property
    def leading_is_bound(self) -> bool:
        """Whether no exponent is resolved but the marginal ones."""
        return bool(self.marginal.all() and len(self.bounds))

    @property
    def dimension(self) -> float:
        """The Kaplan-Yorke dimension. Exponents within their error of zero count as zero.

        It is NaN if it depends on an exponent of which only a bound is known.
        """
        zero = self.marginal | (np.abs(self.exponents) <= self.errors)
        exponents = np.where(zero, 0.0, self.exponents)
        if len(self.bounds) and (exponents.sum() > 0 or self.bounds.max() >= 0):
            return math.nan
        return kaplan_yorke(exponents)


def pieces_for(growth: float) -> int:
    """Into how many pieces to cut a trajectory whose errors grow by exp(growth)."""
    return max(1, math.ceil(max(growth, 0) / math.log(MAX_GROWTH)))


def kaplan_yorke(exponents: Array) -> float:
    """j + (λ_1 + ... + λ_j)/|λ_{j+1}| for the largest j whose sum is not negative."""
    exponents = np.sort(exponents)[::-1]
    sums = np.concatenate([[0.0], np.cumsum(exponents)])
    whole = int(np.flatnonzero(sums >= 0).max())
    return float(whole if whole == len(exponents) else whole - sums[whole] / exponents[whole])
