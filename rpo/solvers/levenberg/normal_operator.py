"""The weighted least-squares problem that Levenberg-Marquardt works on."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from rpo.core.arrays import Array
from rpo.kernels.native import Native, Struct, library, pointer
from rpo.solvers.levenberg.scalings import Scalings
from rpo.systems.system import System


class NormalOperator(ABC):
    """‖W F(x)‖² and its linear model, on vectors in a layout of its own.

    A *step* y is scaled, and moves the point x by S⁻¹y. The C function `product` applies
    S⁻¹ Jᵀ W² J S⁻¹ + μ - Z Zᵀ to a step, with μ and Z as `struct` holds them.
    """

    struct: Struct
    product: Native
    size: int
    """The length of this rank's share of a vector."""

    def products(self, units: Array) -> Array:
        """That matrix times each row, all of which are about 1 long."""
        self._expect(1.0)
        images, width = np.empty_like(units), units.shape[1]
        source, target = pointer(units), pointer(images)
        for row in range(len(units)):
            self.product(self.struct.c, source + row * width, target + row * width)
        return images

    @abstractmethod
    def inward(self, vector: Array) -> Array:
        """A system's vector in this layout."""

    @abstractmethod
    def outward(self, vector: Array) -> Array:
        """The inverse of `inward`."""

    @abstractmethod
    def linearise(self, point: Array) -> None:
        """Take J at this point."""

    @abstractmethod
    def trial(self, point: Array, step: Array) -> tuple[Array, Array, float]:
        """The point that a step leads to, with F and ‖W F‖² there."""

    @abstractmethod
    def model(self, residual: Array, step: Array) -> tuple[Array, float]:
        """r + J S⁻¹ y, which is what the linear model expects of F; and its ‖W ·‖²."""

    @abstractmethod
    def descent(self, residual: Array) -> Array:
        """-S⁻¹ Jᵀ W² r. Products then expect steps of its size."""

    @abstractmethod
    def deflate(self, images: Array) -> None:
        """Set the rows Z."""

    @abstractmethod
    def _expect(self, length: float) -> None:
        """Get ready for vectors of about this length."""


class NormalOperator64(NormalOperator):
    """In double precision, on the system's own vectors, with any number of ranks."""

    def __init__(self, system: System, scalings: Scalings) -> None:
        self._system = system
        self._unscale, self._squared_weights = scalings.unscale, scalings.squared_weights
        self.product, self.size = library().normal_product, len(system.start)
        self.struct = Struct(
            "Normal",
            jacobian=system.struct,
            unscale=self._unscale.diagonal,
            squared_weights=self._squared_weights.diagonal,
            work=np.empty((2, self.size)),
        )
        if self._unscale.operator.coupled:
            self.struct.set(
                coupled_unscale=self._unscale.operator,
                coupled_weights=self._squared_weights.operator,
            )

    def inward(self, vector: Array) -> Array:
        return vector.copy()

    def outward(self, vector: Array) -> Array:
        return vector

    def linearise(self, point: Array) -> None:
        self._system.linearise(point)

    def trial(self, point: Array, step: Array) -> tuple[Array, Array, float]:
        residual = self._system.residual(moved := point + self._unscale(step))
        return moved, residual, self._cost(residual)

    def model(self, residual: Array, step: Array) -> tuple[Array, float]:
        self._system.product(self._unscale(step), expected := np.empty_like(residual))
        expected += residual
        return expected, self._cost(expected)

    def descent(self, residual: Array) -> Array:
        self._system.product(-self._squared_weights(residual), out := np.empty_like(residual), True)
        return self._unscale(out)

    def deflate(self, images: Array) -> None:
        self.struct.set(deflated=images, count=len(images))

    def _expect(self, length: float) -> None:
        """Doubles hold any length."""

    def _cost(self, residual: Array) -> float:
        return float(self._system.total(self._squared_weights(residual) @ residual))
