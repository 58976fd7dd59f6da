"""Estimate the scales of a problem from its trajectories, so that a search needs no tuning."""

import math
import time
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from rpo.core.errors import InputError, NotFound
from rpo.equation.problem import Problem
from rpo.survey.estimates import Cause, NoRecurrence, ScaleEstimates
from rpo.survey.initial_states import plain_clouds
from rpo.survey.ode import survey_ode
from rpo.survey.pde import survey_pde

# The default range of periods reaches this many periods of a forcing.
FORCED_PERIODS = 6
# A period that is given to a few digits is a multiple of the forcing's to this share.
NEAR_MULTIPLE = 0.01

_known: WeakKeyDictionary[Problem, ScaleEstimates] = WeakKeyDictionary()


def estimate(problem: Problem, deadline: float = math.inf) -> ScaleEstimates:
    """The scales that a problem declares, and estimates of the others.

    Args:
        problem: The equation. The result is kept for as long as this object lives.
        deadline: When to give up, by `time.monotonic`.

    Raises:
        NotFound: Every trajectory blows up, or time is up. The reason is among `Cause`.
        InputError: A declared scale is malformed, or the equation is ill-posed.
    """
    if problem not in _known:
        declared = _declared(problem)
        centre, amplitude = declared.pop("centre", None), declared.pop("amplitude", None)
        clouds = plain_clouds(problem.space, centre, amplitude) if centre or amplitude else []
        survey = survey_pde if problem.space.dimension else survey_ode
        try:
            with np.errstate(all="ignore"):
                estimates = survey(problem, clouds, lambda: time.monotonic() > deadline)
        except NoRecurrence as failure:
            raise NotFound(_explained(problem, failure), failure.reason) from None
        if problem.space.forced:
            longest = max(
                [FORCED_PERIODS * problem.forcing_period, *(c.duration for c in estimates.cycles)]
            )
            estimates = replace(estimates, periods=(problem.forcing_period, longest))
        _known[problem] = replace(estimates, **declared)
    return _known[problem]


def forced_multiples(problem: Problem, shortest: float, longest: float) -> range:
    """The numbers of forcing periods that lie in a range of periods, or very nearly."""
    low, high = shortest * (1 - NEAR_MULTIPLE), longest * (1 + NEAR_MULTIPLE)
    return range(math.ceil(low / problem.forcing_period), int(high / problem.forcing_period) + 1)


def require_possible(
    problem: Problem, is_steady: bool, periods: tuple[float, float] | None
) -> None:
    """Raise InputError if a forcing rules out steady solutions, or all these periods."""
    if problem.space.forced and is_steady:
        raise InputError(f"{problem} is forced, so it has orbits only and no steady solution")
    if problem.space.forced and periods and not forced_multiples(problem, *periods):
        asked = " to ".join(dict.fromkeys(f"{period:g}" for period in periods))
        raise InputError(
            f"an orbit of {problem} has a multiple of the forcing period "
            f"{problem.forcing_period:.7g} as its period, not {asked}"
        )


def _explained(problem: Problem, failure: NoRecurrence) -> str:
    if failure.reason is Cause.OUT_OF_TIME:
        return f"time is up, and the scales of {problem} are not yet estimated"
    return (
        f"trajectories of {problem} from random states blow up; if it has an attractor, "
        "say where with rpo.Scales(centre=..., amplitude=...)"
    )


def _declared(problem: Problem) -> dict[str, Any]:
    """The declared scales, checked, as keywords of differing types."""
    declared = problem.declared_scales()
    lengths = {
        "periods": 2,
        "centre": len(problem.space.declared.fields),
        "resolution": problem.space.dimension,
    }
    for name, value in declared.items():
        wanted = (lengths[name],) if name in lengths else ()
        if np.shape(value) != wanted or not np.all(
            np.isfinite(value) & ((np.array(value) > 0) | (name == "centre"))
        ):
            count = f"a list of {wanted[0]} numbers" if wanted else "a positive number"
            raise InputError(f"scale {name!r} of {problem} must be {count}, not {value}")
        declared[name] = tuple(map(float, value)) if wanted else float(value)
    if "resolution" in declared:
        declared["resolution"] = tuple(2 * int(np.ceil(n / 2)) for n in declared["resolution"])
    return declared
