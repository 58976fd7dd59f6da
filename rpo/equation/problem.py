"""An equation at definite values of its parameters."""

from __future__ import annotations

import copy
import math
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from rpo.core.arrays import Array, Shape
from rpo.core.errors import InputError, describe, unknown
from rpo.domains.box import Box
from rpo.domains.linear_operator import LinearOperator
from rpo.domains.modes import Modes
from rpo.domains.space import Space
from rpo.equation import registry
from rpo.equation.analysis.jets import Jet, components
from rpo.equation.coefficients import coefficient_shape
from rpo.equation.forcing import Autonomous, Forcing, PeriodicForcing
from rpo.equation.language.declaration import Equation, Expr
from rpo.equation.reference import Reference
from rpo.equation.sources import interpreter, record
from rpo.equation.sources.family import EquationFamily, define

# Observables are averaged on a grid with this many points for each mode, which is exact for the
# cubic ones.
OBSERVATION_POINTS = 1.5


class Problem:
    """An equation at definite values of its parameters.

    Its public members are `name`, `parameters` and `with_parameters`.

    Args:
        source: A registered name, the path of a Python file, or a function that returns an
            `rpo.Equation`.
        parameters: Values that replace the function's defaults.

    Raises:
        InputError: The source cannot be loaded, its equation is malformed, or a parameter is
            unknown or no finite number.

    Example:
        >>> def decay(k=1):
        ...     x = rpo.real_fields("x")
        ...     return rpo.Equation({x: -k * x})
        >>> rpo.Problem(decay, k=2)
        decay(k=2)
    """

    def __init__(self, source: str | Path | Callable[..., Equation], /, **parameters: float):
        name, location, family = registry.load(source)
        self._start(name, location, registry.digest(location), family, parameters)

    @classmethod
    def recorded(cls, text: str, name: str, source: str) -> Problem:
        """The problem in a record that `record` has made. Its `source` is kept, and not loaded."""
        family, digest = record.read(text, name)
        return cls.__new__(cls)._start(name, source, digest, family, {})

    @classmethod
    def interpreted(cls, file: str | Path) -> Problem:
        """The problem in a plain Python file, which is read and not run.

        Raises:
            InputError: There is no such file, or it does more than declare an equation.
        """
        path = Path(file)
        family = interpreter.read(path, registry.content_of(path))
        return cls.__new__(cls)._start(path.stem, str(path), registry.digest(str(path)), family, {})

    def record(self) -> str:
        """The equation as data, or nothing if it uses a function that a record may not hold."""
        integers = {k: v for k, v in self.parameters.items() if isinstance(v, int)}
        defaults = {**self._family.defaults, **integers}
        try:
            return record.write(self.definition.declared, defaults, self.digest)
        except record.Unrecordable:
            return ""

    def parameter_named(self, name: str) -> str:
        """The parameter that a user means by `name`, or InputError if there is none.

        Python normalises identifiers, so that a micro sign in a problem file becomes a Greek mu.
        """
        if (normal := unicodedata.normalize("NFKC", name)) not in self._family.defaults:
            raise unknown(f"parameter of {self.name}", name, self._family.defaults)
        return normal

    def __repr__(self) -> str:
        return describe(self.name, self.parameters)

    def with_parameters(self, /, **parameters: float) -> Problem:
        """The same equation with some parameters changed. This problem stays as it is."""
        changed = copy.copy(self)
        changed._bind(self.parameters, parameters)
        return changed

    def scaled(self, sizes: ArrayLike | None) -> Problem:
        """The same equation, with states that hold each field over about its size.

        `sizes` are in the user's units, to which None returns. Scales are powers of two, so that
        converting is exact, and fields that a symmetry mixes share the largest of theirs.
        """
        count = len(self.space.fields)
        wanted = np.broadcast_to(1.0 if sizes is None else sizes, count).astype(float)
        wanted = (np.where(np.isfinite(wanted), wanted, 0) * self.group.linked_fields).max(axis=1)
        scales = 2 ** np.round(np.log2(np.where(wanted > 0, wanted, wanted.max() or 1.0)))
        scales[self.space.is_angle] = 1  # a radian is their natural size
        changed = copy.copy(self)
        changed._scales = tuple(scales.tolist()) if (scales != 1).any() else ()
        changed._bind(self.parameters, {name: self.parameters[name] for name in self.given})
        return self if changed.space == self.space else changed

    def symbol(self, jet: Jet, modes: Modes) -> Array:
        """The factor by which a jet's derivatives and multipliers scale each of these modes."""
        symbol = modes.derivative(jet.orders)
        for index in jet.multipliers:
            multiplier, imaginary = self.definition.jets.multipliers[index]
            symbol *= multiplier.part(imaginary, self.values, modes.wavenumbers)
        return symbol

    def linear_operator(self, modes: Modes, velocity: Array | None = None) -> LinearOperator:
        """The linear part L on some modes; or L + Σ velocity_j G_j, in a moving frame."""
        count, coupled = len(self.space.fields), self.definition.is_coupled
        entries = np.zeros((count, count, len(modes)) if coupled else (count, len(modes)), complex)
        units = self.space.units.ravel()
        for (field, jet), coefficient in zip(self.definition.linear, self._coefficients):
            place = (field, jet.source) if coupled else (field,)
            ratio = units[jet.source] / units[field]
            entries[place] += ratio * coefficient * self.symbol(jet, modes)
        linear = LinearOperator(entries, coupled)
        return linear if velocity is None else linear + self.group.operator(velocity, modes)

    def linear_eigenvalues(self, shape: Shape) -> Array:
        """The eigenvalues (field, mode) of L, for all the modes of a shape."""
        return self.linear_operator(self.space.domain.modes(shape)).eigenvalues()

    def linear_growth(self, shape: Shape) -> Array:
        """The real part of L's diagonal for each free real coefficient, the largest first."""
        space = self.space
        growth = self.linear_operator(space.domain.modes(shape)).diagonal.real
        copies = space.free(shape) * (2 - space.per_field(space.real))
        return -np.sort(-np.repeat(growth.ravel(), copies.ravel()))

    def resolving(self, shape: Shape) -> Shape:
        """`shape`, enlarged where the equation's own functions of position need more modes.

        No solution and no perturbation can be trusted on a smaller shape, however fast its own
        coefficients decay. An equation with constant coefficients leaves every shape as it is.
        """
        needed = coefficient_shape(self.definition, tuple(self.values), self.space.domain)
        rounded = self.space.domain.next_shape(needed)
        return tuple(
            count if count >= least else larger
            for count, least, larger in zip(shape, needed, rounded)
        )

    def declared_scales(self) -> dict[str, Expr]:
        """What the equation's `rpo.Scales` gives, in the user's units."""
        return {name: self._evaluate(scale) for name, scale in self.definition.scales.items()}

    def reference(self, states: Array, points: Shape) -> Reference:
        """What evaluates the user's expressions at these states, on a grid of `points`."""
        jets = self.definition.jets
        parts = [components(field) for field in jets.fields]
        parameters = dict(zip(jets.parameters, self.values))
        return Reference(self.space, parts, jets.coordinates, parameters, states, points)

    def rates(self, states: Array, points: Shape | None = None, held: bool = True) -> Array:
        """dz/dt for a batch of states, from the user's own expression and with no compiled code.

        The grid has `points`, by default just enough to dealias. Unless `held` is False, the rates
        of means that are held at zero are dropped.
        """
        space, shape = self.space, self.space.shape_of(states)
        points = points or space.domain.padded(shape, self.definition.degree)
        reference = self.reference(states, points)
        values = [reference(rate) for rate in self.definition.equation.rates.values()]
        spectra = space.domain.from_nodes(np.stack(values, axis=space.state_axes[0]))
        rates = space.resize(spectra, shape) / space.units
        return rates * space.free(shape) if held else rates

    def observe(self, states: Array) -> dict[str, Array]:
        """Each declared observable, for each state of a batch."""
        wanted = (OBSERVATION_POINTS * count - 1 for count in self.space.shape_of(states))
        points = tuple(count + 1 for count in self.space.domain.next_shape(wanted))
        reference, origin = self.reference(states, points), (..., *[0] * len(points))
        return {
            name: reference(expression)[origin].real.astype(float)
            for name, expression in self.definition.observables.items()
        }

    def _start(
        self,
        name: str,
        source: str,
        digest: str,
        family: EquationFamily,
        given: Mapping[str, float],
    ) -> Problem:
        self.name, self.source, self.digest, self._family = name, source, digest, family
        self._scales: tuple[float, ...] = ()
        self._bind(family.defaults, given)
        return self

    def _bind(self, current: Mapping[str, float], changes: Mapping[str, float]) -> None:
        changes = {self.parameter_named(name): value for name, value in changes.items()}
        for name, value in changes.items():
            if isinstance(value, str | bool | complex) or not _is_finite(value):
                raise InputError(f"parameter {name} must be a finite real number, not {value!r}")
            if isinstance(current[name], int) and value != int(value):
                raise InputError(f"parameter {name} is an integer, and cannot be {value:g}")
        self.parameters = {
            name: type(value)(changes.get(name, value)) for name, value in current.items()
        }
        self.given = frozenset(changes)
        integers = tuple(item for item in self.parameters.items() if isinstance(item[1], int))
        self.definition = definition = define(self._family, integers)
        jets = definition.jets
        self.values = list(np.array([self.parameters[p.name] for p in jets.parameters], float))
        self._coefficients = self._evaluate(definition.linear_coefficients)
        lengths = tuple(map(_real, self._evaluate(definition.lengths)))
        if not all(0 < length < math.inf for length in lengths):
            raise InputError(f"the domain of {self} has lengths {list(lengths)}, not all positive")
        period = _real(self._evaluate(definition.forcing_period))
        if not 0 < period < math.inf:
            raise InputError(f"the forcing period of {self} is {period:g}, not positive")
        self.forcing: Forcing = PeriodicForcing(period) if definition.is_forced else Autonomous()
        count = len(jets.names)
        space = Space(
            tuple(jets.names),
            tuple(jets.real[:count]),
            definition.zero_mean,
            Box(tuple(basis(length) for basis, length in zip(definition.bases, lengths))),
            angles=definition.angles,
            forced=definition.is_forced,
        )
        self.space = replace(space, scales=self._scales) if len(self._scales) == count else space
        self.group = definition.group.at(self.space, self.values)

    def _evaluate(self, function: Callable[..., Expr]) -> Expr:
        with np.errstate(all="ignore"):
            return function(self.values, [0.0] * len(self.definition.jets.coordinates), [])


def _real(value: complex) -> float:
    """A real number as a float, and any other as NaN."""
    return math.nan if np.imag(value) else float(np.real(value))


def _is_finite(value: float) -> bool:
    return (isinstance(value, Real) or hasattr(value, "__float__")) and math.isfinite(value)
