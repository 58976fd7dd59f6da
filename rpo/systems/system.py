"""The moving-frame system F(coefficients, drift, T) = 0, with its Jacobian products."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Self, TypeVar, cast

import numpy as np
from mpi4py import MPI

from rpo.core import fourier
from rpo.core.arrays import TAU, Array, flatten
from rpo.core.errors import InputError
from rpo.domains.discretisation import discretise
from rpo.domains.linear_operator import LinearOperator
from rpo.equation.problem import Problem
from rpo.kernels.native import Native, Struct, collective_callback, ffi, library, pointer
from rpo.kernels.nonlinear_operator import NonlinearOperator
from rpo.kernels.simd.series import allowed_series
from rpo.kernels.time_transform import TimeTransform
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm, from_each
from rpo.systems.borders import Border, Phase, Setting, Unfolding, Velocity

# A symmetry direction this short, relative to the longest possible, belongs to the stabiliser.
VANISHING = 1e-7
Summand = TypeVar("Summand", float, Array)


class System:
    """F = (dβ/ds - Y_ξ β)/T - X(β) = D β - N(β), with D = 2πin/T - Y_ξ/T - L.

    This is equation (4.5) of the paper, projected on the kept modes. Under a clock, the pace
    multiplies every term but dβ/ds.

    A vector is real. It holds this rank's packed coefficients (frequency, field, mode) and then, on
    rank 0, one extra entry for each border: its unknown in a point, or its constraint in F.
    """

    def __init__(
        self, problem: Problem, loop: Loop, comm: Comm, *, hold: bool = False,
        phase: str = "orthogonal", degree: int | None = None, unfold: int = 0,
        borders: Sequence[Border] = (),
    ) -> None:  # fmt: skip
        """Start from `loop`. The drift and period are unknowns, with their phase conditions.

        Args:
            hold: Keep the drift and period as they are.
            degree: If it is below the term's own, the grid is padded less.
            unfold: The number of conserved quantities. As many directions in which the solution
                could slide along its family are then held.
            borders: Further unknowns and constraints, which come last.
        """
        self.problem, self.comm, self._phase = problem, comm, phase
        self._ranks = loop.ranks
        self.template = loop = (loop if loop.ranks is comm else loop.among(None)).projected()
        """The starting loop, whose clock and closing element every vector shares."""
        self.counts = (loop.frequencies, *loop.shape)
        self.discretisation = discretise(problem.space, loop.shape)
        self.degree = min(degree or problem.definition.degree, problem.definition.degree)
        self.sampler = self._new_sampler()
        self.free = self.discretisation.free[:, self.sampler.owned]
        self.pace = loop.pace(self.sampler.indices / self.sampler.times)
        """dt/ds over T, at this rank's times: (part, row, 1, 1)."""
        self._turns = 1j * TAU * fourier.indices(self.counts[0])[:, None, None]
        self._start = Setting(problem, np.append(loop.drift, 1.0) / loop.period)
        self._bind(problem)
        self._runs: list[Array] = []
        """What each velocity adds to dz/dt without changing β: offsets, and turns of angles."""
        if loop.group.linear is not loop.group:
            offsets = [-loop.group.offset(unit, loop.shape) for unit in np.eye(len(loop.group))]
            self._runs = [self._as_sample(state) for state in (*offsets, loop.ramp)]
        self.beta = self.share(loop.coefficients)
        self.size = 2 * self.beta.size
        self.tangents = self._tangents()
        self.directions = np.zeros((0, len(loop.drift) + 1)) if hold else self._free_directions()
        self._borders = [
            *(Border(Velocity(direction), Phase(phase)) for direction in self.directions),
            *(
                Border(Unfolding(self.share(forcing)), Phase())
                for forcing in _unfoldings(loop, unfold)
            ),
            *borders,
        ]
        self.borders = len(self._borders)
        self.extras = np.zeros(self.borders)
        self.start = self.pack(self.beta, self.extras)
        self.columns, self.rows = np.zeros((2, self.borders, self.size))
        self.corner = np.zeros((self.borders, self.borders))
        self.struct = Struct(
            "Jacobian",
            sampler=self.sampler.struct,
            pace=self.pace[0].copy() if loop.clock else None,
            size=self.beta.size,
            borders=self.borders,
            owned_borders=len(self.start) - self.size,
            columns=self.columns,
            rows=self.rows,
            corner=self.corner,
        )
        if comm.size > 1:
            total = partial(_sum_in_place, comm)
            self.struct.set(total=collective_callback("void(double *, ptrdiff_t)", comm, total))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.sampler.destroy()

    def total(self, local: Summand) -> Summand:
        """The sum over the ranks of a number or an array."""
        if self.comm.size == 1:
            return local
        summed = np.empty_like(local, order="C")
        self.comm.Allreduce(np.asarray(local, order="C"), summed)
        return cast(Summand, summed[()])

    def norm(self, vector: Array) -> float:
        return float(np.sqrt(self.total(vector @ vector)))

    def share(self, coefficients: Array) -> Array:
        """This rank's packed share of coefficients that are laid out as the template's."""
        packed = self.discretisation.pack(coefficients)
        if self.template.shared:
            return self.template.shared.to_columns(packed)
        return np.ascontiguousarray(packed[..., self.sampler.owned])

    def whole(self, share: Array) -> Array:
        """The inverse of `share`. Of a shared loop it gives only this rank's frequencies."""
        if self.template.shared:
            packed = self.template.shared.to_rows(share, self.discretisation.size)
        elif self.comm.size > 1:
            packed = np.concatenate(from_each(self.comm, share), axis=2)
        else:
            packed = share.copy()
        return self.discretisation.unpack_loop(packed)

    def pack(self, coefficients: Array, extras: Array) -> Array:
        mine = extras if self.comm.rank == 0 else extras[:0]
        return np.concatenate([coefficients.ravel().view(float), mine])

    def unpack(self, vector: Array) -> tuple[Array, Array]:
        """This rank's coefficients, as a view, and the extras, which every rank gets."""
        extras = vector[self.size :]
        if self.comm.size > 1:
            extras = self.total(extras if self.comm.rank == 0 else np.zeros(self.borders))
        return self.coefficients(vector), extras

    def coefficients(self, vector: Array) -> Array:
        """This rank's coefficients in a vector, as a view."""
        return vector[: self.size].view(complex).reshape(self.beta.shape)

    def setting(self, extras: Array) -> Setting:
        setting = Setting(self._start.problem, self._start.velocities)
        for border, amount in zip(self._borders, extras.tolist()):
            border.unknown.change(setting, amount)
        return setting

    def velocities(self, extras: Array) -> Array:
        """(ξ/T, 1/T)."""
        return self._start.velocities + extras[: len(self.directions)] @ self.directions

    def loop(self, vector: Array) -> Loop:
        """The loop that a vector stands for. It is shared if the starting loop was."""
        coefficients, extras = self.unpack(vector)
        setting = self.setting(extras)
        period = float(1 / setting.velocities[-1])
        loop = replace(
            self.template,
            group=setting.problem.group,
            coefficients=self.whole(coefficients),
            period=period,
            drift=setting.velocities[:-1] * period,
        )
        return loop.projected().among(self._ranks)

    def residual(self, vector: Array) -> Array:
        beta, extras = self.unpack(vector)
        constraints = np.array([border.constraint.value(self, vector) for border in self._borders])
        return self.pack(self.mismatch(beta, self.setting(extras)), constraints)

    def mismatch(self, beta: Array, setting: Setting) -> Array:
        """F as coefficients."""
        self._bind(setting.problem)
        diagonal, paced = self.linear_parts(setting.velocities)
        states = self.sampler.states(beta)
        rates = self.term.nonlinear(self._unwound(states))
        if self._runs:
            rates -= np.tensordot(setting.velocities, self._runs, 1)
        if paced:
            rates = self.pace[0] * (rates + paced(states))
        return self.sampler.subtract(
            rates, diagonal(beta) if setting.forcing is None else diagonal(beta) + setting.forcing
        )

    def linearise(self, vector: Array) -> None:
        """Make `product` apply the Jacobian at `vector`."""
        beta, extras = self.unpack(vector)
        self.beta, self.extras = beta.copy(), extras.copy()
        setting = self.setting(extras)
        self._bind(setting.problem)
        self.tangents = self._tangents()
        for index, (unknown, constraint) in enumerate(self._borders):
            column = unknown.column(self)
            row = constraint.row(self, column)
            self.columns[index] = column.ravel().view(float)
            self.rows[index], self.corner[index] = row[: self.size], self.unpack(row)[1]
        if self._phase == "arguments" and (count := len(self.directions)):
            singular = np.linalg.svd(self.total(self.rows[:count] @ self.columns[:count].T))[1]
            if singular[-1] <= VANISHING * singular[0]:
                raise InputError("sums of arguments do not fix the phases of this solution")
        self._bind(setting.problem)  # the column of a parameter has tried its neighbours
        self.term.linearise(self._unwound(self.sampler.states(self.beta)))
        self.diagonal, self.paced = self.linear_parts(setting.velocities)
        self.struct.set(term=self.term.struct, diagonal=self.diagonal)
        if self.paced:
            self.struct.set(paced=self.paced)

    def product(self, vector: Array, out: Array, transpose: bool = False) -> None:
        """out = J vector, or Jᵀ vector. Both are contiguous and distinct."""
        if not len(vector) == len(out) == len(self.start):
            raise ValueError(f"expected vectors of length {len(self.start)}")
        library().jacobian_product(self.struct.c, transpose, pointer(vector), pointer(out))

    def support(self) -> Array | slice:
        """The places in a vector that the loop's closing element does not force to be zero."""
        if (parts := self.sampler.parts) == 1:
            return slice(None)
        allowed = allowed_series(self.sampler.link, parts, self.discretisation.free)
        kept = allowed[fourier.indices(self.counts[0]) % parts][..., self.sampler.owned]
        return np.flatnonzero(self.pack(kept * (1 + 1j), np.ones(self.borders)))

    def mean_jacobian(self) -> LinearOperator:
        """The part of the Jacobian that keeps each mode to itself: D, less the mean of N'."""
        weights = self.pace[0].ravel() * self.sampler.parts / self.sampler.times
        coupled = self.diagonal.coupled
        mean = self.term.mean_derivative(self.discretisation.wavenumbers, coupled, weights)
        mean = LinearOperator(self.total(mean.entries)[..., self.sampler.owned], coupled)
        if self.template.closing:  # of a mean over one part, keep what is the same in the others
            mean = LinearOperator(mean.diagonal.real.mean(axis=0) * np.ones_like(self.free))
        return self.diagonal + (mean + self.paced if self.paced else mean).restricted(
            self.free
        ).times(-1)

    def symmetrised(self, coefficients: Array) -> Array:
        """The coefficients of a loop that closes as the system's does, and begins like this one."""
        first_part = self.sampler.states(coefficients)
        return -self.sampler.subtract(first_part, np.zeros_like(coefficients))

    def _new_sampler(self) -> TimeTransform:
        loop = self.template
        return TimeTransform(
            self.discretisation, self.counts[0], self.degree + (loop.clock is not None), self.comm,
            loop.closing.parts if loop.closing else 1,
            partial(loop.group.undo, loop.closing.element) if loop.closing else None,
        )  # fmt: skip

    def _new_term(self) -> NonlinearOperator:
        return NonlinearOperator(self.problem, self.counts[1:], self.pace.shape[1], self.degree)

    def _as_sample(self, state: Array) -> Array:
        """A state in the form in which the sampler gives it to the term."""
        return self.discretisation.pack(state)

    def _bind(self, problem: Problem) -> None:
        """Use the equation at these parameters."""
        if hasattr(self, "term") and problem.parameters == self.problem.parameters:
            return
        self.problem, group = problem, problem.group
        self.discretisation = discretise(problem.space, self.counts[1:])
        self.term = self._new_term()
        wavenumbers = self.discretisation.wavenumbers[:, self.sampler.owned]
        self._generators = [group.operator(row, wavenumbers) for row in np.eye(len(group))]
        operators = [problem.linear_operator(wavenumbers), *self._generators]
        self._coupled = any(operator.coupled for operator in operators)
        nothing = LinearOperator(
            np.zeros((len(self.free),) * self._coupled + self.free.shape), self._coupled
        )
        linear, *frames = (
            (nothing + operator).restricted(self.free).entries for operator in operators
        )
        self._linear, self._frames = linear, np.reshape(frames, (len(group), linear.size))
        self._in_time = (nothing + LinearOperator(self._turns * self.free)).entries
        # The equation of a held mean is simply "coefficient = 0".
        self._held = (nothing + LinearOperator(1.0 * ~self.free)).entries

    def linear_parts(self, velocities: Array) -> tuple[LinearOperator, LinearOperator | None]:
        """D, and None; or under a clock, 2πin/T and the operator that the pace multiplies."""
        spatial = self._linear + (velocities[:-1] @ self._frames).reshape(self._linear.shape)
        temporal = velocities[-1] * self._in_time
        if self.template.clock:
            return LinearOperator(temporal, self._coupled), LinearOperator(spatial, self._coupled)
        temporal += self._held - spatial
        return LinearOperator(temporal, self._coupled), None

    def _tangents(self) -> Array:
        """∂F/∂velocities: the directions in which the group and time move β."""
        along = [-generator(self.beta) for generator in self._generators]
        if self.template.clock:
            nothing = np.zeros_like(self.beta)
            along = [
                self.sampler.subtract(-self.pace[0] * self.sampler.states(a), nothing)
                for a in along
            ]
        tangents = [*along, self._turns * self.beta]
        for index, run in enumerate(self._runs):
            tangents[index] = self.sampler.subtract(-self.pace[0] * run, tangents[index])
        return np.array(tangents)

    def _unwound(self, states: Array) -> Array:
        """Samples of β, with the turns that the angles have made by then."""
        if self.template.turns is None:
            return states
        times = self.template.times(self.sampler.indices[0] / self.sampler.times)
        return states + np.multiply.outer(times, self._runs[-1])

    def _free_directions(self) -> Array:
        """Combinations of the velocities whose tangents are independent; the others stay."""
        group = self.problem.group
        candidates = np.diag(np.append(group.periods, 1) / TAU)
        if closing := self.template.closing:  # only a drift that commutes with it is free
            candidates[:-1, :-1] = _commuting(
                group.conjugation(closing.element.discrete), group.periods
            )
        tangents = candidates @ flatten(self.tangents)
        gram = self.total(tangents @ tangents.T)
        floor = VANISHING**2 * self.total(float(np.vdot(self.beta, self.beta).real))
        moving = gram.diagonal() > floor
        sizes, vectors = np.linalg.eigh(gram[np.ix_(moving, moving)])
        independent = sizes > 100 * floor
        chosen = np.eye(len(sizes)) if independent.all() else vectors.T[independent]
        return np.asarray(chosen @ candidates[moving])


def _commuting(conjugation: Array, periods: Array) -> Array:
    """Rows that span the drifts which a conjugation leaves alone, padded with zeros."""
    moving = np.eye(len(periods)) - conjugation
    kept = np.eye(len(periods)) - np.linalg.pinv(moving) @ moving
    return np.asarray(periods[:, None] / TAU * kept.T)


def _unfoldings(loop: Loop, count: int) -> list[Array]:
    """Forcings that change any conserved quantity: the loop's oscillation, and random states."""
    rng, forcings, middle = np.random.default_rng(0), [], loop.deal.numbers == 0
    space, swing = loop.group.space, loop.coefficients.copy()
    swing[middle] *= loop.is_steady
    for index in range(count):
        gains = rng.normal(size=len(space.fields)) if index else np.ones(len(space.fields))
        forcing = space.per_field(gains) * swing / (loop.deal.norm(swing) or 1.0)
        forcing[middle] += 0.3 * space.random(rng, loop.shape)
        forcings.append(replace(loop, coefficients=forcing).projected().coefficients)
    return forcings


def _sum_in_place(comm: Comm, sums: Native, count: int) -> None:
    if count:
        values = np.frombuffer(ffi.buffer(sums, 8 * count))
        comm.Allreduce([values.copy(), MPI.DOUBLE], [values, MPI.DOUBLE])
