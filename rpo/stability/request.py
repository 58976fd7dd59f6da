"""A solution, with all that its spectrum is computed from."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from rpo.core.arrays import TAU, Array
from rpo.core.deadline import Deadline
from rpo.core.errors import InputError
from rpo.core.fourier import tail
from rpo.core.resolution import Resolution
from rpo.core.tolerances import SOLVE_ROUND_OFF
from rpo.domains.plane_waves.growth import Tail
from rpo.equation.problem import Problem
from rpo.orbits.decay import trimmed
from rpo.orbits.loop import Loop
from rpo.orbits.subspace import Subspace
from rpo.parallel.job import Comm
from rpo.parallel.ranks import rank_group
from rpo.stability.estimate import SpectrumEstimate
from rpo.stability.options import SpectrumOptions, SpectrumTuning, tuning_for
from rpo.symmetry.group import Element

# A spectrum has this many values by default. The number grows by the factor until the exponents
# have a negative sum, which the Kaplan-Yorke dimension needs.
LEADING, COUNT_FACTOR = 18, 1.6
# An exponent within this share of σ of the tail bound is one of many that accumulate there.
AT_TAIL_BOUND = 1e-6
# A truncated loop lacks the outer modes that are up to this many times the outermost, but no more
# than this share of all modes. Its error is then well above the loop's own, and still small.
TRUNCATED_SIZE, TRUNCATED_SHARE = 30.0, 1 / 3
# A state has a symmetry if it has it to this relative distance. The coupling that is then
# neglected moves an eigenvalue by about its square.
SYMMETRIC = 1e-9
# A value that is damped by more than so many times σ matters less, and may have the second number
# of times the relative error of the others.
DAMPED, DAMPED_LENIENCE = 10, 30
# The linearised equation of an orbit is probed at so many times. A prime suits symmetric orbits.
SAMPLE_TIMES = 5
# A count is refused if it needs more memory than this, on top of what the default one does.
MAX_BYTES = 2e9

Decision = TypeVar("Decision")


@dataclass(frozen=True, eq=False)
class SpectrumRequest:
    """The arguments of `floquet`, which describes them."""

    problem: Problem
    loop: Loop
    period: float
    closing: Element
    comm: Comm
    options: SpectrumOptions
    deadline: Deadline
    rate: float
    """The solution's σ = ‖N(z)‖/‖z‖, against which small values and errors are measured."""
    subspace: Subspace | None = None
    """The subspace to which the perturbations are confined, if any."""

    @property
    def tuning(self) -> SpectrumTuning:
        return tuning_for(self.problem.space)

    @property
    def frequency(self) -> float:
        """2π/T, modulo which the imaginary parts of values count; 0 for a steady state."""
        return 0.0 if self.loop.is_steady else TAU / self.period

    @property
    def velocity(self) -> Array:
        """That of the frame in which the equation is linearised. An orbit's frame is at rest."""
        return self.loop.drift * self.loop.is_steady

    def sample_states(self) -> Array:
        """The state of a steady solution, or a few along an orbit: (time, field, *modes)."""
        count = 1 if self.loop.is_steady else SAMPLE_TIMES
        return self.loop.states(np.arange(count) / count * self.period)

    def agree(self, own: Decision) -> Decision:
        """The first rank's result. Round-off may differ by rank, and must not steer them apart."""
        return rank_group(self.comm).agree(own)

    def require_memory(self, needed: float) -> None:
        """Raise InputError if the caller's count needs so many bytes, and that is too much."""
        if (count := self.options.count or 0) > LEADING and needed > MAX_BYTES:
            raise InputError(
                f"{count} values of this spectrum need {needed / 1e9:,.1f} GB or more, and the "
                f"limit is {MAX_BYTES / 1e9:g} GB; lower --count"
            )

    def is_out_of_time(self) -> bool:
        """Whether the deadline has passed. All ranks ask together."""
        return self.deadline.passed(self.comm)

    def wanted(self, exponents: Array, tail_bound: float = -np.inf) -> int:
        """How many of some exponents, in any order, the spectrum needs. It may be more than all.

        Those below `tail_bound` are of no use, since unresolved perturbations lie among them.
        """
        if self.options.count:
            return self.options.count
        exponents, wanted = np.sort(exponents)[::-1], LEADING
        while wanted <= len(exponents):
            # The last two are spare, in case the list ends within a complex pair.
            is_contracting = exponents[: wanted - 2].sum() < 0
            if is_contracting or exponents[wanted - 1] <= tail_bound + AT_TAIL_BOUND * self.rate:
                break
            wanted = math.ceil(COUNT_FACTOR * wanted)
        return wanted

    def relative_error(self, estimate: SpectrumEstimate, errors: Array) -> float:
        """The largest of `errors`, beside its value or σ, among the wanted and isolated values."""
        exponents = estimate.values.real
        shares = errors / np.maximum(np.abs(estimate.values), self.rate)
        shares = shares / np.where(exponents < -DAMPED * self.rate, DAMPED_LENIENCE, 1)
        shares = np.where(exponents > self.isolated_above(estimate.tail), shares, 0)
        leading = np.argsort(-exponents, kind="stable")[
            : self.wanted(exponents, estimate.tail.bound)
        ]
        return float(shares[leading].max(initial=0))

    def isolated_above(self, beyond: Tail) -> float:
        """The exponent below which a value may be one of the crowd of unresolved waves."""
        return beyond.bound + max(AT_TAIL_BOUND * self.rate, beyond.width)

    def without_vectors(self) -> SpectrumRequest:
        return replace(self, options=replace(self.options, vectors=False))

    def truncated(self) -> SpectrumRequest:
        """The request for a second computation, whose loop has a larger truncation error.

        The change in a value then bounds the effect of the solution's own truncation.
        """
        resolution = []
        for points, envelope in zip(self.loop.resolution, self.loop.envelopes):
            large = np.flatnonzero(envelope > TRUNCATED_SIZE * tail(envelope)).max(initial=0)
            highest = max(large, math.ceil((1 - TRUNCATED_SHARE) * (len(envelope) - 1)))
            resolution.append(min(points, 2 * int(highest) + 2))
        return replace(self.without_vectors(), loop=self.loop.resized(tuple(resolution)))

    def denoised(self) -> SpectrumRequest:
        """The same without the modes of the loop that hold only the solver's round-off.

        Noise along the stripes of a steady state would couple the blocks of its Jacobian.
        """
        loop = self.loop
        if loop.is_steady:
            pairs = zip(loop.shape, self.varying_axes())
            constant = Resolution.of_modes(tuple(count if varies else 1 for count, varies in pairs))
            loop = loop.resized(constant).resized(loop.resolution)
        return replace(self, loop=trimmed(loop, SOLVE_ROUND_OFF))

    def varying_axes(self) -> list[bool]:
        """Whether the loop varies along each spatial axis."""
        return [line[1:].max(initial=0) >= SYMMETRIC for line in self.loop.envelopes[:-1]]
