"""Select a method for a spectrum, measure its errors, and refine it until they are small."""

from dataclasses import replace

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.stability.blocks.plane_waves import is_uniform
from rpo.stability.estimate import SpectrumEstimate, SpectrumFailure, paired
from rpo.stability.methods import radau
from rpo.stability.methods.collocation import Collocation
from rpo.stability.methods.davidson import CondensedJacobian
from rpo.stability.methods.dense import DenseJacobian, OdeJacobian
from rpo.stability.methods.galerkin import first_resolution
from rpo.stability.methods.iterative.arnoldi import Arnoldi
from rpo.stability.methods.iterative.subspace_iteration import SubspaceIteration
from rpo.stability.methods.method import Computation, ErrorSource, SpectrumMethod
from rpo.stability.methods.uniform import UniformOrbit, UniformState
from rpo.stability.request import SpectrumRequest

# Six rounds treble the modes, or divide the step by 32. The errors that are left are reported.
MAX_ROUNDS = 6
# A relative error comes from the solution itself, and refinement is in vain, if it is below the
# first number and a round fails to halve it, or if a round changes it by less than the second.
SMALL_ERROR, UNCHANGED = 1e-3, 0.1
# A source of error is reduced if it makes up this share of the whole. One that is smaller would
# still be smaller than the rest after the next round.
DOMINANT_SHARE = 0.25


def leading_values(request: SpectrumRequest) -> SpectrumEstimate | Failure:
    """The wanted values and their errors, by the cheapest method that suits the solution."""
    is_steady = request.loop.is_steady
    if is_steady and not request.tuning.is_truncated:
        return refined(OdeJacobian(request))
    if radau.suits(request.problem):
        return _by_collocation(request)
    if request.options.solver == "auto" and not request.subspace and is_uniform(request):
        return refined(UniformState(request) if is_steady else UniformOrbit(request))
    resolution = first_resolution(request)
    for method_class in (CondensedJacobian, DenseJacobian, Arnoldi):
        if method_class.suits(request, resolution):
            method = method_class(request, resolution)
            result = refined(method)
            if isinstance(result, Failure):
                if result.reason is not SpectrumFailure.UNSUITABLE:
                    return result
            elif method.suffices(result):
                return result
            resolution = method.resolution
    return refined(SubspaceIteration(request, resolution))


def refined(method: SpectrumMethod) -> SpectrumEstimate | Failure:
    """Run rounds of a method until it is accurate, stalls, or runs out of time.

    If a later round fails, the result is that of the round before.
    """
    request, error = method.request, np.inf
    result: SpectrumEstimate | None = None
    for _ in range(MAX_ROUNDS):
        computation = request.agree(method.compute())
        if isinstance(computation, Failure):
            return result or computation
        result, by_source = with_errors(computation, request.frequency)
        result = request.agree(method.completed(result))
        before, error = error, request.relative_error(result, result.errors)
        has_stalled = before / 2 < error < SMALL_ERROR or abs(error - before) < UNCHANGED * error
        if method.is_accurate(result) or has_stalled or request.is_out_of_time():
            break
        dominant = {
            source
            for source, errors in by_source.items()
            if request.relative_error(computation.estimate, errors) > DOMINANT_SHARE * error
        }
        if not method.refine(dominant):
            break
    assert result is not None
    return result


def with_errors(
    computation: Computation, frequency: float
) -> tuple[SpectrumEstimate, dict[ErrorSource, Array]]:
    """The estimate with the errors that its reruns show, and each source's part of them.

    A source's part is the largest weighted change that its reruns make, and the parts add up.
    No error becomes less than the estimate's own, which is that of the marginal values.
    """
    estimate, parts = computation.estimate, {}
    for source in dict.fromkeys(rerun.source for rerun in computation.reruns):
        changes = []
        for rerun in (each for each in computation.reruns if each.source is source):
            baseline = estimate
            if rerun.baseline:
                partners = paired(estimate.values, rerun.baseline.values, frequency)[0]
                baseline = rerun.baseline.taken(partners)
            change = baseline.changes(rerun.estimate, frequency)
            weighted = np.where(rerun.weight, change, 0) * rerun.weight
            changes.append(np.minimum(weighted, rerun.limit))
        parts[source] = np.max(changes, axis=0)
    errors, exponent_errors = np.maximum(estimate.errors, np.sum(list(parts.values()), axis=0))
    estimate = replace(estimate, errors=errors, exponent_errors=exponent_errors)
    return estimate, {source: part[0] for source, part in parts.items()}


def _by_collocation(request: SpectrumRequest) -> SpectrumEstimate | Failure:
    """The union of the spectra of an ODE's triangular blocks."""
    methods = Collocation.for_blocks(request)
    if isinstance(methods, Failure):
        return methods
    blocks = []
    for method in methods:
        if isinstance(block := refined(method), Failure):
            return block
        blocks.append(block)
    return SpectrumEstimate.joined(blocks) if len(blocks) > 1 else blocks[0]
