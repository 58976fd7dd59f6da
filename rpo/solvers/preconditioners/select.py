"""Choose the preconditioner of Newton's method from a table."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from rpo.core.arrays import TAU
from rpo.core.errors import OptionError
from rpo.domains.linear_operator import LinearOperator
from rpo.solvers.preconditioners.base import Preconditioner
from rpo.solvers.preconditioners.coarse_shooting import CoarseShootingPC
from rpo.solvers.preconditioners.finite_difference import FiniteDifferencePC
from rpo.solvers.preconditioners.recycling import RecyclingPC
from rpo.solvers.preconditioners.time_stepping import TimeSteppingPC
from rpo.solvers.preconditioners.two_level import DenseLU, TwoLevelPC
from rpo.solvers.task import SolveTask
from rpo.systems.system import System

# The σT from which coarse shooting is faster than the dense block (`make bench ONLY=solvers`).
SHOOTING_FROM = 10
# The number of `non_dominant_modes` from which time stepping is faster than both. The built-in
# PDEs with one axis have far fewer, and Kolmogorov flow has several hundred.
TIME_STEPPING_FROM = 100
# How many results of time stepping are recycled. The first Newton step yields about as many.
RECYCLED = 30
# The coefficients in the dense block. An orbit has about this many with a small diagonal for each
# unit of σT. Fewer than the least save nothing, and factorising the most takes about a second.
COARSE_PER_UNIT, FEWEST_COARSE, MOST_COARSE = 25, 200, 1200


class PreconditionerRule(NamedTuple):
    """A row of the table. Its functions are given the task, and the user's options."""

    option: str
    """The PETSc option that turns it on or off."""
    applies: Callable[[SolveTask], bool]
    """Whether it can be used at all."""
    is_default: Callable[[SolveTask, PETSc.Options], bool]
    """Whether it is used if that option is not given."""
    build: Callable[[SolveTask, PETSc.Options], Preconditioner]


def select_preconditioner(task: SolveTask, given: PETSc.Options) -> Preconditioner:
    """The first of the `RULES` that is wanted and can be built, or else `TwoLevelPC`.

    The task's system must be linearised.
    """
    if task.is_dense:
        return DenseLU(task.system)
    for option, applies, is_default, build in RULES:
        if not applies(task):
            continue
        is_wanted = given.getBool(option) if given.hasName(option) else is_default(task, given)
        if is_wanted and (preconditioner := build(task, given)).is_sound:
            return preconditioner
    return TwoLevelPC(task.system, given.getInt("pc_coarse_modes", _coarse_modes(task)))


def non_dominant_modes(system: System) -> int:
    """How many spatial coefficients the other ones drive more strongly than their own diagonal.

    The diagonal preconditions these badly. They are few if the highest derivative is in the linear
    part and dominates early, and they are many under strong advection. The driving is measured as
    the root mean square of the off-diagonal part of J, applied to coefficients of modulus 1.
    """
    diagonal, rng = system.mean_jacobian(), np.random.default_rng(system.comm.rank)
    noise = np.exp(1j * TAU * rng.random(system.beta.shape)) * system.free
    system.product(system.pack(noise, np.zeros(system.borders)), image := system.start.copy())
    driving = (np.abs(system.coefficients(image) - diagonal(noise)) ** 2).mean(axis=0)
    at_frequency_zero = diagonal.entries[system.template.frequencies // 2]
    own = LinearOperator(at_frequency_zero, diagonal.coupled).moduli()
    own = own.min(axis=0) if diagonal.coupled else own
    return int(system.total(float((system.free & (driving > own**2)).sum())))


def _is_orbit_of_ode(task: SolveTask) -> bool:
    return task.defaults.has_small_states and not task.system.template.is_steady


def _is_orbit_in_uniform_time(task: SolveTask) -> bool:
    loop = task.system.template
    return loop.time_map.is_uniform and not loop.is_steady


def _has_weak_diagonal(task: SolveTask, given: PETSc.Options) -> bool:
    system = task.system
    if given.hasName("pc_sweep") or system.discretisation.free.sum() <= TIME_STEPPING_FROM:
        return False
    return non_dominant_modes(system) > TIME_STEPPING_FROM


def _time_stepping(task: SolveTask, given: PETSc.Options) -> Preconditioner:
    shift, warm_up, steps, recycled = (
        _number(given, f"pc_march_{name}") for name in ("shift", "warm_up", "steps", "recycled")
    )
    stepping = TimeSteppingPC(task.system, task.sigma, shift, warm_up, math.ceil(steps or 0))
    return RecyclingPC(task.system, stepping, RECYCLED if recycled is None else int(recycled))


RULES = (
    PreconditionerRule(
        "pc_differences",
        applies=_is_orbit_of_ode,
        is_default=lambda task, given: True,
        build=lambda task, given: FiniteDifferencePC(task.system),
    ),
    PreconditionerRule(
        "pc_march",
        applies=_is_orbit_in_uniform_time,
        is_default=_has_weak_diagonal,
        build=_time_stepping,
    ),
    PreconditionerRule(
        "pc_sweep",
        applies=_is_orbit_in_uniform_time,
        is_default=lambda task, given: task.length > SHOOTING_FROM,
        build=lambda task, given: CoarseShootingPC(task.system, task.sigma),
    ),
)


def _coarse_modes(task: SolveTask) -> int:
    """The size of the dense block, which should hold the modes whose diagonal is small."""
    system = task.system
    if system.discretisation.free.sum() * system.template.frequencies < FEWEST_COARSE:
        return FEWEST_COARSE
    is_steady = system.template.is_steady
    wanted = non_dominant_modes(system) if is_steady else COARSE_PER_UNIT * task.length
    return int(np.clip(wanted, FEWEST_COARSE, MOST_COARSE))


def _number(given: PETSc.Options, name: str) -> float | None:
    if not given.hasName(name):
        return None
    if not 0 <= (value := float(given.getReal(name, math.nan))) < math.inf:
        raise OptionError(f"-{name} needs a number that is not negative")
    return value
