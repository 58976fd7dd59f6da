"""Choose the preconditioner of Newton's method."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import TypeAlias

import numpy as np
from petsc4py import PETSc

from rpo.core.arrays import TAU, Array
from rpo.core.errors import OptionError
from rpo.domains.linear_operator import LinearOperator
from rpo.solvers.adapters import PCAdapter
from rpo.solvers.preconditioners.coarse_shooting import CoarseShootingPC
from rpo.solvers.preconditioners.finite_difference import FiniteDifferencePC
from rpo.solvers.preconditioners.recycling import Recycler
from rpo.solvers.preconditioners.time_stepping import TimeSteppingPC
from rpo.solvers.preconditioners.two_level import TwoLevelPC
from rpo.systems.system import System

Apply: TypeAlias = Callable[[Array, Array], None]

# Factors are made afresh once the iterate has moved by this share of its norm.
STALE = 0.05
# The σT from which sweeping in time beats the dense block: see docs/benchmarks.md.
SWEEP_FROM = 10
# The number of entangled modes from which the march beats both: see docs/fluids.md.
MARCH_FROM = 100
# How many of the march's results are recycled. The first Newton step yields about as many.
RECYCLED = 30
# The coefficients in the dense block. Factorising the most takes about a second.
FEWEST_COARSE, MOST_COARSE = 200, 1200


def is_long(system: System, sigma: float) -> bool:
    """Whether an orbit spans too many of the times 1/σ for one dense block."""
    return bool(sigma / system.velocities(system.extras)[-1] > SWEEP_FROM)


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
    own = LinearOperator(diagonal.entries[system.counts[0] // 2], diagonal.coupled).moduli()
    own = own.min(axis=0) if diagonal.coupled else own
    return int(system.total(float((system.free & (driving > own**2)).sum())))


def for_newton(system: System, dense: bool, sigma: float, given: PETSc.Options) -> PCAdapter:
    """The context of a PC of type `python`.

    Args:
        system: The system, which is linearised whenever PETSc sets the PC up.
        dense: Whether to factorise the whole Jacobian.
        sigma: The loop's σ, in inverse units of time.
        given: The user's options for this stage.
    """
    if dense:
        return PCAdapter("dense LU", lambda: TwoLevelPC(system, None).apply)
    choice = _Choice(system, sigma, given)
    description = "two-level: dense LU or a sweep in time, and the diagonal; or a march in time"
    return PCAdapter(description, choice.build, choice.still_serves)


class _Choice:
    """The first preconditioner that suits the system and can be built, unless options name one."""

    def __init__(self, system: System, sigma: float, given: PETSc.Options) -> None:
        self._system, self._sigma, self._given = system, sigma, given
        self._built_at = system.beta.copy()

    def build(self) -> Apply:
        system, given = self._system, self._given
        self._built_at[...] = system.beta
        is_orbit = system.counts[0] > 1
        if is_orbit and len(system.counts) == 1 and given.getBool("pc_differences", True):
            with suppress(RuntimeError):  # SciPy's word for a singular matrix
                return FiniteDifferencePC(system).apply
        if self._marching:
            march, recycler = self._marching
            march.linearise()
            return recycler.around(march.apply)
        if (
            given.getBool("pc_sweep", is_long(system, self._sigma))
            and is_orbit
            and not system.template.clock
            and (sweep := CoarseShootingPC(system, self._sigma)).is_sound
        ):
            return sweep.apply
        return TwoLevelPC(system, given.getInt("pc_coarse_modes", self._coarse_modes())).apply

    def still_serves(self) -> bool:
        if self._marching:  # it has no factors, and gains from each renewal of the recycled space
            return False
        system = self._system
        moved, size = (
            system.total(np.vdot(a, a).real) for a in (system.beta - self._built_at, system.beta)
        )
        return bool(moved < STALE**2 * size)

    @cached_property
    def _marching(self) -> tuple[TimeSteppingPC, Recycler] | None:
        system, given = self._system, self._given
        if system.counts[0] == 1 or system.template.clock:
            return None
        wins = not given.hasName("pc_sweep") and self._entangled(MARCH_FROM) > MARCH_FROM
        if not given.getBool("pc_march", wins):
            return None
        shift, warm_up, steps, recycled = (
            self._number(f"pc_march_{name}") for name in ("shift", "warm_up", "steps", "recycled")
        )
        march = TimeSteppingPC(
            system, self._sigma, shift, warm_up, math.ceil(steps) if steps else None
        )
        capacity = RECYCLED if recycled is None else int(min(recycled, system.beta.size))
        capacity = min(system.comm.allgather(capacity))
        return (march, Recycler(system, capacity)) if march.is_sound else None

    def _coarse_modes(self) -> int:
        """The size of the dense block: longer orbits have more modes with a small diagonal."""
        system = self._system
        if system.counts[0] > 1:
            wanted = 25 * self._sigma / system.velocities(system.extras)[-1]
        else:
            wanted = self._entangled(FEWEST_COARSE)
        return int(np.clip(wanted, FEWEST_COARSE, MOST_COARSE))

    def _entangled(self, threshold: int) -> int:
        """`non_dominant_modes`, or 0 if there are too few modes to exceed `threshold`."""
        system = self._system
        return non_dominant_modes(system) if system.discretisation.free.sum() > threshold else 0

    def _number(self, name: str) -> float | None:
        if not self._given.hasName(name):
            return None
        if not 0 <= (value := float(self._given.getReal(name, math.nan))) < math.inf:
            raise OptionError(f"-{name} needs a number that is not negative")
        return value
