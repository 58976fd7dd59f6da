"""Short orbits as stepping stones, in a search for periods far beyond the equation's usual ones.

The closest returns lead to the orbits that trajectories follow most. Some of those go round a
shorter one for several turns, so a spliced guess can add more turns with hardly a jump.
"""

from collections.abc import Iterable
from dataclasses import replace

from rpo.core.arrays import Array
from rpo.equation.problem import Problem
from rpo.orbits.loop import Loop
from rpo.survey.estimates import ScaleEstimates, filling
from rpo.survey.trajectories import Trajectories

# The ranges of periods of the first trajectories, in units of the longest usual period.
RANGES = ((0, 1), (0, 1), (1, 2), (1, 2), (1, 2))
# Each is as long as this many of its longest periods, and gives this many guesses.
LENGTH, GUESSES = 160, 10
# Guesses get this many times the modes in space and in time. A coarse grid is in effect another
# equation, and few of its long orbits survive refinement.
FINER_SPACE, FINER_TIME = 1.45, 1.25


def are_long(periods: tuple[float, float], scales: ScaleEstimates) -> bool:
    """Whether a PDE's search on a line is for longer periods than any stepping stone has."""
    return len(scales.resolution) == 1 and periods[0] > RANGES[-1][1] * scales.periods[1]


def scales_for(
    problem: Problem, periods: tuple[float, float], scales: ScaleEstimates
) -> ScaleEstimates:
    """The scales with finer guesses if the periods are long, as far as none are declared."""
    if not are_long(periods, scales):
        return scales
    declared = problem.declared_scales()
    if not declared.get("resolution"):
        scales = replace(scales, resolution=(filling(int(FINER_SPACE * scales.shape[0] / 2)),))
    if not declared.get("time_resolution"):
        scales = replace(scales, time_resolution=FINER_TIME * scales.time_resolution)
    return scales


def guesses(trajectories: Trajectories, start: Array, number: int) -> Iterable[Loop]:
    """The closest returns of the trajectory from `start`, in the range with this number."""
    shortest, longest = trajectories.scales.periods
    low, high = RANGES[number]
    returns = trajectories.returns(start, (low * longest or shortest, high * longest), None, LENGTH)
    return filter(None, map(returns.guess, sorted(returns.found)[:GUESSES]))
