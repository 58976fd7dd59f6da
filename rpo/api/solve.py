"""Solve for one particular solution: from its period and drift, or from a trajectory."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from numbers import Real

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from rpo.convergence import arguments
from rpo.convergence.arguments import Output, ProblemLike
from rpo.convergence.fixed_period_retry import coarse_orbit
from rpo.convergence.initial.from_user import guessed_loop
from rpo.convergence.memory import require_memory
from rpo.convergence.pipeline import Pipeline
from rpo.core.arrays import Array
from rpo.core.errors import InputError, NotFound
from rpo.io import inputs
from rpo.io.inputs import PathLike
from rpo.io.settings import Settings
from rpo.io.solution import EQUILIBRIUM, ORBIT, Solution
from rpo.orbits.subspace import Subspace
from rpo.orbits.target import Target
from rpo.parallel.job import Comm, job, on_leader
from rpo.searching.targeted.period import DEFAULT_MINUTES, Aim, AimFailure
from rpo.solvers.snes import Method
from rpo.survey.consistency import require_sound
from rpo.survey.scales import estimate, require_possible
from rpo.symmetry.group import Group


def solve(
    problem: ProblemLike,
    output: PathLike | None = None,
    *,
    period: float | None = None,
    drift: Sequence[float] | None = None,
    discrete: str | None = None,
    guess: ArrayLike | PathLike | None = None,
    kind: str = ORBIT,
    subspace: str | Sequence[str] = (),
    minutes: float = DEFAULT_MINUTES,
    seed: int = 0,
    solver: str = "auto",
    phase: str = "orthogonal",
    comm: Comm | None = None,
) -> Solution:
    """The solution with this period and drift, or the one that `guess` leads to.

    Args:
        problem: A Problem, a registered name, the path of a Python file, or a function.
        output: A catalogue in which to store the result.
        period: The period T to a few digits, in the equation's unit of time. An orbit needs it.
        drift: One number for each continuous symmetry, with z(0) = g · z(T). None accepts any.
        discrete: The discrete symmetry in g: a declared one, or a product such as "a^2*b".
        guess: Field values ([time,] [field,] *grid), or a file that holds them:
            one state, or even times across the period with both ends. With none, guesses come
            from trajectories.
        kind: "orbit", "equilibrium" or "relative equilibrium". The last two need a guess.
        subspace: Names of symmetries that must fix every state.
        minutes: How long to aim when there is no guess.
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

    Example:
        >>> round(rpo.solve("lorenz", period=1.5587).period, 6)
        1.558652
    """
    with job(comm) as world:
        began = time.monotonic()
        problem, method, kind = (
            arguments.as_problem(problem),
            Method(solver, phase),
            inputs.as_kind(kind),
        )
        if kind != ORBIT and guess is None:
            raise InputError(f"solving for the kind {kind!r} needs a guess; a search needs none")
        if kind == ORBIT and period is None:
            raise InputError("solving for an orbit needs its period")
        problem.group.order(discrete)
        period = inputs.positive("the period", 1.0 if period is None else period)
        target = Target(period, _drift(problem.group, drift), discrete)
        seconds, seed = 60 * inputs.positive("minutes", minutes), inputs.whole("seed", seed, 0)
        inside = Subspace(problem.group, inputs.listed(subspace))
        require_sound(problem)
        require_possible(problem, kind != ORBIT, (period, period))
        catalogue = None if output is None else Output(output, world, problem)
        settings: Settings = {"period": period, "discrete": discrete, "subspace": inside.names}
        settings["drift"] = None if target.drift is None else target.drift.tolist()
        if guess is None:
            pipeline = Pipeline(problem, method, MPI.COMM_SELF, inside)
            settings |= {"method": "solve", "seed": seed}
            scales = on_leader(world, lambda: estimate(problem, began + seconds))
            solution = Aim(pipeline, scales, target, settings, world).run(seed, began, seconds)
        else:
            pipeline = Pipeline(problem, method, world, inside)
            loop, in_frame = guessed_loop(pipeline, guess, target, kind)
            require_memory(problem, loop.resolution, solver == "dense", world, shares_loops=True)
            try:
                if kind == ORBIT:
                    loop = coarse_orbit(pipeline, loop, in_frame)
                else:
                    loop = pipeline.coarse_solution(loop, kind == EQUILIBRIUM, thorough=True)[0]
                loop = pipeline.refine_once(loop)
                solution = pipeline.refine_and_verify(
                    loop, discrete, {**settings, "method": "guess"}
                )
            except NotFound as failure:
                raise NotFound(f"the guess led to no solution: {failure}", failure.reason) from None
            if (solution.kind == ORBIT) != (kind == ORBIT):
                raise NotFound(
                    f"the guess led to {solution}, which is no {kind}", AimFailure.OTHER_KIND
                )
        return catalogue.add(solution, as_given=True) if catalogue else arguments.released(solution)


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
