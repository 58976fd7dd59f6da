"""The choices that steer a nonlinear solve. The user's PETSc options override them."""

import math
from dataclasses import dataclass
from enum import StrEnum

from rpo.core.errors import unknown
from rpo.domains.regime import Regime
from rpo.systems.phase import PHASE_CONDITIONS

SOLVERS = ("auto", "dense", "krylov")
# Within this factor of the tolerance, Newton steps that stop gaining have met round-off.
NEAR_ROUND_OFF = 100


class Stage(StrEnum):
    """The two stages of a solve. Each value is also the prefix of the stage's PETSc options."""

    ROUGH = "rough"
    """From a guess to a coarse solution, by Levenberg-Marquardt on the normal equations."""
    REFINE = "refine"
    """From there to full accuracy, by Newton-GMRES with a trust region."""


@dataclass(frozen=True)
class NewtonLimits:
    """When a refinement turns from full steps to its trust region, and when it gives up."""

    rise: float
    """The factor by which full steps may raise ‖F‖. Near a bifurcation, ‖F‖ is small along a
    curved valley. A full step leaves it and the next one returns, where damped steps crawl."""
    poor_steps: int
    """How many full steps may fail to halve the least ‖F‖ so far."""
    patience: int
    least_progress: float
    """The trust region has stalled if `patience` steps cut ‖W F‖ by less than this share."""
    linear_failures: int
    """The number of linear solves that do not converge, at which the refinement ends."""


PATIENT_LIMITS = NewtonLimits(
    rise=1e3, poor_steps=8, patience=6, least_progress=0.1, linear_failures=3
)
# For a start that may be spurious. These give up in a fraction of the time.
FAIL_FAST_LIMITS = NewtonLimits(
    rise=10, poor_steps=2, patience=5, least_progress=0.4, linear_failures=1
)


@dataclass(frozen=True)
class SolverOptions:
    """How to solve F = 0. The first two fields are the user's `--solver` and `--phase`."""

    solver: str = "auto"
    """Whether the Jacobian is factorised ("dense") or only applied to vectors ("krylov")."""
    phase: str = "orthogonal"
    """The kind of phase condition that the caller gives its systems."""
    linear_tolerance: float = 1e-4
    """The relative residual of each Newton step's linear system. A step gains at most so many
    digits, and with four, two or three steps finish a refinement."""
    fail_fast: bool = False
    """Whether to give up early, because the start may be spurious and others are cheap."""
    longest_period: float = math.inf
    """The period beyond which the rough stage gives up, since the result would not be wanted."""
    period_factor: float = 3.0
    """The factor by which a trust region may change the period. A loop that goes further is as a
    rule shrinking to a steady state, or growing without bound."""
    dense_unknowns: int = 350
    """The number of real unknowns up to which "auto" refines by dense LU. Beyond it GMRES is
    faster (`make bench ONLY=solvers`). In the rough stage, conjugate gradients always are."""

    def __post_init__(self) -> None:
        if self.solver not in SOLVERS:
            raise unknown("solver", self.solver, SOLVERS)
        if self.phase not in PHASE_CONDITIONS:
            raise unknown("phase condition", self.phase, PHASE_CONDITIONS)

    @property
    def limits(self) -> NewtonLimits:
        """When a refinement gives up."""
        return FAIL_FAST_LIMITS if self.fail_fast else PATIENT_LIMITS


@dataclass(frozen=True)
class SolverDefaults:
    """The defaults that differ between classes of equation."""

    has_small_states: bool = False
    """Whether a state is so small that its Jacobian is formed as a matrix at every time. SIMD
    kernels then gain nothing."""
    limits_grow_with_period: bool = False
    """Whether a long orbit is allowed more iterations. An ODE's does not need them, and with
    several spatial axes they cost more than a fresh guess."""
    ksp_for_orbits: str = "gmres"
    """The flexible variant keeps twice the vectors. It is needed where `TimeSteppingPC` is the
    usual preconditioner, since round-off in single precision makes that slightly nonlinear."""


REGIME_DEFAULTS = {
    Regime.ODE: SolverDefaults(has_small_states=True),
    Regime.PDE_1D: SolverDefaults(limits_grow_with_period=True),
    Regime.PDE_ND: SolverDefaults(ksp_for_orbits="fgmres"),
}
