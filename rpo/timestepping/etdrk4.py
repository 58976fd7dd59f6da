"""The vector field X(z), its derivative, and time integration of dz/dt = X(z) by ETDRK4."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from rpo.core.arrays import Array, Shape, flatten
from rpo.domains.discretisation import discretise
from rpo.domains.linear_operator import LinearOperator
from rpo.equation.problem import Problem
from rpo.kernels.codegen.pointwise import kernel_of
from rpo.kernels.native import Native, Struct, ffi, library, links, pointer
from rpo.kernels.nonlinear_operator import NonlinearOperator
from rpo.kernels.simd.batches import DOUBLE, Tangents

# ETDRK4 evaluates the nonlinear term this often in a step.
STAGES = 4


def vector_field(problem: Problem, states: Array) -> Array:
    """X(z) for a batch of states (count, field, *modes)."""
    term = NonlinearOperator(problem, states.shape[2:], len(states))
    packed = term.discretisation.pack(states)
    return term.discretisation.unpack(_linear(problem, term)(packed) + term.nonlinear(packed))


def linearised_field(problem: Problem, states: Array, tangents: Array) -> Iterator[Array]:
    """X'(z) v for a batch of tangents, at each of the states in turn."""
    about = NonlinearOperator(problem, states.shape[2:], 1)
    term = NonlinearOperator(problem, states.shape[2:], len(tangents), about=about)
    packed = term.discretisation.pack(tangents)
    linear = _linear(problem, term)(packed)
    for state in term.discretisation.pack(states):
        about.linearise(state[None])
        yield term.discretisation.unpack(linear + term.tangent(packed))


def linearised_matrices(problem: Problem, states: Array, basis: Array) -> Array:
    """The matrix of X'(z) within the span of some orthonormal states, at each of the `states`."""
    term = NonlinearOperator(problem, states.shape[2:], len(states))
    packed = term.discretisation.pack(basis)
    term.linearise(term.discretisation.pack(states))
    rows, shape = flatten(packed), (len(states), *packed.shape[1:])
    columns = [flatten(term.tangent(np.broadcast_to(vector, shape))) @ rows.T for vector in packed]
    return np.stack(columns, axis=-1) + rows @ flatten(_linear(problem, term)(packed)).T


def ode_jacobians(problem: Problem, states: Array) -> Array:
    """The matrix X'(z) at each of an ODE's states, in the coordinates of `space.basis(())`."""
    return linearised_matrices(problem, states, problem.space.basis(()))


def ode_functions(problem: Problem) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """An ODE's right-hand side and its Jacobian matrix, as a library integrator wants them.

    Both take the real coordinates of one state in `space.basis(())`.
    """
    kernel, space = kernel_of(problem.definition).library, problem.space
    units = np.repeat(space.units, 2 - np.array(space.real))
    constants, size = (pointer(units), pointer(np.array(problem.values, float))), len(units)

    def bound(function: Callable[..., None], shape: Shape) -> Callable[[Array], Array]:
        def evaluate(point: Array) -> Array:
            if len(point) != size:
                raise ValueError(f"expected {size} coordinates, not {len(point)}")
            result = np.zeros(shape)
            function(pointer(np.ascontiguousarray(point, float)), *constants, pointer(result))
            return result

        return evaluate

    return bound(kernel.ode_rates, (size,)), bound(kernel.ode_jacobian, (size, size))


class Etdrk4:
    """Advances by whole intervals, each cut into equal steps no longer than `max_step`.

    `carry` takes as many `tangents` as are named here, and computes them in that `precision`.
    """

    def __init__(
        self, problem: Problem, shape: Shape, interval: float, max_step: float, tangents: int = 0,
        precision: np.dtype = DOUBLE,
    ) -> None:  # fmt: skip
        self.stride = max(1, math.ceil(interval / max_step - 1e-9))
        term = NonlinearOperator(problem, shape, 1)
        self._discretisation = discretisation = term.discretisation
        weights = step_weights(_linear(problem, term), interval / self.stride)
        weights = weights.restricted(discretisation.free)
        ties, partners = discretisation.reality, discretisation.partners
        fields, tied = np.nonzero(ties * (partners >= np.arange(discretisation.size)))
        first, signs = fields * discretisation.size, ties[fields, tied]
        self._struct = Struct(
            "Stepper",
            term=term.struct,
            weights=weights,
            links=len(tied),
            link=links(first + tied, first + partners[tied], signs != 0, signs),
            work=np.empty((6, *discretisation.free.shape), complex),
        )
        self._tangents = None
        if tangents:
            self._tangents = Tangents(problem, shape, term.padded, weights, tangents, precision)
            self._struct.keep(slopes := np.empty((STAGES, *term.slopes.shape)))
            term.struct.c.grid.slopes = pointer(slopes)
            self._struct.set(step_tangents=self._tangents.step, slope_pitch=term.slopes.size)

    def path(self, state: Array, intervals: int) -> Array:
        """The state at the start and after each interval. A blow-up gives NaN."""
        path = np.empty((intervals + 1, *self._discretisation.free.shape), complex)
        path[0] = self._discretisation.pack(state)
        self._advance(path[0].copy(), intervals, path[1:])
        with np.errstate(all="ignore"):
            return self._discretisation.unpack(path)

    def carry(self, state: Array, tangents: Array) -> tuple[Array, Array]:
        """The state and its tangents after one interval."""
        layout = self._discretisation
        with np.errstate(all="ignore"):
            state, tangents = self.carry_packed(layout.pack(state), layout.pack(tangents))
            return layout.unpack(state), layout.unpack(tangents)

    def carry_packed(self, state: Array, tangents: Array) -> tuple[Array, Array]:
        """As `carry`, for packed states."""
        if self._tangents is None:
            if len(tangents):
                raise ValueError("this flow was made with no tangents")
            self._advance(state := state.copy(), 1, None)
            return state, tangents
        self._tangents.put(tangents)
        self._advance(state := state.copy(), 1, None, self._tangents.struct.c)
        return state, self._tangents.take()

    def _advance(
        self, state: Array, intervals: int, path: Array | None, tangents: Native = ffi.NULL
    ) -> None:
        if state.shape != (shape := self._discretisation.free.shape):
            raise ValueError(f"expected a packed state {shape}, not {state.shape}")
        record, self._struct.c.tangents = ffi.NULL if path is None else pointer(path), tangents
        library().advance(self._struct.c, pointer(state), intervals, self.stride, record)


def _linear(problem: Problem, term: NonlinearOperator) -> LinearOperator:
    discretisation = term.discretisation
    return problem.linear_operator(discretisation.wavenumbers).restricted(discretisation.free)


def frame_weights(
    problem: Problem, shape: Shape, velocity: Array, step: float, shift: float = 0.0
) -> LinearOperator:
    """`step_weights` on the whole spectrum, for L - `shift` in a frame with this velocity."""
    wavenumbers = discretise(problem.space, shape).whole_wavenumbers
    free = problem.space.free(shape).reshape(len(problem.space.fields), -1)
    linear = problem.linear_operator(wavenumbers) + problem.group.operator(velocity, wavenumbers)
    return step_weights(linear.shifted(-shift).restricted(free), step).restricted(free)


def step_weights(linear: LinearOperator, step: float) -> LinearOperator:
    """The six weights of ETDRK4, in the order of etdrk4.c, from the φ functions of hL and hL/2."""
    with np.errstate(over="ignore", invalid="ignore"):
        full, one, two, three = linear.times(step).phi_functions()
        half, half_one, *_ = linear.times(step / 2).phi_functions()
        stages = [half_one / 2, one - 3 * two + 4 * three, 2 * two - 4 * three, 4 * three - two]
        return LinearOperator(np.array([full, half, *(step * np.array(stages))]), linear.coupled)
