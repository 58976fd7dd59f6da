"""Two observables against each other: solutions over the cloud of a typical trajectory."""

import logging
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from rpo.convergence.problems import ProblemLike, problem_of
from rpo.core.arrays import Array
from rpo.core.errors import Failure, InputError, unknown
from rpo.domains.regime import Regime
from rpo.equation.problem import Problem
from rpo.io.inputs import one_system, positive
from rpo.io.solution import ORBIT, Solution
from rpo.orbits.decay import trimmed
from rpo.plots import style
from rpo.plots.scene import INVISIBLE, MAX_SAMPLES, SAMPLES_PER_PERIOD, times_along
from rpo.survey.scales import estimate_scales
from rpo.survey.trajectories import Trajectories

# The trajectory's usual length in units of 1/σ, and the number of its dots.
CLOUDS = {Regime.ODE: (4000, 20_000), Regime.PDE_1D: (4000, 20_000), Regime.PDE_ND: (500, 5000)}
# It may be this many times as long. Its dots are then unrelated, and a longer one shows no more.
MAX_LENGTH = 1000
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
    cloud = _cloud(problem, names, None if duration is None else positive("time", duration))
    if isinstance(cloud, Failure):
        logging.getLogger("rpo").warning("drawn without a trajectory: %s", cloud)
    else:
        dots = {"markersize": 1.5, "markeredgewidth": 0, "alpha": 0.4, "rasterized": True}
        ax.plot(*cloud, "o", color=style.GUIDE, **dots)
        ax.plot([], [], ".", color=style.GUIDE, label="a typical trajectory")
    orbits = [solution for solution in solutions if solution.kind == ORBIT]
    for number, orbit in enumerate(orbits):
        loop = trimmed(orbit.load_loop(), INVISIBLE)
        count = min(MAX_SAMPLES, max(SAMPLES_PER_PERIOD, 4 * loop.frequencies))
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
    variables = space.declared.fields if space.regime is Regime.ODE else ()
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


def _cloud(problem: Problem, names: Sequence[str], duration: float | None) -> Array | Failure:
    """The observables (name, time) along a trajectory on the attractor."""
    if isinstance(scales := estimate_scales(problem), Failure):
        return scales
    usual, dots = CLOUDS[problem.space.regime]
    longest = MAX_LENGTH * usual / scales.rate
    if duration and duration > longest:
        raise InputError(f"time must be at most {longest:.2g}, not {duration:g}: lower --time")
    trajectories, pieces = Trajectories(problem, scales), []
    state = trajectories.on_attractor(np.random.default_rng(0))
    if isinstance(state, Failure):
        return state
    for _ in range(math.ceil(dots / BATCH)):
        path = trajectories.path(state, (duration or usual / scales.rate) / dots, BATCH)
        if isinstance(path, Failure):
            return path
        state = path[-1]
        pieces.append(_observed(problem, names, path[1:]))
    return np.hstack(pieces)
