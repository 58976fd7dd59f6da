"""What a caller may ask of a spectrum, and the defaults that depend on the kind of equation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from rpo.domains.regime import Regime

if TYPE_CHECKING:
    from rpo.domains.space import Space
    from rpo.orbits.subspace import Subspace


@dataclass(frozen=True)
class SpectrumOptions:
    """What is wanted of a spectrum."""

    count: int | None = None
    """How many values. By default there are at least 18, all the unstable ones, and enough to
    give the Kaplan-Yorke dimension."""
    solver: str = "auto"
    """The user's `--solver`. "dense" takes a whole basis of perturbations, "krylov" iterates on
    a few of them, and "auto" takes the cheaper. A small ODE ignores it."""
    vectors: bool = False
    """Whether to compute the Floquet vectors too."""
    transverse: bool = False
    """Whether to drop the parts of the vectors along the marginal directions. Those parts are
    ill-defined where a further multiplier is 1, as at a branch point."""
    subspace: Subspace | None = None
    """A subspace that holds the solution. `Spectrum.within` is then the spectrum inside it."""
    family: int | None = None
    """The dimension of the family in which the solution lies, if the caller knows it. Otherwise
    a value at zero starts a test, which costs several Newton solves."""


@dataclass(frozen=True)
class SpectrumTuning:
    """The balance of accuracy and cost. The defaults suit a PDE in one space dimension."""

    orbit_decay: float = 3e-6
    """Perturbations of an orbit start with the modes in which it exceeds this share of its
    largest coefficient. Exponents converge about twice as fast as the coefficients decay."""
    steady_decay: float = 3e-6
    """The same for a steady state."""
    step_error: float = 1e-6
    """The relative error of the first time step, over the time 1/σ."""
    fewest_steps: int = 320
    """The least number of time steps around an orbit. It buys digits where they are cheap."""
    is_costly: bool = False
    """Whether a round of refinement costs more than all before it. If so, larger errors are
    accepted, steps are as long as stability allows, and tangents may have single precision, which
    is twice as fast but would treble the smallest errors."""
    collocation_up_to: int = 0
    """The most unknowns for Radau collocation, which solves for all nodes of a step at once."""
    is_truncated: bool = True
    """Whether perturbations are truncated to some modes. If not, whole Jacobians are exact."""
    least_unit: float = 1.0
    """In the test for a family of steady states, no coordinate has a unit below this share of the
    largest. The modes of a field share one unit, and the variables of an ODE need not."""


_TUNING = {
    Regime.ODE: SpectrumTuning(
        step_error=1e-9,
        collocation_up_to=64,
        is_truncated=False,
        least_unit=1e-2,
    ),
    Regime.PDE_1D: SpectrumTuning(),
    Regime.PDE_ND: SpectrumTuning(
        orbit_decay=1e-3,
        steady_decay=1e-2,
        fewest_steps=1,
        is_costly=True,
    ),
}


def tuning_for(space: Space) -> SpectrumTuning:
    """The defaults for the equations on a space."""
    return _TUNING[space.regime]
