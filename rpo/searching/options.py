"""The options of a search, and their defaults for each class of equation."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from rpo.domains.regime import Regime
from rpo.equation.problem import Problem


@dataclass(frozen=True)
class SearchOptions:
    """How a search makes guesses, recognises solutions and gives up. The defaults suit an ODE."""

    # Making guesses.
    batch_size: int = 24
    """The guesses from one trajectory. Solving them costs far more than the trajectory does."""
    calm_batch_size: int = 4
    """The same for a trajectory without chaos, which has the same few recurrences over and over."""
    trajectory_length: float = 12
    """The length of a trajectory whose recurrences are taken at random, in longest periods."""
    ranks_recurrences: bool = False
    """Whether recurrences are ranked by a fitted model. That pays if a solve is expensive."""
    ranked_trajectory_length: float = 40
    """The length of a trajectory whose recurrences are ranked. It offers about a thousand."""
    cost_exponent: float = 0.5
    """The cost of a guess grows as its period to this power."""
    stored_orbits_read: int = 40
    """How many orbits of other ranks and runs the ranking reads for each trajectory. The limit
    keeps the start quick on a large catalogue."""
    uses_bursts: bool = False
    """Whether segments of bursts are tried, because recurrences never reach those rare states."""
    glues_orbits: bool = False
    """Whether known orbits are glued into new guesses. It needs many orbits that come close."""
    refines_long_guesses: bool = False
    """Whether guesses get more modes if all periods lie far beyond the usual ones."""
    scans_all_closings: bool = False
    """Whether a search for any closing symmetry scans each trajectory for all of them. Otherwise
    guesses are cheap, and each trajectory serves one."""
    prefers_any_closing: bool = False
    """Whether any closing is the default if a symmetry has order three or more, because the whole
    period of an orbit that closes after it is out of reach."""
    longest_share: float = 1.0
    """With no range of periods given, the most of the estimated range that a trajectory scans."""

    # Making guesses for steady solutions.
    varies_distribution: bool = True
    """Whether all distributions of initial states are used in turn, to reach distant basins."""
    sparse_share: float = 0.5
    """The share of the guesses that keep only a few modes of a state."""
    pattern_share: float = 0.0
    """The share of the guesses that are crossed rolls."""
    steady_refinement: float = 1.0
    """Guesses get this many times the modes of a trajectory, which keeps false solutions rare."""

    # Recognising solutions.
    same_coarse: float = 1.5e-5
    """The difference of invariants up to which two coarse solutions may be one. An ODE is solved
    finely, and has many long cycles with nearly the same invariants."""
    same_intermediate: float = 6e-6
    """The same between a solution after its first refinement and a stored one."""
    period_overshoot: float = math.inf
    """A solve is abandoned at this multiple of the longest period that the user wants. Those that
    creep on outwards cost the most."""

    # Giving up.
    calm_batches: int = 24
    """Without chaos there are few orbits, so a search ends after this many trajectories in a row
    show no chaos and give nothing new. An ODE's start from many distributions."""
    insistence: int = 8
    """A user who sets a limit expects more solutions, and gets this many times the trajectories."""
    quiet_seconds: float = 40.0
    """With no limit set, a search without chaos also ends after this long with nothing new."""
    fruitless_guesses: int = 3000
    """With no time limit set, any search ends after this many guesses with nothing new."""
    empty_batches: int = 12
    """A search ends after this many trajectories in a row hold no guess."""


_ODE = SearchOptions()
_PDE = SearchOptions(
    ranks_recurrences=True,
    varies_distribution=False,
    same_coarse=5e-4,
    same_intermediate=2e-4,
    period_overshoot=1.1,
    calm_batches=8,
)
_DEFAULTS = {
    Regime.ODE: _ODE,
    Regime.PDE_1D: replace(_PDE, glues_orbits=True, refines_long_guesses=True),
    Regime.PDE_ND: replace(
        _PDE,
        cost_exponent=1.5,  # a longer guess needs more iterations too
        uses_bursts=True,
        scans_all_closings=True,
        prefers_any_closing=True,
        sparse_share=0.0,
        pattern_share=0.75,
        steady_refinement=1.8,
    ),
}


def search_options(problem: Problem) -> SearchOptions:
    """The options that suit an equation."""
    options = _DEFAULTS[problem.space.regime]
    if problem.definition.has_corners:
        # Coarse solutions are then as inaccurate as a PDE's, and long orbits need very many points.
        options = replace(
            options,
            same_coarse=_PDE.same_coarse,
            same_intermediate=_PDE.same_intermediate,
            longest_share=0.5,
        )
    if not problem.forcing.is_autonomous:
        # These take segments of any duration, where only multiples of the forcing period close.
        options = replace(options, uses_bursts=False, scans_all_closings=False)
    if not problem.group.is_linear:
        # A jump between orbits would not keep the phase of a forcing, an angle or an offset.
        options = replace(options, glues_orbits=False)
    return options
