"""What a caller may ask of typical trajectories, and the defaults for each class of equation."""

from dataclasses import dataclass

from rpo.domains.regime import Regime


@dataclass(frozen=True)
class EnsembleOptions:
    """Which trajectories to follow."""

    time: float | None = None
    """The length of each after its transient. The default follows from the equation's scales."""
    trajectories: int = 16
    count: int | None = None
    """The number of exponents; by default as many as the Kaplan-Yorke dimension needs."""
    seed: int = 0


@dataclass(frozen=True)
class EnsembleDefaults:
    """Lengths in units of 1/σ. Cheap equations get the longer ones."""

    duration: float
    """That of a trajectory, which gives the leading exponent to about 1%."""
    pilot_duration: float
    """That of the run which chooses the number of exponents, the step and the grid."""
    step_probes: int
    """On how many states the first time step is tried. An ODE's spikes are rare."""


ENSEMBLE_DEFAULTS = {
    Regime.ODE: EnsembleDefaults(duration=20_000, pilot_duration=2000, step_probes=1000),
    Regime.PDE_1D: EnsembleDefaults(duration=15_000, pilot_duration=300, step_probes=12),
    Regime.PDE_ND: EnsembleDefaults(duration=1000, pilot_duration=100, step_probes=2),
}
