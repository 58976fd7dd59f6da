"""Analyse a declared equation once, for all values of its real parameters."""

from collections.abc import Callable
from dataclasses import fields
from functools import cached_property, partial

import sympy

from rpo.core.errors import InputError
from rpo.domains.bases.basis import Basis
from rpo.domains.bases.fourier import Fourier
from rpo.domains.bases.sine_cosine import SineCosine
from rpo.domains.box import Box
from rpo.equation.analysis.autonomous import autonomous
from rpo.equation.analysis.jets import Jet, Jets
from rpo.equation.analysis.linear_part import degree, holomorphic_coefficient, split
from rpo.equation.analysis.parity import Parities, is_real
from rpo.equation.analysis.symmetries import SymbolicGroup
from rpo.equation.analysis.well_formed import require_well_formed
from rpo.equation.language.declaration import Equation, Expr, Walls, as_expression
from rpo.equation.language.operators import MAX_DIMENSION, BoxIntegral

# A term that is no polynomial cannot be dealiased exactly. It is padded as a cubic, and the
# decay of the spectrum then bounds what aliasing remains.
NON_POLYNOMIAL_DEGREE = 3
_CORNERS = (
    *(sympy.Abs, sympy.Max, sympy.Min, sympy.Piecewise),
    *(sympy.sign, sympy.Heaviside, sympy.floor, sympy.ceiling, sympy.Mod),
)


class Definition:
    """An equation as dz/dt = L z + N(z), in terms of its jets.

    L holds the terms that are linear in the fields with constant coefficients. In a PDE they may
    couple fields of one kind, real or complex. An ODE's L is diagonal.
    """

    def __init__(self, equation: Equation, defaults: dict[str, float], summary: str = "") -> None:
        require_well_formed(equation)
        if len(equation.domain) > MAX_DIMENSION:
            raise InputError(f"the domain may have at most {MAX_DIMENSION} dimensions")
        self.declared, self.summary = equation, summary
        """The user's own equation."""
        self.is_forced = equation.forcing_period is not None
        self.equation = equation = autonomous(equation)
        self.jets = jets = Jets(equation, defaults)
        self.lengths = self._of_parameters(jets.lengths, "the domain")
        self.forcing_period = self._of_parameters(
            equation.forcing_period if self.is_forced else 1, "the forcing period"
        )
        self.angles = tuple(sorted({jets.index_of(angle, "`angles`") for angle in equation.angles}))
        if not all(jets.real[field] for field in self.angles):
            raise InputError("`angles` may list real fields only")
        self.rates = [
            jets.rewrite(rate, f"the rate of {name}")
            for name, rate in zip(jets.names, equation.rates.values())
        ]
        self.operands = dict(jets.operands)
        """Those that the rates need, each with its number as a source."""
        self.bases = [self._basis(str(x), side) for x, side in equation.domain.items()]
        """For each axis, the function from its length to its basis."""
        unit_box = Box(tuple(basis(1.0) for basis in self.bases))
        self.parities = Parities(jets, unit_box.odd(len(self.rates)))
        for field, rate in enumerate(equation.rates.values()):
            if jets.real[field] and not is_real(jets, self.rates[field]):
                raise InputError(f"the rate of the real field {jets.names[field]} is not real")
            self.parities.require(field, as_expression(rate))

        self.linear: dict[tuple[int, Jet], Expr] = {}
        """The coefficient of a jet in the rate of a field."""
        self.nonlinear = [self._split(field, rate) for field, rate in enumerate(self.rates)]
        self.linear_coefficients = jets.evaluator(list(self.linear.values()))
        self.is_coupled = any(field != jet.source for field, jet in self.linear)
        terms = [*self.nonlinear, *self.operands]
        self.inputs = jets.within(terms)
        degrees = [degree(jets, term) for term in terms]
        self.degree = max(1, *(NON_POLYNOMIAL_DEGREE if d is None else d for d in degrees))
        self.is_polynomial = not (
            None in degrees or self.operands or any(t.has(*jets.coordinates) for t in terms)
        )
        """Whether padding makes the nonlinear term exact."""
        self.has_corners = any(jets.within(term.atoms(*_CORNERS)) for term in terms)
        powers = [p for term in terms for p in term.atoms(sympy.Pow, sympy.log) if jets.within([p])]
        self.has_poles = any(not (p.is_Pow and p.exp.is_Integer and p.exp > 0) for p in powers)
        """Whether a quotient, a root or a logarithm of the fields is singular at some states."""

        held = {jets.index_of(field, "`zero_mean`") for field in equation.zero_mean}
        if held and not equation.domain:
            raise InputError("`zero_mean` needs a domain to take the mean over")
        self.zero_mean = tuple(field in held for field in range(len(self.rates)))
        self.group = SymbolicGroup(equation, jets)
        for name, expression in equation.observables.items():
            self._require_number(expression, f"observable {name!r}")
        self.observables = {name: as_expression(e) for name, e in equation.observables.items()}
        self.scales = {
            scale.name: self._of_parameters(value, f"scale {scale.name!r}")
            for scale in fields(Equation.scales)
            if (value := getattr(equation.scales, scale.name)) is not None
        }

    @cached_property
    def text(self) -> str:
        """The equation as text, to describe stored solutions."""
        pairs = zip(self.jets.names, self.equation.rates.values())
        return "; ".join(f"d{name}/dt = {rate}" for name, rate in pairs)

    def _basis(self, coordinate: str, side: Expr) -> Callable[[float], Basis]:
        """The basis that an entry of the declared domain asks for."""
        if not isinstance(side, Walls):
            return partial(Fourier, coordinate)
        sines = (self.jets.index_of(field, "`dirichlet`") for field in _listed(side.dirichlet))
        return partial(SineCosine, coordinate, sine_fields=tuple(sines))

    def _split(self, field: int, rate: Expr) -> Expr:
        """Move a rate's share of L to `self.linear`, and return the rest."""
        jets, terms = self.jets, split(self.jets, rate)
        left = dict(terms.linear)
        for jet in jets.within(left):
            alike = jet.source < len(self.rates) and jets.real[jet.source] == jets.real[field]
            if not (jet.source == field or (alike and jets.coordinates)):
                continue
            real, imaginary = (left.pop(part, sympy.S.Zero) for part in jet.parts)
            coefficient = real if jets.real[field] else holomorphic_coefficient(real, imaginary)
            if coefficient != 0:
                self.linear[field, jet] = coefficient
            if not jets.real[field]:  # what multiplies the conjugate is not complex-linear
                conjugate = jets.part(jet, 0) - sympy.I * jets.part(jet, 1)
                left[conjugate] = holomorphic_coefficient(real, -imaginary)
        return sympy.Add(terms.constant, terms.rest, *(c * value for value, c in left.items()))

    def _require_number(self, observable: Expr, context: str) -> None:
        self.jets.rewrite(observable, context)
        observable = as_expression(observable)
        outside = observable.xreplace(dict.fromkeys(observable.atoms(BoxIntegral), sympy.Dummy()))
        if outside.has(*self.jets.coordinates):
            raise InputError(f"{context} must use its fields inside rpo.integral")

    def _of_parameters(self, value: Expr, context: str) -> Callable[..., Expr]:
        many = isinstance(value, list | tuple)
        rewritten = [self.jets.rewrite(item, context) for item in (value if many else [value])]
        if any(item.free_symbols - set(self.jets.parameters) for item in rewritten):
            raise InputError(f"{context} may depend on the parameters only")
        return self.jets.evaluator(rewritten if many else rewritten[0])


def _listed(fields: Expr) -> list[Expr]:
    """A list of fields, from one field or from several."""
    return [fields] if isinstance(fields, sympy.Expr) else list(fields)
