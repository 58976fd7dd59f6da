"""The accuracy that rpo promises, and the levels below which a number is round-off."""

import sys
from dataclasses import dataclass

EPS = sys.float_info.epsilon

# Each level is relative to the largest term, and allows for the error of a longer computation.
ARITHMETIC_ROUND_OFF = 5 * EPS
"""After a few operations on each number: about 1e-15."""
TRANSFORM_ROUND_OFF = 50 * EPS
"""After a Fourier transform, a long sum or a small factorisation: about 1e-14."""
SOLVE_ROUND_OFF = 500 * EPS
"""In the coefficients that Newton's method gives: about 1e-13."""
NEGLIGIBLE = 5000 * EPS
"""So near to that level that dropping it changes no result: about 1e-12."""
STRUCTURAL_ZERO = 500_000 * EPS
"""Where a quantity is either exactly zero or of order one, this tells which: about 1e-10."""


@dataclass(frozen=True)
class Tolerances:
    """How accurate a solution is at each stage, and when two things count as equal.

    Relative residuals are ‖F‖₂ over σ‖β‖, which is about the size of each term of F.
    """

    rough_residual: float = 3e-5
    """The relative residual of a coarse solution. Single precision can reach it."""
    intermediate_residual: float = 2e-6
    """The relative residual after the first refinement, where a known solution is recognised."""
    fine_residual: float = 2e-12
    """The relative residual that the last refinement aims at."""
    verified_residual: float = 1e-9
    """The absolute ‖F‖₂ that a verified solution may have, unless round-off is larger."""
    closure: float = 1e-6
    """The relative gap that time integration over one period may leave in a verified solution."""
    pde_decay: float = 1e-8
    """How far the coefficients of a PDE's solution must fall along each axis."""
    ode_decay: float = 1e-11
    """The same for an ODE, which can afford more. This gives its period to 1e-10."""
    same_solution: float = 5e-6
    """The relative difference of invariants up to which two solutions may be one. Those of
    refined copies agree a hundred times better."""
    fixed_by_symmetry: float = 1e-6
    """A state that a symmetry moves by less than this share of its norm is fixed by it."""


TOLERANCES = Tolerances()
