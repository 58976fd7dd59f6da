"""Estimate the scales of a problem from its trajectories, so that a search needs no tuning."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from rpo.core.deadline import NEVER, Deadline
from rpo.core.errors import Failure, InputError
from rpo.domains.regime import Regime
from rpo.equation.problem import Problem
from rpo.survey.estimates import Cause, ScaleEstimates
from rpo.survey.initial_states import plain_distributions
from rpo.survey.ode import survey_ode
from rpo.survey.pde import survey_pde

SURVEYS = {Regime.ODE: survey_ode, Regime.PDE_1D: survey_pde, Regime.PDE_ND: survey_pde}

_MESSAGES = {
    Cause.OUT_OF_TIME: "time is up, and the scales of {} are not yet estimated",
    Cause.BLOW_UP: "trajectories of {} from random states blow up; if it has an attractor, "
    "say where with rpo.Scales(centre=..., amplitude=...)",
}
_known: WeakKeyDictionary[Problem, ScaleEstimates] = WeakKeyDictionary()


def estimate_scales(problem: Problem, deadline: Deadline = NEVER) -> ScaleEstimates | Failure:
    """The scales that a problem declares, and estimates of the others.

    The result is kept for as long as the problem lives. It is a failure if every trajectory blows
    up, or if time is up.

    Raises:
        InputError: A declared scale is malformed, or the equation is ill-posed.
    """
    if problem in _known:
        return _known[problem]
    declared = _declared(problem)
    centre, amplitude = declared.pop("centre", None), declared.pop("amplitude", None)
    starts = plain_distributions(problem.space, centre, amplitude) if centre or amplitude else []
    with np.errstate(all="ignore"):
        estimates = SURVEYS[problem.space.regime](problem, starts, deadline)
    if isinstance(estimates, Cause):
        return Failure(estimates, _MESSAGES[estimates].format(problem))
    longest_cycle = max((cycle.duration for cycle in estimates.cycles), default=0.0)
    periods = problem.forcing.default_periods(estimates.periods, longest_cycle)
    _known[problem] = replace(replace(estimates, periods=periods), **declared)
    return _known[problem]


def _declared(problem: Problem) -> dict[str, Any]:
    """The declared scales, checked, as keywords of differing types."""
    declared, space = problem.declared_scales(), problem.space
    lengths = {"periods": 2, "centre": len(space.declared.fields), "resolution": len(space.axes)}
    for name, value in declared.items():
        wanted = (lengths[name],) if name in lengths else ()
        lowest = -math.inf if name == "centre" else 0
        if np.shape(value) != wanted or not all(lowest < x < math.inf for x in np.ravel(value)):
            count = f"a list of {wanted[0]} numbers" if wanted else "a positive number"
            raise InputError(f"scale {name!r} of {problem} must be {count}, not {value}")
        declared[name] = tuple(map(float, value)) if wanted else float(value)
    if "resolution" in declared:
        declared["resolution"] = tuple(2 * math.ceil(n / 2) for n in declared["resolution"])
    return declared
