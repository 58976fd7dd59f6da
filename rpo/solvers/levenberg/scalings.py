"""The norms in which Levenberg-Marquardt measures residuals and steps."""

import sys
from functools import cached_property

import numpy as np

from rpo.core.arrays import Array
from rpo.domains.linear_operator import LinearOperator
from rpo.systems.system import System


class Scaling:
    """A Hermitian operator on a vector's coefficients, and a diagonal one on its border."""

    def __init__(self, system: System, operator: LinearOperator, border: Array) -> None:
        self._system, self.operator, self.border = system, operator, border
        # The real and the imaginary part of a coefficient get the same factor.
        self.diagonal = system.pack(operator.diagonal.real * (1 + 1j), border)

    def __call__(self, vector: Array) -> Array:
        result, coefficients = self.diagonal * vector, self._system.coefficients
        if self.operator.coupled:
            coefficients(result)[...] = self.operator(coefficients(vector))
        return result


class Scalings:
    """W = (DDᴴ + σ²)^(-1/4) for the residual, and S = (DᴴD + σ²)^(1/4) for the unknowns.

    D is the part of the Jacobian J that keeps each mode to itself. Then W J S⁻¹ has a diagonal
    near 1. Without W the short waves, whose D is huge, would be all that counts in the residual.

    Args:
        system: A linearised system.
        sigma: The loop's σ.
        border_weight: W on the constraints of the border. With zero they are ignored.
    """

    def __init__(self, system: System, sigma: float, border_weight: float = 0.0) -> None:
        self._system = system
        diagonal, border = system.mean_jacobian(), np.full(system.borders, border_weight)
        weights, squared_weights = diagonal.adjoint().powers(sigma, -0.25, -0.5)
        self.weights = Scaling(system, weights, border)
        """W."""
        self.squared_weights = Scaling(system, squared_weights, border**2)
        """W²."""
        # Each unknown of the border is scaled so that its column of W J S⁻¹ has length 1.
        squares = [np.linalg.norm(weights(system.coefficients(c))) ** 2 for c in system.columns]
        lengths = np.sqrt(system.total(np.array(squares)) + sys.float_info.min)
        self.unscale = Scaling(system, diagonal.powers(sigma, -0.25)[0], 1 / lengths)
        """S⁻¹."""

    @cached_property
    def scale(self) -> Scaling:
        """S."""
        return Scaling(self._system, self.unscale.operator.inverse(), 1 / self.unscale.border)

    def cost(self, residual: Array) -> float:
        """‖W F‖², which the methods minimise."""
        return float(self._system.total(self.squared_weights(residual) @ residual))
