"""Make verified solutions of the points that a step has found, with their places on the branch."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from rpo.continuation.curve import Curve
from rpo.continuation.events.crossings import Bifurcation
from rpo.continuation.events.exponents import BifurcationType
from rpo.continuation.resolution import verified
from rpo.continuation.segment import Segment
from rpo.continuation.step import Step
from rpo.continuation.stored.checkpoint import BranchCheckpoint
from rpo.convergence.resolution import Verified
from rpo.core.errors import Failure
from rpo.io.settings import Settings
from rpo.io.solution import Solution

# Truncation and the solver's tolerance move the parameter by about this many times the level to
# which the coefficients fall, relative to its span.
TRUNCATION_MARGIN = 10


class VerifiedStep(NamedTuple):
    """The solutions of a step in their order, and what the next step starts with."""

    solutions: list[Solution]
    curve: Curve
    """The curve with the decay that verification called for."""
    checkpoint: BranchCheckpoint


def verify_step(step: Step, start: BranchCheckpoint) -> VerifiedStep | Failure:
    """A step's bifurcations and its new point as solutions."""
    segment, curve, bifurcations = step.segment, step.segment.curve, step.events.bifurcations
    after = replace(
        start.advanced(1),
        step=min(curve.options.max_step, start.step * step.growth),
        heading=start.direction * segment.headings[1],
    )
    results = []
    for number, each in enumerate(bifurcations, start=1):
        settings = start.advanced(number / (1 + len(bifurcations))).settings()
        settings.update(_bifurcation_settings(segment, each))
        results.append(_verified_bifurcation(segment, each, settings))
    if reached := step.reached:
        settings = after.settings()
        if gaps := step.events.unresolved:
            settings["unresolved"] = [[*gap.between, *gap.unstable] for gap in gaps]
        normal = None if step.end else reached.point.tangent
        results.append(verified(curve, reached.point.state, reached.spectrum, settings, normal))
    solutions = []
    for result in results:
        if isinstance(result, Failure):
            return result
        solutions.append(result.solution)
        curve = replace(curve, decay=min(curve.decay, result.decay))
    return VerifiedStep(solutions, curve, after)


def _verified_bifurcation(
    segment: Segment, bifurcation: Bifurcation, settings: Settings
) -> Verified | Failure:
    curve, sample = segment.curve, bifurcation.sample
    if bifurcation.kind == BifurcationType.BRANCH_POINT and bifurcation.crossing:
        state, options = segment.interpolated(sample.fraction), curve.near_bifurcation
        spectrum = state if isinstance(state, Failure) else curve.spectrum(state, options)
        if not (isinstance(state, Failure) or isinstance(spectrum, Failure)):
            result = verified(curve, state, spectrum, settings, segment.direction)
            if not isinstance(result, Failure):
                return result
    return verified(curve, sample.state, sample.spectrum, settings, segment.direction)


def _bifurcation_settings(segment: Segment, bifurcation: Bifurcation) -> Settings:
    middle, *sides = (
        segment.cubic(bifurcation.fraction + side * bifurcation.error).value for side in (0, -1, 1)
    )
    of_exponent = max(abs(value - middle) for value in sides)
    of_truncation = TRUNCATION_MARGIN * segment.curve.context.decay * segment.metric.span
    return {
        "bifurcation": bifurcation.kind.value,
        "crossing": bifurcation.crossing,
        "unstable_side": bifurcation.heading * (1 if bifurcation.rising else -1),
        "parameter_error": of_exponent + of_truncation,
    }
