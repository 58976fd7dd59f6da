"""The Floquet spectrum of an orbit, or the eigenvalues of a steady state, with errors.

The driver computes values. This module sorts them into marginal values, resolved ones and bounds.
"""

from dataclasses import replace

import numpy as np

from rpo.core.arrays import Array
from rpo.core.deadline import NEVER, Deadline
from rpo.core.errors import Failure
from rpo.equation.problem import Problem
from rpo.orbits.loop import Loop
from rpo.orbits.subspace import Subspace
from rpo.parallel.job import Comm
from rpo.parallel.progress import stage
from rpo.stability.blocks.marginal import VANISHING
from rpo.stability.driver import leading_values
from rpo.stability.estimate import SpectrumEstimate
from rpo.stability.family_dimension import family_dimension
from rpo.stability.options import SpectrumOptions
from rpo.stability.request import LEADING, SpectrumRequest
from rpo.stability.spectrum import Spectrum
from rpo.symmetry.group import Element
from rpo.timestepping.rates import rate_of

DEFAULT_OPTIONS = SpectrumOptions()
# An exponent with fewer than two digits, beside itself and beside the typical rate, is a bound.
UNRESOLVED = 1e-2
# Errors are estimates, so two numbers certainly differ only if they are this many errors apart,
# and this share of the typical rate, which is about the accuracy of a solution.
MANY_ERRORS, NEGLIGIBLE_RATE = 10.0, 1e-9
# The multiplier along the flow is 1. No smooth orbit misses that by this much, so the rates jump.
JUMP = 1e-2


def floquet(
    problem: Problem,
    loop: Loop,
    period: float,
    closing: Element,
    comm: Comm,
    options: SpectrumOptions = DEFAULT_OPTIONS,
    deadline: Deadline = NEVER,
) -> Spectrum | Failure:
    """The leading values of the relative monodromy matrix g · Dφ_T.

    Args:
        problem: The equation that `loop` solves.
        loop: The solution. Of a steady one, the values are the eigenvalues in its own frame.
        period: The time T after which z(0) = `closing` · z(T).
        closing: The group element g.
        comm: The ranks, which call this together and get the same result.
        options: What is wanted.
        deadline: Refinement ends then, with the errors that are left. If not even a first result
            is ready, the result is a failure.

    Raises:
        InputError: `options.count` values need more memory than `request.MAX_BYTES`.
    """
    request = SpectrumRequest(problem, loop, period, closing, comm, options, deadline, rate=0.0)
    request = replace(request, rate=request.agree(rate_of(problem, loop)))
    with stage("computing the spectrum"):
        whole = _spectrum(request)
        if isinstance(whole, Failure) or not (options.subspace and options.subspace.names):
            return whole
        within = _spectrum(_confined(request, options.subspace))
    return within if isinstance(within, Failure) else replace(whole, within=within)


def _confined(request: SpectrumRequest, subspace: Subspace) -> SpectrumRequest:
    """The request for the perturbations that stay in a subspace."""
    problem, state = request.problem, request.loop.states(0.0)
    # A drift along the stabiliser does nothing to the solution, but may not keep the subspace.
    lengths = problem.space.norm(problem.group.tangents(state))
    drift = request.closing.drift * (lengths > VANISHING * problem.space.norm(state))
    closing = replace(request.closing, drift=drift)
    return replace(request.without_vectors(), closing=closing, subspace=subspace)


def _spectrum(request: SpectrumRequest) -> Spectrum | Failure:
    estimate = leading_values(request)
    if isinstance(estimate, Failure):
        return estimate
    if request.problem.space.hidden_fields and estimate.perturbs_phase:
        estimate = _without_phase(estimate)
    if _misses_a_jump(request, estimate):
        count = int(estimate.marginal.sum())
        unknown = np.full(min(len(estimate.values), LEADING) - count, np.inf)
        zeros = np.zeros(count, complex)
        return Spectrum(zeros, np.ones(count, bool), 0.0, request.period, bounds=unknown)
    rate = _typical_rate(request, estimate)
    estimate, family = _with_family(request, estimate, rate)
    kept, bounds, signs = _with_bounds(request, estimate, rate)
    return Spectrum(
        kept.values,
        kept.marginal,
        error=float(kept.errors.max(initial=0)),
        period=1.0 if request.loop.is_steady else request.period,
        vectors=None if kept.vectors is None else request.problem.space.values(kept.vectors),
        errors=kept.errors,
        bounds=bounds,
        family=family,
        edge=float(estimate.tail.edge) if estimate.tail.accumulates else None,
        bound_signs=signs,
    )


def _without_phase(estimate: SpectrumEstimate) -> SpectrumEstimate:
    """Drop the marginal value of time: a forced orbit cannot be shifted against its forcing."""
    if not estimate.marginal.any():
        return estimate
    scores = -np.abs(estimate.values)
    if estimate.vectors is not None:  # it is the one whose vector moves the forcing's phase
        scores = np.abs(estimate.vectors[:, :, -1]).reshape(len(scores), -1).max(axis=1)
    phase = np.where(estimate.marginal, scores, -np.inf).argmax()
    return estimate.taken(np.delete(np.arange(len(scores)), phase))


def _misses_a_jump(request: SpectrumRequest, estimate: SpectrumEstimate) -> bool:
    """Whether the rates jump on the orbit. The linearised equation then lacks a saltation term."""
    if request.loop.is_steady or not request.problem.definition.has_corners:
        return False
    along_flow = np.abs(estimate.values.real[estimate.marginal]).max(initial=0)
    return bool(along_flow * request.period > JUMP)


def _typical_rate(request: SpectrumRequest, estimate: SpectrumEstimate) -> float:
    """The rate beside which an error is large or small. At a steady state σ may well vanish."""
    rate = max(request.rate, request.frequency)
    if not request.loop.is_steady:
        return rate
    if not request.tuning.is_truncated:  # with round-off alone, no eigenvalue is a mere bound
        rate = max(rate, estimate.errors.max(initial=0) / UNRESOLVED**2)
    return max(rate, UNRESOLVED * np.abs(estimate.leading(LEADING).values).max(initial=0))


def _with_family(
    request: SpectrumRequest, estimate: SpectrumEstimate, rate: float
) -> tuple[SpectrumEstimate, int]:
    """Mark the values that a family makes exactly zero as marginal. Gives their number too."""
    sizes = np.abs(estimate.values)
    slack = MANY_ERRORS * estimate.errors + NEGLIGIBLE_RATE * rate
    # An error ε in a Jordan block splits its double zero into the two values ±√ε.
    has_opposite = (np.abs(estimate.values[:, None] + estimate.values) <= slack).any(axis=0)
    is_small = (sizes <= slack) | (has_opposite & (sizes < NEGLIGIBLE_RATE**0.5 * rate))
    near = np.flatnonzero(~estimate.marginal & is_small & (estimate.errors < UNRESOLVED * rate))
    if not len(near):
        return estimate, 0
    family = request.options.family
    if family is None:
        family = family_dimension(request, estimate.shape, len(near), estimate.values.real.max())
    family = request.agree(min(family, len(near)))
    values, marginal, errors = map(np.copy, (estimate.values, estimate.marginal, estimate.errors))
    near = near[np.argsort(sizes[near])]
    if family and len(near) == family + 1:  # round-off splits a Jordan block, but keeps its trace
        values[near[-1]] = values[near].sum().real
    values[near[:family]], marginal[near[:family]], errors[near[:family]] = 0, True, 0
    return replace(estimate, values=values, marginal=marginal, errors=errors), family


def _with_bounds(
    request: SpectrumRequest, estimate: SpectrumEstimate, rate: float
) -> tuple[SpectrumEstimate, Array, Array]:
    """The wanted values down to the first unresolved one; and bounds and signs for the rest."""
    tail_bound = estimate.tail.bound
    every = estimate.leading(len(estimate.values))
    wanted = every.leading(request.wanted(every.values.real, tail_bound))
    exponents, errors = wanted.values.real, wanted.errors
    is_vague = ~(errors <= UNRESOLVED * np.maximum(np.abs(exponents), rate))
    # Below the tail bound, the values that were found need not be the leading ones.
    is_hidden = exponents + MANY_ERRORS * errors < tail_bound - NEGLIGIBLE_RATE * rate
    is_doubtful = ~wanted.marginal & ~(exponents > errors) & (is_vague | is_hidden)
    is_dropped = np.logical_or.accumulate(is_doubtful) & ~wanted.marginal
    kept, dropped = (wanted.taken(np.flatnonzero(each)) for each in (~is_dropped, is_dropped))
    if len(dropped.values):
        # Round-off pushes unresolved exponents apart, so only the highest is sure to be a bound.
        bounds = np.full(len(dropped.values), dropped.upper_bounds.max(initial=tail_bound))
        return kept, bounds, _signs(dropped, request)
    # A list that ends while its sum is positive must not pass for all that is unstable.
    further = every.upper_bounds[~every.marginal][(~kept.marginal).sum() :][:1]
    is_cut_short = len(further) and kept.values.real.sum() > kept.errors.sum()
    if is_cut_short or tail_bound > NEGLIGIBLE_RATE * rate:
        bound = further.max(initial=tail_bound) if is_cut_short else tail_bound
        return kept, np.array([bound]), np.zeros(1, int)
    return kept, np.zeros(0), np.zeros(0, int)


def _signs(estimate: SpectrumEstimate, request: SpectrumRequest) -> Array:
    """The sign of each multiplier that is real, and the same in all computations; else 0.

    An error below 1/T in log(multiplier)/T keeps the phases within one radian of each other.
    """
    phases = np.exp(1j * estimate.values.imag * request.period)
    is_known = (estimate.errors * request.period < 1) & np.isclose(phases.imag, 0)
    return np.where(is_known & (not request.loop.is_steady), np.sign(phases.real), 0).astype(int)
