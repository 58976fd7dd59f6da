"""The Floquet spectrum of the relative monodromy matrix g · Dφ_T, by the route that suits it."""

from dataclasses import replace

import numpy as np

from rpo.equation.problem import Problem
from rpo.orbits.loop import Loop
from rpo.orbits.subspace import Subspace
from rpo.parallel.job import Comm
from rpo.stability.blocks import plane_waves
from rpo.stability.coordinates import VANISHING
from rpo.stability.estimate import LEADING, Request, SpectrumEstimate
from rpo.stability.family import family_dimension
from rpo.stability.methods import collocation, ode_orbit
from rpo.stability.methods import dense as dense_method
from rpo.stability.spectrum import Spectrum
from rpo.stability.tangent_resolution import refined
from rpo.symmetry.group import Element

# An exponent whose error is above this share of it, and of the solution's own rate, is a bound.
UNRESOLVED = 1e-2
# A value may belong to a family if it is this many errors from zero, or this share of the rate.
NEAR_ZERO, NEGLIGIBLE = 10.0, 1e-9
# If the logarithm of the multiplier along the flow is this far from zero, the rates have a jump.
JUMP = 1e-2


def floquet(
    problem: Problem,
    loop: Loop,
    period: float,
    closing: Element,
    comm: Comm,
    *,
    count: int | None = None,
    dense: bool | None = None,
    vectors: bool = False,
    across: bool = False,
    subspace: Subspace | None = None,
    family: int | None = None,
) -> Spectrum:
    """The leading Floquet values of an orbit, or eigenvalues of a steady state, with their errors.

    Args:
        problem: The equation that `loop` solves.
        loop: The solution.
        period: The time T after which z(0) = `closing` · z(T).
        closing: The group element g.
        comm: The ranks, which share the tangent vectors of a PDE.
        count: How many values. By default at least 18, all unstable ones, and enough to give the
            Kaplan-Yorke dimension.
        dense: Whether to use a whole basis, or to iterate on a few vectors; by default the cheaper.
        vectors: Whether to find the Floquet vectors too.
        across: Whether vectors lack their parts along the marginal directions, which are
            ill-defined for a multiplier at 1.
        subspace: A subspace that holds the solution. The result's `within` is the spectrum there.
        family: The dimension of the solution's family, if it is known. Testing for one is slow.

    Raises:
        NotFound: The linearised equation could not be integrated.
    """
    request = Request(problem, loop, period, closing, count, vectors, across, family=family)
    spectrum = _spectrum(request, comm, dense)
    if subspace is None or not subspace.names:
        return spectrum
    # A drift along the stabiliser does nothing to the solution, but may not keep the subspace.
    sizes = problem.space.norm(problem.group.tangents(state := loop.states(0.0)))
    drift = closing.drift * (sizes > VANISHING * problem.space.norm(state))
    inside = replace(
        request, closing=replace(closing, drift=drift), subspace=subspace, vectors=False
    )
    return replace(spectrum, within=_spectrum(inside, comm, dense))


def _spectrum(request: Request, comm: Comm, dense: bool | None) -> Spectrum:
    problem, loop = request.problem, request.loop
    estimate = _estimate(request, comm, dense)
    if _misses_a_jump(request, estimate):
        count = int(estimate.marginal.sum())
        unknown = np.full(min(len(estimate.values), LEADING) - count, np.inf)
        zeros = np.zeros(count, complex)
        return Spectrum(zeros, np.ones(count, bool), 0.0, request.period, bounds=unknown)
    rate = _typical_rate(request, estimate)
    estimate, family = _with_family(request, estimate, rate)
    every = estimate.leading(len(estimate.values))
    kept = every.leading(request.wanted(every.values.real, every.ceiling))
    kept, bounds = _with_bounds(kept, rate)
    left_out = every.taken(np.flatnonzero(~every.marginal)[(~kept.marginal).sum() :])
    # A list that is cut short while its sum is positive must not pass for the whole story.
    if len(left_out.values) and not bounds and kept.values.real.sum() > kept.errors.sum():
        bounds = [max(left_out.values[0].real + left_out.errors[0], every.ceiling)]
    return Spectrum(
        kept.values,
        kept.marginal,
        float(kept.errors.max(initial=0)),
        1.0 if loop.is_steady else request.period,
        None if kept.vectors is None else problem.space.values(kept.vectors),
        kept.errors,
        np.array(bounds, float),
        family,
    )


def _estimate(request: Request, comm: Comm, dense: bool | None) -> SpectrumEstimate:
    space = request.problem.space
    if not space.dimension and request.loop.is_steady:
        return dense_method.of_ode(request)
    if (
        space.dimension
        and dense is None
        and not request.subspace
        and plane_waves.is_uniform(request)
    ):
        return plane_waves.of_uniform(request)
    if collocation.suits(request.problem):
        estimate = ode_orbit.of_cycle(request)
    else:
        estimate = refined(request, comm, dense)
    return _without_phase(estimate) if space.forced else estimate


def _without_phase(estimate: SpectrumEstimate) -> SpectrumEstimate:
    """Drop the marginal value of time: a forced orbit cannot be shifted against its forcing."""
    if not estimate.marginal.any():
        return estimate
    scores = -np.abs(estimate.values)
    if estimate.vectors is not None:  # it is the one whose vector moves the forcing's phase
        scores = np.abs(estimate.vectors[:, :, -1]).reshape(len(scores), -1).max(axis=1)
    phase = np.where(estimate.marginal, scores, -np.inf).argmax()
    return estimate.taken(np.delete(np.arange(len(scores)), phase))


def _misses_a_jump(request: Request, estimate: SpectrumEstimate) -> bool:
    """Whether the rates jump on the orbit. The linearised equation then lacks the jump's kick."""
    if request.loop.is_steady or not request.problem.definition.has_corners:
        return False
    along_flow = np.abs(estimate.values.real[estimate.marginal]).max(initial=0)
    return bool(along_flow * request.period > JUMP)


def _typical_rate(request: Request, estimate: SpectrumEstimate) -> float:
    """The rate beside which an error is large or small. At a steady state σ may well vanish."""
    rate = max(request.rate, request.frequency)
    if not request.loop.is_steady:
        return rate
    if not estimate.shape:  # the eigenvalues of a small matrix are never mere bounds
        rate = max(rate, estimate.errors.max(initial=0) / UNRESOLVED**2)
    return max(rate, UNRESOLVED * np.abs(estimate.leading(LEADING).values).max(initial=0))


def _with_family(
    request: Request, estimate: SpectrumEstimate, rate: float
) -> tuple[SpectrumEstimate, int]:
    """Mark the values that a family makes exactly zero as marginal. Gives their number too."""
    sizes = np.abs(estimate.values)
    small = ~estimate.marginal & (sizes <= NEAR_ZERO * estimate.errors + NEGLIGIBLE * rate)
    near = np.flatnonzero(small & (estimate.errors < UNRESOLVED * rate))
    if not len(near):
        return estimate, 0
    if request.family is None:
        family = family_dimension(request, estimate.shape, len(near), estimate.values.real.max())
    else:
        family = min(request.family, len(near))
    values, marginal, errors = map(np.copy, (estimate.values, estimate.marginal, estimate.errors))
    near = near[np.argsort(sizes[near])]
    if family and len(near) == family + 1:  # round-off splits a Jordan block, but keeps its trace
        values[near[-1]] = values[near].sum().real
    values[near[:family]], marginal[near[:family]], errors[near[:family]] = 0, True, 0
    return replace(estimate, values=values, marginal=marginal, errors=errors), family


def _with_bounds(estimate: SpectrumEstimate, rate: float) -> tuple[SpectrumEstimate, list[float]]:
    """The values down to the first that is not resolved, and upper bounds for the rest."""
    exponents, errors = estimate.values.real, estimate.errors
    doubtful = ~estimate.marginal & ~(exponents > errors)
    vague = doubtful & ~(errors <= UNRESOLVED * np.maximum(np.abs(exponents), rate))
    # Below the ceiling, the values found need not be the leading ones.
    hidden = doubtful & (exponents + NEAR_ZERO * errors < estimate.ceiling - NEGLIGIBLE * rate)
    dropped = np.logical_or.accumulate(vague | hidden) & ~estimate.marginal
    tops = (exponents + np.where(np.isfinite(errors), errors, 0))[dropped]
    # Round-off pushes unresolved exponents apart, so only the highest is sure to be a bound.
    bounds = [float(tops.max(initial=estimate.ceiling))] * len(tops)
    if not bounds and estimate.ceiling > NEGLIGIBLE * rate:
        bounds = [estimate.ceiling]
    return estimate.taken(np.flatnonzero(~dropped)), bounds
