"""The spatial operators that a rate may apply to any expression."""

import inspect
from collections.abc import Callable

import sympy

from rpo.core.errors import InputError
from rpo.equation.language.declaration import Expr, as_expression

MAX_DIMENSION = 5
# The wave vector in a multiplier's symbol. Components beyond the domain's dimension are zero.
WAVENUMBERS = sympy.symbols(f"k[0:{MAX_DIMENSION}]", real=True)
SQUARED_WAVENUMBER = sum(k**2 for k in WAVENUMBERS)


class Operator(sympy.Function):
    """A linear operator on its first argument, which commutes with derivatives."""

    nargs = (1, 2, 3)

    def symbol(self) -> Expr:
        """What it multiplies the mode exp(ik·x) by."""
        raise NotImplementedError

    def _eval_derivative(self, variable: Expr) -> Expr:
        return self.func(sympy.diff(self.args[0], variable), *self.args[1:])

    def _eval_evalf(self, _: int) -> None:
        """The operator on a number is no number until the domain is known."""

    is_number = False


class Laplacian(Operator):
    def symbol(self) -> Expr:
        return -SQUARED_WAVENUMBER


class InverseLaplacian(Operator):
    def symbol(self) -> Expr:
        return -1 / SQUARED_WAVENUMBER


class Multiplier(Operator):
    """The arguments are the operand, the symbol, and how many wavenumbers its function took."""

    def symbol(self) -> Expr:
        return self.args[1]


class BoxIntegral(Operator):
    def _eval_derivative(self, variable: Expr) -> Expr:
        return sympy.S.Zero


def laplacian(expression: Expr) -> Expr:
    """The sum of the second derivatives along all axes.

    Args:
        expression: Any expression in the fields, other operators included.

    Returns:
        A SymPy expression, for use in a rate or inside `rpo.integral`.

    Example:
        >>> u = rpo.real_fields("u", *rpo.coordinates("x y"))
        >>> rate = rpo.laplacian(u**3 - u - rpo.laplacian(u))
    """
    return Laplacian(as_expression(expression))


def inverse_laplacian(expression: Expr) -> Expr:
    """The ψ with Δψ = expression, once the mean of `expression` is dropped. ψ has no mean.

    Args:
        expression: Any expression in the fields, other operators included.

    Returns:
        A SymPy expression, for use in a rate or inside `rpo.integral`.

    Example:
        >>> x, y = rpo.coordinates("x y")
        >>> velocity = -rpo.inverse_laplacian(rpo.real_fields("w", x, y)).diff(y)
    """
    return InverseLaplacian(as_expression(expression))


def multiplier(symbol: Callable[..., Expr], expression: Expr) -> Expr:
    """Multiply each Fourier mode exp(ik·x) of an expression by symbol(k).

    Args:
        symbol: A function of one wavenumber, in radians per length, for each coordinate. It is
            called once, with SymPy symbols, and may use the parameters. Where it is singular at
            k=0 the mean is dropped.
        expression: Any expression in the fields, other operators included.

    Returns:
        A SymPy expression, for use in a rate or inside `rpo.integral`.

    Raises:
        InputError: `symbol` is no function, or does not work on symbols.

    Example:
        >>> u = rpo.real_fields("u", rpo.coordinates("x"))
        >>> half_laplacian = rpo.multiplier(lambda k: abs(k), u)
    """
    if not callable(symbol) or isinstance(symbol, sympy.Expr) and not symbol.is_Function:
        raise InputError("rpo.multiplier takes a function first, such as lambda k: abs(k)")
    try:
        parameters = inspect.signature(symbol).parameters.values()
        count = sum(parameter.default is parameter.empty for parameter in parameters)
    except ValueError:  # NumPy's own functions have no signature
        count = 1
    try:
        value = as_expression(symbol(*WAVENUMBERS[:count]), "the symbol of a multiplier")
    except (TypeError, AttributeError) as error:
        raise InputError(
            "the function in rpo.multiplier gets symbols, so it must use SymPy's functions, "
            f"with sympy.Piecewise in place of `if`: {error}"
        ) from error
    return Multiplier(as_expression(expression), value, count)


def integral(density: Expr) -> Expr:
    """The integral of a density over the whole box. Divide by the volume for a mean.

    Args:
        density: Any expression in the fields, other operators included.

    Returns:
        A SymPy expression, for use in a rate or in an observable.

    Example:
        >>> u = rpo.real_fields("u", rpo.coordinates("x"))
        >>> observables = {"energy": rpo.integral(u**2 / 2)}
    """
    return BoxIntegral(as_expression(density))
