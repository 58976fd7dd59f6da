"""Two observables against each other: solutions over the cloud of a typical trajectory."""

import logging
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from rpo.convergence.arguments import ProblemLike, problem_of
from rpo.core.arrays import Array
from rpo.core.errors import InputError, NotFound, unknown
from rpo.equation.problem import Problem
from rpo.io.inputs import one_system, positive
from rpo.io.solution import ORBIT, Solution
from rpo.orbits.decay import trimmed
from rpo.orbits.subspace import Subspace
from rpo.plots import style
from rpo.plots.scene import INVISIBLE, MAX_SAMPLES, SAMPLES_PER_PERIOD, times_along
from rpo.survey.scales import estimate
from rpo.survey.trajectories import Trajectories

# The trajectory's length in units of 1/σ, and its dots: for ODEs and lines, and for larger boxes.
LENGTH, DOTS = {False: 4000, True: 500}, {False: 20_000, True: 5000}
# States are integrated and observed this many at a time, to bound the memory.
BATCH = 250
# Up to this many orbits get a colour and a label each.
NAMED_ORBITS = 8


def draw(
    ax: Axes,
    solutions: Sequence[Solution],
    names: Sequence[str] | None,
    given: ProblemLike | None,
    duration: float | None,
) -> None:
    """Orbits as curves and steady solutions as markers, with the first name along x."""
    one_system(solutions, "plot the observables of")
    problem = problem_of(solutions[0], given)
    names = _checked(problem, names)
    try:
        cloud = _cloud(problem, names, None if duration is None else positive("time", duration))
        dots = {"markersize": 1.5, "markeredgewidth": 0, "alpha": 0.4, "rasterized": True}
        ax.plot(*cloud, "o", color=style.GUIDE, **dots)
        ax.plot([], [], ".", color=style.GUIDE, label="a typical trajectory")
    except NotFound as failure:
        logging.getLogger("rpo").warning("drawn without a trajectory: %s", failure)
    orbits = [solution for solution in solutions if solution.kind == ORBIT]
    for number, orbit in enumerate(orbits):
        loop = trimmed(orbit.load_loop(), INVISIBLE)
        count = min(MAX_SAMPLES, max(SAMPLES_PER_PERIOD, 4 * len(loop.coefficients)))
        batches = np.array_split(times_along(loop, loop.period, count), count // BATCH + 1)
        curve = np.hstack([_observed(problem, names, loop.states(times)) for times in batches])
        if len(orbits) <= NAMED_ORBITS:
            ax.plot(*curve, linewidth=1.3, label=f"T={orbit.period:.5g}")
        else:
            label = None if number else f"{len(orbits)} orbits"
            ax.plot(*curve, color=style.STABLE, linewidth=0.6, alpha=0.6, label=label)
    for kind, marker in (("equilibrium", "s"), ("relative equilibrium", "^")):
        states = [s.load_loop().states(np.zeros(1)) for s in solutions if s.kind == kind]
        if states:
            points = np.hstack([_observed(problem, names, state) for state in states])
            ax.plot(*points, marker, color="black", markerfacecolor="white", label=kind)
    ax.set(xlabel=style.literal(names[0]), ylabel=style.literal(names[1]))
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)


def _checked(problem: Problem, names: Sequence[str] | None) -> Sequence[str]:
    space = problem.space
    variables = () if space.dimension else space.declared.fields
    known = list(dict.fromkeys([*problem.definition.observables, *variables]))
    if names is None and len(known) < 2:
        raise InputError(f"the view 'observables' needs two, and {problem.name} has {len(known)}")
    names = known[:2] if names is None else names
    if isinstance(names, str) or len(names) != 2:
        raise InputError(f"the view 'observables' takes two names, not {names!r}")
    for name in names:
        if name not in known:
            raise unknown("observable", name, known)
    return names


def _observed(problem: Problem, names: Sequence[str], states: Array) -> Array:
    """The named observables, or variables of an ODE, as (name, state)."""
    space, values = problem.space, problem.observe(states)
    for name in set(names) - values.keys():
        field = space.fields.index(name)
        values[name] = style.shown(space, field, space.values(states)[:, field])[0]
    return np.array([np.broadcast_to(values[name], len(states)) for name in names])


def _cloud(problem: Problem, names: Sequence[str], duration: float | None) -> Array:
    scales, is_large = estimate(problem), problem.space.dimension > 1
    trajectories = Trajectories(problem, scales, Subspace(problem.group))
    interval = (duration or LENGTH[is_large] / scales.rate) / DOTS[is_large]
    state, pieces = trajectories.on_attractor(np.random.default_rng(0)), []
    for _ in range(math.ceil(DOTS[is_large] / BATCH)):
        path = trajectories.path(state, interval, BATCH)
        state = path[-1]
        pieces.append(_observed(problem, names, path[1:]))
    return np.hstack(pieces)
