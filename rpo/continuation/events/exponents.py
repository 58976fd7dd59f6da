"""The exponents that can change sign along a branch, and how each one moves."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from scipy.optimize import linear_sum_assignment

from rpo.continuation.reasons import StepFailure
from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.core.tolerances import STRUCTURAL_ZERO
from rpo.stability.spectrum import Spectrum

# A multiplier is real if its argument is this near to 0 or π, or within its error of them.
REAL_ANGLE = 1e-4
# A value has missed its prediction only if it did so by this many times the errors.
SIGNIFICANT_MISS = 2
# Real values have many matchings of one total distance. This much convexity keeps their order.
TIE_BREAK = 1e-6
# At a bifurcation, values within this many times the critical one and the errors vanish too.
VANISH_TOGETHER = 10


class BifurcationType(StrEnum):
    """The types of bifurcation."""

    FOLD = "fold"
    BRANCH_POINT = "branch point"
    DOUBLING = "period doubling"
    TORUS = "torus"
    HOPF = "hopf"


SWITCHABLE = (BifurcationType.DOUBLING, BifurcationType.BRANCH_POINT, BifurcationType.HOPF)


@dataclass(frozen=True, eq=False)
class Exponents:
    """A spectrum without its marginal values, by descending real part."""

    values: Array
    """Re λ + i |Im λ|, which is continuous even where a multiplier passes the negative axis."""
    errors: Array
    half_turn: float
    """π/T: the imaginary part for a negative multiplier. It is infinite for a steady solution."""
    has_phase: Array
    """Whether the imaginary part is known. It need not be for a value that is only a bound."""

    @classmethod
    def of(cls, spectrum: Spectrum, steady: bool, invariants: int) -> Exponents:
        """The exponents of an orbit's spectrum, or of a steady solution's.

        A negative bound stands for its exponent, and a positive one is the error of a zero.
        The zeros of a family count as well, but for those of the linear `invariants`: at a very
        flat fold, the critical exponent is mistaken for a family's.
        """
        values, errors = spectrum.values[~spectrum.marginal], spectrum.errors[~spectrum.marginal]
        zeros = [int((values.real > 0).sum())] * (spectrum.family - invariants)
        values, errors = np.insert(values, zeros, 0), np.insert(errors, zeros, spectrum.error)
        half_turn = np.inf if steady else np.pi / spectrum.period
        bounds = np.minimum(spectrum.bounds, np.sqrt(np.finfo(float).max))
        # A multiplier whose relative error reaches 1 may have any argument.
        has_phase = np.append(steady | (errors * spectrum.period < 1), spectrum.bound_signs != 0)
        phases = np.append(np.abs(values.imag), np.where(spectrum.bound_signs < 0, half_turn, 0))
        values = np.append(values.real, np.minimum(bounds, 0)) + 1j * phases
        return cls(values, np.append(errors, np.maximum(bounds, 0)), half_turn, has_phase)

    @property
    def signs(self) -> Array:
        """1 or -1 for each real part, and 0 where its error leaves the sign open."""
        return np.sign(self.values.real) * (np.abs(self.values.real) > self.errors)

    @property
    def unstable(self) -> int:
        """The number of directions that certainly grow."""
        return int((self.signs > 0).sum())

    def kind(self, index: int) -> BifurcationType:
        """The bifurcation if this value crossed the axis. A multiplier 1 gives a branch point."""
        imaginary, steady = self.values[index].imag, np.isinf(self.half_turn)
        # Round-off gives a repeated real eigenvalue a small imaginary part.
        slack = self.errors[index] + (
            STRUCTURAL_ZERO * np.abs(self.values).max()
            if steady
            else REAL_ANGLE * self.half_turn / np.pi
        )
        if imaginary <= min(slack, self.half_turn / 2):
            return BifurcationType.BRANCH_POINT
        if steady:
            return BifurcationType.HOPF
        return (
            BifurcationType.DOUBLING
            if self.half_turn - imaginary <= slack
            else BifurcationType.TORUS
        )

    def parities(self, indices: Array | None = None) -> Array:
        """Whether the multipliers above 1, and those below -1, are odd in number.

        Two real multipliers may merge into a pair at any time, but only a crossing changes these.

        Args:
            indices: The values to count. By default, all the unstable ones.
        """
        chosen = np.flatnonzero(self.signs > 0) if indices is None else indices
        kinds = [self.kind(index) for index in chosen]
        return (
            np.array(
                [kinds.count(BifurcationType.BRANCH_POINT), kinds.count(BifurcationType.DOUBLING)]
            )
            % 2
            == 1
        )

    def critical(self, kind: BifurcationType | None = None) -> int | Failure:
        """The index of the value nearest to the axis, among those of a kind if there are any."""
        if not len(self.values):
            return Failure(StepFailure.NO_EXPONENT)
        others = [kind not in (None, self.kind(index)) for index in range(len(self.values))]
        return int(np.lexsort((np.abs(self.values.real), others))[0])

    def near_zero(self, critical: int) -> Array:
        """Which values vanish together with the critical one."""
        real = np.abs(self.values.real)
        return real <= VANISH_TOGETHER * (real[critical] + self.errors[critical] + self.errors)

    def is_beside(self, bifurcation: Exponents, critical: int) -> bool:
        """Whether only the values that vanish at a bifurcation can have changed sign since."""
        vanishing = bifurcation.near_zero(critical)
        others = int((bifurcation.signs[~vanishing] > 0).sum())
        return others <= self.unstable <= others + int(vanishing.sum())


class Tracks:
    """Each exponent at one point, paired with what it has become at the next.

    Args:
        before: The exponents at the first point.
        slopes: Their derivatives by length there, as far as they are known.
        after: The exponents at the second point.
        distance: The length between the two.

    Attributes:
        old, new: The index of each track in `before` and in `after`.
        rising, falling: Which tracks become unstable, and which cease to be.
        monotone: Which tracks change by twice as much as they miss their prediction.
        slopes: The derivatives of the values of `after`.
    """

    def __init__(self, before: Exponents, slopes: Array, after: Exponents, distance: float) -> None:
        self._before, self._after = before, after
        predicted = before.values + distance * slopes
        # Values enter and leave at the damped end of a spectrum. Plain distances let such a pair be
        # matched directly, where squares would shift all the values that lie between.
        gaps = np.abs(predicted[:, None] - after.values)
        costs = gaps * (1 + TIE_BREAK * gaps / (gaps.max(initial=0) or 1.0))
        self.old, self.new = old, new = linear_sum_assignment(costs)
        self._misses = np.abs(predicted[old].real - after.values[new].real)
        was, now = before.signs[old] > 0, after.signs[new] > 0
        self.rising, self.falling = now & ~was, was & ~now
        self.monotone = np.abs(after.values[new].real - before.values[old].real) > 2 * self._misses
        self.slopes = np.zeros_like(after.values)
        self.slopes[new] = (after.values[new] - before.values[old]) / distance

    @property
    def cross_both_ways(self) -> bool:
        """Whether some exponents become unstable while others cease to be."""
        return bool(self.rising.any() and self.falling.any())

    @property
    def may_be_confused(self) -> bool:
        """Whether an exponent that crosses comes so near to one that does not that they may swap.

        At a transcritical point with symmetry, two cross in opposite ways. If a fold takes one of
        them back, the two ends look as if only the other had crossed.
        """
        first, second = self._before.values[self.old], self._after.values[self.new]
        crosses = self.rising | self.falling
        stays = self._before.signs[self.old] * self._after.signs[self.new] > 0
        gaps = np.minimum(*(np.abs(end[crosses, None] - end[stays]) for end in (first, second)))
        return bool((gaps < np.abs(second - first)[crosses, None]).any())

    @property
    def may_hide_crossings(self) -> bool:
        """Whether some exponent may have crossed zero and come back.

        One that misses its straight prediction by m keeps within m/4 of the chord, if it is a
        parabola. So it is safe if it stays m/2 from zero, or changes by 2m and is thus monotone.
        """
        first, second = self._before.values[self.old].real, self._after.values[self.new].real
        errors = self._before.errors[self.old] + self._after.errors[self.new]
        clearance = np.minimum(np.abs(first), np.abs(second)) * (first * second > 0)
        misses = self._misses
        safe = (clearance > misses / 2) | self.monotone
        return bool((~safe & (misses > SIGNIFICANT_MISS * errors)).any())

    @property
    def is_explained(self) -> bool:
        """Whether the tracks that cross account for the changes in count and parities."""
        before, after = self._before, self._after
        crossed = after.parities(self.new[self.rising]) ^ before.parities(self.old[self.falling])
        change = int(self.rising.sum() - self.falling.sum())
        return change == after.unstable - before.unstable and np.array_equal(
            crossed, before.parities() ^ after.parities()
        )
