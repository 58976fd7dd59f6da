"""The linear model of the residual on the span of a few steps, such as a Krylov space."""

import math
from collections.abc import Sequence

import numpy as np

from rpo.core.arrays import Array
from rpo.core.tolerances import TRANSFORM_ROUND_OFF
from rpo.solvers.levenberg.scalings import Scalings
from rpo.systems.system import System

# A combination of unit steps whose squared length is below this is mostly round-off, since the
# steps are kept in single precision.
DEPENDENT = 1e-10
# A step may be longer than the trust radius by this share. The radius itself is only a guess.
RADIUS_SLACK = 0.01
# Newton's method for the damping converges monotonically, in about five of these iterations.
MAX_DAMPING_ITERATIONS = 30
# Inner products are summed in double precision, over so many entries of the vectors at a time.
CHUNK = 50_000


class Directions:
    """Steps z with their images J z, kept as the rows S z/‖S z‖ and W J z/‖S z‖.

    Both are in single precision, so a pair takes the memory of one of GMRES's own vectors.
    """

    def __init__(self, system: System, scalings: Scalings) -> None:
        self._system, self._scalings = system, scalings
        self.steps: list[Array] = []
        self.images: list[Array] = []

    def add(self, step: Array, image: Array) -> None:
        """Keep z and J z, unless z is zero or either is not finite."""
        step, image = self._scalings.scale(step), self._scalings.weights(image)
        length = self._system.norm(step)
        if 0 < length < math.inf and math.isfinite(self._system.norm(image)):
            self.steps.append((step / length).astype(np.float32))
            self.images.append((image / length).astype(np.float32))


class SubspaceModel:
    """Minimises ‖W (r + J δ)‖² + μ ‖S δ‖² over the steps δ in the span of some directions.

    It works in a basis δᵢ of that span for which the S δᵢ are orthonormal, and the W J δᵢ are
    orthogonal with squared lengths λᵢ. With gᵢ = (W J δᵢ)·(W r), the minimiser is δ = Σ yᵢ δᵢ with
    yᵢ = -gᵢ/(λᵢ + μ), and its length is ‖S δ‖ = ‖y‖. So trying another μ needs no product with J.
    """

    def __init__(self, system: System, scalings: Scalings, directions: Directions) -> None:
        self._system, self._scalings, self._directions = system, scalings, directions
        sizes, axes = np.linalg.eigh(_gram_matrix(system, directions.steps))
        independent = sizes > DEPENDENT
        orthonormal = axes[:, independent] / np.sqrt(sizes[independent])
        squares, rotation = np.linalg.eigh(
            orthonormal.T @ _gram_matrix(system, directions.images) @ orthonormal
        )
        self._basis = orthonormal @ rotation  # column i holds δᵢ in terms of the directions
        self._squares = np.maximum(squares, TRANSFORM_ROUND_OFF * squares.max(initial=0))

    def gradient(self, residual: Array) -> Array:
        """g for the residual r."""
        weighted = self._scalings.weights(residual)
        products = np.array([image @ weighted for image in self._directions.images])
        return np.asarray(self._system.total(products) @ self._basis)

    def minimiser(self, gradient: Array, damping: float) -> Array:
        """y for the damping μ."""
        return np.asarray(-gradient / (self._squares + damping))

    def gain(self, gradient: Array, coordinates: Array) -> float:
        """‖W r‖² - ‖W (r + J δ)‖² for the step with the coordinates y."""
        return float(-coordinates @ (2 * gradient + self._squares * coordinates))

    def damping_within(self, gradient: Array, radius: float) -> float:
        """The least μ for which ‖y‖ ≤ `radius`.

        1/‖y‖ is concave and nearly linear in μ, so Newton's method is applied to it (Moré 1978).
        """
        damping = 0.0
        for _ in range(MAX_DAMPING_ITERATIONS):
            coordinates = self.minimiser(gradient, damping)
            length = np.linalg.norm(coordinates)
            if not length > (1 + RADIUS_SLACK) * radius:
                break
            slope = coordinates @ (coordinates / (self._squares + damping))
            damping += float((length / radius - 1) * length**2 / slope)
        return damping

    def step(self, coordinates: Array) -> Array:
        """δ, as a system's vector."""
        scaled = np.zeros_like(self._system.start)
        for amount, direction in zip(self._basis @ coordinates, self._directions.steps):
            scaled += amount * direction.astype(float)
        return self._scalings.unscale(scaled)


def _gram_matrix(system: System, rows: Sequence[Array] | Array) -> Array:
    """The inner products of vectors that are kept in single precision, summed in double."""
    gram = np.zeros((len(rows), len(rows)))
    for first in range(0, max(map(len, rows), default=0), CHUNK):
        block = np.array([row[first : first + CHUNK] for row in rows], float)
        gram += block @ block.T
    return system.total(gram)
