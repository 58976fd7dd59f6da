"""Make a periodically forced equation autonomous."""

from dataclasses import replace

import sympy

from rpo.core.errors import InputError
from rpo.equation.language.declaration import TIME, Discrete, Equation, Expr, real_fields

PHASE_NAME = "forcing_phase"


def autonomous(equation: Equation) -> Equation:
    """The equation with one more field: the angle 2πt/P, which turns at a constant rate.

    An orbit of the result has a multiple of P as its period, and so every method works unchanged.
    The field is uniform in space, and users never see it.
    """
    expressions = [*equation.rates.values(), *equation.observables.values()]
    uses_time = any(isinstance(e, sympy.Basic) and e.has(TIME) for e in expressions)
    if equation.forcing_period is None:
        if uses_time:
            raise InputError("the equation uses rpo.time(), so it needs a `forcing_period`")
        return equation
    for name, symmetry in equation.symmetries.items():
        if isinstance(symmetry, Discrete) and TIME in symmetry.images:
            raise InputError(f"symmetry {name!r} may not change the time")
    phase, frequency = (
        real_fields(PHASE_NAME, *equation.domain),
        2 * sympy.pi / equation.forcing_period,
    )

    def timeless(value: Expr) -> Expr:
        return (
            value.xreplace({TIME: phase / frequency}) if isinstance(value, sympy.Basic) else value
        )

    return replace(
        equation,
        rates={field: timeless(rate) for field, rate in equation.rates.items()}
        | {phase: frequency},
        observables={name: timeless(value) for name, value in equation.observables.items()},
        angles=[*equation.angles, phase],
    )
