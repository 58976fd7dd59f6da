"""`rpo.solve`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from rpo.convergence.context import Context
from rpo.convergence.initial.best_iterate import Unsolved, explained_failure
from rpo.convergence.initial.solve import solve_from
from rpo.convergence.initial.start import stated_in
from rpo.convergence.problems import ProblemLike, as_problem
from rpo.core.arrays import Array
from rpo.core.deadline import NEVER
from rpo.core.errors import Failure, InputError
from rpo.io import inputs
from rpo.io.catalogue.writer import CatalogueWriter
from rpo.io.inputs import PathLike
from rpo.io.settings import Settings
from rpo.io.solution import ORBIT, Solution
from rpo.io.trajectory.arrays import read_guess
from rpo.orbits.subspace import Subspace
from rpo.orbits.target import Target
from rpo.parallel.job import Comm, job
from rpo.solvers.options import SolverOptions
from rpo.survey.consistency import require_sound
from rpo.symmetry.group import Group


def solve(
    problem: ProblemLike,
    output: PathLike | None = None,
    *,
    period: float | None = None,
    drift: Sequence[float] | None = None,
    discrete: str | None = None,
    guess: ArrayLike | PathLike | Solution | None = None,
    kind: str | None = None,
    subspace: str | Sequence[str] = (),
    minutes: float | None = None,
    seed: int = 0,
    solver: str = "auto",
    phase: str = "orthogonal",
    comm: Comm | None = None,
) -> Solution:
    """The solution with this period and drift, or the one that `guess` leads to.

    Args:
        problem: A Problem, a registered name, the path of a Python file, or a function.
        output: A catalogue in which to store the result.
        period: The period T to a few digits, in the equation's unit of time. An orbit needs it,
            unless the guess states it.
        drift: One number for each continuous symmetry, with z(0) = g · z(T). None accepts any.
        discrete: The discrete symmetry in g: a declared one, or a product such as "a^2*b".
        guess: Field values ([time,] [field,] *grid), or a file that holds them:
            one state, or even times across the period with both ends. It may also be a solution,
            or its file. With no guess, one is sought along random trajectories.
        kind: "orbit", "equilibrium" or "relative equilibrium". The last two need a guess. The
            default is "orbit", or the kind of a solution that is the guess.
        subspace: Names of symmetries that must fix every state.
        minutes: A limit on the wall time. By default there is none if there is a guess, and
            otherwise the search for one ends after two minutes.
        seed: The seed of the random trajectories.
        solver: "auto", "dense" or "krylov".
        phase: The phase condition of Newton's method, "orthogonal" or "arguments". The rough
            stage takes damped steps and has none.
        comm: The ranks that share the work; all by default.

    Returns:
        The verified solution. An orbit has its least period, which may be a part of `period`.
        If it is not stored, each rank holds all of it.

    Raises:
        InputError: If an argument is at fault.
        NotFound: If nothing converged in time, or the guess led to another kind of solution.
            Its attribute `best` is the best iterate from a guess, as a solution that is not
            verified. That is also written to the folder `unverified` in `output`.

    Example:
        >>> round(rpo.solve("lorenz", period=1.5587).period, 6)
        1.558652
    """
    with job(comm) as world:
        deadline, problem = inputs.deadline_after(minutes), as_problem(problem)
        source = None if guess is None else read_guess(guess)
        has_target = period is not None
        kind, period, discrete = stated_in(source, kind and inputs.as_kind(kind), period, discrete)
        if kind != ORBIT and source is None:
            raise InputError(f"solving for the kind {kind!r} needs a guess; a search needs none")
        if kind == ORBIT and period is None:
            raise InputError("solving for an orbit needs its period")
        problem.group.order(discrete)
        period = inputs.positive("the period", 1.0 if period is None else period)
        target = Target(period, _drift(problem.group, drift), discrete)
        seed, options = inputs.whole("seed", seed, 0), SolverOptions(solver, phase)
        inside = Subspace(problem.group, inputs.listed(subspace))
        require_sound(problem)
        problem.forcing.require_possible(problem, kind != ORBIT, (period, period))
        catalogue = None
        if output is not None:
            catalogue = CatalogueWriter.open(output, world, problem, deadline=deadline)
        context = Context(problem, world, options, subspace=inside, deadline=deadline)
        settings: Settings = {"period": period, "discrete": discrete, "subspace": inside.names}
        settings["drift"] = None if target.drift is None else target.drift.tolist()

        if source is None:
            solution = _search(context, target, settings, seed)
        else:
            settings["method"] = "guess"
            result = solve_from(context, source, target, kind, settings, has_target)
            if isinstance(result, Unsolved):
                raise explained_failure(context, result, discrete, settings, catalogue)
            solution = result
        return catalogue.store(solution, as_given=True) if catalogue else solution.gathered()


def _search(context: Context, target: Target, settings: Settings, seed: int) -> Solution:
    """The orbit from guesses of our own. The default time limit spares one that is under way."""
    from rpo.searching.goals.period import DEFAULT_MINUTES, search_for_period  # slow to import

    if context.deadline is NEVER:
        context = replace(
            context, deadline=inputs.deadline_after(DEFAULT_MINUTES), overtime=math.inf
        )
    result = search_for_period(context, target, settings, seed)
    if isinstance(result, Failure):
        raise result.error()
    return result


def _drift(group: Group, drift: Sequence[float] | None) -> Array | None:
    if drift is None:
        return None
    values = inputs.listed(drift)
    if len(values) != len(group):
        names = f" ({', '.join(group.names)})" if len(group) else ""
        raise InputError(f"the drift needs {len(group)} numbers{names}, not {len(values)}")
    if not all(isinstance(value, Real) and math.isfinite(value) for value in values):
        raise InputError(f"the drift must consist of finite numbers, not {values}")
    return np.array(values, float)
