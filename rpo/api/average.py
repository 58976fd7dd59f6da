"""Predict the attractor's averages from a catalogue, and set them beside the typical values."""

from collections.abc import Sequence

from rpo.api.lyapunov import ensemble_options
from rpo.convergence.problems import ProblemLike, problem_of
from rpo.core.errors import Failure, InputError, unknown
from rpo.io import inputs
from rpo.io.inputs import Solutions
from rpo.io.solution import ORBIT, Solution
from rpo.parallel.job import Comm, job, on_leader
from rpo.statistics.orbit_averages import SCHEMES, Averages, predict_averages
from rpo.survey.consistency import require_sound


def average(
    catalogue: Solutions,
    *,
    weights: str | Sequence[str] = SCHEMES,
    time: float | None = None,
    seed: int = 0,
    problem: ProblemLike | None = None,
    minutes: float | None = None,
    comm: Comm | None = None,
) -> Averages:
    """Predict the averages on an attractor from a catalogue's orbits.

    If trajectories reach several attractors, the typical values are those of the first that
    `lyapunov` lists. A damaged file is named and skipped. docs/statistics.md describes the weights.

    Args:
        catalogue: A folder, a `Catalogue` or a list of solutions, all of one problem.
        weights: Any of "instability", "cycles" and "fitted".
        time: The length of each typical trajectory, as in `lyapunov`.
        seed: Selects those trajectories, and the functions that are fitted.
        problem: The equation, if the solutions' own record of it no longer leads there.
        minutes: The time limit. What has not been computed by then is left out, with a warning.
        comm: The ranks that take part, by default all.

    Returns:
        The predictions by each scheme, beside the typical values.

    Raises:
        InputError: There is no orbit, the catalogue mixes problems, or a weight is infinite.
        NotFound: The trajectories blow up, or none ends in time.

    Example:
        >>> result = rpo.average("out/lorenz", weights="cycles")  # doctest: +SKIP
        >>> result.predicted["cycles"]["z"], result.typical["z"].value  # doctest: +SKIP
    """
    with job(comm) as world:
        deadline, options = inputs.deadline_after(minutes), ensemble_options(time, seed)
        for name in (schemes := inputs.listed(weights)):
            if name not in SCHEMES:
                raise unknown("weights", name, SCHEMES)
        orbits = on_leader(world, lambda: _usable_orbits(catalogue))
        inputs.one_system(orbits, "average")
        require_sound(problem := problem_of(orbits[0], problem))
        stable = [orbit for orbit in orbits if not orbit.spectrum.total_instability]
        if stable and set(schemes) - {"fitted"}:
            raise InputError(
                f"{stable[0]} is stable, so its weight is infinite; try --weights fitted"
            )
        result = predict_averages(problem, orbits, schemes, options, world, deadline)
        if isinstance(result, Failure):
            raise result.error()
        return result


def _usable_orbits(catalogue: Solutions) -> list[Solution]:
    solutions = inputs.as_solutions(catalogue)
    return list(inputs.readable(s for s in solutions if s.kind == ORBIT and s.verified))
