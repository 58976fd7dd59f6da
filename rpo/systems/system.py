"""The bordered system that Newton's method solves: its vectors, residual and Jacobian products."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Self

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import Array, flatten
from rpo.domains.discretisation import Discretisation
from rpo.domains.linear_operator import LinearOperator
from rpo.equation.problem import Problem
from rpo.kernels.native import Struct, library, pointer, sum_callback
from rpo.kernels.nonlinear_operator import NonlinearOperator
from rpo.kernels.simd.series import allowed_series
from rpo.orbits.loop import Loop
from rpo.parallel.ranks import Summand
from rpo.systems.borders import Border
from rpo.systems.equations import Setting, select_equations
from rpo.systems.packing import by_frequency, by_mode
from rpo.systems.phase import free_directions, phase_row, require_phases_fixed

if TYPE_CHECKING:
    from rpo.parallel.job import Comm


class System:
    """The equations F = 0 of a loop, bordered by further unknowns, each with a constraint.

    The system runs on the loop's layout, whose ranks call each method together. A *vector* is real.
    It holds this rank's coefficients by mode and then, on the first rank, one *extra* entry for
    each border: its unknown in a point, or its constraint in a residual.

    Args:
        problem: The equation.
        loop: The starting point. Its drift and period are unknowns, with their phase conditions.
        hold: Keep the drift and period as they are.
        phase: The kind of phase condition: a key of `PHASE_CONDITIONS`.
        degree: If it is below that of the nonlinear term, the grids are padded less.
        borders: Further unknowns and constraints, which come last.
    """

    def __init__(
        self,
        problem: Problem,
        loop: Loop,
        *,
        hold: bool = False,
        phase: str = "orthogonal",
        degree: int | None = None,
        borders: Sequence[Border] = (),
    ) -> None:
        self.template = loop = loop.projected()
        """The starting loop, whose time map, closing element and layout every vector shares."""
        self.layout, self._phase = loop.layout, phase
        full_degree = problem.definition.degree
        self.equations = select_equations(problem, loop, min(degree or full_degree, full_degree))
        self.time_transform, self.free = self.equations.time_transform, self.equations.free
        self._start = Setting(problem, np.append(loop.drift, 1.0) / loop.period)

        self.beta = by_mode(loop)
        """The coefficients at which the system was last linearised."""
        self.size = 2 * self.beta.size
        """The number of entries in a vector before the extras."""
        self.directions = np.zeros((0, len(loop.drift) + 1)) if hold else free_directions(self)
        """The combinations of the velocities (ξ/T, 1/T) that the first borders change."""
        self._further_borders = list(enumerate(borders, len(self.directions)))
        self.borders = len(self.directions) + len(borders)
        self.extras = np.zeros(self.borders)
        self.start = self.pack(self.beta, self.extras)

        self.columns, self.rows = np.zeros((2, self.borders, self.size))
        self.corner = np.zeros((self.borders, self.borders))
        self.struct = Struct(
            "Jacobian",
            time_transform=self.time_transform.struct,
            size=self.beta.size,
            borders=self.borders,
            owned_borders=len(self.start) - self.size,
            columns=self.columns,
            rows=self.rows,
            corner=self.corner,
            sum_over_ranks=sum_callback(self.layout.all),
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.time_transform.close()

    @property
    def comm(self) -> Comm:
        return self.layout.comm

    @property
    def problem(self) -> Problem:
        """The equation at the parameters that were last used."""
        return self.equations.problem

    @property
    def discretisation(self) -> Discretisation:
        return self.equations.discretisation

    @property
    def nonlinear(self) -> NonlinearOperator:
        return self.equations.nonlinear

    @property
    def diagonal(self) -> LinearOperator:
        """D, as it was last linearised."""
        return self.equations.diagonal

    @property
    def tangents(self) -> Array:
        """∂F/∂velocities at `beta`. They are as large as vectors, so they are not kept."""
        return self.equations.tangents(self.beta)

    def total(self, local: Summand) -> Summand:
        """The sum over the ranks of a number or an array."""
        return self.layout.all.sum(local)

    def norm(self, vector: Array) -> float:
        return float(np.sqrt(self.total(vector @ vector)))

    def pack(self, coefficients: Array, extras: Array) -> Array:
        """The vector with this rank's coefficients, and with extras that all ranks know."""
        own_extras = extras if self.layout.all.rank == 0 else extras[:0]
        return np.concatenate([coefficients.ravel().view(float), own_extras])

    def unpack(self, vector: Array) -> tuple[Array, Array]:
        """The inverse of `pack`. The coefficients are a view."""
        extras = vector[self.size :] if self.layout.all.rank == 0 else np.zeros(self.borders)
        return self.coefficients(vector), self.total(extras)

    def coefficients(self, vector: Array) -> Array:
        """This rank's coefficients in a vector, as a view. It sends no message."""
        return vector[: self.size].view(complex).reshape(self.beta.shape)

    def setting(self, extras: Array) -> Setting:
        """The parameters, velocities and forcing that these extras stand for."""
        setting = Setting(self._start.problem, self.velocities(extras))
        for index, border in self._further_borders:
            border.unknown.change(setting, float(extras[index]))
        return setting

    def velocities(self, extras: Array) -> Array:
        """(ξ/T, 1/T)."""
        return self._start.velocities + extras[: len(self.directions)] @ self.directions

    def loop(self, vector: Array) -> Loop:
        """The loop that a vector stands for."""
        coefficients, extras = self.unpack(vector)
        setting = self.setting(extras)
        period = float(1 / setting.velocities[-1])
        loop = replace(
            self.template,
            group=setting.problem.group,
            local=by_frequency(coefficients, self.template),
            period=period,
            drift=setting.velocities[:-1] * period,
        )
        return loop.projected()

    def residual(self, vector: Array) -> Array:
        """F, followed by the constraints."""
        beta, extras = self.unpack(vector)
        constraints = np.zeros(self.borders)
        for index, border in self._further_borders:
            constraints[index] = border.constraint.value(self, vector)
        return self.pack(self.equations.residual(beta, self.setting(extras)), constraints)

    def linearise(self, vector: Array) -> None:
        """Make `product` apply the Jacobian at `vector`."""
        beta, extras = self.unpack(vector)
        self.beta, self.extras = beta.copy(), extras.copy()
        setting = self.setting(extras)
        self.equations.use(setting.problem)
        frame = len(self.directions)
        np.matmul(self.directions, flatten(self.tangents), out=self.columns[:frame])
        for index in range(frame):
            self.rows[index] = phase_row(self, self._phase, self.columns[index])
        for index, (unknown, constraint) in self._further_borders:
            self.columns[index], row = (
                unknown.column(self).ravel().view(float),
                constraint.normal(self),
            )
            self.rows[index], self.corner[index] = row[: self.size], self.unpack(row)[1]
        require_phases_fixed(self, self._phase)
        self.struct.set(**self.equations.linearise(self.beta, setting))

    def product(self, vector: Array, out: Array, transpose: bool = False) -> None:
        """out = J vector, or Jᵀ vector. Both are contiguous and distinct."""
        if not len(vector) == len(out) == len(self.start):
            raise ValueError(f"expected vectors of length {len(self.start)}")
        library().jacobian_product(self.struct.c, transpose, pointer(vector), pointer(out))

    def mean_jacobian(self) -> LinearOperator:
        """The part of the Jacobian that keeps each mode to itself: D, less the mean of N'."""
        return self.equations.mean_jacobian()

    def support(self) -> Array | slice:
        """The places in a vector that the loop's closing element does not force to be zero."""
        transform = self.time_transform
        if transform.parts == 1:
            return slice(None)
        allowed = allowed_series(transform.next_part, transform.parts, self.discretisation.free)
        remainders = fourier.indices(self.template.frequencies) % transform.parts
        kept = allowed[remainders][..., transform.modes]
        return np.flatnonzero(self.pack(kept * (1 + 1j), np.ones(self.borders)))

    def symmetrised(self, coefficients: Array) -> Array:
        """The coefficients of the loop that has this first part, and closes like the template."""
        return self.time_transform.analyse(self.time_transform.states(coefficients))


def residual_norm(problem: Problem, loop: Loop) -> float:
    """‖F‖₂ of a loop."""
    with System(problem, loop, hold=True) as system:
        return system.norm(system.residual(system.start))
