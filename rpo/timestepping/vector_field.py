"""The vector field X(z) = L z + N(z) of an equation, and its derivative X'(z)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from rpo.core.arrays import Array, Shape, flatten
from rpo.domains.linear_operator import LinearOperator
from rpo.equation.problem import Problem
from rpo.kernels.codegen.pointwise import kernel_of
from rpo.kernels.native import pointer
from rpo.kernels.nonlinear_operator import NonlinearOperator
from rpo.parallel.layout import choose_layout
from rpo.parallel.ranks import RankGroup

if TYPE_CHECKING:
    from rpo.parallel.job import Comm


def sharing_ranks(problem: Problem, shape: Shape, comm: Comm | None) -> RankGroup:
    """The ranks that share the grid of one state: all of `comm` if it is large, else each alone."""
    return choose_layout(comm, (1, len(problem.space.fields), *shape)).space


def vector_field(problem: Problem, states: Array, comm: Comm | None = None) -> Array:
    """X(z) for a batch of states (count, field, *modes).

    The ranks of `comm` call this together with the same states, and each gets the whole result.
    """
    shape = states.shape[2:]
    ranks = sharing_ranks(problem, shape, comm)
    operator = NonlinearOperator(problem, shape, len(states), ranks=ranks)
    local = operator.discretisation.pack(states)[..., operator.modes]
    rates = linear_part(operator)(local) + operator.nonlinear(local)
    return operator.discretisation.unpack(ranks.join(rates))


def linearised_field(problem: Problem, states: Array, tangents: Array) -> Iterator[Array]:
    """X'(z) v for a batch of tangents v, at each of the states z in turn."""
    about = NonlinearOperator(problem, states.shape[2:], 1)
    operator = NonlinearOperator(problem, states.shape[2:], len(tangents), about=about)
    packed = operator.discretisation.pack(tangents)
    linear = linear_part(operator)(packed)
    for state in operator.discretisation.pack(states):
        about.linearise(state[None])
        yield operator.discretisation.unpack(linear + operator.tangent(packed))


def linearised_matrices(problem: Problem, states: Array, basis: Array) -> Array:
    """The real matrices (state, i, j) = basis_i · X'(z) basis_j, for an orthonormal `basis`."""
    operator = NonlinearOperator(problem, states.shape[2:], len(states))
    packed = operator.discretisation.pack(basis)
    operator.linearise(operator.discretisation.pack(states))
    rows, shape = flatten(packed), (len(states), *packed.shape[1:])
    columns = [flatten(operator.tangent(np.broadcast_to(each, shape))) @ rows.T for each in packed]
    return np.stack(columns, axis=-1) + rows @ flatten(linear_part(operator)(packed)).T


def ode_jacobians(problem: Problem, states: Array) -> Array:
    """The matrix X'(z) at each of an ODE's states, in the coordinates of `space.basis(())`."""
    return linearised_matrices(problem, states, problem.space.basis(()))


def ode_functions(problem: Problem) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """An ODE's right-hand side and its Jacobian matrix, as a library's integrator wants them.

    Both take the real coordinates of one state in `space.basis(())`.
    """
    kernel, space = kernel_of(problem.definition).ode, problem.space
    units = np.repeat(space.units, 2 - np.array(space.real))
    constants, size = (pointer(units), pointer(np.array(problem.values, float))), len(units)

    def bind(function: Callable[..., None], shape: Shape) -> Callable[[Array], Array]:
        def evaluate(point: Array) -> Array:
            if len(point) != size:
                raise ValueError(f"expected {size} coordinates, not {len(point)}")
            result = np.zeros(shape)
            function(pointer(np.ascontiguousarray(point, float)), *constants, pointer(result))
            return result

        return evaluate

    return bind(kernel.ode_rates, (size,)), bind(kernel.ode_jacobian, (size, size))


def linear_part(operator: NonlinearOperator) -> LinearOperator:
    """L on the packed modes that this rank holds of an operator's states."""
    discretisation, local = operator.discretisation, operator.modes
    linear = operator.problem.linear_operator(discretisation.modes[local])
    return linear.restricted(discretisation.free[:, local])
