"""What every step from a guess to a solution is given: the problem, the options and the ranks."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from mpi4py import MPI

from rpo.core.deadline import NEVER, Deadline
from rpo.core.tolerances import TOLERANCES
from rpo.domains.regime import Regime
from rpo.equation.problem import Problem
from rpo.orbits.loop import Loop
from rpo.orbits.subspace import Subspace
from rpo.parallel.job import Comm
from rpo.parallel.ranks import RankGroup, rank_group
from rpo.solvers.options import SolverOptions

# As a rule a coarse solution is refined and analysed within this many seconds, so it would be a
# pity to drop one at the very moment when time is up.
OVERTIME_SECONDS = 3.0


@dataclass(frozen=True)
class Policy:
    """How much work a doubtful guess is worth.

    The defaults suit a guess that the caller cares about. A search has guesses to spare, and gains
    by dropping doubtful ones early: see `search_policy`.
    """

    stops_at_collapse: bool = False
    """Whether to stop the coarse solve of an orbit that is shrinking to a steady state. The test
    is made at every iterate, which pays only where the steps are expensive."""
    tightens_long_loops: bool = False
    """Whether long loops are solved to a lower coarse residual, which weeds out spurious ones."""
    retries_first_refinement: bool = True
    """Whether to call on Levenberg-Marquardt if the first refinement of an orbit fails."""


@dataclass(frozen=True)
class ConvergenceOptions:
    """The settings that differ between ODEs and PDEs. The defaults are those of PDEs."""

    decay: float = TOLERANCES.pde_decay
    """How far the Fourier coefficients must fall along each axis."""
    max_enlargement: int = 12
    """A solution that needs this many times the points of its guess is taken to be singular."""
    affordable_points: int = 0
    """Up to this many points along an axis are allowed whatever the guess had."""
    max_descent_points: float = math.inf
    """Beyond this many points in time, Levenberg-Marquardt is too slow to retry a refinement."""
    first_refinement_fails_fast: bool = True
    """A coarse solution of a PDE is often too far for Newton's method, and GMRES would take long
    to find that out."""
    damping_excludes_families: bool = True
    """Whether a dissipative linear part is taken to mean that nothing is conserved. That spares
    most PDEs a costly retry."""
    fits_time_maps: bool = False
    """Whether an orbit with sharp spikes may be solved in a rescaled time."""
    has_small_jacobian: bool = False
    """Whether the Jacobian of the vector field can be formed at every time. It gives the level of
    round-off in the residual, and lets an implicit integrator check the period."""
    restart_growth: float = 1e7
    """The closure test restarts from the loop where errors have grown by this factor. A PDE's loop
    can be refined to about 1e-13, and so be made to close in spite of this much."""
    solver_vectors: int = 45
    """About how many vectors a refinement holds at its peak, as measured. With several axes the
    preconditioner usually keeps its results too."""
    closure_refinement: float = 1.25
    """The closure test has so many times the loop's modes along each axis. Coefficients fall so
    fast that the first few of the modes left out make nearly all of the error."""
    keeps_spectrum_below: float = 1e-4
    """An orbit that closes this well keeps its Floquet spectrum while it is refined further. The
    spectrum is expensive, and its stated errors already cover the orbit's truncation."""


_OPTIONS = {
    Regime.ODE: ConvergenceOptions(
        decay=TOLERANCES.ode_decay,
        max_enlargement=1,
        affordable_points=32_768,
        max_descent_points=2048,
        first_refinement_fails_fast=False,
        damping_excludes_families=False,
        fits_time_maps=True,
        has_small_jacobian=True,
        restart_growth=1e4,
        keeps_spectrum_below=0.0,
    ),
    Regime.PDE_1D: ConvergenceOptions(),
    Regime.PDE_ND: ConvergenceOptions(solver_vectors=75, closure_refinement=1.1),
}
_SEARCH_POLICIES = {
    Regime.ODE: Policy(),
    # For a PDE that retry saves about one orbit in five tries, and fresh guesses are cheaper.
    Regime.PDE_1D: Policy(tightens_long_loops=True, retries_first_refinement=False),
    Regime.PDE_ND: Policy(stops_at_collapse=True, retries_first_refinement=False),
}


def options_for(problem: Problem) -> ConvergenceOptions:
    """The settings for this class of equation."""
    return _OPTIONS[problem.space.regime]


def search_policy(problem: Problem) -> Policy:
    """The policy of a caller that has more guesses than time."""
    return _SEARCH_POLICIES[problem.space.regime]


@dataclass(frozen=True)
class Context:
    """All that a step needs besides its loop. Callers vary it with `dataclasses.replace`."""

    problem: Problem
    comm: Comm = field(default_factory=lambda: MPI.COMM_SELF)
    """The ranks that call each step together."""
    solver: SolverOptions = field(default_factory=SolverOptions)
    policy: Policy = field(default_factory=Policy)
    subspace: Subspace | None = None
    """The invariant subspace in which the solution must lie, if any."""
    deadline: Deadline = NEVER
    """When a coarse solve gives up."""
    overtime: float = OVERTIME_SECONDS
    """The seconds for which the later steps may go on beyond the deadline."""
    checkpoint: Callable[[Loop], None] | None = None
    """Is given each iterate of Newton's method, so that an interrupted job can resume."""

    @property
    def ranks(self) -> RankGroup:
        """The collective operations of `comm`."""
        return rank_group(self.comm)

    @property
    def last_deadline(self) -> Deadline:
        """When refinement and analysis give up."""
        return self.deadline.extended(self.overtime)

    @property
    def options(self) -> ConvergenceOptions:
        return options_for(self.problem)

    @property
    def decay(self) -> float:
        """How far the Fourier coefficients of a solution must fall."""
        return self.options.decay
