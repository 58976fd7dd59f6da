"""Step from a bifurcation point onto the branch that it was not found on."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from rpo.continuation.curve import Curve, Point
from rpo.continuation.events.exponents import BifurcationType
from rpo.continuation.reasons import StepFailure
from rpo.continuation.resolution import adapted_point
from rpo.continuation.switching.direction import switching_direction
from rpo.continuation.switching.first_point import FirstPointSearch
from rpo.core.errors import Failure, InputError
from rpo.io.catalogue.catalogue import Catalogue
from rpo.io.solution import Solution
from rpo.orbits.least_period import least_period
from rpo.stability.spectrum import Spectrum

# The first orbit repeats if it does so to this share of its distance from the bifurcation.
REPEATS = 1e-3


@dataclass(frozen=True, eq=False)
class NewBranch:
    """The first point of a branch."""

    curve: Curve
    point: Point
    spectrum: Spectrum
    distance: float
    """How far it lies from the bifurcation."""


def switch_branch(curve: Curve, bifurcation: Solution) -> NewBranch | Failure:
    """The branch that is born at a bifurcation point, on the side that nears the target."""
    kind, state = BifurcationType(str(bifurcation.bifurcation)), curve.state_of(bifurcation)
    start = state if isinstance(state, Failure) else switching_direction(curve, state, kind)
    if isinstance(start, Failure):
        return start
    found = FirstPointSearch(start, kind, _unstable_side(bifurcation, curve.parameter)).best()
    if found is None:
        return Failure(StepFailure.NO_BRANCH, f"no new branch was found at this {kind}")
    state = found.point.state
    curve = start.curve.including(state)
    distance = curve.metric(state).length(state.minus(start.origin))
    branch = NewBranch(curve, found.point, found.spectrum, distance)
    return _with_least_period(branch) or branch


def _with_least_period(branch: NewBranch) -> NewBranch | None:
    """The same branch with a shorter period, if its orbits repeat up to the continuous group.

    They do if a symmetry of the parent, such as a shift by half the box, only delays the mode.
    """
    curve, state = branch.curve, branch.point.state
    loop, heading = curve.loop(state), branch.point.heading(curve.metric(state))
    if loop.is_steady or not heading:
        return None
    shorter = least_period(loop, REPEATS * min(branch.distance, 1))
    if shorter is loop:
        return None
    solved = curve.at_value(curve.state(shorter, state.value), state.value)
    if isinstance(solved, Failure) or curve.has_collapsed(solved):
        return None
    point = adapted_point(curve, solved, None, solved.along_parameter(heading))
    if isinstance(point, Failure):
        return None
    spectrum = curve.spectrum(point.state)
    return (
        None
        if isinstance(spectrum, Failure)
        else NewBranch(curve, point, spectrum, branch.distance)
    )


def _unstable_side(bifurcation: Solution, parameter: str) -> int | None:
    """The side of a bifurcation on which its own branch is more unstable, if that is known."""
    settings = bifurcation.settings
    if settings.get("parameter") != parameter:
        return None
    if "unstable_side" in settings or not bifurcation.file:
        return settings.get("unstable_side")
    with suppress(InputError, KeyError):  # files of format 1 leave it to their neighbours
        points = {
            point.settings["index"]: point
            for point in Catalogue(bifurcation.file.parent)
            if point.settings.get("branch") == settings["branch"]
        }
        before, after = points[math.floor(settings["index"])], points[math.ceil(settings["index"])]
        gained = after.spectrum.unstable_dimension - before.spectrum.unstable_dimension
        moved = after.parameters[parameter] - before.parameters[parameter]
        return int(np.sign(gained * moved)) or None
    return None
