"""The words in which a plug-in states its equation. All are part of the public API."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import sympy

from rpo.core.errors import InputError

Expr: TypeAlias = Any
"""A SymPy expression or a plain number. SymPy has no types that would say more."""

TIME = sympy.Symbol("time_", real=True)
# The solvers hold dense matrices of the fields, whose cost grows with the cube of their number.
MAX_FIELDS = 2000

_fields_made: ContextVar[tuple[set[str], str] | None] = ContextVar("fields_made", default=None)


def coordinates(names: str) -> Expr:
    """The coordinates of the box.

    Args:
        names: One name for each axis, separated by spaces.

    Returns:
        One symbol, or a tuple of them if there are several names.

    Example:
        >>> x, y = rpo.coordinates("x y")
    """
    return sympy.symbols(names, real=True)


def time() -> Expr:
    """The time t, for periodic forcing. The equation must then give its `forcing_period`.

    Returns:
        A SymPy symbol.

    Example:
        >>> from sympy import cos, pi
        >>> x, t = rpo.real_fields("x"), rpo.time()
        >>> equation = rpo.Equation({x: cos(2 * t) - x**3}, forcing_period=pi)
    """
    return TIME


def real_fields(names: str, *axes: Expr) -> Expr:
    """Real fields, or the real variables of an ODE.

    Args:
        names: One name for each field, separated by spaces.
        axes: All the coordinates, in the order of the domain. An ODE has none.

    Returns:
        One SymPy expression, or a list of them if there are several names.

    Example:
        >>> x = rpo.coordinates("x")
        >>> u, v = rpo.real_fields("u v", x)
        >>> rate = u.diff(x, 2) + u * v
    """
    fields = [_component(name, axes) for name in _split(names)]
    return fields[0] if len(fields) == 1 else fields


def complex_fields(names: str, *axes: Expr) -> Expr:
    """Complex fields, or the complex variables of an ODE.

    Args:
        names: One name for each field, separated by spaces.
        axes: All the coordinates, in the order of the domain. An ODE has none.

    Returns:
        One SymPy expression, or a list of them if there are several names.

    Example:
        >>> A = rpo.complex_fields("A")
        >>> rate = (1 + 1j) * A - abs(A) ** 2 * A
    """
    fields = [
        _component(f"{name}.re", axes) + sympy.I * _component(f"{name}.im", axes)
        for name in _split(names)
    ]
    return fields[0] if len(fields) == 1 else fields


@dataclass(frozen=True)
class Walls:
    """An axis of the domain that is the interval [0, length], with a wall at each end.

    Args:
        length: The distance between the walls. It may depend on the parameters.
        dirichlet: The fields that vanish at both walls, and so are sine series. The others have
            no flux there, and are cosine series.

    Example:
        >>> x = rpo.coordinates("x")
        >>> u = rpo.real_fields("u", x)
        >>> domain = {x: rpo.Walls(3.0, dirichlet=[u])}
    """

    length: Expr
    dirichlet: Sequence[Expr] = ()

    def __post_init__(self) -> None:
        if isinstance(self.dirichlet, Iterator):  # it is read more than once
            object.__setattr__(self, "dirichlet", tuple(self.dirichlet))


@dataclass(frozen=True)
class Translation:
    """The continuous symmetry u(x) → u(x + S). Its drift S is in units of length.

    Args:
        coordinate: The periodic coordinate that is shifted.

    Example:
        >>> symmetries = {"S": rpo.Translation(rpo.coordinates("x"))}
    """

    coordinate: Expr


@dataclass(frozen=True)
class Rotation:
    """A continuous linear symmetry among the fields. Its drift is an angle in radians.

    Args:
        generator: The derivative of each field by the angle. The rotation must preserve
            Σ|field|² and come full circle at 2π.

    Example:
        >>> A = rpo.complex_fields("A")
        >>> symmetries = {"phi": rpo.Rotation({A: 1j * A})}  # A → exp(iφ) A
    """

    generator: Mapping[Expr, Expr]


@dataclass(frozen=True, init=False)
class Offset:
    """The continuous symmetry that adds one constant to some fields. Its drift is that constant.

    Args:
        fields: The real fields, which may be angles.

    Example:
        >>> a, b = rpo.real_fields("a b")
        >>> symmetries = {"phase": rpo.Offset(a, b)}
    """

    fields: tuple[Expr, ...]

    def __init__(self, *fields: Expr) -> None:
        object.__setattr__(self, "fields", fields)


@dataclass(frozen=True)
class Discrete:
    """A discrete symmetry.

    Args:
        images: What replaces each coordinate and field that changes. Coordinates may be
            reflected, swapped and shifted, and fields mixed or all conjugated.

    Example:
        >>> x = rpo.coordinates("x")
        >>> u = rpo.real_fields("u", x)
        >>> symmetries = {"reflection": rpo.Discrete({x: -x, u: -u})}  # u(x) → -u(-x)
    """

    images: Mapping[Expr, Expr]


@dataclass(frozen=True)
class Scales:
    """Overrides for what a search otherwise estimates. Each may depend on the parameters.

    Args:
        centre: The value of each field about which random initial states lie.
        amplitude: The root mean square of their distance from it.
        step: The time step of the trajectories that supply guesses.
        transient: The time in which a random state reaches the attractor.
        periods: The default range of periods, as (shortest, longest).
        resolution: Nx along each axis, for guesses.
        time_resolution: Nt for each unit of time, for guesses.
        rate: σ, the typical size of the nonlinear term over that of the state, in 1/time.

    Example:
        >>> scales = rpo.Scales(amplitude=3, periods=(1, 5))
    """

    centre: Sequence[Expr] | None = None
    amplitude: Expr = None
    step: Expr = None
    transient: Expr = None
    periods: Sequence[Expr] | None = None
    resolution: Sequence[Expr] | None = None
    time_resolution: Expr = None
    rate: Expr = None


@dataclass(frozen=True)
class Equation:
    """The equation d(field)/dt = rates[field], which a problem's function returns.

    Args:
        rates: The time derivative of each field.
        domain: For each coordinate, the length of the periodic box or an `rpo.Walls`.
        symmetries: By name. Drifts list the continuous ones in this order.
        zero_mean: Fields whose mean is conserved, and is to be held at zero.
        observables: By name, the expressions whose time averages each solution stores. A PDE's
            fields appear in them inside `rpo.integral`.
        scales: Overrides for what a search estimates.
        angles: Real fields that count modulo 2π, so that an orbit may gain whole turns of them.
        forcing_period: The period in which the rates depend on `rpo.time()`.

    Raises:
        InputError: An argument is of the wrong kind.

    Example:
        >>> def van_der_pol(mu=1):
        ...     x, y = rpo.real_fields("x y")
        ...     return rpo.Equation({x: y, y: mu * (1 - x**2) * y - x})
    """

    rates: Mapping[Expr, Expr]
    domain: Mapping[Expr, Expr] = field(default_factory=dict)
    symmetries: Mapping[str, Translation | Rotation | Offset | Discrete] = field(
        default_factory=dict
    )
    zero_mean: Sequence[Expr] = ()
    observables: Mapping[str, Expr] = field(default_factory=dict)
    scales: Scales = Scales()
    angles: Sequence[Expr] = ()
    forcing_period: Expr = None

    def __post_init__(self) -> None:
        for name in ("rates", "domain", "symmetries", "observables"):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(f"`{name}` of an Equation must be a dict")
        if not self.rates:
            raise InputError("an Equation needs at least one field")
        for name, symmetry in self.symmetries.items():
            if not isinstance(symmetry, Translation | Rotation | Offset | Discrete):
                kinds = "Translation, Rotation, Offset or Discrete"
                raise InputError(f"symmetry {name!r} must be a {kinds}")
        for name in ("zero_mean", "angles"):
            if not isinstance(getattr(self, name), Iterable):
                raise InputError(f"`{name}` of an Equation must be a list of fields")
            if isinstance(getattr(self, name), Iterator):  # it is read more than once
                object.__setattr__(self, name, tuple(getattr(self, name)))
        _require_few(len(self.rates))


DECLARATIONS: dict[str, type] = {
    kind.__name__: kind
    for kind in (Equation, Walls, Translation, Rotation, Offset, Discrete, Scales)
}
"""The classes that a record or a plain problem file may name."""


def as_expression(value: object, context: str = "a term") -> Expr:
    """A number or a SymPy object as the latter. Unlike `sympy.sympify`, it parses no text."""
    try:
        return sympy.sympify(value, strict=True)
    except sympy.SympifyError:
        raise InputError(f"{context} must be a number or a SymPy expression") from None


@contextmanager
def counting_fields(integers: Mapping[str, int]) -> Iterator[None]:
    """Refuse too many fields as soon as they are made, rather than after their rates are built.

    The message suggests the integer parameters, one of which usually sizes the system.
    """
    flags = " or ".join(f"-p {name}={value}" for name, value in integers.items())
    token = _fields_made.set((set(), f": lower {flags}" if flags else ""))
    try:
        yield
    finally:
        _fields_made.reset(token)


def _require_few(count: int, remedy: str = "") -> None:
    if count > MAX_FIELDS:
        raise InputError(f"an equation may have at most {MAX_FIELDS} fields or variables{remedy}")


def _split(names: str) -> list[str]:
    listed = names.replace(",", " ").split()
    made, remedy = _fields_made.get() or (set(), "")
    made.update(listed)
    _require_few(len(made), remedy)
    return listed


def _component(name: str, axes: Sequence[Expr]) -> Expr:
    return sympy.Function(name, real=True)(*axes) if axes else sympy.Symbol(name, real=True)
