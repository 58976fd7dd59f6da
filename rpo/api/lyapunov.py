"""Lyapunov exponents and time averages on typical trajectories, attractor by attractor."""

from rpo.convergence.problems import ProblemLike, as_problem
from rpo.core.errors import Failure, InputError
from rpo.io import inputs
from rpo.parallel.job import Comm, job
from rpo.statistics.attractors import Statistics
from rpo.statistics.ensemble import measure_attractors
from rpo.statistics.options import EnsembleOptions
from rpo.survey.consistency import require_sound

# Every pair of trajectories is compared, and so many take about a gigabyte.
MAX_TRAJECTORIES = 5000


def lyapunov(
    problem: ProblemLike,
    *,
    time: float | None = None,
    trajectories: int = 16,
    count: int | None = None,
    seed: int = 0,
    minutes: float | None = None,
    comm: Comm | None = None,
) -> Statistics:
    """Lyapunov exponents and time averages, for each attractor that random states reach.

    docs/statistics.md describes the method and its errors.

    Args:
        problem: A `Problem`, a registered name, the path of a Python file, or a function.
        time: The length of each trajectory after its transient, in the equation's units. It may
            be up to 1000 times the default.
        trajectories: How many are followed. They are spread over the ranks.
        count: The number of exponents; by default as many as the dimension needs.
        seed: Selects the random states.
        minutes: The time limit. Trajectories that have not ended by then are left out.
        comm: The ranks that take part, by default all.

    Returns:
        The attractor with the largest leading exponent. Its member `attractors` lists them all.

    Raises:
        NotFound: Every trajectory blows up, or none ends in time.
        InputError: An argument or the equation is at fault.

    Example:
        >>> result = rpo.lyapunov("lorenz", time=400)
        >>> result.name, round(result.dimension.value, 2)
        ('attractor 1 (chaotic)', 2.06)
    """
    with job(comm) as world:
        deadline = inputs.deadline_after(minutes)
        options = ensemble_options(time, seed, trajectories, count)
        require_sound(problem := as_problem(problem))
        result = measure_attractors(problem, options, world, deadline)
        if isinstance(result, Failure):
            raise result.error()
        return result


def ensemble_options(
    time: float | None, seed: int, trajectories: int = 16, count: int | None = None
) -> EnsembleOptions:
    """The user's arguments, checked."""
    if inputs.whole("the number of trajectories", trajectories, 2) > MAX_TRAJECTORIES:
        raise InputError(f"--trajectories may be at most {MAX_TRAJECTORIES}; raise --time instead")
    return EnsembleOptions(
        time=None if time is None else inputs.positive("the time", time),
        trajectories=int(trajectories),
        count=None if count is None else inputs.whole("count", count, 1),
        seed=inputs.whole("seed", seed, 0),
    )
